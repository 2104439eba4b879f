"""One firm's distance to its barrier, on a grid that follows its posterior.

A step applies the killed Gaussian kernel, so crossings between dates count. The nodes are kept as
offsets from a centre, and so a posterior can be as narrow as an exact report makes it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jfilter.core.arrays import larger, largest
from jfilter.numerics import nodes
from jfilter.numerics.brownian import log_normal

EXACT, UNSEEN = 1e-18, 1e18  # variances that stand for zero and for infinity
_KERNEL_REACH = 9.0


class Grid(NamedTuple):
    """The `masses` [K, N] of K regimes, at Gauss-Legendre nodes from `low` to `high`."""

    centre: Array
    low: Array
    high: Array
    masses: Array

    def rule(self) -> tuple[Array, Array]:
        """Offsets and weights [N]."""
        places, weights = nodes.legendre(self.masses.shape[-1], self.masses.dtype)
        return self.low + (self.high - self.low) * places, (self.high - self.low) * weights

    def distances(self) -> Array:
        return larger(self.centre + self.rule()[0], EXACT)

    def shape(self) -> Array:
        """[K, N] density times width over distance, which is smooth up to the barrier."""
        weights = nodes.legendre(self.masses.shape[-1], self.masses.dtype)[1]
        return self.masses / (weights * self.distances())[None]


class Move(NamedTuple):
    """The distance becomes `gain` times itself plus `shift`, with the variance `spread`."""

    gap: Array
    gain: Array
    shift: Array  # [K]
    spread: Array  # [K]
    variance: Array  # [K] of the free motion, which sets the chance of a crossing
    report: Array  # [K] less each regime's bias
    noise: Array  # the report's variance
    defaults: Array


class Outcome(NamedTuple):
    log_likelihood: Array
    roughness: Array  # estimated error of the quadrature
    edge: Array  # estimated mass beyond the grid


def window(
    means: Array, offsets: Array, variances: Array, reach: float, floor: Any
) -> tuple[Array, Array]:
    """Offsets of the ends of a grid that holds normal laws [K], cut off at the offset `floor`."""
    half = reach * jnp.sqrt(variances)
    low = larger(-largest(half - offsets), floor)
    return low, largest(offsets + jnp.sqrt(larger(-means, 0) ** 2 + half**2))


def begin(law: tuple[Array, Array], shares: Array, size: int, reach: float) -> tuple[Grid, Array]:
    """The density `x N(x; mean, variance)` above zero, and the logarithm of its integral."""
    mean, variance = law
    low, high = window(mean[None], 0 * mean[None], variance[None], reach + 0.5, -mean)
    grid = Grid(mean, low, high, jnp.zeros((len(shares), size), mean.dtype))
    offsets, weights = grid.rule()
    logs = log_normal(offsets, variance)
    top = lax.stop_gradient(logs.max())
    masses = weights * grid.distances() * jnp.exp(logs - top)
    total = masses.sum()
    return grid._replace(masses=jnp.outer(shares, masses / total)), top + jnp.log(total)


def advance(
    grid: Grid, move: Move, reach: float, log_factor: Callable[[Array], Array]
) -> tuple[Grid, Outcome]:
    """`log_factor` is the log-likelihood of all that is seen besides the report, by distance."""
    size = grid.masses.shape[-1]
    offsets, masses = lax.stop_gradient((grid.rule()[0][None], grid.masses))
    masses = abs(masses) + 1e-12 * abs(masses).sum(axis=0, keepdims=True)
    masses /= masses.sum(axis=1, keepdims=True)
    mean = (masses * offsets).sum(axis=1)
    variance = (masses * (offsets - mean[:, None]) ** 2).sum(axis=1)

    forecast, wide = (
        move.gain * (grid.centre + mean) + move.shift,
        move.gain**2 * variance + move.spread,
    )
    surprise, kept = move.report - forecast, move.noise / (wide + move.noise)
    pull = wide / (wide + move.noise) * surprise
    apart = forecast - forecast[0] + (pull - pull[0])
    centre = forecast[0] + pull[0]
    floor = jnp.where(move.defaults, -jnp.inf, -centre)
    new = Grid(centre, *window(centre + apart, apart, wide * kept, reach, floor), grid.masses)  # type: ignore[call-arg]
    targets, weights = new.rule()
    ends = new.distances()
    # What the kernel compares with `gain` times the old offsets.
    aims = targets[None] + (pull[0] + (forecast[0] - forecast) + move.gain * mean)[:, None]

    def weigh(starts: Array) -> Array:
        missed = -jnp.expm1(-2 * starts * ends[None, :, None] / move.variance[:, None, None])
        return jnp.where(move.defaults, starts / larger(move.gap, EXACT), missed)

    def direct() -> Array:
        misses = aims[..., None] - move.gain * grid.rule()[0][None, None]
        kernel = jnp.exp(misses**2 * (-0.5 / move.spread)[:, None, None])
        terms = kernel * weigh(grid.distances()[None, None]) * grid.masses[:, None]
        return terms.sum(axis=2) / jnp.sqrt(2 * np.pi * move.spread)[:, None]

    # A kernel narrower than the nodes' spacing needs nodes of its own, and the density there.
    spacing = np.pi * lax.stop_gradient(grid.high - grid.low) / (2 * size)
    finest = lax.stop_gradient(1 / (1 / variance + move.gain**2 / move.spread).max())
    blur, tail = 2 * jnp.exp(-2 * np.pi**2 * finest / spacing**2), tail_of(grid)
    narrow = blur > jnp.maximum(tail, jnp.finfo(tail.dtype).eps * 1e3)
    density = lax.cond(narrow, lambda: _nearby(grid, move, aims, weigh), direct)

    misses = targets[None] + (move.report[0] - move.report - kept[0] * surprise[0])[:, None]
    logs = jnp.where(move.noise < UNSEEN, log_normal(misses, move.noise), 0)
    logs += log_factor(ends)[None]
    top = lax.stop_gradient(logs.max())
    masses = density * weights[None] * jnp.exp(logs - top)
    total = masses.sum()
    new = new._replace(
        masses=jnp.where(
            total > 0, masses / jnp.where(total > 0, total, 1), weights[None] / weights.sum()
        )
    )

    heights = abs(new.masses).sum(axis=0) / nodes.legendre(size, total.dtype)[1] / (2 * reach**2)
    edge = heights[-1] + jnp.where(new.low > floor, heights[0], 0)
    # A surprising report draws on the old grid's tail.
    drawn, doubt = move.gain * variance / (wide + move.noise) * surprise, jnp.sqrt(variance)
    behind = ndtr((mean + drawn - grid.high) / doubt)
    behind += jnp.where(grid.low > -grid.centre, ndtr((grid.low - mean - drawn) / doubt), 0)
    edge += jnp.where(move.noise < UNSEEN, (behind * grid.masses.sum(axis=1)).sum(), 0)
    rough = jnp.where(narrow, tail, blur) + jnp.where(move.defaults, 0, tail_of(new) ** 3)
    return new, Outcome(top + jnp.log(larger(total, 0)), *lax.stop_gradient((rough, edge)))


def tail_of(grid: Grid) -> Array:
    """What the last terms of the density's series hold, beside its size."""
    shape = lax.stop_gradient(grid.shape())
    return abs(nodes.series_of(shape, 2)).max() / abs(shape).max()


def _nearby(grid: Grid, move: Move, aims: Array, weigh: Callable[[Array], Array]) -> Array:
    places, weights = nodes.legendre(grid.masses.shape[-1], aims.dtype)
    spread, width = jnp.sqrt(move.spread)[:, None], grid.high - grid.low
    first, last = (
        -larger(-larger((move.gain * end - aims) / spread, -_KERNEL_REACH), -_KERNEL_REACH)
        for end in (grid.low, grid.high)
    )
    scores = first[..., None] + (last - first)[..., None] * places[None, None]
    offsets = (aims[..., None] + spread[..., None] * scores) / move.gain
    inside = -larger(-larger((offsets - grid.low) / width, 0), -1)
    starts = larger(grid.centre + grid.low + width * inside, 0)
    density = jax.vmap(nodes.evaluate)(nodes.series_of(grid.shape()), inside) * starts / width
    terms = density * weigh(starts) * jnp.exp(log_normal(scores, 1.0)) * weights[None, None]
    return terms.sum(axis=2) * (last - first) / move.gain


def looking_ahead(moves: Move) -> tuple[Move, Array, Array, Array]:
    """One regime's moves [S], given every later report and the default.

    The grid then goes straight to where the likelihood lies, however surprising the data. Also
    returns what those say of the start, as a report and its variance, and their log-likelihood.
    """

    def joined(later: tuple[Array, Array], report: Array, noise: Array) -> Any:
        value, doubt = later
        both, total = (doubt < UNSEEN) & (noise < UNSEEN), doubt + noise
        blend = (report * doubt + value * noise) / total, noise * (doubt / total)
        alone = jnp.where(noise < UNSEEN, report, value), jnp.where(noise < doubt, noise, doubt)
        return both, *(jnp.where(both, *pair) for pair in zip(blend, alone, strict=True))

    @jax.checkpoint
    def step(later: tuple[Array, Array], inputs: tuple[Array, ...]) -> Any:
        report, noise, shift, free = inputs
        _, value, doubt = joined(later, report, noise)
        return (value - shift, doubt + free), later

    report, shift = moves.report[:, 0], moves.shift[:, 0]
    free = jnp.where(moves.gap > 0, moves.spread[:, 0], 0)
    nothing = jnp.zeros_like(moves.gap[0]), jnp.full_like(moves.gap[0], UNSEEN)
    start, later = lax.scan(step, nothing, (report, moves.noise, shift, free), reverse=True)
    both, value, doubt = joined(later, report, moves.noise)
    terms = jnp.where(both, log_normal(report - later[0], later[1] + moves.noise), 0)
    gain = doubt / (free + doubt)
    shift = gain * shift + free / (free + doubt) * value
    spread, noise = gain[:, None] * moves.spread, 0 * gain + UNSEEN
    moves = moves._replace(gain=gain, shift=shift[:, None], spread=spread, noise=noise)
    return moves, start[0], start[1], terms.sum()


def start_given(start: tuple[Array, Array], report: Array, doubt: Array) -> tuple[Any, Array]:
    """The start's mean and variance after such a report, and that report's log-likelihood."""
    (mean, variance), total = start, start[1] + doubt
    law = mean + variance / total * (report - mean), variance * (doubt / total)
    return law, jnp.where(doubt < UNSEEN, log_normal(report - mean, total), 0)
