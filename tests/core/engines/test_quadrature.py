"""Quadrature for one factor behind quotes, against one fine grid for all dates."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jfilter as jf
from jfilter.engines.quadrature import rules
from jfilter.extend import Resolution
from jfilter.numerics.bessel import ERROR, poisson_gamma
from tests.helpers import close
from tests.references import dense, quadrature

TENORS, STEPS = [1.0, 5.0], 12
WEEKS = 0.02 * np.arange(9)
CALM = np.array([100, 104, 101, 97, 99, 103, 108, 105, 106.0])


def signals(times, values, **more):
    """All of one shape, to share their programs."""
    return jf.Signals.from_samples(times, values, **more).padded(STEPS)


@jax.jit
def quotes(model, x):
    """Another test holds these to the pricer."""
    return jax.vmap(model.par_spreads())(x[:, None])


def reference(model, times, values, top, events=0, **more):
    def densities(x):
        found = dense.errors(values, np.asarray(quotes(model, x)), model.noise, model.tail)
        return found + np.reshape(events, (-1, 1)) * np.log(x * more.get("exposure", 1))

    return dense.square_root(times, densities, model.kappa, model.theta, model.sigma, top, **more)


def test_reference_values():
    model = jf.CIRSpreads(TENORS, 0.3, 0.035, 0.12, [2e-4, 2e-4], recovery=0.4, rate=0.03)
    quotes = 1e-4 * np.array([(100, 130), (104, 133), (175, 190), (170, 187)])
    for count, expected in ((2, 7.70136191), (4, 11.16549671)):
        close(jf.log_likelihood(model, signals(WEEKS[:count], quotes[:count])), expected, 1e-8)
    asked = jf.CIRSpreads(TENORS, 0.3, 0.035, 0.12, [2e-4, 2e-4], particles=256)
    assert type(asked.engine).__name__ == "ParticleEngine"


def curves(short):
    return 1e-4 * np.stack([short, 50 + 0.8 * short], axis=1)


CASES = {  # kappa, theta, sigma, noise; the short spread; the top of the reference's grid
    "calm": ((0.3, 0.035, 0.12, 2e-4), CALM, 0.03),
    "jump": ((0.3, 0.035, 0.12, 4e-4), CALM + 350 * (np.arange(9) > 4), 0.14),
    "noisy": ((0.3, 0.035, 0.03, 2e-3), CALM, 0.08),
    "at zero": ((0.3, 0.004, 0.2, 5e-4), CALM - 100, 0.02),
    "below zero": ((0.3, 0.035, 0.15, 1e-3), CALM - 110, 0.02),
}


@pytest.mark.parametrize("name", CASES)
def test_likelihood_is_within_its_error(name):
    (*terms, noise), short, top = CASES[name]
    model, values = jf.CIRSpreads(TENORS, *terms, [noise] * 2), curves(short)
    values[3, 0] = values[6] = np.nan
    found, expected = jf.filter(model, signals(WEEKS, values)), reference(model, WEEKS, values, top)
    assert found.error < 1e-6
    close(found.log_likelihood, expected.log_likelihood, float(found.error[0]) + 1e-8)
    close(found.posterior.mean, expected.filtered[-1] @ expected.x, 0, 1e-7)


@pytest.mark.parametrize("name", ["calm", "jump", "at zero"])
def test_laws_on_between_and_after_the_dates(name):
    (*terms, noise), short, top = CASES[name]
    model, values = jf.CIRSpreads(TENORS, *terms, [noise] * 2), curves(short)
    at = np.array([0.04, 0.0404, 0.09, 0.1, 0.1196, 0.16, 0.17])
    times = np.unique(np.append(WEEKS, at).round(9))
    spread = np.full((len(times), 2), np.nan)
    spread[np.isin(times, WEEKS.round(9))] = values
    expected = reference(model, times, spread, 1.5 * top, nodes=700)
    for run, masses in ((jf.filter, expected.filtered), (jf.smooth, expected.smoothed)):
        law, masses = (
            run(model, signals(WEEKS, values), at=at).posterior,
            masses[np.isin(times, at)],
        )
        mean = masses @ expected.x
        deviation = np.sqrt(masses @ expected.x**2 - mean**2)
        within = 1e-6 if run is jf.filter else 0.02  # right beside a date it is interpolated
        close((law.mean[0] - mean) / deviation, 0, within)
        close(np.sqrt(law.variance[0]) / deviation, 1, within)
    if name != "at zero":
        scores = (law.quantile([0.05, 0.95])[0, 0] - mean[0]) / deviation[0]
        close(scores, stats.norm.ppf([0.05, 0.95]), 0.01)  # on a date it is all but Gaussian


def test_events_and_a_window_that_outlasts_the_quotes():
    model, values = jf.CIRSpreads(TENORS, 0.3, 0.035, 0.12, [1e-3] * 2), curves(CALM[:5])
    events = jf.Events.from_times([0.04, 0.05], end=0.1, exposure=500.0)
    found = jf.filter(model, signals(WEEKS[:5], values, events=events))
    times = np.array([0, 0.02, 0.04, 0.05, 0.06, 0.08, 0.1])
    spread = np.insert(values, [3, 5], np.nan, axis=0)
    expected = reference(model, times, spread, 0.06, np.isin(times, [0.04, 0.05]), exposure=500.0)
    close(found.log_likelihood, expected.log_likelihood, 1e-7)
    close(found.posterior.mean, expected.filtered[-1] @ expected.x, 0, 1e-7)


def test_events_that_crowd_a_date_go_to_particles():
    model = jf.CIRSpreads(TENORS, 0.3, 0.035, 0.12, [1e-3] * 2)
    events = jf.Events.from_times([0.04 + 1e-7], end=0.16, exposure=5.0)
    data = signals(WEEKS, curves(CALM), events=events)
    assert model.engine.rescaled(Resolution.INITIAL, data).particles == 256


def test_a_prior_carries_on():
    model, values = jf.CIRSpreads(TENORS, 0.3, 0.035, 0.12, [2e-4] * 2), curves(CALM)
    whole, early = (jf.filter(model, signals(WEEKS[:n], values[:n])) for n in (9, 5))
    late = jf.filter(model, signals(WEEKS[5:], values[5:], start=WEEKS[4]), prior=early.posterior)
    close(early.log_likelihood + late.log_likelihood, whole.log_likelihood, 1e-7)
    close(late.posterior.mean, whole.posterior.mean, 0, 1e-8)


@pytest.mark.parametrize("fault", ["none", "one quote", "one date", "last date", "jump", "zero"])
def test_heavy_tails(fault):
    theta = 0.004 if fault == "zero" else 0.035
    model = jf.CIRSpreads(TENORS, 0.3, theta, 0.12, [3e-4] * 2, tail=4.0)
    values = curves(CALM + 100 * (np.arange(9) > 4) * (fault == "jump") - 100 * (fault == "zero"))
    values[4, 0] += 0.004 * (fault == "one quote")
    values[4] += 0.02 * (fault == "one date")
    values[8] += 0.005 * (fault == "last date")
    found, expected = (
        jf.filter(model, signals(WEEKS, values)),
        reference(model, WEEKS, values, 0.09),
    )
    assert found.error < 1e-4
    close(found.log_likelihood, expected.log_likelihood, float(found.error[0]) + 1e-6)
    close(found.posterior.mean, expected.filtered[-1] @ expected.x, 0, 1e-4)


def test_heavy_tails_are_simulated_and_refuse_particles():
    model = jf.SquareRootYields([1], 0.3, 0.03, 1e-6, [1e-3], tail=3.0)
    values = jf.simulate(model, jax.random.key(0), end=1.0, paths=20).observations.values
    assert stats.kstest((values[~np.isnan(values)] - 0.03) / 1e-3, "t", (3,)).pvalue > 0.01
    with pytest.raises(jf.InputError, match="needs quadrature"):
        jf.SquareRootYields([1], 0.3, 0.03, 0.1, [1e-3], tail=3.0, particles=64)


@pytest.mark.parametrize("theta", [0.002, 0.15])
def test_a_quadratic_factor_keeps_both_of_its_signs(theta):
    terms = np.array([0.3]), np.array([theta]), np.array([0.08])
    model, times = jf.QuadraticYields(TENORS, *terms, [2e-3] * 2), 10 * WEEKS[:5] + 0.2
    values = jf.simulate(model, jax.random.key(2), end=1.0, at=times).observations.values[0, :5]
    found = jf.filter(model, signals(times, values))
    value, mean = quadrature.quadratic_filter(times, values, np.array(TENORS), 2e-3, *terms)
    close(found.log_likelihood, value, 1e-5)
    close(found.posterior.state_mean[0], mean, 1e-6)


def test_a_discount_curve_prices_the_swaps():
    curve = jf.DiscountCurve([1, 3, 5], [0.01, 0.03, 0.06])
    model = jf.CIRSpreads(TENORS, 0.3, 0.035, 0.12, [2e-4] * 2, curve=curve)
    law = jf.NodeLaw(np.zeros(1), np.ones((1, 1)), np.full((1, 1), 0.05), np.full((1, 1, 1), 0.05))
    expected = jf.cds_legs(jf.CreditCurve(model, law), TENORS, curve).par_spread
    close(quotes(model, np.array([0.05])), expected, 1e-12)


@given(st.floats(-6, 3), st.floats(-8, 9), st.floats(-2, 2))
def test_the_transition_density(log_shape, log_centre, score):
    shape, centre = np.exp([log_shape, log_centre])
    u = max((np.sqrt(shape + centre) + score) ** 2, 1e-3)
    exponent, factor = jax.jit(poisson_gamma)(u, shape, centre)
    bessel = special.ive(shape - 1, 2 * np.sqrt(u * centre))
    expected = np.log(bessel) - (u**0.5 - centre**0.5) ** 2 + (1 - shape) / 2 * np.log(u * centre)
    close(exponent + np.log(factor), expected, ERROR)


@pytest.mark.parametrize("size", [24, 384])
def test_the_rule_at_the_wall(size):
    for power in (1e-4, 0.3, 1.0, 7.0, 12.5):
        top = np.array([np.sqrt(power) + 6])
        z, log_weights, _ = rules.on_intervals(0 * top, top, size, jax.numpy.array(power))
        total = special.logsumexp(log_weights + (2 * power - 1) * np.log(z) - z**2)
        close(total, special.gammaln(power) - np.log(2), 1e-9)


def test_a_vanishing_noise_leaves_the_likelihood_smooth():
    data = signals(WEEKS, curves(CALM))
    models = (jf.CIRSpreads(TENORS, 0.3, 0.035, 0.12, [x, 2e-4]) for x in (1e-8, 1e-15))
    near, limit = (jf.filter(model, data) for model in models)
    close(limit.log_likelihood, near.log_likelihood, 1e-6)
    assert limit.error < 1e-5
    assert limit.posterior.values.shape[-1] == 24
