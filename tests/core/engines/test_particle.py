import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from scipy import integrate, stats

import calibration
import jfilter as jf
from jfilter.core.arrays import replace, take
from jfilter.core.protocols import Obligor
from jfilter.engines.particle import resampling, square_root
from tests.helpers import close, within_sampling_error
from tests.references import gaussian as reference

DATES = np.arange(1, 21) / 4
EVENTS = jf.Events.from_times([0.3, 0.5, 0.6, 0.9, 1.0, 2.6], end=3.0, exposure=2.0)


def linear(c):
    return jf.LinearGaussian(-jnp.exp(c[:1, None]), jnp.exp(c[1:2]), [[1.0]], jnp.exp(c[2:]))


def reverting(x, z, gap, c):
    kept = jnp.exp(-jnp.exp(c[0]) * gap)
    return kept * x + jnp.exp(c[1]) * jnp.sqrt((1 - kept**2) / 2 / jnp.exp(c[0])) * z


def as_particles(c, **settings):
    return jf.StateSpace(
        c,
        lambda z, c: reverting(0.0, z, 1e9, c),
        reverting,
        lambda x, y, c: norm.logpdf(y, x, jnp.exp(c[2])),
        **settings,
    )


def switching(x, z, gap, c):
    change = -jnp.expm1(-2 * jnp.exp(c[0]) * gap) / 2
    moves = ndtr(z) < change
    return jnp.where(moves, 1 - x, x), jnp.log(jnp.where(moves, change, 1 - change))


def chain(c):
    chances = jnp.array([[1, -1], [-1, 1]]) * jnp.tanh(c[1]) / 2 + 0.5
    return jf.MarkovCategories(jnp.exp(c[0]) * jnp.array([[-1, 1], [1, -1]]), chances)


def chain_by_particles(c, **settings):
    density = lambda x, y, c: jnp.log(0.5 + jnp.where(x == y, 0.5, -0.5) * jnp.tanh(c[1]))  # noqa: E731
    return jf.StateSpace(c, lambda z, c: z > 0, switching, density, **settings)


def sampled(model):
    return jf.simulate(model, jax.random.key(0), end=5.0, at=DATES).observations


CASES = {
    "kalman": (linear, as_particles, [-0.5, 0.0, -0.7]),
    "chain": (chain, chain_by_particles, [-0.7, 0.8]),
    "cir": (
        lambda c: jf.CoxCIR(*jnp.exp(c)),
        lambda c, **x: jf.MultiFactorCIR(*jnp.exp(c)[:, None], substeps=128, **x),
        [-0.7, 0.0, -0.2],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_likelihood_and_score_converge_at_the_monte_carlo_rate(name):
    exact, simulated, point = CASES[name]
    point = np.array(point)
    data = EVENTS if name == "cir" else sampled(exact(point))
    truth = np.append(
        *jax.jit(jax.value_and_grad(lambda c: jf.log_likelihood(exact(c), data)[0]))(point)
    )

    def errors(particles):
        def estimate(replicate):
            def run(c):
                return simulated(c, particles=particles).engine.run(take(data, 0), None, replicate)

            value, slopes = jax.vmap(lambda d: jax.jvp(lambda c: run(c)[0][0], (point,), (d,)))(
                np.eye(len(point))
            )
            return jnp.append(value[0], slopes) - truth

        data_on_device = jax.jit(lambda: jax.lax.map(estimate, jnp.arange(48)))
        return np.asarray(data_on_device())

    data = jax.device_put(data)
    few, many = errors(64), errors(1024)
    within_sampling_error(many, 0)
    ratios = np.sqrt((few**2).mean(axis=0) / (many**2).mean(axis=0))
    assert ((ratios > 2.4) & (ratios < 6.5)).all(), ratios


def test_the_gradient_stores_no_particles():
    def memory(steps):
        data = jf.Signals.from_samples(np.arange(1.0, steps), np.zeros(steps - 1))
        slope = jax.grad(lambda c, d: jf.log_likelihood(as_particles(c, particles=4096), d)[0])
        return (
            jax.jit(slope).lower(np.zeros(3), data).compile().memory_analysis().temp_size_in_bytes
        )

    assert memory(2000) < 4096 * 2000 * 8 / 50


@given(
    st.lists(st.floats(0, 1), min_size=12, max_size=12).filter(lambda x: sum(x) > 0.1),
    st.floats(0.01, 0.99),
)
def test_systematic_resampling_gives_each_its_share(weights, uniform):
    ancestors = resampling.ancestors_of(uniform, resampling.running(np.array(weights)), 12)
    counts = np.bincount(ancestors, minlength=12)
    assert counts.sum() == len(counts) == 12
    assert (np.abs(counts - 12 * np.array(weights) / sum(weights)) < 1 + 1e-9).all()


@pytest.mark.parametrize("lag", [None, 4])
def test_filter_and_smoother_match_kalman(lag):
    point, at = np.array([-0.5, 0.0, -0.7]), [0.6, 2.0, 5.0]
    data, model = sampled(linear(point)), as_particles(point, particles=2**15, lag=lag)
    for method in (jf.filter, jf.smooth) if lag is None else (jf.smooth,):
        law, expected = (method(x, data, at=at).posterior for x in (model, linear(point)))
        close(law.mean, expected.mean[..., 0], 0.04)
        close(law.variance, expected.variance[..., 0], 0, 0.12)


def test_an_outlier_is_a_status_and_online_updates_go_on():
    point = np.array([-0.5, 0.0, -0.7])
    model, values = as_particles(point), np.zeros((2, 20))
    values[1, 3] = 30
    with pytest.warns(jf.FilterWarning, match="series 1: the effective sample size"):
        first = jf.filter(model, jf.Signals.from_samples([DATES] * 2, values))
    assert first.status.tolist() == [jf.Status.OK, jf.Status.DEGENERATE]
    news = jf.Signals.from_samples([5.5], [1.0], start=5.0)
    both = jf.Signals.from_samples(np.append(DATES, 5.5), np.append(values[0], 1.0))
    updated = jf.filter(model, news, prior=take(first.posterior, slice(1))).posterior
    close(updated.mean, jf.filter(linear(point), both).posterior.mean[:, 0], 0.08)


def test_a_fit_with_resampling_agrees_with_the_exact_one():
    point = np.array([-0.5, 0.0, -0.7])
    data = jf.simulate(linear(point), jax.random.key(0), end=5.0, at=DATES, paths=12).observations
    found = calibration.fit(as_particles(point + 0.8, particles=2048), data, diagnose=False)
    total = jax.jit(jax.value_and_grad(lambda c: jf.log_likelihood(linear(c), data).sum()))
    estimate = found.params["coefficients"]
    slope = total(estimate)[1]
    information = -np.array([total(estimate + x)[1] - slope for x in 1e-5 * np.eye(3)]) / 1e-5
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert found.status == "converged"
    assert (np.abs(np.linalg.solve(information, slope)) < errors).all()
    assert (np.abs(estimate - point) < 3 * errors).all()
    close(found.stderr["coefficients"], errors, 0, 0.4)


def test_parameters_are_learned_with_the_state():
    model = jf.SquareRootYields([1, 5], 0.4, 0.05, 0.06, [1e-3] * 2, particles=2048)
    data = sampled(model)
    joint = calibration.filter_parameters(
        replace(model, theta=np.array(0.055)), data, {"theta": 0.1}
    )
    grid = 0.055 * np.exp(np.linspace(-0.2, 0.0, 41))
    rows = replace(model, theta=grid, particles=64)
    logs = jf.log_likelihood(rows, data[np.zeros(41, int)]) + stats.norm.logpdf(
        np.log(grid / 0.055), 0, 0.1
    )
    weights, (row,) = jax.nn.softmax(logs), joint.table().to_dict("records")
    spread = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
    close(row["mean"], weights @ grid, spread / 2)
    close(row["sd"], spread, 0, 0.4)


@pytest.mark.parametrize("shape", [0.2, 1.0, 30.0])
def test_weighted_gamma_draws_are_exact(shape):
    noise = np.linspace(-9, 9, 4001)
    values, logs = jax.vmap(lambda z: square_root.gamma_draw(shape, 2.0, z[None]))(noise)
    weights = np.exp(logs) * stats.norm.pdf(noise)
    moments = [integrate.trapezoid(weights * values[:, 0] ** k, noise) for k in range(3)]
    close(moments, [1, 2, 4 + 4 / shape], 0, 1e-7)


def test_two_factors_of_one_speed_are_one():
    two = jf.MultiFactorCIR([0.5] * 2, [0.3, 0.7], [0.8] * 2, particles=2**14, substeps=128)
    one = jf.CoxCIR(0.5, 1.0, 0.8)
    found, expected = jf.filter(two, EVENTS), jf.filter(one, EVENTS)
    close(found.log_likelihood, expected.log_likelihood, 0.04)
    close(found.compensator, expected.compensator, 0, 0.03)
    curves = jf.CreditCurve(two, found.posterior), jf.CreditCurve(one, expected.posterior)
    close(*(x.spread_jump([1.0]) for x in curves), 0, 0.08)


def test_the_investors_defaults_are_those_of_the_chain():
    """What the market knows besides cannot change the law of the defaults."""
    terms = [[-0.5, 0.5], [0.8, -0.8]], [[0.3], [2.0]]
    found = jf.filter(jf.MarketBeliefs(*terms, [0, 2.0], particles=2**13), EVENTS)
    expected = jf.filter(jf.MarkovPoisson(*terms), EVENTS)
    close(found.log_likelihood, expected.log_likelihood, 0.04)
    close(found.posterior.state_mean, expected.posterior.probabilities, 0.02)


def test_common_jumps_and_prices_match_the_chain():
    """A state that only ever jumps at a default, to 1, and shows in a price."""
    exact = jf.MarkovSignal(
        np.zeros((2, 2)), [[0.0], [1.0]], [0.7], [0.5, 2.0], [0.5, 0.5], [[[0.7, 0.3], [0, 1.0]]]
    )
    model = jf.JumpDiffusion(
        [0.3],
        initial=lambda z, c: z > 0,
        drift=lambda x, c: 0 * x,
        volatility=lambda x, c: 0 * x,
        intensity=lambda x, c: 0.5 + 1.5 * x,
        default_jump=lambda x, z, kind, c: (1 - x) * (ndtr(z) < c[0]),
        price=lambda x, time, exposure, c: x,
        noise=[0.7],
        particles=2**13,
        substeps=1,
    )
    events = jf.Events.from_times([0.4], end=1.0)
    data = jf.Signals.from_samples([0.3, 0.6, 1.0], [-0.2, 0.1, 0.3], initial=0, events=events)
    found, expected = jf.filter(model, data), jf.filter(exact, data)
    close(found.log_likelihood, expected.log_likelihood, 0.02)
    close(found.posterior.mean, expected.posterior.mean, 0.03)
    pairs = (model, found.posterior), (exact, expected.posterior)
    close(*(jf.CreditCurve(*x, pool=4).survival([0.3, 1.0]) for x in pairs), 0.012)
    close(*(jf.default_distribution(*x, 4, 1.0) for x in pairs), 0.02)


def test_affine_survival_matches_its_own_paths():
    model = jf.AffineJumpDiffusion([0.5], [0.3], [0.4], [1.5], [0.4], particles=2**13)
    law = jf.filter(model, jf.Events.from_times([], end=0.0)).posterior
    simulated = model.engine.survival(take(law, 0), jnp.array([0.5, 2.0]), Obligor(pool=(1,)))
    close(jf.CreditCurve(model, law).survival([0.5, 2.0])[0], simulated, 0, 0.02)
    close(law.mean, 0.3 + 1.5 * 0.4 / 0.5, 0, 0.02)


def test_frailty_matches_the_grid():
    model = jf.OUFrailty(0.8, 0.9, [1.2], particles=2**13, substeps=64)
    grid = jf.GridDiffusion(
        [0.0],
        np.linspace(-5, 5, 120),
        lambda x, c: -0.8 * x,
        lambda x, c: 0.9,
        lambda x, c: 1.2 * jnp.exp(x),
    )
    close(jf.log_likelihood(model, EVENTS), jf.log_likelihood(grid, EVENTS), 0.04)


def at_state(*state):
    return jf.Particles(np.zeros(1), np.ones((1, 1)), np.zeros((1, 1)), np.array([[state]]))


def test_nonlinear_bond_prices_solve_their_equations():
    times, x = np.array([0.5, 5, 30]), np.array([0.1, -0.05])
    model = jf.QuadraticYields(times, [0.1, 2.0], [0.2, 0.05], [0.03, 0.1], [1e-3] * 3, 0.01)
    dynamics = -np.diag(model.kappa), model.kappa * model.theta, np.diag(model.sigma**2)
    a, b, c = reference.quadratic_loadings(*dynamics, 0.01, np.zeros(2), np.eye(2), times)
    close(model.bond_prices(at_state(*x), times)[0], np.exp(-a - b @ x - x @ c @ x), 1e-9)
    model = jf.SquareRootYields(times, 0.4, 0.05, 0.2, [1e-3] * 3, 0.01)
    a, b = reference.square_root_loadings(0.4, 0.05, 0.2, 0.01, times)
    close(model.bond_prices(at_state(0.03), times)[0], np.exp(-a - 0.03 * b), 1e-9)


def test_hjm_has_the_papers_two_rates():
    model = jf.HJMLibor(
        [1, 5], [0.04, 0.04], 0.05, 0.3, [1e-3] * 2, 0.5, 0.7, 0.2, 0.4, 0.5, tenor=0.5
    )
    theirs = reference.HJM(lambda t: 0.04 + 0 * t, 3.0, 0.05, 0.5, 0.3, 0.7, 0.2, 0.4, 0.5)
    dynamics, state = model.dynamics(), np.array([0.01, 2e-4, 0.3, 1.0])

    def rates(state):
        forward = model.forward_rate(
            replace(at_state(*[0.0] * 4), states=state[None, None]), 3 - state[3]
        )
        return jnp.array([dynamics.headline(state), forward[0], state[2]])

    now = np.asarray(rates(state))
    close(
        dynamics.readings.mean(state, None)[1],
        reference.hjm_libor(theirs, 1.0, now, 5.5, 6.0),
        1e-10,
    )
    up, down = (rates(dynamics.move(state, np.array([z]), 1e-7, None)[0]) for z in (1.0, -1.0))
    drift, diffusion = reference.hjm_dynamics(theirs, 1.0, now)
    close(((up + down) / 2 - now) / 1e-7, drift, 1e-7)
    close((up - down) / 2 / 1e-7**0.5, diffusion, 1e-7)


def test_spreads_are_those_of_the_pricer_and_pin_the_intensity():
    model = jf.CIRSpreads([1, 5, 10], 0.3, 0.03, 0.15, [1e-4] * 3, rate=0.03, particles=256)
    for intensity in (0.002, 0.6):
        legs = jf.cds_legs(jf.CreditCurve(model, at_state(intensity)), model.maturities, 0.03)
        close(model.par_spreads()(np.array([intensity])), legs.par_spread[0], 1e-9)
    data, hidden = jf.simulate(model, jax.random.key(0), end=5.0, at=DATES, exposure=100)
    law = jf.filter(model, data, at=DATES).posterior
    assert data.marks.max() == 0
    assert np.median(law.ess) > 100
    assert (np.abs(law.mean - hidden.values) < 4 * np.sqrt(law.variance)).all()
    assert law.variance.max() < 3e-4**2
