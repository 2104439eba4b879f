"""The Gaussian and term-structure references against closed forms, recursions and simulation."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.stats import multivariate_normal

from tests.references import gaussian as ref

MATURITIES = np.array([0, 0.25, 2, 10])
COVARIANCE = np.array([[4.0, -1.5], [-1.5, 2.0]]) * 1e-3
TIMES = np.array([0.2, 0.5, 0.6, 1.3, 2.0])
BRIDGE = ref.Bridge(3.0, 2.0, drift=-0.7, vol=0.8, noise=0.6, mean=0.4, variance=0.5)
HJM = ref.HJM(lambda t: 0.08 - 0.02 * np.exp(-t / 2), 4.0, 0.2, 0.7, 0.3, 1.5, 0.4, 0.3, 0.5)


def decayed(rate, time):
    return -np.expm1(-rate * time) / rate


def test_vasicek_matches_the_moments_of_the_integrated_rate():
    kappa, theta = np.array([0.1, 1.3]), np.array([0.04, -0.01])
    a, b = ref.vasicek_loadings(kappa, theta, COVARIANCE, 0.01, MATURITIES)
    for i, t in enumerate(MATURITIES):
        single = decayed(kappa, t)
        overlap = t - single - single[:, None] + decayed(kappa + kappa[:, None], t)
        variance = np.sum(COVARIANCE * overlap / np.outer(kappa, kappa))
        assert_allclose(b[i], single, atol=1e-11)
        assert_allclose(a[i], 0.01 * t + theta @ (t - single) - variance / 2, atol=1e-11)


def test_square_root_matches_the_closed_form():
    kappa, theta, sigma = 0.4, 0.05, 0.3
    root = np.sqrt(kappa**2 + 2 * sigma**2)

    def closed(t):
        below = (root + kappa) * np.expm1(root * t) + 2 * root
        log = np.log(2 * root / below) + (root + kappa) * t / 2
        return -2 * kappa * theta / sigma**2 * log, 2 * np.expm1(root * t) / below

    found = ref.square_root_loadings(kappa, theta, sigma, 0, MATURITIES)
    assert_allclose(found, closed(MATURITIES), atol=1e-11)
    a, _ = ref.square_root_loadings(kappa, lambda t: 0.01 * t, sigma, 0.02, [3])
    assert_allclose(a, 0.06 + quad(lambda t: kappa * 0.01 * t * closed(3 - t)[1], 0, 3)[0])


def test_quadratic_prices_solve_the_pricing_equation():
    drift, offset = np.array([[-0.5, 0.3], [-0.1, -0.9]]), np.array([0.05, -0.02])
    linear, quadratic = np.array([0.3, 0.1]), np.array([[1.0, 0.6], [0.0, 2.0]])
    h, x = 1e-4, np.array([0.2, -0.1])
    ends = [3 - h, 3, 3 + h]
    a, b, c = ref.quadratic_loadings(drift, offset, COVARIANCE, 0.01, linear, quadratic, ends)

    def price(x):
        return np.exp(-a - b @ x - c @ x @ x)

    move = h * (offset + drift @ x)
    change = (price(x + move) - price(x - move))[1] / (2 * h)
    for shock in 0.01 * np.linalg.cholesky(COVARIANCE).T:
        change += (price(x + shock) - 2 * price(x) + price(x - shock))[1] / (2 * 0.01**2)
    before, now, after = price(x)
    rate = 0.01 + linear @ x + x @ quadratic @ x
    assert_allclose(change - rate * now, (after - before) / (2 * h), atol=1e-8)


@pytest.mark.parametrize("noise", ["independent", "correlated", "none"])
def test_joint_gaussian_matches_the_kalman_recursions(noise):
    rng = np.random.default_rng(0)
    steps, n, d = 6, 3, 2
    moves, offsets = 0.5 * rng.normal(size=(steps, n, n)), rng.normal(size=(steps, n))
    design, intercept = rng.normal(size=(d, n)), rng.normal(size=d)
    x_root, y_root = rng.normal(size=(steps, n, 6)), rng.normal(size=(d, 6)) * (noise != "none")
    noises, obs_cov = x_root @ x_root.mT, y_root @ y_root.T
    cross = x_root @ y_root.T if noise == "correlated" else None
    values = rng.normal(size=(steps, d))
    values[0] = values[3] = values[2, 1] = np.nan
    mean, cov = rng.normal(size=n), np.diag([1.0, 2.0, 0.0])
    system = (mean, cov, moves, offsets, noises, design, intercept, obs_cov)
    found = ref.joint_gaussian(*system, values, cross)
    assert ref.joint_gaussian(*system, values * np.nan, cross).log_likelihood == 0

    # Every state so far stays in the vector, so the last update is also the smoother.
    total, noisy = 0.0, np.block([design, np.eye(d)])
    for s, row in enumerate(values):
        shared = np.zeros((n, d)) if cross is None else cross[s]
        size, seen = len(mean), ~np.isnan(row)
        grow = np.vstack([np.eye(size), moves[s] @ np.eye(size)[-n:], np.zeros((d, size))])
        mean, cov = grow @ mean, grow @ cov @ grow.T
        mean[size:-d] += offsets[s]
        cov[size:, size:] += np.block([[noises[s], shared], [shared.T, obs_cov]])
        if seen.any():
            look = np.c_[np.zeros((d, size)), noisy][seen]
            surprise, spread = (row - intercept)[seen] - look @ mean, look @ cov @ look.T
            total += multivariate_normal(cov=spread).logpdf(surprise)
            gain = cov @ look.T @ np.linalg.inv(spread)
            mean, cov = mean + gain @ surprise, cov - gain @ look @ cov
        mean, cov = mean[:-d], cov[:-d, :-d]
        assert_allclose(found.filtered_means[s], mean[-n:], atol=1e-10)
        assert_allclose(found.filtered_covs[s], cov[-n:, -n:], atol=1e-10)
    assert_allclose(found.log_likelihood, total, atol=1e-10)
    assert_allclose(found.smoothed_means.ravel(), mean[n:], atol=1e-10)
    blocks = np.einsum("sisj->sij", cov[n:, n:].reshape(steps, n, steps, n))
    assert_allclose(found.smoothed_covs, blocks, atol=1e-10)


def bridge_step(model, start, end):
    """The transition and noise of (X, integrated signal, bridge) across one gap."""

    def slope(t, state):
        rate = model.alpha * (t / model.horizon if model.ramp else 1)
        move, cov = np.array([[model.drift, 0], [rate, 0]]) @ state.reshape(2, 2, 2)
        return np.ravel([move, cov + cov.T + np.diag([model.vol**2, 0])])

    flat = solve_ivp(
        slope, (start, end), [1, 0, 0, 1, 0, 0, 0, 0], "DOP853", rtol=1e-12, atol=1e-14
    )
    step = np.zeros((2, 3, 3))
    step[:, :2, :2] = flat.y[:, -1].reshape(2, 2, 2)
    step[:, 2, 2] = np.array([1, end - start]) * (model.horizon - end) / (model.horizon - start)
    return step


@pytest.mark.parametrize("model", [BRIDGE, BRIDGE._replace(ramp=False), BRIDGE._replace(drift=0)])
def test_bridge_filter_matches_the_bridge_as_a_state(model):
    values = np.array([0.1, -0.3, np.nan, 0.9, 1.4])
    moves, noises = np.stack([bridge_step(model, *gap) for gap in pairwise([0, *TIMES])], axis=1)
    prior = ([model.mean, 0, 0], np.diag([model.variance, 0, 0]))
    seen = ([[0, 1, model.noise]], [0], [[0]], values[:, None])
    expected = ref.joint_gaussian(*prior, moves, np.zeros((5, 3)), noises, *seen)
    found = ref.bridge_filter(model, TIMES, values)
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-9)
    for field, full in zip(found[1:], expected[1:], strict=True):
        assert_allclose(field, full.reshape(5, -1)[:, 0], atol=1e-9)


@pytest.mark.parametrize("ramp", [True, False])
def test_bridge_filter_and_prices_are_calibrated_on_simulated_paths(ramp):
    model, t = BRIDGE._replace(ramp=ramp), TIMES[3]
    x, y = ref.simulate_bridge(model, TIMES, 40_000, np.random.default_rng(1), substeps=10)
    # The filtered mean is affine in the data, so five runs give it on every path.
    base, *units = (ref.bridge_filter(model, TIMES[:4], row) for row in np.eye(5, 4, -1))
    gains = [unit.filtered_means[-1] - base.filtered_means[-1] for unit in units]
    mean, variance = base.filtered_means[-1] + y[:, :4] @ gains, base.filtered_covs[-1]
    assert_allclose(np.mean((x[:, 3] - mean) ** 2), variance, rtol=0.03)

    assert_allclose(ref.default_probability(model, 0, model.mean, model.variance), 0.1)
    survived, discount = x[:, -1] > np.quantile(x[:, -1], 0.1), np.exp(-0.05 * (2 - t))
    binary = ref.binary_bond(model, t, mean, variance, recovery=0.4)
    linear = ref.linear_bond(model, t, mean)
    for price, payout in [(binary, 0.4 + 0.6 * survived), (linear, x[:, -1])]:
        for group in (mean < np.median(mean), mean >= np.median(mean)):
            error = (discount * payout - price)[group]
            assert abs(error.mean()) < 4 * error.std() / np.sqrt(len(error))


def test_printed_filter_follows_the_printed_equations():
    alpha, times = 2.0, np.linspace(0, 1, 2001)[1:]

    def slope(t, state):
        m, v = state
        return [m + v * alpha * (np.cos(t) - alpha * m), 2 * v - (alpha * v) ** 2]

    expected = solve_ivp(slope, (0, 1), [0, 1], t_eval=times, rtol=1e-10, atol=1e-12).y
    means, variances = ref.printed_filter(alpha, times, np.sin(times))
    assert_allclose(means, expected[0], atol=1e-3)
    assert_allclose(variances, expected[1], atol=1e-8)


def test_printed_filter_is_exact_for_white_noise_and_a_noiseless_factor():
    model = ref.Bridge(2.0, horizon=1e12, vol=0, ramp=False)
    times = np.linspace(0, 1, 101)[1:]
    exact = ref.bridge_filter(model, times, np.sin(times), nodes=1)
    found = ref.printed_filter(2.0, times, np.sin(times), drift=-1)
    assert_allclose(found, (exact.filtered_means, exact.filtered_covs), atol=0.01)


def test_hjm_without_level_dependence_is_hull_white():
    model, t, r = HJM._replace(delta=0, sigma=0.02), 1.5, 0.09
    variance = 0.02**2 * decayed(2 * model.decay, t)

    def forward(u):
        excess = r - model.curve(t) + variance * decayed(model.decay, u - t)
        return model.curve(u) + np.exp(-model.decay * (u - t)) * excess

    state = (r, forward(model.tau), 0.0)
    assert_allclose(ref.hjm_bond(model, t, state, 7), np.exp(-quad(forward, t, 7)[0]))
    assert_allclose(ref.hjm_libor(model, t, state, 2, 2.5), 2 * np.expm1(quad(forward, 2, 2.5)[0]))


@pytest.mark.parametrize("delta", [0, 0.5, 0.7, 1])
def test_hjm_bonds_earn_the_short_rate_and_the_price_of_risk(delta):
    model, t, h, state = HJM._replace(delta=delta), 1.0, 1e-4, np.array([0.05, 0.08, 0.3])
    drift, diffusion = ref.hjm_dynamics(model, t, state)
    now = ref.hjm_bond(model, t, state, 7)
    later, earlier = (ref.hjm_bond(model, t + e, state + e * drift, 7) for e in (h, -h))
    up, down = (ref.hjm_bond(model, t, state + e * diffusion, 7) for e in (10 * h, -10 * h))
    growth = (later - earlier) / (2 * h) + (up - 2 * now + down) / (200 * h**2)
    assert_allclose(growth, 0.05 * now + 0.3 * (up - down) / (20 * h), atol=1e-7)


@pytest.mark.parametrize("physical", [False, True])
def test_hjm_discounted_bonds_are_martingales_under_q(physical):
    model = HJM if physical else HJM._replace(kappa=0, b=0)
    steps, pairs, dt = 100, 4000, 0.02
    shocks = np.sqrt(dt) * np.random.default_rng(2).standard_normal((steps, pairs))
    start = np.array([model.curve(0), model.curve(model.tau), 0.2 * physical])
    state, log_weight, hedge = np.repeat(start[:, None], 2 * pairs, axis=1), 0.0, 0.0
    for i, dw in enumerate(np.c_[shocks, -shocks]):
        drift, diffusion = ref.hjm_dynamics(model, i * dt, state)
        value = np.exp(log_weight) * ref.hjm_bond(model, i * dt, state, 7)
        hedge -= value * (decayed(model.decay, 7 - i * dt) * diffusion[0] + state[2]) * dw
        old, state = state, state + drift * dt + diffusion * dw
        log_weight -= (old[0] + state[0] + old[2] ** 2) * dt / 2 + old[2] * dw
    # The hedge has mean zero whatever the model, and removes most of the sampling error.
    value = np.exp(log_weight) * ref.hjm_bond(model, steps * dt, state, 7) - hedge
    assert_allclose(value.mean(), np.exp(-quad(model.curve, 0, 7)[0]), rtol=1e-3)
