import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jfilter as jf
from tests.helpers import close, steps_of
from tests.references import cir

PARAMETERS = 0.5, 0.4, 0.5, 4.0
MODEL = jf.CoxCIR(*PARAMETERS)
EXPOSURE = jf.Schedule([0, 1.5], [3, 7])
EVENTS = jf.Events.from_times([1, 2, 2, 3], end=4, exposure=EXPOSURE)


@pytest.fixture(scope="module")
def posterior():
    return jf.filter(MODEL, EVENTS).posterior


def test_moments_and_transform(posterior):
    expected = cir.transform_filter(steps_of(EVENTS), *PARAMETERS)
    close(posterior.variance, [expected.variance], 1e-13)
    close(posterior.mgf([-3.0, 2.0]), [[expected.mgf(-3.0), expected.mgf(2.0)]], 1e-12)
    assert np.isinf(posterior.mgf(posterior.rate[0]))


def test_density_distribution_and_quantiles(posterior):
    parts = stats.gamma(np.asarray(posterior.shapes[0]), scale=1 / float(posterior.rate[0]))
    weights = np.asarray(posterior.weights[0])
    close(posterior.density(0.3), [weights @ parts.pdf(0.3)], 1e-12)
    levels = [1e-6, 0.05, 0.5, 0.999]
    for level, x in zip(levels, np.asarray(posterior.quantile(levels)[0]), strict=True):
        close(integrate.quad(lambda y: weights @ parts.pdf(y), 0, x)[0], level, 1e-9)
    assert posterior.quantile([0.0, 1.0]).tolist() == [[0.0, np.inf]]


def test_quantiles_are_differentiable():
    def median(theta):
        return jf.filter(jf.CoxCIR(0.5, theta, 0.5), EVENTS).posterior.quantile(0.5)[0]

    close(jax.grad(median)(0.4), (median(0.4 + 1e-6) - median(0.4 - 1e-6)) / 2e-6, 1e-7)


def test_trajectory_at_unsorted_times_includes_events_at_those_times():
    at = [2.7, 0.0, 2.0, 1.2, 4.0, 2.0]
    result = jf.filter(MODEL, EVENTS, at=at)
    for i, time in enumerate(at):
        seen = [t for t in (1, 2, 2, 3) if t <= time]
        so_far = jf.Events.from_times([seen], end=time, exposure=EXPOSURE)
        expected = cir.mixture_filter(steps_of(so_far), *PARAMETERS)
        close(result.posterior.mean[0, i], expected.mean)
        close(result.compensator[0, i], np.sum(expected.compensator))


def test_past_the_end_the_posterior_is_a_forecast(posterior):
    result = jf.filter(MODEL, EVENTS, at=[7.0])
    close(result.posterior.mean[0], 0.4 + (posterior.mean - 0.4) * np.exp(-0.5 * 3))
    close(result.log_likelihood, jf.log_likelihood(MODEL, EVENTS))


def test_times_before_the_start():
    with pytest.raises(jf.InputError, match="before the start"):
        jf.filter(MODEL, EVENTS, at=[-1.0])
    staggered = jf.Events.from_times([[], []], start=[0, 2], end=4)
    assert np.isnan(jf.filter(MODEL, staggered, at=[1.0]).posterior.mean).tolist() == [[0], [1]]


def test_smoother_matches_the_transform():
    smoothed = jf.smooth(MODEL, EVENTS, at=[1.0, 1.5, 2.0, 3.0]).posterior
    for i, step in enumerate([0, 1, 3, 4]):
        expected = cir.transform_smoother(steps_of(EVENTS), step, *PARAMETERS)
        close(smoothed.mean[0, i], expected.mean, 1e-12)
        close(smoothed.variance[0, i], expected.variance, 1e-12)


def test_many_components_and_long_gaps_match_the_plain_recursion():
    times = np.concatenate([np.linspace(0, 1, 260), [1.3, 3.0], np.linspace(3.5, 3.6, 40)])
    events = jf.Events.from_times(times, end=4.0)
    expected = cir.mixture_filter(steps_of(events), 0.2, 30.0, 1.5)
    for dtype, tolerance in ((np.float64, 1e-10), (np.float32, 1e-4)):
        result = jf.filter(jf.CoxCIR(0.2, 30.0, 1.5), events.astype(dtype))
        close(result.log_likelihood, [expected.log_likelihood], 0, tolerance)
        close(result.posterior.mean, [expected.mean], 0, tolerance)


@pytest.mark.parametrize(
    "model",
    [
        jf.CoxCIR(0.5, 20.0, 3.0),
        jf.PiecewiseCIR([2.0, 7.0], [0.5, 2.0, 1.0], [20.0, 10.0, 25.0], 2.0),
        jf.GammaFrailty(2.0, 0.1),
    ],
)
def test_online_updates_equal_filtering_from_the_start(model):
    times = np.sort(np.random.default_rng(0).uniform(0, 9, 180))
    whole = jf.filter(model, jf.Events.from_times(times, end=9))
    prior, total = None, 0.0
    for start in (0, 3, 6):
        new = times[(times >= start) & (times < start + 3)]
        events = jf.Events.from_times(new, start=start, end=start + 3).padded(80)
        result = jf.filter(model, events, prior=prior)
        prior, total = result.posterior, total + result.log_likelihood
    close(total, whole.log_likelihood, 1e-9)
    close(prior.mean, whole.posterior.mean, 1e-9)
    close(prior.variance, whole.posterior.variance, 1e-9)


def test_a_prior_must_fit(posterior):
    with pytest.raises(jf.InputError, match="prior is for time 4, but the new window starts at 5"):
        jf.filter(MODEL, jf.Events.from_times([], start=5, end=6), prior=posterior)
    later = jf.Events.from_times([], start=4, end=6)
    with pytest.warns(jf.FilterWarning, match="other parameters"):
        result = jf.filter(jf.CoxCIR(0.5, 0.9, 0.5), later, prior=posterior)
    assert np.isnan(result.log_likelihood[0])


def test_survival_is_the_full_information_curve_averaged_over_the_posterior(posterior):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x = 2 * ((nodes + 1) / 2) ** 4 * 2  # clusters at zero, where the density is not smooth
    mass = np.asarray(posterior.density(x)[0]) * weights * 8 * ((nodes + 1) / 2) ** 3
    for horizon, exposure in ((0.5, 1), (5.0, 1), (2.0, 10)):
        expected = mass @ cir.survival(x, horizon, *PARAMETERS[:3], exposure)
        close(
            jf.CreditCurve(MODEL, posterior, exposure=exposure).survival(horizon), [expected], 1e-8
        )


def test_the_distribution_of_a_wide_mixture():
    weights, x = stats.poisson.pmf(np.arange(300), 120), np.array([0, 1e-9, 20, 60, 90, np.inf])
    law = jf.GammaMixture(np.array(0.0), np.array(0.4), np.array(2.0), weights, 0 * weights)
    close(law.cdf(x), stats.gamma.cdf(2 * x[:, None], 0.4 + np.arange(300)) @ weights, 0, 1e-11)
