import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import calibration
import jfilter as jf
from jfilter.core.arrays import replace
from tests.helpers import close, frequency_matches

EVENTS = jf.Events.from_times([0.4, 1.0, 1.2, 2.5], end=3.0, exposure=2.0)


@pytest.mark.parametrize("shape", [0.3, 2.5], ids=["Feller fails", "Feller holds"])
def test_the_grid_converges_to_the_exact_filter_at_second_order(shape):
    exact = jf.PiecewiseCIR([1.5], [0.5, 1.0], [0.6, 1.0], shape)
    expected = jf.smooth(exact, EVENTS, at=[1.1])
    errors = []
    for states in (129, 257):
        model = jf.GridCIR([1.5], exact.kappa, exact.theta, exact.sigma, states=states)
        result = jf.smooth(model, EVENTS, at=[1.1])
        misses = (
            result.log_likelihood - expected.log_likelihood,
            result.posterior.mean - expected.posterior.mean,
        )
        errors.append(np.abs([miss.item() for miss in misses]))
    assert (errors[1] < 2e-3).all()
    assert (np.log2(errors[0] / errors[1]) > 1.7).all()
    close(jf.grid_error(model, EVENTS), [errors[1][0]], 0, 0.3)


@pytest.mark.slow
def test_a_changing_shape_matches_the_affine_formula_and_simulation():
    kappa, theta, sigma = np.array([0.5, 1.0]), np.array([0.3, 0.8]), np.array([0.8, 0.6])
    model = jf.GridCIR([1.0], kappa, theta, sigma)
    level = tilt = 0.0
    for k, m, s, length in zip(kappa[::-1], theta[::-1], sigma[::-1], (1.5, 1.0), strict=True):
        riccati = lambda t, y, k=k, m=m, s=s: [k * m * y[1], 1 - k * y[1] - (s * y[1]) ** 2 / 2]  # noqa: E731
        level, tilt = integrate.solve_ivp(riccati, (0, length), [level, tilt], rtol=1e-10).y[:, -1]
    rate = 2 * kappa[0] / sigma[0] ** 2
    expected = np.exp(-level) * (1 + tilt / rate) ** (-rate * theta[0])
    close(np.exp(jf.log_likelihood(model, jf.Events.from_times([], end=2.5))), [expected], 2e-4)
    today = jf.filter(model, jf.Events.from_times([], end=0.0)).posterior
    close(jf.CreditCurve(model, today).survival(2.5), [expected], 2e-4)
    draws = jf.simulate(model, jax.random.key(0), end=2.5, paths=3000, at=[2.5])
    frequency_matches(draws.observations.counts == 0, expected)


def ornstein_uhlenbeck(grid, **settings):
    return jf.GridDiffusion(
        [1.0],
        grid,
        drift=lambda x, c: -c[0] * x,
        volatility=lambda x, c: 1.0,
        intensity=lambda x, c: x**2,
        **settings,
    )


def test_any_diffusion_the_square_of_ornstein_uhlenbeck_is_cir():
    expected = jf.log_likelihood(jf.CoxCIR(2.0, 0.5, 2.0), EVENTS)
    coarse, fine = (
        jf.log_likelihood(ornstein_uhlenbeck(np.linspace(-5, 5, n)), EVENTS) for n in (101, 201)
    )
    close(fine, expected, 5e-3)
    close((4 * fine - coarse) / 3, expected, 1e-4)


def test_the_banded_engine_equals_the_dense_one():
    law = lambda x, c: -((x - 1) ** 2)  # noqa: E731
    model = ornstein_uhlenbeck(
        np.linspace(-2, 3, 25), reflecting=(True, True), log_initial=law, substeps=1
    )
    rates = np.asarray(model.engine.switching_rates()[0])
    initial = stats.norm.pdf(model.grid, 1, 0.5**0.5)
    dense = jf.MarkovPoisson(
        rates - np.diag(rates.sum(1)), np.square(model.grid), initial / initial.sum()
    )
    assert jax.jit(jf.filter)(model, EVENTS).status[0] == jf.Status.TOO_FEW_SUBSTEPS
    close(jf.log_likelihood(model, EVENTS), jf.log_likelihood(dense, EVENTS))
    assert jnp.array_equal(jf.most_likely_path(model, EVENTS), jf.most_likely_path(dense, EVENTS))


def test_mass_at_the_edge_is_a_status():
    with pytest.warns(jf.FilterWarning, match="edge of the grid"):
        value = jf.log_likelihood(ornstein_uhlenbeck(np.linspace(-1, 1, 9), substeps=16), EVENTS)
    assert np.isnan(value[0])


SHARP = jf.Counts.from_periods([100_000] * 5, [2000, 3100, 5200, 2600, 1500])


def counts_by_quadrature(kappa, sigma, intensity, counts, low=0.3, high=2.4):
    """Log-likelihood, and the last posterior's mean and deviation, by the exact CIR transition."""
    x, weights = np.polynomial.legendre.leggauss(500)
    x, weights = low + (high - low) * (x + 1) / 2, weights * (high - low) / 2
    shape = 2 * kappa / sigma**2
    scale = 2 * shape / -np.expm1(-kappa)
    kernel = scale * stats.ncx2.pdf(scale * x[None], 2 * shape, scale * np.exp(-kappa) * x[:, None])
    density, total = stats.gamma.pdf(x, shape, scale=1 / shape), 0.0
    for obligors, defaults in zip(counts.obligors[0, :, 0], counts.defaults[0, :, 0], strict=True):
        mass = weights * density * stats.binom.pmf(defaults, obligors, -np.expm1(-intensity * x))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        density = mass @ kernel
    return total, mass @ x, np.sqrt(mass @ x**2 - (mass @ x) ** 2)


def test_a_posterior_narrower_than_the_grid_is_a_status_under_jit():
    model = jf.CIRCounts(0.3, 0.8, [0.03])
    assert jax.jit(jf.filter)(model, SHARP).status[0] == jf.Status.COARSE


@pytest.mark.slow
def test_a_posterior_narrower_than_the_grid_is_resolved():
    expected, mean, deviation = counts_by_quadrature(0.3, 0.8, 0.03, SHARP)
    close(expected, -43.99751, 1e-5)
    result = jf.filter(jf.CIRCounts(0.3, 0.8, [0.03]), SHARP)
    assert abs(result.log_likelihood[0] - expected) < result.error[0] < 1e-3
    close(result.posterior.mean, [mean], 1e-5)
    close(result.posterior.variance**0.5, [deviation], 1e-5)


@pytest.mark.slow
def test_counts_match_quadrature_in_value_and_score():
    counts = jf.Counts.from_periods([3000] * 4, [80, 120, 95, 70])
    point = np.array([0.3, 0.5, 0.03])
    model = lambda x: jf.CIRCounts(x[0], x[1], x[2:])  # noqa: E731
    value, score = jax.value_and_grad(lambda x: jf.log_likelihood(model(x), counts)[0])(point)
    exact = lambda x: counts_by_quadrature(*x, counts)[0]  # noqa: E731
    close(value, exact(point), 1e-3)
    slopes = [(exact(point * (1 + h)) - exact(point * (1 - h))) / 2e-5 for h in 1e-5 * np.eye(3)]
    close(score * point, slopes, 3e-3)


@pytest.mark.slow
def test_periods_on_very_different_scales_are_resolved():
    model = jf.GridCIR([4.0, 6.0], [0.5, 1.0, 0.5], [0.002, 0.08, 0.002], [0.02, 0.5, 0.02])
    events = jf.Events.from_times([1, 3, 4.5, 5, 5.2, 5.5, 7], end=10, exposure=100)
    result = jf.filter(model, events)
    close(result.posterior.mean, [0.0024968], 0, result.error[0])
    assert result.error[0] < 3e-3


def as_grid(x, **settings):
    return jf.GridCIR([], x[0:1], x[1:2], x[2:3], **settings)


QUIET_AND_BUSY = jf.Events.from_times([[], [2, 2.2, 2.5, 9, 9.1, 9.3]], end=10, exposure=[1, 400])
POINT = np.array([0.1, 0.008, 0.28])


def test_a_refined_batch_prices_and_updates_like_the_exact_filter():
    model, exact = as_grid(POINT), jf.CoxCIR(*POINT)
    found, expected = (jf.filter(m, QUIET_AND_BUSY) for m in (model, exact))
    assert found.posterior.values.shape[1] > model.states
    assert (abs(found.log_likelihood - expected.log_likelihood) < found.error).all()
    assert (found.error < 3e-3).all()

    curve, truth = jf.CreditCurve(model, found.posterior), jf.CreditCurve(exact, expected.posterior)
    miss = abs(curve.survival([1.0, 30.0]) - truth.survival([1.0, 30.0]))
    assert (miss < curve.error([1.0, 30.0]) + found.error[:, None]).all()
    close(curve.after_default().hazard(1.0)[1], truth.after_default().hazard(1.0)[1], 0, 3e-3)

    later = jf.Events.from_times([[11.0], [10.5]], start=10, end=12, exposure=[1, 400])
    again = jf.filter(model, later, prior=found.posterior)
    close(
        again.log_likelihood, jf.filter(exact, later, prior=expected.posterior).log_likelihood, 3e-3
    )


@pytest.mark.slow
def test_the_score_of_a_refined_grid_is_the_exact_one():
    events = QUIET_AND_BUSY[1]
    found, expected = (
        jax.grad(lambda x, build=build: jf.log_likelihood(build(x), events)[0])(POINT)
        for build in (as_grid, lambda x: jf.CoxCIR(*x))
    )
    close(found * POINT, expected * POINT, 3e-3)


@pytest.mark.slow
def test_the_score_of_any_diffusion_is_the_exact_one():
    def diffusion(speed):
        return replace(ornstein_uhlenbeck(np.linspace(-5, 5, 201)), coefficients=speed[None])

    found, expected = (
        jax.grad(lambda x, build=build: jf.log_likelihood(build(x), EVENTS)[0])(1.0)
        for build in (diffusion, lambda x: jf.CoxCIR(2 * x, 0.5 / x, 2.0))
    )
    close(found, expected, 5e-3)


@pytest.mark.slow
def test_the_grid_widens_for_data_far_above_its_range():
    point, events = np.array([0.05, 0.1, 0.05]), jf.Events.from_times(np.arange(1, 80) / 80, end=1)
    assert jax.jit(jf.filter)(as_grid(point), events).status[0] == jf.Status.GRID_EDGE
    result = jf.filter(as_grid(point), events)
    assert abs(result.log_likelihood - jf.log_likelihood(jf.CoxCIR(*point), events)) < result.error


@pytest.mark.slow
def test_a_fit_refines_its_grid_at_the_optimum():
    events = jf.simulate(jf.CoxCIR(0.3, 0.02, 0.3), jax.random.key(3), end=8.0, exposure=300.0)[0]
    point, held = np.array([0.3, 0.02, 0.3]), ["kappa", "sigma"]
    exact = calibration.fit(jf.CoxCIR(*point), events, fixed=held, starts=1)
    fit = calibration.fit(as_grid(point), events, fixed=held, starts=1)
    assert (fit.status, fit.warnings) == ("converged", [])
    assert fit.model.states > 128
    close(fit.log_likelihood, exact.log_likelihood, 3e-3)
    close(fit.params["theta"], [exact.params["theta"]], 0, 3e-3)


def test_a_law_that_is_subdivided_keeps_its_moments():
    law = jf.StateProbabilities(np.zeros(()), np.array([0.2, 0.5, 0.3]), np.array([0.0, 1, 4]))
    fine = law.subdivided(9)
    close(fine.values, [0, 0.25, 0.5, 0.75, 1, 1.75, 2.5, 3.25, 4])
    close([fine.mean, fine.variance], [law.mean, law.variance])
