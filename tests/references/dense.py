"""One hidden factor on a single fine grid for all dates, straight from the models' equations."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats


class Laws(NamedTuple):
    log_likelihood: float
    x: np.ndarray
    filtered: np.ndarray  # [dates, nodes] masses
    smoothed: np.ndarray


def forward_backward(x, first, kernels, densities):
    """`kernels[t]` takes masses from date t to the next. `densities` are logarithms."""
    tops = densities.max(axis=1, keepdims=True)
    factors, masses, total = np.exp(densities - tops), [], tops.sum()
    for kernel, factor in zip([None, *kernels], factors, strict=True):
        mass = (first if kernel is None else masses[-1] @ kernel) * factor
        masses.append(mass / mass.sum())
        total += np.log(mass.sum())
    later = [np.ones_like(x)]
    for kernel, factor in zip(kernels[::-1], factors[::-1], strict=False):
        message = kernel @ (factor * later[0])
        later.insert(0, message / message.max())
    both = np.array(masses) * later
    return Laws(total, x, np.array(masses), both / both.sum(axis=1, keepdims=True))


def errors(values, means, noise, tail=None):
    law = stats.norm if tail is None else stats.t(tail)
    scores = (np.asarray(values)[:, None] - means[None]) / noise
    return np.nansum(law.logpdf(scores) - np.log(noise), axis=2)


def square_root(times, densities, kappa, theta, sigma, top, nodes=500, exposure=0.0):
    """`densities` maps states to [dates, nodes]. The first time is the start.

    With an exposure y the process is killed. Its kernel is then exp(-c (x - x') - c kappa theta t)
    times that of the process with the speed g = sqrt(kappa^2 + 2 sigma^2 y), by Girsanov's theorem,
    where c = (g - kappa) / sigma^2.
    """
    shape, speed = 2 * kappa * theta / sigma**2, np.sqrt(kappa**2 + 2 * sigma**2 * exposure)
    z, weights = special.roots_jacobi(nodes, 0, min(2 * shape - 1, 3))
    weights, z = weights / (1 + z) ** min(2 * shape - 1, 3), (1 + z) / 2
    x, weights, tilt = top * z**2, weights * top * z, (speed - kappa) / sigma**2
    kernels = {}
    for gap in {*np.diff(times).round(12)}:
        unit = -np.expm1(-speed * gap) * sigma**2 / (4 * speed)
        u, m = x / (2 * unit), x[:, None] * np.exp(-speed * gap) / (2 * unit)
        exponent = (shape - 1) / 2 * np.log(u / m) - (np.sqrt(u) - np.sqrt(m)) ** 2
        free = np.exp(exponent) * special.ive(shape - 1, 2 * np.sqrt(u * m)) / (2 * unit)
        kernels[gap] = free * weights * np.exp(tilt * (x - x[:, None] - kappa * theta * gap))
    first = weights * stats.gamma.pdf(x, shape, scale=sigma**2 / (2 * kappa))
    return forward_backward(x, first, [kernels[g] for g in np.diff(times).round(12)], densities(x))


def call(x, rate, volatility):
    d = (x + rate) / volatility + volatility / 2
    return np.exp(x) * special.ndtr(d) - np.exp(-rate) * special.ndtr(d - volatility)


def duan(times, equity, liabilities, rate, drift, volatility):
    """The log-likelihood, and x at each date."""
    pairs = zip(equity / liabilities, rate, strict=True)
    solve = lambda e, r: optimize.brentq(lambda x: call(x, r, volatility) - e, -9, 9, xtol=1e-15)  # noqa: E731
    x, gaps = np.array([solve(*pair) for pair in pairs]), np.diff(times)
    steps = stats.norm.logpdf(
        np.diff(x), (drift - volatility**2 / 2) * gaps, volatility * gaps**0.5
    )
    slopes = liabilities * np.exp(x) * special.ndtr((x + rate) / volatility + volatility / 2)
    return (steps - np.log(slopes[1:])).sum(), x


def noisy_equity(times, equity, liabilities, rate, drift, volatility, noise, ends, nodes=900):
    x, step = np.linspace(*ends, nodes, retstep=True)
    logs = np.log(liabilities[:, None] * call(x, rate[:, None], volatility))
    densities = stats.norm.logpdf(np.log(equity)[:, None], logs, noise)
    densities[1:] -= np.log(equity[1:, None])
    slope = np.exp(x) * special.ndtr((x + rate[0]) / volatility + volatility / 2)
    kernels = [
        step * stats.norm.pdf(x, x[:, None] + (drift - volatility**2 / 2) * t, volatility * t**0.5)
        for t in np.diff(times)
    ]
    first = step * slope / call(x, rate[0], volatility)
    return forward_backward(x, first, kernels, np.nan_to_num(densities))
