"""One firm's distance to its barrier, on a grid that follows its posterior.

The distance x = log(assets / barrier) is a Brownian motion with drift, and the firm defaults when
it reaches zero. Over one step, in each regime, the density p of x given the data becomes

    p'(x') = L(x') integral of p(x) N(x'; g x + b, q) w(x, x') dx / c

N(x; m, v) is the normal density. The move has the gain g, the shift b and the variance q. w is the
chance of not touching the barrier on the way, so crossings between dates count. L is the likelihood
of what is seen at the step's end, and the normaliser c is the step's likelihood.

`begin` lays the first grid and `advance` takes one step. The nodes are kept as offsets from a
centre, and so a posterior can be as narrow as an exact report makes it.

A barrier may step at a step's end. If its logarithm rises by h, then x' is measured from the new
one, b has h taken off, w takes x' + h, and p' is cut off at zero. What is cut off defaults then.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Float

from jfilter.core.arrays import Arrays, Pair, larger, largest, smaller
from jfilter.numerics import nodes
from jfilter.numerics.brownian import log_normal

EXACT, UNSEEN = 1e-18, 1e18  # variances that stand for zero and for infinity
_KERNEL_REACH = 9.0
Normal = Pair  # a mean and a variance


class Grid(NamedTuple):
    """The `masses` [K, N] of K regimes, at Gauss-Legendre nodes from `low` to `high`.

    `lift` is how far the barrier has just risen, if it can. The density vanishes at the old one.
    """

    centre: Array
    low: Array
    high: Array
    masses: Float[Array, "K N"]
    lift: Array | None = None

    def rule(self) -> Pair:
        """Offsets and weights [N]."""
        places, weights = nodes.legendre(self.masses.shape[-1], self.masses.dtype)
        return self.low + (self.high - self.low) * places, (self.high - self.low) * weights

    def distances(self) -> Array:
        return larger(self.centre + self.rule()[0], EXACT)

    def clearances(self) -> Array:
        """Distances from the barrier before any `lift`."""
        return larger(lifted(self.centre + self.rule()[0], self.lift), EXACT)

    def is_open_below(self) -> Array:
        """Whether the density goes on below the grid."""
        if self.lift is None:
            return self.low > -self.centre
        return self.centre + self.low - larger(-self.lift, 0) > 1e-5 * (self.high - self.low)

    def shape(self) -> Array:
        """[K, N] density times width over clearance, which is smooth up to the barrier."""
        weights = nodes.legendre(self.masses.shape[-1], self.masses.dtype)[1]
        return self.masses / (weights * self.clearances())[None]


def lifted(distances: Array, lift: Array | None) -> Array:
    return distances if lift is None else distances + lift


class Move(NamedTuple):
    """The distance becomes `gain` times itself plus `shift`, with the variance `spread`."""

    gap: Array
    gain: Array
    shift: Float[Array, " K"]
    spread: Float[Array, " K"]
    variance: Float[Array, " K"]  # of the free motion, which sets the chance of a crossing
    report: Float[Array, " K"]  # less each regime's bias
    noise: Array  # the report's variance
    defaults: Array  # by reaching the barrier
    rise: Array | None = None  # of the barrier's logarithm, at the end
    caught: Array | None = None  # whether that rise is the firm's default

    def fails(self) -> Array:
        return self.defaults if self.caught is None else self.defaults | self.caught


def unseen(gap: Array, drift: Array, variance: Array, rise: Array | None = None) -> Move:
    """A move at whose end nothing is seen but that the firm is alive."""
    one, free = jnp.ones_like(gap), variance * gap + EXACT
    move = Move(gap, one, drift * gap, free, free, 0 * drift, one * UNSEEN, one < 0)
    if rise is None:
        return move
    return move._replace(shift=move.shift - rise, rise=rise, caught=move.defaults)


class Outcome(NamedTuple):
    log_likelihood: Array
    quadrature_error: Array  # an estimate
    edge_mass: Array  # estimated mass beyond the grid


class _Prediction(NamedTuple):
    """A step as the Kalman filter sees it, in each regime: normal laws, and no barrier."""

    mean: Float[Array, " K"]  # of the old offsets
    variance: Float[Array, " K"]
    revision: Float[Array, " K"]  # of that mean, by the report
    to_source: Float[Array, " K"]  # plus a new offset: g times the old one that drifts there
    to_report: Float[Array, " K"]  # plus a new offset: the distance less the report
    barrier: Array  # its offset on the new grid, or -inf at a default


def window(means: Array, offsets: Array, variances: Array, reach: float, floor: Array) -> Pair:
    """Offsets of the ends of a grid that holds normal laws [K], cut off at the offset `floor`."""
    half = reach * jnp.sqrt(variances)
    low = larger(-largest(half - offsets), floor)
    return low, largest(offsets + jnp.sqrt(larger(-means, 0) ** 2 + half**2))


def begin(
    law: Normal,
    shares: Array,
    size: int,
    reach: float,
    log_factor: Callable[[Array], Array] = jnp.zeros_like,
) -> tuple[Grid, Array]:
    """The first grid, and log Z, for the density p(x) = x N(x; mean, variance) / Z on x > 0.

    The factor x makes p vanish at the barrier, as a survivor's density does. With the nodes x_i and
    their weights h_i, regime k gets the masses `shares[k]` h_i p(x_i). The grid spans a little over
    `reach` standard deviations on each side of the mean, or ends at the barrier. p may have a
    further factor, exp(`log_factor`(x)).
    """
    mean, variance = law
    low, high = window(mean[None], 0 * mean[None], variance[None], reach + 0.5, -mean)
    grid = Grid(mean, low, high, jnp.zeros((len(shares), size), mean.dtype))
    offsets, weights = grid.rule()
    logs = log_normal(offsets, variance) + log_factor(grid.distances())
    top = lax.stop_gradient(logs.max())
    masses = weights * grid.distances() * jnp.exp(logs - top)
    total = masses.sum()
    return grid._replace(masses=jnp.outer(shares, masses / total)), top + jnp.log(total)


def advance(
    grid: Grid,
    move: Move,
    reach: float,
    log_factor: Callable[[Array], Array],
    leaps: bool = False,
) -> tuple[Grid, Outcome]:
    """One step of the module's recursion: place the new grid, move the density there, update it.

    The likelihood L(x') is N(report; x', noise) times exp(`log_factor`(x')), which holds all that
    is seen besides the report. The new grid spans `reach` standard deviations on each side.
    With `leaps`, it may lie so far from the old one that their kernel would underflow.
    """
    new, predicted = _predict(grid, move, reach)
    (offsets, weights), ends = new.rule(), new.distances()
    sources = offsets[None] + predicted.to_source[:, None]
    density, error, scale = _propagate(
        grid, move, predicted.variance, sources, new.clearances(), leaps
    )
    misses = offsets[None] + predicted.to_report[:, None]
    logs = jnp.where(move.noise < UNSEEN, log_normal(misses, move.noise), 0)
    new, log_likelihood = _update(new, density, weights, logs + log_factor(ends)[None])
    edge_mass = _edge_mass(grid, new, move, predicted, reach)
    error += jnp.where(move.defaults, 0, tail_of(new) ** 3)
    return new, Outcome(log_likelihood - scale, *lax.stop_gradient((error, edge_mass)))


def _predict(grid: Grid, move: Move, reach: float) -> tuple[Grid, _Prediction]:
    """The new grid, still with the old masses, from one step of the Kalman filter.

    If x has the mean m and the variance P, and the report y has the noise R, then

        forecast f = g m + b,  with the variance F = g^2 P + q
        posterior mean f + F (y - f) / (F + R),  with the variance F R / (F + R)

    The grid holds every regime's posterior, and is centred on the first's.
    """
    offsets, masses = lax.stop_gradient((grid.rule()[0][None], grid.masses))
    masses = abs(masses) + 1e-12 * abs(masses).sum(axis=0, keepdims=True)
    masses /= masses.sum(axis=1, keepdims=True)
    mean = (masses * offsets).sum(axis=1)
    variance = (masses * (offsets - mean[:, None]) ** 2).sum(axis=1)

    forecast = move.gain * (grid.centre + mean) + move.shift
    forecast_variance = move.gain**2 * variance + move.spread
    innovation, noise_share = move.report - forecast, move.noise / (forecast_variance + move.noise)
    correction = forecast_variance / (forecast_variance + move.noise) * innovation
    apart = forecast - forecast[0] + (correction - correction[0])
    centre = forecast[0] + correction[0]
    variances, lift, floor = forecast_variance * noise_share, grid.lift, 0 * centre
    if lift is not None:
        lift = jnp.where(move.gap > 0, 0 if move.rise is None else move.rise, lift)
        floor = jnp.where(move.fails(), -lift, larger(-lift, 0))
    barrier = jnp.where(move.defaults, -jnp.inf, floor - centre)
    low, high = window(centre + apart - floor, apart, variances, reach, barrier)

    # Sums of small terms: a difference of distances would lose a narrow posterior's digits.
    to_source = correction[0] + (forecast[0] - forecast) + move.gain * mean
    to_report = move.report[0] - move.report - noise_share[0] * innovation[0]
    revision = move.gain * variance / (forecast_variance + move.noise) * innovation
    if move.rise is not None and move.caught is not None:
        # A firm that is caught lies between the two barriers.
        deepest = -window(-centre - apart, -apart, variances, reach, centre)[1]
        low = jnp.where(move.caught, larger(deepest, barrier), low)
        high = jnp.where(move.caught, smaller(high, -centre), high)
        # Being on the unexpected side of the new barrier is as surprising as a report there.
        surprise = (move.rise > 0) & (move.caught == (centre > 0))
        revision -= jnp.where(surprise, move.gain * variance / forecast_variance * centre, 0)
    predicted = _Prediction(mean, variance, revision, to_source, to_report, barrier)
    return Grid(centre, low, high, grid.masses, lift), predicted


def _propagate(
    grid: Grid, move: Move, variance: Array, sources: Array, ends: Array, leaps: bool
) -> Arrays:
    """The density [K, N] at `ends` before the update, its quadrature error, and its log scale.

    With the old masses m_i at the offsets u_i, and the `sources` a = x' - b - g centre, it is

        sum over i of m_i N(a; g u_i, q) w(x_i, x'),    w(x, x') = 1 - exp(-2 x x' / s)

    where s is the free motion's variance. At a default w = x / gap, which turns the normal density
    of reaching zero into that of the first passage.

    If the old density has the `variance` P, the integrand has v = 1 / (1 / P + g^2 / q), and nodes
    h apart alias it by about 2 exp(-2 pi^2 v / h^2). Where interpolating the old density would lose
    less than that, `_nearby` takes over. The density is multiplied by the exponential of the scale.
    """
    scale = jnp.zeros_like(grid.centre)
    if leaps:
        apart = jnp.maximum(
            sources[:, 0] - move.gain * grid.high, move.gain * grid.low - sources[:, -1]
        )
        scale = lax.stop_gradient((jnp.maximum(apart, 0) ** 2 / (2 * move.spread)).min())

    def no_crossing(starts: Array) -> Array:
        chance = -jnp.expm1(-2 * starts * ends[None, :, None] / move.variance[:, None, None])
        return jnp.where(move.defaults, starts / larger(move.gap, EXACT), chance)

    def direct() -> Array:
        misses = sources[..., None] - move.gain * grid.rule()[0][None, None]
        logs = misses**2 * (-0.5 / move.spread)[:, None, None]
        kernel = jnp.exp(logs + scale if leaps else logs)
        terms = kernel * no_crossing(grid.distances()[None, None]) * grid.masses[:, None]
        return terms.sum(axis=2) / jnp.sqrt(2 * np.pi * move.spread)[:, None]

    spacing = np.pi * lax.stop_gradient(grid.high - grid.low) / (2 * len(ends))
    finest = lax.stop_gradient(1 / (1 / variance + move.gain**2 / move.spread).max())
    aliasing, tail = 2 * jnp.exp(-2 * np.pi**2 * finest / spacing**2), tail_of(grid)
    narrow = aliasing > jnp.maximum(tail, jnp.finfo(tail.dtype).eps * 1e3)
    density = lax.cond(narrow, lambda: _nearby(grid, move, sources, no_crossing), direct)
    return density, jnp.where(narrow, tail, aliasing), jnp.where(narrow, 0, scale)


def _update(grid: Grid, density: Array, weights: Array, logs: Array) -> tuple[Grid, Array]:
    """Bayes' rule: the masses `weights density exp(logs) / c`, which sum to one, and log c."""
    top = lax.stop_gradient(logs.max())
    masses = density * weights[None] * jnp.exp(logs - top)
    total = masses.sum()
    masses /= jnp.where(total > 0, total, 1)
    masses = jnp.where(total > 0, masses, weights[None] / weights.sum())
    return grid._replace(masses=masses), top + jnp.log(larger(total, 0))


def _edge_mass(old: Grid, new: Grid, move: Move, predicted: _Prediction, reach: float) -> Array:
    """The posterior mass that the two grids leave out. An end at the barrier leaves out none.

    Beyond the new grid it is a normal tail: the density at the end, times the width, over
    2 reach^2. A surprising report also moves the law of the old distance, whose tails may then lie
    beyond the old grid.
    """
    weights = nodes.legendre(new.masses.shape[-1], new.masses.dtype)[1]
    heights = abs(new.masses).sum(axis=0) / weights / (2 * reach**2)
    above, revised = heights[-1], move.noise < UNSEEN
    if move.rise is not None and move.caught is not None:
        above = jnp.where(move.caught & (new.high >= -new.centre), 0, above)
        revised |= move.rise > 0
    beyond = above + jnp.where(new.low > predicted.barrier, heights[0], 0)
    mean, revision, deviation = predicted.mean, predicted.revision, jnp.sqrt(predicted.variance)
    behind = ndtr((mean + revision - old.high) / deviation)
    behind += jnp.where(old.is_open_below(), ndtr((old.low - mean - revision) / deviation), 0)
    return beyond + jnp.where(revised, (behind * old.masses.sum(axis=1)).sum(), 0)


def tail_of(grid: Grid) -> Array:
    """What the last terms of the density's series hold, beside its size."""
    shape = lax.stop_gradient(grid.shape())
    return abs(nodes.series_of(shape, 2)).max() / abs(shape).max()


def _nearby(grid: Grid, move: Move, sources: Array, no_crossing: Callable[[Array], Array]) -> Array:
    """`_propagate`'s integral, for a kernel so narrow that it falls between the old nodes.

    Each new node gets a rule of its own, in the kernel's score z. The old offset is then
    u = (a + sqrt(q) z) / g, and the density at x' is

        integral of p(centre + u) w(centre + u, x') N(z; 0, 1) dz / g

    over the z within `_KERNEL_REACH` of zero whose u is on the old grid. Between its nodes, p is
    the distance times the Chebyshev series of `Grid.shape`, over the width.
    """
    places, weights = nodes.legendre(grid.masses.shape[-1], sources.dtype)
    deviation, width = jnp.sqrt(move.spread)[:, None], grid.high - grid.low
    limits = ((move.gain * end - sources) / deviation for end in (grid.low, grid.high))
    first, last = (smaller(larger(z, -_KERNEL_REACH), _KERNEL_REACH) for z in limits)
    scores = first[..., None] + (last - first)[..., None] * places[None, None]
    offsets = (sources[..., None] + deviation[..., None] * scores) / move.gain
    inside = smaller(larger((offsets - grid.low) / width, 0), 1)
    starts = larger(grid.centre + grid.low + width * inside, 0)
    shape = jax.vmap(nodes.evaluate)(nodes.series_of(grid.shape()), inside)
    density = shape * lifted(starts, grid.lift) / width
    terms = density * no_crossing(starts) * jnp.exp(log_normal(scores, 1.0))
    return (terms * weights[None, None]).sum(axis=2) * (last - first) / move.gain


def looking_ahead(moves: Move) -> tuple[Move, Array, Array, Array]:
    """One regime's moves [S], given every later report and the default.

    The grid then goes straight to where the likelihood lies, however surprising the data. Without
    the barrier, all reports after a step act as one report u of its end, with a variance U. Going
    backwards, the step's own report y, with the noise R, joins that, and both cross the move:

        v = (y U + u R) / (U + R),   V = R U / (U + R)        then  u <- v - b,  U <- V + q

    Each joining contributes the factor N(y; u, U + R) to the likelihood. Given v, the move from x
    is normal with the mean g (x + b) + (1 - g) v and the variance g q, where g = V / (q + V). The
    new moves have no reports left, so `advance` adds only the chance of avoiding the barrier.

    Returns:
        The moves; u and U at the start, for `start_given`; and the log of those factors' product.
    """

    def joined(later: Normal, report: Array, noise: Array) -> Arrays:
        value, variance = later
        both, total = (variance < UNSEEN) & (noise < UNSEEN), variance + noise
        blend = (report * variance + value * noise) / total, noise * (variance / total)
        alone = jnp.where(noise < UNSEEN, report, value), smaller(variance, noise)
        return both, *(jnp.where(both, *pair) for pair in zip(blend, alone, strict=True))

    @jax.checkpoint
    def step(later: Normal, inputs: Arrays) -> tuple[Normal, Normal]:
        report, noise, shift, free = inputs
        _, value, variance = joined(later, report, noise)
        return (value - shift, variance + free), later

    report, shift = moves.report[:, 0], moves.shift[:, 0]
    free = jnp.where(moves.gap > 0, moves.spread[:, 0], 0)
    nothing = jnp.zeros_like(moves.gap[0]), jnp.full_like(moves.gap[0], UNSEEN)
    start, later = lax.scan(step, nothing, (report, moves.noise, shift, free), reverse=True)
    both, value, variance = joined(later, report, moves.noise)
    terms = jnp.where(both, log_normal(report - later[0], later[1] + moves.noise), 0)
    gain = variance / (free + variance)
    shift = gain * shift + free / (free + variance) * value
    spread, noise = gain[:, None] * moves.spread, 0 * gain + UNSEEN
    moves = moves._replace(gain=gain, shift=shift[:, None], spread=spread, noise=noise)
    return moves, start[0], start[1], terms.sum()


def start_given(start: Normal, report: Array, noise: Array) -> tuple[Normal, Array]:
    """The start's mean and variance after such a report, and that report's log-likelihood."""
    (mean, variance), total = start, start[1] + noise
    law = mean + variance / total * (report - mean), variance * (noise / total)
    return law, jnp.where(noise < UNSEEN, log_normal(report - mean, total), 0)
