import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jfilter as jf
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
    rates = np.asarray(model.switching_rates()[0])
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
