"""First passage where the barrier, drift and variance step at known times (Yang, 3.2.5)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import Arrays, larger
from jfilter.numerics import brownian, nodes

_MOST_NODES = 3000


def nodes_for(breaks: tuple[float, ...]) -> int:
    """Enough for the shortest period after the longest wait, for breaks counted from now."""
    gaps = np.diff(breaks, prepend=0.0)
    ratio = max(breaks, default=0.0) / gaps[gaps > 0].min(initial=np.inf)
    return min(128 + 100 * math.isqrt(int(ratio)), _MOST_NODES)


def survival(
    start: Array, periods: Arrays, horizons: Array, size: int, level: Array | None = None
) -> Array:
    """[H] the chance of no hit by each horizon, and of ending above any `level`.

    `periods` are [P] each: their beginnings, from zero, and their barriers, drifts and variances.
    One of no length is passed over. The law at each change is held on `size` nodes, and the result
    is NaN past a period too short for their spacing.
    """
    begins, floors, drifts, variances = periods
    places, weights = nodes.legendre(size, floors.dtype)
    points, masses = start[None], jnp.ones_like(floors[:1])
    result, mean, variance, spacing = jnp.ones_like(horizons), start, 0 * start, 0 * start
    for i, begin in enumerate(begins):
        distances, terms = larger(points - floors[i], 1e-30), (drifts[i], variances[i])
        above = 0.0 if level is None else larger(level - floors[i], 0)
        spans = larger(horizons - begin, 1e-30)[:, None]
        alive = (1 - brownian.failure(distances[None], *terms, spans, above)) * masses[None]
        result = jnp.where(horizons >= begin, alive.sum(axis=1), result)
        if i + 1 == len(begins):
            break
        lasts = begins[i + 1] > begin
        gap = jnp.where(lasts, begins[i + 1] - begin, 1)
        later, wider = mean + drifts[i] * gap, variance + variances[i] * gap
        floor, reach = larger(floors[i], floors[i + 1]), 8.5 * jnp.sqrt(wider)
        low = larger(later - reach, floor)
        width = larger(later, floor) + reach - low
        ends = low + width * places
        kernel = jnp.exp(
            brownian.log_kernel(distances[None], (ends - floors[i])[:, None], *terms, gap)
        )
        moved = (kernel * masses[None]).sum(axis=1) * width * weights
        moved = jnp.where(spacing**2 < variances[i] * gap, moved, jnp.nan)
        new = ends, moved, later, wider, np.pi * width / (2 * size)
        old = points, jnp.pad(masses, (0, size - len(masses))), mean, variance, spacing
        points, masses, mean, variance, spacing = (
            jnp.where(lasts, *pair) for pair in zip(new, old, strict=True)
        )
    return result
