"""What a particle filter and its curves report of their own error, and what they do about it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jfilter as jf
from jfilter.core.arrays import replace, take
from jfilter.core.engine import Resolution
from tests.core.engines.test_particle import DATES, as_particles, linear
from tests.helpers import close
from tests.references import quadrature as reference

TIMES = [0.3, 0.5, 0.6, 0.9, 1.0, 2.6]
EVENTS = jf.Events.from_times(TIMES, end=3.0, exposure=2.0)


@pytest.mark.parametrize(("speed", "below"), [(-0.5, 0.5), (-4.0, 0.5), (-0.5, 1.0)])
def test_the_error_of_a_long_series_is_its_spread_over_seeds(speed, below):
    point, dates = np.array([speed, speed / 2, -0.5]), np.arange(1, 401) / 4
    data = jf.simulate(linear(point), jax.random.key(0), end=100.0, at=dates).observations
    model = as_particles(point, particles=512, resample_below=below)
    replicates = jax.jit(
        lambda m, x: jax.lax.map(lambda i: m.engine.run(x, None, i)[0], jnp.arange(40))
    )
    values, errors, _ = replicates(model, take(data, 0))
    misses = values - jf.log_likelihood(linear(point), data)[0]
    assert 0.7 < np.mean(errors) / np.sqrt(np.mean(misses**2)) < 1.4
    assert (np.abs(misses) < 4 * errors).all()


def test_a_degenerate_cloud_is_retried_unless_its_size_was_chosen():
    point, values = np.array([-0.5, 0.0, -6.0]), np.zeros((2, 4))
    values[1] = [0.5, 1.2, 0.3, 1.0]
    data, model = jf.Signals.from_samples([DATES[:4]] * 2, values), as_particles(point)
    assert jax.jit(jf.filter)(model, data).status[1] == jf.Status.DEGENERATE
    found, expected = (jf.filter(x, data) for x in (model, linear(point)))
    assert (abs(found.log_likelihood - expected.log_likelihood) < 4 * found.error).all()
    assert found.posterior.states.shape == (2, 1024, 1)
    close(found.posterior.mean, expected.posterior.mean[:, 0], 0.005)
    for chosen in (replace(model, particles=1000), replace(model, oversampling=64)):
        assert chosen.engine.rescaled(Resolution.FINER, data, {jf.Status.DEGENERATE}) is chosen


def test_an_oversampled_filter_goes_on_from_a_prior_and_smooths():
    point = np.array([-0.5, 0.0, -0.7])
    model, values = as_particles(point, particles=512, oversampling=8), np.sin(DATES)
    early, whole = (jf.Signals.from_samples(DATES[:n], values[:n]) for n in (10, 20))
    late = jf.Signals.from_samples(DATES[10:], values[10:], start=DATES[9])
    first = jf.filter(model, early)
    second = jf.filter(model, late, prior=first.posterior)
    total, error = first.log_likelihood + second.log_likelihood, first.error + second.error
    close(total, jf.log_likelihood(linear(point), whole), 4 * error[0])
    laws = [jf.smooth(x, whole, at=[1.0, 4.0]).posterior for x in (model, linear(point))]
    close(laws[0].mean, laws[1].mean[..., 0], 0.08)


def growing():
    """An intensity of exp(x) with x = t^3 / 12. At first the drift has no slope to warn of it."""
    return jf.JumpDiffusion(
        [0.0],
        initial=lambda z, c: jnp.zeros(2),
        drift=lambda x, c: jnp.array([x[1] ** 2 / 4, 1.0]),
        volatility=lambda x, c: 0.0,
        intensity=lambda x, c: jnp.exp(x[0]),
        particles=2048,  # a small cloud is allowed more bias
    )


def test_the_error_has_the_bias_of_the_time_step():
    grid = np.linspace(0, 3, 30001)
    exact = np.sum(np.log(2) + np.power(TIMES, 3) / 12) - 2 * np.trapezoid(
        np.exp(grid**3 / 12), grid
    )
    assert jax.jit(jf.filter)(growing(), EVENTS).status[0] == jf.Status.TOO_FEW_SUBSTEPS
    found = jf.filter(growing(), EVENTS)
    assert found.error[0] < 0.05
    close(abs(found.log_likelihood - exact), found.error, 0, 0.1)


@pytest.mark.parametrize("kappa", [0.3, 30.0])
def test_a_simulated_curve_is_within_its_error_at_long_horizons(kappa):
    """Thirty years in 256 Euler steps would blow up at the faster speed."""
    model = jf.JumpDiffusion(
        [kappa],
        initial=lambda z, c: z / 2,
        drift=lambda x, c: -c[0] * x,
        volatility=lambda x, c: jnp.sqrt(c[0] / 2),
        intensity=lambda x, c: jnp.exp(x) / 30,
    )
    law = jf.filter(model, jf.Events.from_times([], end=0.0)).posterior
    curve, horizons = jf.CreditCurve(model, law), np.array([0.1, 5.0, 30.0])
    grid = reference.LogIntensity(kappa, np.sqrt(kappa / 2), 1 / 30, 0.5)
    killed = grid.generator - np.diag(grid.rates)
    exact = [(grid.initial @ expm(killed * time)).sum() for time in horizons]
    errors = np.asarray(curve.error(horizons))[0]
    assert ((errors > 0) & (errors < 0.02)).all()
    assert (np.abs(curve.survival(horizons)[0] - np.array(exact)) < 3 * errors).all()


def test_a_closed_form_curve_has_the_error_of_its_sample():
    model, horizons = jf.MultiFactorCIR([0.5], [1.0], [0.8]), np.array([0.1, 2.0])
    # Series that differ, if only in their last digits, have their own random numbers.
    data = jf.Events.from_times(np.add.outer(1e-5 * np.arange(40), TIMES), end=3.0, exposure=2.0)
    curves = [
        jf.CreditCurve(x, jf.filter(x, data).posterior) for x in (model, jf.CoxCIR(0.5, 1.0, 0.8))
    ]
    misses = curves[0].survival(horizons) - curves[1].survival(horizons)
    close(curves[0].error(horizons).mean(axis=0), np.sqrt((misses**2).mean(axis=0)), 0, 0.35)
