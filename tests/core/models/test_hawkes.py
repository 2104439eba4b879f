"""The Hawkes process, against sums over pairs, closed forms and simulation."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import calibration
import jfilter as jf
from jfilter.core.arrays import take
from tests.helpers import close, frequency_matches, within_sampling_error

MODEL = jf.Hawkes(0.3, 0.4, 2.0)


def state(intensity):
    return jf.StateProbabilities(np.zeros(()), np.ones(1), np.array([intensity], float))


@given(st.integers(0, 10**6))
def test_likelihood_and_compensator_match_the_definition(seed):
    rng = np.random.default_rng(seed)
    base, jump, decay = np.exp(rng.uniform(-3, 2, 3))
    times = np.sort(rng.uniform(0, 5, rng.integers(8)))
    exposure = lambda t: 3.0 if t <= 2 else 0.5  # noqa: E731
    rate = lambda t: base + jump * np.exp(-decay * (t - times[times < t])).sum()  # noqa: E731
    load = integrate.quad(lambda t: exposure(t) * rate(t), 0, 5, points=[2, *times])[0]
    events = jf.Events.from_times(times, end=5, exposure=jf.Schedule([0, 2], [3, 0.5]))
    result = jf.filter(jf.Hawkes(base, jump, decay), events.padded(10))
    close(result.log_likelihood, sum(np.log(exposure(t) * rate(t)) for t in times) - load, 1e-8)
    close(result.compensator[0, -1], load, 1e-8)
    close(result.posterior.mean, rate(5))


def test_filtering_in_two_parts_is_filtering_once():
    first = jf.filter(MODEL, jf.Events.from_times([0.5, 1.9], end=2))
    second = jf.filter(MODEL, jf.Events.from_times([2.2], start=2, end=3), prior=first.posterior)
    whole = jf.filter(MODEL, jf.Events.from_times([0.5, 1.9, 2.2], end=3))
    close(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
    close(second.posterior.mean, whole.posterior.mean)


def test_count_law_has_its_closed_forms():
    counts = np.arange(200)
    law = lambda *x: np.asarray(x[0].count_law(state(x[1]), x[2], 200, x[3]))  # noqa: E731
    # Without jumps it is Poisson, also where most of the law lies beyond the counts asked for.
    for exposure in (5.0, 250.0, 900.0):
        mean = exposure * (0.3 * 2 + 0.7 * (1 - np.exp(-4)) / 2)
        close(law(jf.Hawkes(0.3, 0, 2.0), 1.0, 2.0, exposure), stats.poisson.pmf(counts, mean))
    # Without decay it is a pure birth process, whose count is negative binomial.
    expected = stats.nbinom.pmf(counts, 1.0 / 0.4, np.exp(-0.4 * 3 * 3))
    close(law(jf.Hawkes(0.3, 0.4, 1e-14), 1.0, 3.0, 3.0), expected, 1e-9)
    # The mean intensity relaxes at the speed decay - exposure * jump.
    speed = 2.0 - 3 * 0.4
    level = 0.3 * 2.0 / speed
    mean = 3 * (level * 2 + (1.0 - level) * -np.expm1(-2 * speed) / speed)
    close(law(MODEL, 1.0, 2.0, 3.0) @ counts, mean, 1e-7)


def test_count_law_and_survival_match_simulation():
    events = jf.simulate(MODEL, jax.random.key(0), end=2.0, paths=4000, exposure=4.0).observations
    law = MODEL.count_law(state(0.3), 2.0, 200, 4.0)
    for count in (0, 1, 3, 8):
        frequency_matches(events.counts == count, law[count])
    # One more name, which excites nothing while it lives, survives at exp(-integrated intensity).
    alive = np.exp(-jf.filter(MODEL, events).compensator[:, -1] / 4)
    curve = jf.CreditCurve(MODEL, take(state(0.3), None), pool=5)
    within_sampling_error(alive, curve.survival(2.0)[0])
    close(curve.after_default().posterior.mean, 0.7)
    close(jf.default_distribution(MODEL, curve.posterior, 4, 2.0)[0, :4], law[:4])


def test_a_lone_name_has_the_closed_form_and_a_curve_needs_the_pool():
    times, today = np.array([0.0, 0.5, 30.0]), take(state(1.0), None)
    curve = jf.CreditCurve(MODEL, today, pool=1)
    close(curve.survival(times)[0], np.exp(-0.3 * times + 0.7 * np.expm1(-2 * times) / 2))
    close(curve.hazard(times)[0], 0.3 + 0.7 * np.exp(-2 * times), 1e-9)
    with pytest.raises(jf.InputError, match="pool"):
        jf.CreditCurve(MODEL, today)


def test_reaches_the_reference_on_the_bank_failures(banks):
    fit = calibration.fit(jf.Hawkes(1.0, 1.0, 1.0), banks)
    assert fit.status == "converged"
    close(fit.log_likelihood, 1822.2089, 5e-5)
    # The reference's parameters come from a search too, so they are compared by their likelihood.
    reference = jf.log_likelihood(jf.Hawkes(1.15410, 4.33404, 4.54927), banks.observations)
    assert 0 <= fit.log_likelihood - reference[0] < 1e-8
