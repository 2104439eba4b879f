"""Log-likelihoods of the particle models, by quadrature and differential equations alone."""

import itertools
from functools import reduce

import numpy as np
from scipy import special, stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from tests.references import gaussian


def square_root_filter(times, values, quotes, noise, kappa, theta, sigma, top=0.06, nodes=500):
    """`quotes` maps states [N] to columns [N, D]. The nodes take in the pole at zero."""
    shape, scale = 2 * kappa * theta / sigma**2, sigma**2 / (2 * kappa)
    x, weights = special.roots_jacobi(nodes, 0, shape - 1)
    x, weights = top * (1 + x) / 2, weights * top / 2 * (1 + x) ** (1 - shape)
    masses, total, means = weights * stats.gamma.pdf(x, shape, scale=scale), 0.0, quotes(x)
    for gap, row in zip(np.diff(times, prepend=0), values, strict=True):
        if gap:
            unit = -np.expm1(-kappa * gap) * scale / 2
            centres = x[:, None] * np.exp(-kappa * gap) / unit
            masses = masses @ stats.ncx2.pdf(x, 2 * shape, centres, scale=unit) * weights
        masses = masses * stats.norm.pdf(row, means, noise).prod(axis=1)
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return total


def square_root_yields(maturities, kappa, theta, sigma):
    a, b = gaussian.square_root_loadings(kappa, theta, sigma, 0.0, maturities)
    return lambda x: (a + x[:, None] * b) / maturities


def par_spreads(maturities, kappa, theta, sigma, recovery, rate):
    """Quarterly premiums and their accrual, by the midpoint rule on days."""
    ends = np.arange(400 * max(maturities) + 1) / 400
    g = np.sqrt(kappa**2 + 2 * sigma**2)
    below = (g + kappa) * np.expm1(g * ends) + 2 * g
    level = (2 * g * np.exp((kappa + g) * ends / 2) / below) ** (2 * kappa * theta / sigma**2)
    middles, last = ends[1:] - 1 / 800, 400 * np.asarray(maturities) - 1

    def spreads(x):
        alive = level * np.exp(-x[:, None] * 2 * np.expm1(g * ends) / below)
        failed = -np.diff(alive) * np.exp(-rate * middles)
        paid = (alive * np.exp(-rate * ends))[:, 1:] / 4 * (np.arange(1, len(ends)) % 100 == 0)
        annuity = np.cumsum(paid + failed * (middles % 0.25), axis=1)
        return (1 - recovery) * np.cumsum(failed, axis=1)[:, last] / annuity[:, last]

    return spreads


def quadratic_filter(times, values, maturities, noise, kappa, theta, sigma, nodes=401):
    """On an even grid for each factor. The result includes the factors' last means."""
    count, spread = len(kappa), sigma / np.sqrt(2 * kappa)
    dynamics = -np.diag(kappa), kappa * theta, np.diag(sigma**2)
    a, b, c = gaussian.quadratic_loadings(*dynamics, 0, np.zeros(count), np.eye(count), maturities)
    axis, step = np.linspace(-0.4, 0.4, nodes, retstep=True)
    x = np.stack(np.meshgrid(*[axis] * count, indexing="ij"), axis=-1)
    means = (a + x @ b.T + np.einsum("...i,mij,...j->...m", x, c, x)) / maturities
    masses = reduce(np.multiply.outer, step * stats.norm.pdf(axis, theta[:, None], spread[:, None]))
    total = 0.0
    for i, (gap, row) in enumerate(zip(np.diff(times, prepend=0), values, strict=True)):
        for k in range(count if i else 0):  # the first law is stationary
            kept = np.exp(-kappa[k] * gap)
            centres = theta[k] + kept * (axis[:, None] - theta[k])
            kernel = step * stats.norm.pdf(axis, centres, spread[k] * np.sqrt(1 - kept**2))
            masses = np.moveaxis(np.tensordot(masses, kernel, (k, 0)), -1, k)
        masses = masses * stats.norm.pdf(row, means, noise).prod(axis=-1)
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return total, np.tensordot(masses, x, count)


def affine_events(times, end, exposure, kappa, theta, sigma, jump_rate, jump_size, contagion):
    """The mixed derivative of E[exp(-exposure integral - sum e_i x(t_i))], by differences in e."""
    signs, step = np.array(list(itertools.product((1, -1), repeat=len(times)))), 5e-3

    def slopes(_, state):
        b = state[: len(signs)]
        jumps = jump_rate * jump_size * b / (1 + jump_size * b)
        return np.r_[exposure - kappa * b - (sigma * b) ** 2 / 2, kappa * theta * b + jumps]

    state = np.zeros((2, len(signs)))
    for i, gap in reversed(list(enumerate(np.diff([0, *times, end])))):
        found = solve_ivp(slopes, (0, gap), state.ravel(), "DOP853", rtol=1e-13, atol=1e-14)
        state = found.y[:, -1].reshape(2, -1)
        if i:
            state += [step * signs[:, i - 1], np.log1p(contagion * state[0])]
    mean = theta + jump_rate * jump_size / kappa
    scale = (sigma**2 * mean + 2 * jump_rate * jump_size**2) / (2 * kappa * mean)
    values = np.exp(-state[1]) * (1 + scale * state[0]) ** (-mean / scale)
    return np.log(signs.prod(axis=1) @ values * (-exposure / (2 * step)) ** len(times))


class LogIntensity:
    """Events at the rate `level` exp(x), where dx = -kappa x dt + sigma dW + normal jumps."""

    def __init__(self, kappa, sigma, level, spread, jump_rate=0.0, jump_size=1.0):
        x, step = np.linspace(-6, 5, 221, retstep=True)
        up, down = (sigma**2 / (2 * step**2) - sign * kappa * x / (2 * step) for sign in (1, -1))
        rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
        rates += jump_rate * step * stats.norm.pdf(x, x[:, None], jump_size)
        self.generator, self.rates = rates - np.diag(rates.sum(axis=1)), level * np.exp(x)
        self.initial = step * stats.norm.pdf(x, 0, spread)

    def log_likelihood(self, times, end, exposure):
        masses, rates = self.initial, exposure * self.rates
        for i, gap in enumerate(np.diff([0, *times, end])):
            masses = (masses * rates if i else masses) @ expm(
                (self.generator - np.diag(rates)) * gap
            )
        return np.log(masses.sum())


def gaussian_forwards(times, values, maturities, noise, curve, sigma, decay, speed, volatility):
    """Instantaneous forward rates in the HJM model without elasticities, from a flat curve."""
    drift, load = np.array([[-decay, sigma], [0, -speed]]), np.array([sigma, volatility])
    block = np.block([[-drift, np.outer(load, load)], [np.zeros((2, 2)), drift.T]])
    blocks = [expm(block * gap) for gap in np.diff(times, prepend=0)]
    moves = [x[2:, 2:].T for x in blocks]
    shocks = [move @ x[:2, 2:] for move, x in zip(moves, blocks, strict=True)]
    late, early = (-np.expm1(-decay * x) / decay for x in (times[:, None] + maturities, maturities))
    known = curve + sigma**2 * (late**2 - early**2) / 2
    design = np.outer(np.exp(-decay * maturities), [1, 0])
    start = np.zeros(2), np.diag([0, volatility**2 / (2 * speed)])
    steps = moves, np.zeros((len(times), 2)), shocks
    return gaussian.joint_gaussian(*start, *steps, design, known, np.diag(noise**2), values)[0]
