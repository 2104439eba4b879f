"""Where each date's nodes stand: over all that the data leave likely for that date.

The other dates enter as Gaussian pulls around the likeliest path, with tails no lighter than the
true ones. The date's own quotes enter exactly. The interval ends where their product has fallen by
exp(-reach^2 / 2).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jfilter.core.arrays import Pair
from jfilter.engines.quadrature import likeliest
from jfilter.engines.quadrature.likeliest import Local, Pull
from jfilter.engines.quadrature.line import Dates, Line, following, masked, preceding
from jfilter.engines.quadrature.moves import Move
from jfilter.engines.quadrature.rules import Crowding

SMOOTH_NODES, CROWDED_NODES = 24, 64  # to begin with, and where the quotes allow several peaks
_REACH = 6.5  # standard deviations at those sizes; each doubling adds one
_STRAIN = 4.0  # standard deviations of a move that heavy tails may explain in another way
_BRANCH_MARGIN = 10.0  # in log-density, beyond the reach


class Placement(NamedTuple):
    low: Float[Array, " S"]
    high: Float[Array, " S"]
    crowding: Crowding | None
    centre: Float[Array, " S"]  # the likeliest path
    sharpness: Float[Array, " S"]  # one over z's standard deviation, given both its neighbours
    following: Float[Array, "S D"]  # how the path moves with each column's miss


class _Branch(NamedTuple):
    placement: Placement
    own: Float[Array, " S"]  # log-density of each date on its own
    total: Array  # of the whole path


def reach_of(size: int, crowded: bool) -> float:
    return max(_REACH + float(np.log2(size / (CROWDED_NODES if crowded else SMOOTH_NODES))), 4.0)


def place(line: Line, dates: Dates, moves: Move, size: int, filtering: bool) -> Placement:
    """With `filtering`, the nodes also cover what is likely before the later dates are seen."""
    seeds = jax.vmap(line.seeds, out_axes=1)(dates.values, dates.terms)
    reach = reach_of(size, line.tail is not None or len(seeds) > 1)
    around = partial(_branch, line, dates, moves, size, reach, filtering, len(seeds) > 1)
    if len(seeds) == 1:
        return around(seeds[0]).placement
    found, own, total = lax.map(around, seeds)
    best = jnp.nan_to_num(total, nan=-jnp.inf).argmax()
    alive = own >= own[best][None] - reach**2 / 2 - _BRANCH_MARGIN
    low = jnp.where(alive, found.low, jnp.inf).min(axis=0)
    high = jnp.where(alive, found.high, -jnp.inf).max(axis=0)
    assert found.crowding is not None
    slope, centres, widths, shares = found.crowding
    crowds = centres, widths, jnp.where(alive[..., None], shares, 0)
    slope = slope[best] if line.tail is not None else 4 / (high - low)
    crowding = Crowding(slope, *(jnp.concatenate(list(x), axis=1) for x in crowds))
    return Placement(low, high, crowding, *(x[best] for x in found[3:]))


def _branch(
    line: Line,
    dates: Dates,
    moves: Move,
    size: int,
    reach: float,
    filtering: bool,
    several: bool,
    seed: Array,
) -> _Branch:
    z = likeliest.path(line, dates, moves, seed)
    near, exact = likeliest.local(line, dates, z), moves.link(preceding(z), z)
    gain, variance = moves.envelope()
    link = exact._replace(gain=gain, variance=variance)
    (past, future), out = likeliest.neighbours(link, near.pull), likeliest.leaving(link)
    others = [past.plus(future)]
    if filtering:
        others += [past, past.plus(likeliest.backwards(out, Pull(*map(following, near.pull))))]
    precision = near.pull.plus(others[0]).precision
    steps = 1 / link.variance + out.gain**2 / out.variance

    doublings = 10 if filtering or line.tail is not None else 3
    offsets = reach * 2 ** np.arange(-2, doublings + 0.1, 0.5)
    offsets = np.concatenate([[0], offsets, -offsets]).astype(z.dtype)
    trials = z[:, None] + offsets[None] * lax.rsqrt(precision)[:, None]
    crowding = None
    if line.tail is not None or several:
        crowding = _crowding(line, z, near, precision, steps)
        trials = jnp.concatenate([trials, crowding.centres], axis=1)
    trials = trials if line.start.power() is None else jnp.maximum(trials, 1e-6 * z[:, None])
    own = line.potential(trials, dates)
    pulls = Pull(*(jnp.stack(x) for x in zip(*others, strict=True)))
    low, high = jax.vmap(partial(_interval, z, trials, own, reach))(pulls)
    low, high = low.min(axis=0), high.max(axis=0)
    strain = masked(abs(exact.after) * jnp.sqrt(exact.variance), dates, 0)
    if line.tail is not None and crowding is not None:
        # Columns that disagree for long offer other paths, which no one date can reach alone.
        rivals = likeliest.running_median(crowding.centres[:, 1:], dates)
        rivals = jnp.where(
            line.potential(rivals, dates) > own[:, :1] - reach**2 / 2, rivals, z[:, None]
        )
        low += jnp.minimum(rivals.min(axis=1) - z, 0)
        high += jnp.maximum(rivals.max(axis=1) - z, 0)
        low, high = _past_jumps(low, high, strain.at[0].set(0) > _STRAIN, dates, size // 8 + 1)

    sharpness = jnp.sqrt(near.pull.precision + steps)
    moved = -near.weights * near.slopes / precision[:, None]
    alone = line.start.link(z, z)
    total = masked(own[:, 0] - strain**2 / 2, dates, 0).sum()
    placement = Placement(low, high, crowding, z, sharpness, moved)
    return _Branch(placement, own[:, 0] - alone.after**2 * alone.variance / 2, total)


def _interval(z: Array, trials: Array, own: Array, reach: float, others: Pull) -> Pair:
    """Each end lies between the outermost trial within reach and the next one."""
    apart = trials - z[:, None]
    height = own + apart * (others.slope[:, None] - others.precision[:, None] * apart / 2)
    height = jnp.where(jnp.isnan(height), -jnp.inf, height)
    depth = jnp.sqrt(jnp.minimum(2 * (height.max(axis=1, keepdims=True) - height), 1e12))

    def end(places: Array) -> Array:
        inner = jnp.where(depth <= reach, places, -jnp.inf).max(axis=1, keepdims=True)
        outer = jnp.where(places > inner, places, jnp.inf).min(axis=1, keepdims=True)
        first, second = (jnp.where(places == x, depth, jnp.inf).min(axis=1) for x in (inner, outer))
        between = inner[:, 0] + (outer - inner)[:, 0] * (reach - first) / (second - first)
        return jnp.where(outer[:, 0] < jnp.inf, between, inner[:, 0])

    return -end(-trials), end(trials)


def _crowding(line: Line, z: Array, near: Local, precision: Array, steps: Array) -> Crowding:
    """Around the path, and under heavy tails also where each column alone would put the factor."""
    crowds = z[:, None], 3 * lax.rsqrt(precision)[:, None], jnp.ones_like(z)[:, None]
    if line.tail is not None:
        x, stretch = jax.jvp(line.start.state, (z,), (jnp.ones_like(z),))
        telling = abs(near.slopes) * lax.rsqrt(precision)[:, None] > 1e-6
        slopes = jnp.where(telling, near.slopes, 1) / stretch[:, None]
        centres = line.start.coordinate(x[:, None] - near.misses / slopes)
        width = jnp.sqrt(line.tail) / abs(slopes)
        widths = line.start.coordinate(line.start.state(centres) + width) - centres
        widths = jnp.where(telling, jnp.maximum(widths, 1e-3 * crowds[1]), 1)
        shares = telling.astype(z.dtype)
        shares *= lax.rsqrt(1 + shares.sum(axis=1, keepdims=True))
        more = centres, widths, shares
        return Crowding(jnp.sqrt(steps) / 4, *map(jnp.hstack, zip(crowds, more, strict=True)))
    return Crowding(jnp.sqrt(steps) / 4, *crowds)


def _past_jumps(low: Array, high: Array, strained: Array, dates: Dates, span: int) -> Pair:
    """Near a jump the path may cross sooner or later, with the dates between taken as outliers."""

    def highest(values: Array) -> Array:
        values = masked(values, dates, -jnp.inf)
        return lax.reduce_window(values, -jnp.inf, lax.max, (2 * span + 1,), (1,), "SAME")

    near = dates.active & (highest(strained.astype(low.dtype)) > 0)
    return jnp.where(near, -highest(-low), low), jnp.where(near, highest(high), high)
