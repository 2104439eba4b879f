import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jfilter as jf
from tests.helpers import close


def test_ragged_times_become_steps():
    events = jf.Events.from_times([[0.4, 1.1], [], [2.0]], end=5.0)
    close(events.gaps, [[0.4, 0.7, 3.9], [5, 0, 0], [2, 3, 0]])
    assert events.counts.tolist() == [2, 0, 1]
    assert [row.tolist() for row in events.event_times()] == [[0.4, 1.1], [], [2.0]]


def test_an_event_takes_the_exposure_before_it():
    events = jf.Events.from_times([0, 1], end=2, exposure=jf.Schedule([-1, 0, 1], [9, 5, 0]))
    assert events.exposure[0, :, 0].tolist() == [5, 5, 5, 0]


def test_a_pool_shrinks_by_type():
    events = jf.Events.from_times([1, 2, 3], end=4, marks=[0, 1, 0], exposure=jf.Pool([2, 5]))
    assert events.exposure[0].tolist() == [[2, 5], [1, 5], [1, 4], [0, 4]]


def test_gaps_are_taken_before_the_cast():
    events = jf.Events.from_times([2020.0, 2020.000001], start=2020, end=2021, dtype=np.float32)
    assert events.dtype == np.float32
    close(events.gaps[0, 1], 1e-6, 0, 1e-6)


@given(
    times=st.lists(st.floats(0, 5), min_size=3, max_size=3).map(sorted),
    cuts=st.lists(st.floats(-1, 6), min_size=4, max_size=4),
)
def test_splitting_keeps_the_data(times, cuts):
    events = jf.Events.from_times(times, end=5, exposure=jf.Schedule([0, 2], [1, 3]))
    longer, at_cuts, at_old = events.split(np.array([cuts]))
    close(np.cumsum(longer.gaps), longer.times[0], 1e-12)
    close(longer.times[0, at_cuts[0]], np.clip(cuts, 0, 5), 1e-300)
    assert longer.marks[0, at_old[0]].tolist() == events.marks[0].tolist()
    close((longer.gaps * longer.exposure[..., 0]).sum(), 11.0)
    assert longer.counts[0] == 3


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([[1], [1, 3, 2]], {}, "series 1, index 2: times must be sorted"),
        ([[1, 9]], {"names": ["acme"]}, "series acme, index 1: time 9 is not in the window"),
        ([[np.nan]], {}, "index 0: time nan"),
        ([[]], {"start": 6}, "end 5 is before start 6"),
        ([[1]], {"exposure": -1}, "exposure -1 is negative"),
        ([[1, 3]], {"exposure": jf.Schedule([0, 2], [1, 0])}, "index 1: .* exposure is zero"),
        ([[1, 2, 3]], {"exposure": jf.Pool(2)}, "index 2: .* pool is already empty"),
        ([[1]], {"exposure": jf.Schedule([1], [1])}, "begins at 1, after the start 0"),
        ([[1], [2]], {"exposure": [1, 2, 3]}, "3 entries for 2 series"),
        ([[1]], {"marks": [[0.5]]}, "not an event type"),
        ([["a"]], {}, "sequence of numbers"),
    ],
)
def test_bad_data_are_named(times, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.Events.from_times(times, end=5, **options)


def test_importing_configures_nothing_and_float32_is_the_default():
    program = """
import sys, jax, jfilter as jf
assert not {"optax", "pandas", "calibration"} & set(sys.modules)
events = jf.Events.from_times([1, 2, 3], end=4)
value = jf.log_likelihood(jf.CoxCIR(0.5, 0.4, 0.5), events)
assert value.dtype == "float32" and abs(value[0] + 4.7054412) < 1e-5
import calibration
fit = calibration.fit(jf.GammaFrailty(2.0, 1.0), events, fixed="shape")
assert abs(fit.params["rate"] - 8 / 3) < 1e-6 and not jax.config.jax_enable_x64
assert jf.CreditCurve(fit.model, fit.posterior).survival(1.0).shape == (1,)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_ordinary_python_works_on_models_and_batches():
    events = jax.device_put(jf.Events.from_times([[1.0], [], [2.0]], end=3))
    assert [int(one.counts[0]) for one in events] == [1, 0, 1]
    edited = eqx.tree_at(lambda m: m.shape, jf.GammaFrailty(1.0, 1.0), 2)
    close(jf.log_likelihood(edited, events), jf.log_likelihood(jf.GammaFrailty(2.0, 1.0), events))
    with pytest.raises(jf.InputError, match="end must be a number"):
        jf.Events.from_times([1.0], end=None)
    late = jf.Events.from_times([], start=1e8, end=1e8 + 4, dtype=np.float32)
    with pytest.raises(jf.InputError, match="use float64"):
        jf.filter(edited, late, at=[1e8 + 2])
