"""The likelihood of many firms at once, when reports are all that is seen of them.

Without the barrier the path given the data is Gaussian, and what is left is the chance that this
path survives. Each date's integral takes a Gauss rule for that date's normal law, cut off at the
barrier, and so needs few nodes. A pass with fewer still bounds the error. The series axis is last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import Arrays, Pair, sum_log, take
from jfilter.engines.passage import recursion
from jfilter.engines.passage.recursion import UNSEEN, Move, Normal
from jfilter.numerics import nodes, small
from jfilter.numerics.brownian import log_survival
from jfilter.numerics.exponential import exp, expm1
from jfilter.numerics.storing import series_last, stored

MOST_NODES = 48


class _Line(NamedTuple):
    """`level + slope z` at the nodes z of a rule."""

    level: Array
    slope: Array

    def at(self, places: Array) -> Array:
        return stored(self.level[None] + self.slope[None] * places)

    def times(self, factor: Array) -> "_Line":
        return _Line(self.level * factor, self.slope * factor)


class _Kernel(NamedTuple):
    """From one date's nodes to the next's: exp(-(new - old)^2) (1 - exp(-start end))."""

    old: _Line
    new: _Line
    start: _Line
    end: _Line

    def at(self, before: Array, after: Array) -> Pair:
        """Its two factors, [N, N, B]."""
        free = exp(-((self.new.at(after)[None] - self.old.at(before)[:, None]) ** 2))
        return free, -expm1(-small.outer(self.start.at(before), self.end.at(after)))


_Steps = tuple[Array, Array, _Kernel]  # whether each moves, the index of its rule, and its kernel


def _placed(mean: Array, variance: Array) -> tuple[Array, _Line, _Line]:
    """Which rule fits a normal law, and its nodes' distances from the barrier and from the mean."""
    deviation, (first, second, last) = jnp.sqrt(variance), nodes.MEANS[[0, 1, -1]].tolist()
    score = jnp.nan_to_num(jnp.clip(lax.stop_gradient(mean / deviation), first, last))
    index = jnp.round((score - first) / (second - first))
    centre = jnp.where(score < last, deviation * (first + index * (second - first)), mean)
    offset = jnp.where(score < last, centre - mean, 0)
    return index.astype(jnp.int32), _Line(centre, deviation), _Line(offset, deviation)


def _rule(size: int, index: Array, dtype: np.dtype) -> Pair:
    """Nodes and weights [N, B]."""
    table = jnp.asarray(np.concatenate(nodes.cut_normal(size), axis=1), dtype)
    rows = stored(series_last(table.at[index].get(mode="promise_in_bounds")))
    return rows[:size], rows[size:]


def _forward(masses: Array, places: Array, steps: _Steps, ending: Array) -> tuple[Array, Any]:
    def step(carry: Pair, inputs: _Steps) -> Any:
        (masses, before), (active, index, kernel) = carry, inputs
        after, weights = _rule(len(before), index, before.dtype)
        kept, total = stored((jnp.multiply(*kernel.at(before, after)), small.total(masses, 0)))
        moved = jnp.where(active[None], small.total(kept * masses[:, None], 0) * weights, masses)
        return (moved / total[None], after), (total, masses, before, after, weights)

    (masses, _), history = lax.scan(step, (masses, places), steps)
    total = small.dot(masses, ending)
    return sum_log(history[0]) + jnp.log(total), (steps, history, masses, ending, total)


def _backward(saved: tuple[_Steps, Arrays, Array, Array, Array], cotangent: Array) -> Any:
    # Each step's slopes are moments of the joint posterior of its old node z and its new node y.
    (active, _, kernel), history, last, ending, total = saved

    def step(future: Array, inputs: tuple[Array, _Kernel, Arrays]) -> tuple[Array, Any]:
        active, kernel, saved = inputs
        total, masses, z, y, weights = stored(saved)
        free, missed = kernel.at(z, y)  # cheaper to build again than to store
        free = stored(free)
        kept = stored(free * missed)
        futures, powers = stored((_powers(future * weights / total[None], y), _powers(masses, z)))
        survived = stored(small.apply(kept[None], futures))
        crossed = stored(small.apply(free[None], futures[:2]) - survived[:2])
        moments = (small.dot(powers[: len(x), None], x[None]) for x in (survived, crossed))
        return jnp.where(active[None], survived[0], future / total[None]), tuple(moments)

    share = (cotangent / total)[None]
    first, moments = lax.scan(step, ending * share, (active, kernel, history), reverse=True)
    kept, crossed = (jnp.moveaxis(jnp.where(active[:, None, None], x, 0), 0, 2) for x in moments)
    old, new, start, end = kernel

    def miss(i: int, j: int) -> Array:
        level = (new.level - old.level) * kept[i, j]
        return 2 * (level + new.slope * kept[i, j + 1] - old.slope * kept[i + 1, j])

    by_old, by_new = _Line(miss(0, 0), miss(1, 0)), _Line(-miss(0, 0), -miss(0, 1))
    by_start = _Line(*(end.level * crossed[i, 0] + end.slope * crossed[i, 1] for i in (0, 1)))
    by_end = _Line(*(start.level * crossed[0, j] + start.slope * crossed[1, j] for j in (0, 1)))
    by_kernel = stored(_Kernel(by_old, by_new, by_start, by_end))
    return first, None, (None, None, by_kernel), last * share


def _powers(values: Array, places: Array) -> Array:
    power = jnp.arange(3)[:, None, None]
    once = values[None] * jnp.where(power > 0, places[None], 1)
    return once * jnp.where(power > 1, places[None], 1)


@jax.custom_vjp
def _log_total(masses: Array, places: Array, steps: _Steps, ending: Array) -> Array:
    """The masses at the first nodes, carried through all steps and weighed by `ending`."""
    return _forward(masses, places, steps, ending)[0]


_log_total.defvjp(_forward, _backward)


def log_likelihood(moves: Move, start: Normal, drift: Array, variance: Array, size: int) -> Pair:
    """Log-likelihood and error [B] of one regime's `moves` [B, S]."""
    moves = jax.tree.map(series_last, moves)
    given, report, noise, value = jax.vmap(recursion.looking_ahead, -1, -1)(moves)
    law, term = recursion.start_given(start, report, noise)
    reported = (moves.noise < UNSEEN) & ~moves.defaults
    order = jnp.arange(len(reported))[:, None]
    closing = order > jnp.where(reported, order, -1).max(axis=0)[None]
    left, defaults = jnp.where(closing, moves.gap, 0).sum(axis=0), moves.defaults.any(axis=0)
    active = ~closing & (moves.gap > 0)
    gain, shift = jnp.where(active, given.gain, 1), jnp.where(active, given.shift[:, 0], 0)
    spread, free = (jnp.where(active, x[:, 0], 1) for x in (given.spread, moves.variance))

    def predict(law: Normal, move: Arrays) -> tuple[Normal, Normal]:
        return (move[0] * law[0] + move[1], move[0] ** 2 * law[1] + move[2]), law

    final, laws = lax.scan(predict, law, (gain, shift, jnp.where(active, spread, 0)))
    placed = _placed(*(jnp.concatenate([x, y[None]]) for x, y in zip(laws, final, strict=True)))
    (_, start_at, old), (index, end_at, new) = take(placed, slice(-1)), take(placed, slice(1, None))
    scale = lax.rsqrt(2 * spread)
    kernel = _Kernel(old.times(gain * scale), new.times(scale), start_at.times(2 / free), end_at)
    value += term + sum_log(jnp.where(active, kernel.new.slope * np.pi**-0.5, 1))

    def surviving(size: int, inputs: Any) -> Array:
        prior, first, last, steps, drift, variance, left = inputs

        def begin(index: Array, distance: _Line, offset: _Line) -> Pair:
            """The start's density is its distance times a normal one."""
            places, weights = _rule(size, index, left.dtype)
            scores = places + (offset.level / offset.slope)[None]
            return weights * distance.at(places) * exp(-(scores**2) / 2), places

        distances = last[1].at(_rule(size, last[0], left.dtype)[0])
        alive = jnp.exp(log_survival(distances, drift[None], variance[None], left[None]))
        ending = jnp.where(defaults[None], distances / jnp.where(left > 0, left, 1)[None], alive)
        return _log_total(*begin(*first), steps, ending) - jnp.log(small.total(begin(*prior)[0], 0))

    ends = _placed(*start), take(placed, 0), take(placed, -1)
    inputs = *ends, (active, index, stored(kernel)), drift, variance, left
    fixed = lax.stop_gradient(inputs)
    coarse = surviving(size - max(size // 6, 2), fixed)
    usable = coarse > np.log(jnp.finfo(left.dtype).tiny) / 8  # else a derivative could overflow
    choose = lambda *pair: jnp.where(jnp.broadcast_to(usable, pair[0].shape), *pair)  # noqa: E731
    fine = surviving(size, jax.tree.map(choose, inputs, fixed))
    return value + fine, jnp.where(usable, abs(lax.stop_gradient(fine) - coarse), jnp.inf)
