"""Slow references for a firm seen by its equity, and for coefficients that change with time."""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from tests.references.structural import _legendre, default_density, killed_density, survival


def down_and_out(distance, sigma, barrier, rate, horizon=1.0):
    """The payoff, integrated over the killed density of the distance at the horizon."""
    distance, drift = np.asarray(distance, float)[..., None], rate - sigma**2 / 2
    spread, strike = sigma * np.sqrt(horizon), max(-np.log(barrier), 0)
    middle = distance + drift * horizon
    low, high = np.maximum(middle - 12 * spread, strike), np.maximum(middle, strike) + 12 * spread
    places, weights = _legendre(0, 1, 120)
    ends = low + (high - low) * places
    masses = killed_density(distance, ends, drift, sigma, horizon) * weights * (high - low)
    return np.exp(-rate * horizon) * (masses * (barrier * np.exp(ends) - 1)).sum(axis=-1)


def log_slope(distance, *terms):
    """Of the call's logarithm, by differences of the fourth order."""
    step = 1e-3 * np.minimum(distance, terms[0])
    at = lambda k: np.log(down_and_out(distance + k * step, *terms))  # noqa: E731
    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def implied(log_equity, *terms):
    return brentq(lambda x: down_and_out(x, *terms) - np.exp(log_equity), 1e-12, 9, xtol=1e-15)


def duan(times, logs, rates, mu, sigma, barrier):
    """The log-likelihood of exact log prices after the first, and the distances."""
    pairs = zip(logs, rates, strict=True)
    x = np.array([implied(y, sigma, barrier, rate) for y, rate in pairs])
    slopes = [log_slope(*pair[:1], sigma, barrier, pair[1]) for pair in zip(x, rates, strict=True)]
    gaps = np.diff(times)
    steps = norm.logpdf(np.diff(x), (mu - sigma**2 / 2) * gaps, sigma * np.sqrt(gaps))
    missed = np.log(-np.expm1(-2 * x[:-1] * x[1:] / (sigma**2 * gaps)))
    return (steps + missed - np.log(slopes[1:])).sum(), x


def dense_filter(times, logs, rates, mu, sigma, barrier, noise, top, left=0.0, default=False):
    """Log-likelihood, and filtered and smoothed means, on one fixed grid. A price may be NaN."""
    (x, weights), drift = _legendre(0, top, 500), mu - sigma**2 / 2
    factors = [
        1.0 if np.isnan(y) else norm.pdf(y, np.log(down_and_out(x, sigma, barrier, rate)), noise)
        for y, rate in zip(logs, rates, strict=True)
    ]
    kernels = [killed_density(x[:, None], x, drift, sigma, gap) * weights for gap in np.diff(times)]
    forward = [factors[0] * log_slope(x, sigma, barrier, rates[0]) * weights]
    for kernel, factor in zip(kernels, factors[1:], strict=True):
        forward.append(forward[-1] @ kernel * factor)
    ending = default_density if default else survival
    backward = [ending(x, drift, sigma, left) if left else np.ones_like(x)]
    for kernel, factor in zip(kernels[::-1], factors[:0:-1], strict=True):
        backward.insert(0, kernel @ (factor * backward[0]))
    forward, both = np.array(forward), np.array(forward) * backward
    return np.log(both[-1].sum()), forward @ x / forward.sum(1), both @ x / both.sum(1)


def stepping_filter(assets, pieces, noise, top):
    """Log-likelihood and filtered mean log assets, for pieces (gap, mu, sigma, barrier, report).

    It works on the log assets themselves. Each piece but the last ends above the next barrier too.
    """
    points, masses, means = np.log([assets]), np.ones(1), []
    for (gap, mu, sigma, barrier, report), after in pairwise(pieces):
        x, weights = _legendre(np.log(max(barrier, after[3])), np.log(top), 400)
        starts, ends = points[:, None] - np.log(barrier), x - np.log(barrier)
        masses = masses @ killed_density(starts, ends, mu - sigma**2 / 2, sigma, gap) * weights
        points, masses = x, masses * (1.0 if np.isnan(report) else norm.pdf(report, x, noise))
        means.append(masses @ x / masses.sum())
    return np.log(masses.sum()), np.array(means), points, masses / masses.sum()
