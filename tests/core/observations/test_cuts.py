"""A window cut from a batch equals the batch that its own rows build."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jfilter as jf

# On a coarse lattice, so that times tie and fall on the windows' edges.
seeds = st.integers(0, 2**32)
windows = st.tuples(st.integers(0, 19), st.integers(1, 20)).map(
    lambda x: (x[0] / 2, min(x[0] + x[1], 20) / 2)
)


def cut(batch, start, end, series=0):
    cuts = batch.locate(np.array([series]), np.array([start]), np.array([end]))
    return batch.cut(cuts, int(cuts.steps[0]) + 2)


def history(batch):
    """What the first series holds, however its time is divided into steps."""
    grid = np.linspace(batch.start[0], batch.end[0], 44)[1:-1] + 1e-3
    step = np.searchsorted(batch.times[0], grid)
    found = {"window": [batch.start[0], batch.end[0]], "length": batch.gaps.sum()}
    for name in batch.during:
        if (value := getattr(batch, name)) is not None:
            found[name] = value[0][np.minimum(step, value.shape[1] - 1)]
    seen = np.zeros(batch.steps, bool)
    for name, blank in batch.at_end.items():
        value = getattr(batch, name)[0].reshape(batch.steps, -1)
        seen |= ((value != blank) & (value == value)).any(axis=1)
    return found | {name: getattr(batch, name)[0][seen] for name in ("times", *batch.at_end)}


def same(part, expected):
    np.testing.assert_allclose(part.gaps, part.times - np.asarray(part.beginnings()), atol=1e-14)
    found, wanted = history(part), history(expected)
    assert found.keys() == wanted.keys()
    for name, value in wanted.items():
        np.testing.assert_allclose(found[name], value, atol=1e-14, err_msg=name)


@given(seeds, windows)
def test_events_keep_their_exposure_and_covariates(seed, window):
    rng, (start, end) = np.random.default_rng(seed), window
    times, marks = np.sort(rng.integers(0, 20, 15)) / 2, rng.integers(0, 2, 15)
    terms = {
        "exposure": jf.Schedule([0, 2.25, 6.25], rng.integers(1, 9, (3, 2))),
        "covariates": jf.Schedule([0, 3, 5.1], rng.normal(size=(3, 2))),
        "types": 2,
    }
    whole = jf.Events.from_times([[1.0], times], marks=[[0], marks], end=10, **terms)
    own = (times >= start) & (times < end)
    expected = jf.Events.from_times([times[own]], marks=[marks[own]], start=start, end=end, **terms)
    same(cut(whole, start, end, series=1), expected)


@given(seeds, windows)
def test_a_pool_enters_with_its_survivors(seed, window):
    times, (start, end) = np.sort(np.random.default_rng(seed).integers(0, 20, 9)) / 2, window
    whole = jf.Events.from_times(times, end=10, exposure=jf.Pool(12))
    pool, own = jf.Pool(12 - np.sum(times < start)), times[(times >= start) & (times < end)]
    same(cut(whole, *window), jf.Events.from_times([own], start=start, end=end, exposure=pool))


@given(seeds, windows)
def test_signals_forget_what_came_before(seed, window):
    rng, (start, end) = np.random.default_rng(seed), window
    times, events = np.sort(rng.permutation(20)[:14]) / 2, np.sort(rng.integers(0, 20, 3)) / 2
    values = np.where(rng.random((14, 3)) < 0.3, np.nan, rng.normal(size=(14, 3)))

    def build(start, end):
        own, struck = ((x >= start) & (x < end) for x in (times, events))
        beside = jf.Events.from_times([events[struck]], start=start, end=end)
        return jf.Signals.from_samples([times[own]], [values[own]], events=beside)

    part, expected = cut(build(0, 10), start, end), build(start, end)
    same(part, expected)
    for found, wanted in zip(part.summary[:6], expected.summary, strict=False):
        np.testing.assert_allclose(found, wanted, atol=1e-13)


def test_only_a_window_from_the_start_keeps_the_initial_value():
    whole = jf.Signals.from_samples([1.0, 2.0, 3.0], [5.0, 6.0, 8.0], initial=4.0)
    np.testing.assert_equal(cut(whole, 0, 2.5).previous[0, :2, 0], [4, 5])
    np.testing.assert_equal(cut(whole, 0.5, 2.5).previous[0, :2, 0], [np.nan, 5])
    np.testing.assert_equal(whole.previous[0, :3, 0], [4, 5, 6])


@given(seeds, windows)
def test_ratings_enter_with_their_grades(seed, window):
    rng, scale = np.random.default_rng(seed), ["A", "B", "D"]
    times = np.concatenate([np.sort(rng.permutation(20)[:5]) / 2 for _ in range(6)])
    rows = np.arange(6).repeat(5), times, rng.choice([*scale, "A", "B", "NR"], 30)
    whole = jf.RatingHistories.from_rows(*rows, scale=scale, start=0, end=10)
    expected = jf.RatingHistories.from_rows(*rows, scale=scale, start=window[0], end=window[1])
    same(cut(whole, *window), expected)


@given(seeds, windows)
def test_counts_hold_the_periods_that_begin_in_the_window(seed, window):
    rng, (start, end) = np.random.default_rng(seed), window
    begins, defaults = np.sort(rng.permutation(10)[:8]) * 1.0, rng.integers(0, 5, (8, 2))
    whole = jf.Counts.from_periods(defaults + 20, defaults, starts=begins)
    part, own = cut(whole, start, end), (begins >= start) & (begins < end)
    assert part.counts[0] == 2 * own.sum()
    if own.any():
        same(part, jf.Counts.from_periods(defaults[own] + 20, defaults[own], starts=begins[own]))


def test_a_window_is_narrowed_to_its_series_and_keeps_an_event_at_the_exit():
    whole = jf.Events.from_times([[2.0, 3.0], [1.0] * 6], start=[1.5, 0], end=[3, 9])
    same(cut(whole, 1, 4), jf.Events.from_times([2.0, 3.0], start=1.5, end=3))
    same(cut(whole, 1, 3), jf.Events.from_times([2.0], start=1.5, end=3))


def test_float32_stays_and_too_few_steps_are_refused():
    whole = jf.Signals.from_samples([1.0, 2.0, 3.0], [5.0, 6.0, 8.0]).astype(np.float32)
    assert {x.dtype.name for x in jax.tree.leaves(cut(whole, 0.5, 2.5))} == {"float32", "int32"}
    with pytest.raises(jf.InputError, match="cannot cut"):
        whole.cut(whole.locate(np.array([0]), np.array([0.0]), np.array([9.0])), 2)
