"""What lies under a mask is never read."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jfilter as jf

masked = np.ma.array


def same(ours, theirs):
    np.testing.assert_equal(*(jax.tree.leaves(x) for x in (ours, theirs)))


@given(st.lists(st.booleans(), min_size=6, max_size=6))
def test_masked_samples_are_missing(mask):
    values, times = masked(np.arange(6).reshape(3, 2), mask=mask), [0.1, 0.2, 0.3]
    plain, build = values.astype(float).filled(np.nan), jf.Signals.from_samples
    same(build(times, values), build(times, plain))
    same(build(times, list(values)), build(times, plain))
    same(build(times, values[:, 0]), build(times, plain[:, 0]))
    same(build([times] * 2, values.T), build([times] * 2, plain.T))
    same(build([1], [[1, 2]], initial=values[0]), build([1], [[1, 2]], initial=plain[0]))


def test_masked_times_are_padding():
    times = masked([[1, 2], [3, 0]], mask=[[0, 0], [0, 1]])
    same(
        jf.Events.from_times(times, marks=[[0, 1], [1, 7]], end=4),
        jf.Events.from_times([[1, 2], [3]], marks=[[0, 1], [1]], end=4),
    )
    same(jf.Events.from_times(times[1], end=4), jf.Events.from_times([3], end=4))
    same(
        jf.Signals.from_samples(times, [[5, 6], [7, 8]]),
        jf.Signals.from_samples([[1, 2], [3]], [[5, 6], [7]]),
    )


def test_masked_counts_and_ratings_are_not_observed():
    hole = [0, 1, 0]
    same(
        jf.Counts.from_periods([9, 9, 9], masked([1, 5, 2], mask=hole)),
        jf.Counts.from_periods([9, 0, 9], [1, 0, 2]),
    )
    terms = {"scale": ["A", "B", "D"], "end": 4}
    same(
        jf.RatingHistories.from_rows([*"aaa"], [0, 1, 2], masked([*"ADB"], mask=hole), **terms),
        jf.RatingHistories.from_rows([*"aa"], [0, 2], [*"AB"], **terms),
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda x: jf.Schedule([0, 1], x),
        lambda x: jf.Schedule(x, [1, 2]),
        lambda x: jf.Pool(x),
        lambda x: jf.Events.from_times([[], []], end=x),
        lambda x: jf.Events.from_times([[], []], end=9, exposure=x),
        lambda x: jf.Events.from_times([1, 2], end=9, marks=x),
        lambda x: jf.Signals.from_samples([[1], [1]], [[1], [1]], end=x),
        lambda x: jf.Counts.from_periods([5, 5], [0, 0], length=x),
    ],
)
def test_what_cannot_be_missing_is_refused(build):
    with pytest.raises(jf.InputError, match="masked entries"):
        build(masked([1.0, 2.0], mask=[0, 1]))
