"""`NoisyAssets` seen through its equity, against references that integrate the payoff."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jfilter as jf
from jfilter.contract import check_contract
from jfilter.core.arrays import replace
from jfilter.engines.passage.claim import Claim, implied
from tests.helpers import close, within_sampling_error
from tests.references import equity as reference

MODEL = jf.NoisyAssets(0.03, 0.1, 0.9, equity_noise=0.03)
TIMES = np.array([0.0, 0.1, 0.15, 0.2, 0.45, 0.5])
LOGS = np.log([0.12, 0.09, np.nan, 0.1, 0.03, 0.02])
RATES = np.array([0.03, 0.03, np.nan, 0.02, -0.005, 0.01])


def prices(times=TIMES, logs=LOGS, rates=RATES, end=None, default=None, start=0.0):
    struck = [[] if default is None else [default]]
    events = jf.Events.from_times(struck, start=start, end=end or times[-1])
    values = np.column_stack([np.full((len(times), 3), np.nan), logs, rates])
    return jf.Signals.from_samples(times, values, events=events).padded(8)


@jax.jit
def there_and_back(claim, distance, rate):
    logs, slope = claim.log_value(distance, rate)
    return logs, slope, implied(claim, logs, rate, None)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.floats(0.01, 0.8),
    st.floats(-2, 2),
    st.floats(-3, 1),
    st.floats(-0.01, 0.1),
    st.floats(0.5, 10),
)
def test_the_call_is_its_payoff_and_inverts(sigma, level, depth, rate, horizon):
    barrier, distance = np.exp(level * sigma), sigma * 10**depth
    found = there_and_back(Claim(*np.array([sigma, barrier, horizon])), distance, rate)
    terms = sigma, barrier, rate, horizon
    close(found[0], np.log(reference.down_and_out(distance, *terms)), 1e-8)
    close(found[1], reference.log_slope(distance, *terms), 0, 1e-6)
    close(found[2], distance, 0, 1e-8)


@pytest.mark.parametrize(("left", "default"), [(0.0, False), (0.3, False), (0.02, True)])
@pytest.mark.parametrize(("barrier", "noise"), [(0.9, 0.03), (1.0, 0.06), (1.05, 0.05)])
def test_noisy_equity_matches_a_dense_grid(barrier, noise, left, default):
    model = jf.NoisyAssets(0.03, 0.1, barrier, equity_noise=noise)
    data = prices(end=0.5 + left, default=0.5 + left if default else None)
    total, filtered, smoothed = reference.dense_filter(
        TIMES, LOGS, RATES, 0.03, 0.1, barrier, noise, 0.4, left, default
    )
    result = jf.filter(model, data, at=TIMES)
    close(result.log_likelihood, total, 1e-8)
    close(result.posterior.mean[0], filtered, 1e-9)
    close(jf.smooth(model, data, at=TIMES).posterior.mean[0], smoothed, 1e-9)


@pytest.mark.parametrize("noise", [0.0, 1e-9])
def test_exact_equity_has_duans_likelihood_through_a_crash(noise):
    """The third price is 50 standard deviations below the second."""
    times, logs = np.arange(6) / 250, np.log([0.4, 0.41, 0.03, 0.031, 0.002, 0.0001])
    total, distances = reference.duan(times, logs, [0.02] * 6, 0.03, 0.1, 1.0)
    model = jf.NoisyAssets(0.03, 0.1, 1.0, equity_noise=noise)
    result = jf.filter(model, prices(times, logs, [0.02] * 6), at=times)
    close(result.log_likelihood, total, 1e-7)
    close(result.posterior.mean[0], distances, 1e-10)


def test_simulated_equity_is_the_call_with_noise_and_has_no_score():
    design = {"end": 1.0, "at": np.arange(1, 7) / 6, "assets": 1.05, "rate": 0.03, "paths": 300}
    data, truth = jf.simulate(MODEL, jax.random.key(0), **design)
    seen = ~np.isnan(data.values[..., 3])
    assert 30 < (data.marks >= 0).sum() < 120
    exact = np.log(reference.down_and_out(truth.values[truth.values > 0], 0.1, 0.9, 0.03))
    errors = (data.values[..., 3][seen & (data.times > 0)] - exact) / 0.03
    within_sampling_error(np.column_stack([errors, errors**2]), [0, 1])
    close(data.values[:, 0, 3], np.log(reference.down_and_out(np.log(1.05 / 0.9), 0.1, 0.9, 0.03)))
    for name, value in MODEL.parameters().items():
        up, down = (
            jf.log_likelihood(replace(MODEL, **{name: value + h}), data) for h in (1e-5, -1e-5)
        )
        within_sampling_error(up - down, 0)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"equity_noise": 0.1, "noise": 0.1}, "not both"),
        ({"equity_noise": 0.1, "barrier_growth": 0.1}, "constant coefficients"),
        ({"equity_noise": 0.1, "equity_horizon": 0}, "equity_horizon must be"),
        ({"noise": 0.1, "equity_horizon": 2}, "is for a model with equity_noise"),
    ],
)
def test_terms_that_do_not_go_with_equity(terms, message):
    with pytest.raises(jf.InputError, match=message):
        jf.NoisyAssets(0.0, 0.1, 1.0, **terms)


def test_equity_and_reports_are_never_taken_for_each_other():
    with pytest.raises(jf.InputError, match="need the model's equity_noise"):
        jf.filter(jf.NoisyAssets(0.0, 0.1, 1.0, 0.1), prices())
    with pytest.raises(jf.InputError, match="five columns"):
        jf.filter(MODEL, jf.Signals.from_samples([1.0], [0.2]))
    with pytest.raises(jf.InputError, match="without a rate"):
        jf.filter(MODEL, prices(rates=np.nan * RATES))


@pytest.mark.slow
def test_equity_online_from_an_initial_price_and_beside_news():
    whole = jf.filter(MODEL, prices())
    first = jf.filter(MODEL, prices(TIMES[:4], LOGS[:4], RATES[:4], end=0.3))
    second = jf.filter(
        MODEL, prices(TIMES[4:], LOGS[4:], RATES[4:], start=0.3), prior=first.posterior
    )
    close(first.log_likelihood + second.log_likelihood, whole.log_likelihood, 1e-8)
    close(second.posterior.mean, whole.posterior.mean, 1e-9)
    values = np.column_stack([np.full((6, 3), np.nan), LOGS, RATES])
    opened = jf.filter(
        MODEL, jf.Signals.from_samples(TIMES[1:], values[1:], initial=values[0]).padded(8)
    )
    close(opened.log_likelihood, whole.log_likelihood, 1e-10)
    close(opened.posterior.mean, whole.posterior.mean, 1e-10)
    # News that is a coin's toss leaves the rest as it was.
    values[[0, 2], 1] = 1
    told = jf.NoisyAssets(
        0.03, 0.1, 0.9, news_law=lambda x: 0 * x + np.full(2, 0.5), equity_noise=0.03
    )
    both = jf.log_likelihood(told, jf.Signals.from_samples(TIMES, values))
    close(both, whole.log_likelihood + 2 * np.log(0.5), 1e-8)


@pytest.mark.slow
def test_equity_keeps_the_contract():
    check_contract(MODEL, end=1.2, at=[0.2, 0.5, 0.7, 1.0, 1.2], assets=1.1, rate=0.02)
