import jax
import numpy as np
import pytest
from scipy import stats

import jfilter as jf
from tests.helpers import close, frequency_matches, steps_of, within_sampling_error
from tests.references import cir

KAPPA, THETA, SHAPE = np.array([0.5, 2.0, 0.1]), np.array([1.0, 3.0, 0.4]), 0.7
PIECEWISE = jf.PiecewiseCIR([1.5, 3.0], KAPPA, THETA, SHAPE)


def test_piecewise_matches_the_transform():
    events = jf.Events.from_times([1.0, 2.0, 3.0, 3.5], end=4.0, exposure=2.0)
    steps = [(1, 2, True), (0.5, 2, False), (0.5, 2, True), (1, 2, True), (0.5, 2, True)]
    steps, period = [*steps, (0.5, 2, False)], [0, 0, 1, 1, 2, 2]
    parameters = KAPPA[period], THETA[period], np.sqrt(2 * KAPPA * THETA / SHAPE)[period]
    expected = cir.transform_filter(steps, *parameters)
    close(jf.log_likelihood(PIECEWISE, events), [expected.log_likelihood], 1e-12)
    close(jf.filter(PIECEWISE, events).posterior.mean, [expected.mean], 1e-12)
    smoothed = jf.smooth(PIECEWISE, events, at=[1.0, 1.5, 2.0, 3.0]).posterior.mean[0]
    close(smoothed, [cir.transform_smoother(steps, i, *parameters).mean for i in range(4)], 1e-12)


def test_piecewise_survival_crosses_the_breaks():
    posterior = jf.filter(PIECEWISE, jf.Events.from_times([0.5], end=1.0)).posterior
    ends = np.array([1.0, 1.2, 2.0, 5.0])
    quiet = jf.log_likelihood(PIECEWISE, jf.Events.from_times([[0.5]] * 4, end=ends))
    close(
        jf.CreditCurve(PIECEWISE, posterior).survival(ends - 1)[0], np.exp(quiet - quiet[0]), 1e-12
    )


def test_frailty_is_conjugate_and_the_limit_of_a_frozen_cir():
    events = jf.Events.from_times([0.3, 1.0, 2.5], end=4.0, exposure=jf.Pool(10))
    model = jf.GammaFrailty(1.5, 6.0)
    result = jf.filter(model, events)
    at_risk = 10 * 0.3 + 9 * 0.7 + 8 * 1.5 + 7 * 1.5
    close(result.posterior.mean, [4.5 / (6 + at_risk)])
    close(jf.CreditCurve(model, result.posterior).survival(2.0), [(1 + 2 / (6 + at_risk)) ** -4.5])
    frozen = cir.transform_filter(steps_of(events), 1e-12, 0.25, np.sqrt(2e-12 / 6))
    close(result.log_likelihood, [frozen.log_likelihood], 1e-9)


@pytest.mark.parametrize("parameters", [(0.1, 0.02, 0.5), (1.0, 2.0, 0.8)])
@pytest.mark.slow
def test_simulated_intensity_has_the_exact_transition_law(parameters):
    kappa, theta, sigma = parameters
    model = jf.CoxCIR(*parameters, initial_rate=1.0)
    draws = jf.simulate(model, jax.random.key(2), end=3.0, paths=20_000, exposure=4.0, at=[0, 3])
    first, last = draws.hidden.values.T
    shape, decay = 2 * kappa * theta / sigma**2, np.exp(-3 * kappa)
    scale = sigma**2 * (1 - decay) / (4 * kappa)
    ranks = stats.ncx2.cdf(last / scale, 2 * shape, np.maximum(first * decay / scale, 1e-30))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3
    mean_integral = 3 * theta + (shape - theta) * (1 - decay) / kappa
    within_sampling_error(draws.observations.counts, 4 * mean_integral)
    empty = cir.transform_filter([(3.0, 4.0, False)], *parameters, 1.0).log_likelihood
    frequency_matches(draws.observations.counts == 0, np.exp(empty))


@pytest.mark.slow
def test_the_truth_is_a_draw_from_the_filter_and_the_smoother():
    draws = jf.simulate(PIECEWISE, jax.random.key(3), end=4.0, paths=1500, at=[2.0, 4.0])
    posterior = jf.smooth(PIECEWISE, draws.observations, at=[2.0, 4.0]).posterior
    ranks = jax.vmap(jax.vmap(lambda law, x: law.cdf(x)))(posterior, draws.hidden.values)
    assert (stats.kstest(np.asarray(ranks), "uniform").pvalue > 1e-3).all()


def test_a_closed_pool_runs_out():
    model = jf.CoxCIR(1.0, 5.0, 1.0)
    events, hidden = jf.simulate(model, jax.random.key(0), end=50.0, paths=50, exposure=jf.Pool(4))
    assert (events.counts == 4).all()
    assert (hidden.at_events > 0).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.CoxCIR(0.0, 1, 1), "kappa must be positive"),
        (lambda: jf.CoxCIR(1, [1, -2], 1), r"theta\[1\] is -2"),
        (lambda: jf.CoxCIR(1, 1, float("nan")), "sigma is nan"),
        (lambda: jf.CoxCIR("1", 1, 1), "kappa must be a number"),
        (lambda: jf.CoxCIR(1, 1, 1, levels=1), "levels"),
        (lambda: jf.PiecewiseCIR([1.0], [1.0], [1.0, 1.0], 1.0), "there are 1 periods in kappa"),
        (lambda: jf.PiecewiseCIR([2.0, 1.0], KAPPA, THETA, 1.0), "increasing"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()
