"""The law of the frailty's integral over a horizon, without simulation and on the host.

The frailty is a chain on points, and the integral so far is carried beside it. After each stage
its values are put in narrow bins, and those of a bin are replaced by the two that have the same
first four moments, the zeroth included. Probabilities stay positive, the first three moments
stay exact, and the error in the mean of a smooth function falls as the fourth power of the bins.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.special import gammainc

from jfilter.core.status import InputError

_BINS = 160
_NEGLIGIBLE = 1e-17  # mass of a point that the bins need not cover
_SMALL = 3e-3  # of the mean; bins are even below that, and grow in proportion above
_DEPTH = 36.0  # how far a normal log-density falls by the last point
_LAST_POINTS, _MOST_POINTS, _MOST_STAGES = 385, 1025, 2400


class Stage(NamedTuple):
    """The chain moves, and then the integral grows by an amount that depends on its state."""

    matrix: np.ndarray  # [N, M]
    gains: np.ndarray  # [M]


def integral(probabilities: np.ndarray, stages: Iterator[Stage]) -> tuple[np.ndarray, np.ndarray]:
    """Values [Q] in increasing order and their probabilities, from the chain's law [N]."""
    values, masses = np.zeros((len(probabilities), 1)), probabilities[:, None]
    for matrix, gains in stages:
        values, masses = _mixed(values, masses, matrix)
        values += gains[:, None]
    values, masses = (x[0] for x in _mixed(values, masses, np.ones((len(values), 1))))
    kept = np.flatnonzero(masses > _NEGLIGIBLE)
    kept = kept[np.argsort(values[kept])]
    return values[kept], masses[kept] / masses[kept].sum()


def _mixed(
    values: np.ndarray, masses: np.ndarray, matrix: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the points [N, K] of each state to those of each next state, [M, 2 bins]."""
    offset = _SMALL * (values * masses).sum()
    if offset == 0:
        return np.zeros((matrix.shape[1], 1)), matrix.T @ masses.sum(axis=1, keepdims=True)
    state, place = np.nonzero(masses > _NEGLIGIBLE**2)
    values, masses = values[state, place], masses[state, place]
    logs = np.log(values + offset)
    low, high = (f(logs[masses > _NEGLIGIBLE]) for f in (np.min, np.max))
    width = max(high - low, 1e-6) / (_BINS - 1)
    bins = np.clip(np.rint((logs - low) / width), 0, _BINS - 1).astype(int)
    centres = np.exp(low + width * np.arange(_BINS)) - offset
    cells, apart = state * _BINS + bins, values - centres[bins]
    moments = []
    for _ in range(4):
        moments.append(np.bincount(cells, masses, len(matrix) * _BINS).reshape(-1, _BINS))
        masses = masses * apart
    total, *powers = (matrix.T @ x for x in moments)
    mean, second, third = (x / np.where(total > 1e-200, total, np.inf) for x in powers)
    variance = second - mean**2
    # Below this a variance is rounding, and the bin holds one value.
    spread = variance > 1e-10 * second + (1e-12 * (centres + offset)) ** 2
    lean = (third - mean * (3 * variance + mean**2)) / np.where(spread, 2 * variance, np.inf)
    reach = np.sqrt(lean**2 + np.where(spread, variance, 0))
    upper = total * (1 - lean / np.where(spread, reach, 1)) / 2
    middle = centres + mean + lean
    return np.maximum(np.hstack([middle - reach, middle + reach]), 0), np.hstack(
        [total - upper, upper]
    )


def lengths(
    horizon: float, period: float, weights: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """The part of the horizon in each coming period, and that period's weight."""
    if not 0 <= horizon <= _MOST_STAGES * period:
        raise InputError(f"a horizon must be from 0 to {_MOST_STAGES:,} periods, got {horizon}")
    given = np.atleast_1d(np.asarray(1.0 if weights is None else weights, float))
    if given.ndim != 1 or not given.size or not ((given >= 0) & (given < np.inf)).all():
        raise InputError("weights must be a number for each period, finite and not negative")
    index = np.arange(math.ceil(horizon / period - 1e-9))
    return np.minimum(horizon - index * period, period), given[np.minimum(index, len(given) - 1)]


def lognormal_stages(
    logs: np.ndarray, probabilities: np.ndarray, decay: float, sd: float, spans: np.ndarray
) -> Iterator[Stage]:
    """A stage for each period, in which the logarithm keeps exp(-decay) of its value."""
    pull, step = math.exp(-decay), sd * math.sqrt(-math.expm1(-2 * decay))
    mean = probabilities @ logs
    reach = abs(logs[probabilities > _NEGLIGIBLE][[0, -1]] - mean)
    for i, span in enumerate(spans):
        mean, reach = pull * mean, np.hypot(pull * reach, math.sqrt(2 * _DEPTH) * step)
        size = min(math.ceil(reach.sum() / min(0.7 * step, 0.25)) + 1, _MOST_POINTS)
        # The last points must be dense, since a large book's count all but reveals the integral.
        size = max(size, _LAST_POINTS) if span and not spans[i + 2 :].any() else size
        points = np.linspace(mean - reach[0], mean + reach[1], size)
        terms = -(((points[None] - pull * logs[:, None]) / step) ** 2) / 2
        matrix, logs = np.exp(terms - terms.max(axis=1, keepdims=True)), points
        yield Stage(matrix / matrix.sum(axis=1, keepdims=True), span * np.exp(points))


def period_stages(
    generator: np.ndarray, values: np.ndarray, period: float, spans: np.ndarray
) -> Iterator[Stage]:
    """For a chain whose state at each period's end governs that period."""
    matrix = np.maximum(expm(generator * period), 0)
    return (Stage(matrix, span * values) for span in spans)


def moving_stages(
    generator: np.ndarray, values: np.ndarray, speed: float, parts: np.ndarray, weights: np.ndarray
) -> Iterator[Stage]:
    """For a chain that moves at any time and forgets itself at `speed`, by the midpoint rule."""
    horizon, behind = parts.sum(), np.eye(len(values))
    stages = np.clip(32 * speed * horizon, 48, _MOST_STAGES)
    for part, weight in zip(parts, weights, strict=True):
        count = math.ceil(stages * part / horizon)
        half = np.maximum(expm(generator * part / (2 * count)), 0)
        whole, gains = half @ half, weight * part / count * values
        yield Stage(behind @ half, gains)
        yield from [Stage(whole, gains)] * (count - 1)
        behind = half


def gamma_mixture_on(
    grid: np.ndarray, shapes: np.ndarray, rate: float, weights: np.ndarray
) -> np.ndarray:
    """[N] probabilities on a grid. Each cell's mass is shared between its ends to keep its mean."""
    edges = rate * np.concatenate([[0], grid[1:-1], [np.inf]])
    masses = weights @ np.diff(gammainc(shapes[:, None], edges), axis=1)
    means = weights * shapes / rate @ np.diff(gammainc(shapes[:, None] + 1, edges), axis=1)
    upper = np.clip((means - grid[:-1] * masses) / np.diff(grid), 0, np.maximum(masses, 0))
    return np.maximum(np.append(masses - upper, 0) + np.append(0, upper), 0)
