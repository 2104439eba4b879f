import numpy as np
from scipy import stats


def steps_of(events, series=0):
    """One series as the references take it: (gap, exposure, is_event)."""
    exposure = np.broadcast_to(events.exposure[series, :, 0], events.steps)
    return list(zip(events.gaps[series], exposure, events.marks[series] >= 0, strict=True))


def close(actual, expected, atol=1e-10, rtol=0.0):
    """Like assert_allclose, but NaN never passes."""
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)


def within_sampling_error(draws, expected, sigmas=4.0):
    draws = np.asarray(draws, dtype=float)
    error = draws.std(axis=0) / np.sqrt(len(draws))
    assert (np.abs(draws.mean(axis=0) - expected) <= sigmas * error + 1e-12).all()


def frequency_matches(hits, probability):
    assert stats.binomtest(int(np.sum(hits)), len(hits), float(probability)).pvalue > 1e-4
