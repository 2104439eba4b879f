"""The CIR likelihood in O(K) an event.

In the Laguerre basis of the tilted process, a gap multiplies level h by r^h and an event is
tridiagonal, with 2h + a on the diagonal and b_h = sqrt(h (h + a - 1)) beside it. The scan carries
the ratios z_h = b_h v_h / v_(h-1) instead of the vector v:

    N_h = b_h^2 + z_h (2h + a + z_(h+1))        z_h <- r N_h z_(h-1) / N_(h-1)

with z_0 = 1 and z_K = 0. An event multiplies v_0 by N_0. Ratios cannot overflow, and need no
powers, roots or renormalising. The three terms of N_h weigh the ways to reach level h: from below,
by staying, and from above. Arrays are [steps, series] and [levels, series].
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jfilter.core.arrays import Arrays, Pair, log_groups, sum_log, take
from jfilter.numerics.affine import Gap, backward_tilts, forward_rates, gap, speeds
from jfilter.numerics.exponential import exp, expm1
from jfilter.numerics.storing import stored

STEP_MULTIPLE = 8


class Rungs(NamedTuple):
    """What the ladder needs of the gaps."""

    ratios: Float[Array, "S-1 B"]  # r, across the gap after each step
    scales: Float[Array, "S B"]  # an event's factor beside N_0
    hazard: Float[Array, " B"]  # minus the log-probability of no event, over the shape


def stepwise(gaps: Gap, exposure: Array, initial_rate: Array) -> Rungs:
    before, after = forward_rates(gaps, initial_rate)
    tilts = backward_tilts(gaps)
    ratios = gaps.decay / ((gaps.spread * tilts + gaps.stay) * (gaps.spread * before + gaps.fade))
    hazard = gaps.drift.sum(axis=0) + _sum_log1p(gaps.excess(before))
    return Rungs(ratios[1:], exposure / (after + tilts), hazard)


def steady(kappa: Array, sigma: Array, exposure: Array, lengths: Array, rate: Array) -> Rungs:
    """The same for constants [1, B], when all before a step is one gap, and so is all after."""
    both = jnp.stack([lengths, lengths[::-1]], axis=1)
    totals = lax.scan(lambda total, x: (total + x, total), jnp.zeros_like(both[0]), both)[1]
    elapsed, left = totals[:, 0] + lengths, totals[::-1, 1]
    whole, (g, lead) = gap(kappa, sigma, exposure, elapsed[-1:]), speeds(kappa, sigma, exposure)
    gone = -expm1(-g * elapsed)
    past = 1 - gone + (sigma**2 * rate[None] + lead) / (2 * g) * gone
    future = 1 - lead / (2 * g) * (1 - exp(-g * left))
    ratios = exp(-g * lengths[1:]) * future[1:] * past[:-1] / (future[:-1] * past[1:])
    hazard = whole.drift + jnp.log1p(whole.excess(rate[None]))
    scales = exposure / (whole.stay * rate[None] + whole.kill) * past * future
    return Rungs(ratios, scales, hazard[0])


def log_likelihood(rungs: Rungs, is_event: Array, shape: Array, levels: int) -> Pair:
    """Log-likelihood [B], and its truncation error: the posterior chance of meeting the top level.

    The number of steps must be a multiple of `STEP_MULTIPLE`.
    """
    # Ratios far below rounding change nothing, but a Hessian would divide by their squares.
    ratios = jnp.where(rungs.ratios < jnp.finfo(shape.dtype).eps ** 2, 0, rungs.ratios)
    ratios = jnp.concatenate([ratios, jnp.ones_like(ratios[:1])])
    events, error = _ladder(levels, shape, ratios, jnp.where(is_event, rungs.scales, 1), is_event)
    exact = is_event.sum(axis=0, dtype=jnp.int32) // 2 < levels
    return events - shape * rungs.hazard, jnp.where(exact, 0, error)


def _sum_log1p(values: Array) -> Array:
    total, *rest = log_groups(values, 0)
    for value in rest:
        total = total + value * (1 + total)
    return jnp.log1p(total).sum(axis=0)


def _coefficients(levels: int, shape: Array) -> tuple[Array, Array, Array]:
    """Level, b_h^2 and 2h + a, each for h = 0 .. K-1."""
    level, a = jnp.arange(levels, dtype=shape.dtype)[:, None], shape[None]
    return lax.optimization_barrier((level, level * (level - 1 + a), 2 * level + a))


def _pairs(values: Array) -> Array:
    """Scans take two steps at a time: the carry then swaps buffers instead of being copied."""
    return values.reshape(-1, 2, *values.shape[1:])


def _moved(z: Array, below: Array, stay: Array, ratio: Array, event: Array) -> Pair:
    """z from h = 1 to K - 1 after one step, and N_h."""
    n = below + z[:-1] * (stay + z[1:])
    return ratio[None] * jnp.where(event[None], n[1:] * z[:-2] / n[:-1], z[1:-1]), n


def _climb(
    levels: int, shape: Array, ratios: Array, is_event: Array, keep: bool
) -> tuple[Array, Array, Any]:
    """Each event's factor, the error, and if `keep`, z from h = -1 before each pair of steps."""
    zero, one = jnp.zeros_like(shape)[None], jnp.ones_like(shape)[None]
    _, below, stay = _coefficients(levels, shape)

    def step(carry: Arrays, ratio: Array, event: Array) -> Arrays:
        # `touched[h + 1]` is the share of v_h that has been at the top level. Each step writes
        # into the buffers of the step before it, whose edges are already in place.
        (padded, touched, *spare), z = carry, carry[0][1:]
        moved, n = _moved(z, below, stay, ratio, event)
        not_below = stay[:-1] * touched[1:-1] + z[1:-1] * touched[2:]
        mixed = below[:-1] * touched[:-2] + z[:-2] * not_below
        mixed = jnp.where(event[None], mixed / n[:-1], touched[1:-1])
        written = _inside(spare[0], moved, 2), _inside(spare[1], mixed)
        return lax.optimization_barrier((*written, padded, touched))

    def pair(carry: Arrays, inputs: Pair) -> Any:
        middle = step(carry, *take(inputs, 0))
        last = step(middle, *take(inputs, 1))
        # The old z would cost a copy, so this keeps the new.
        return last, (jnp.stack([middle[0][2], last[0][2]]), last[0] if keep else None)

    rest = jnp.zeros((levels, len(shape)), shape.dtype)
    initial = jnp.concatenate([zero, one, rest]), jnp.concatenate([rest, one])
    steps = _pairs(ratios), _pairs(is_event)
    (_, touched, *_), (lowest, history) = lax.scan(pair, 2 * initial, steps)
    lowest = jnp.concatenate([zero, lowest.reshape(ratios.shape)[:-1]])
    return jnp.where(is_event, shape[None] + lowest, 1), touched[1], (initial[0], history)


def _inside(edged: Array, values: Array, row: int = 1) -> Array:
    return lax.dynamic_update_slice_in_dim(edged, values, row, axis=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ladder(levels: int, shape: Array, ratios: Array, scales: Array, is_event: Array) -> Pair:
    factors, error, _ = _climb(levels, shape, ratios, is_event, keep=False)
    return sum_log(factors * scales), error


@_ladder.defjvp
def _ladder_jvp(levels: int, primals: Arrays, tangents: Arrays) -> tuple[Pair, Pair]:
    # The adjoint is the smoother of the level. It is plain JAX, so Hessians go through it.
    shape, ratios, scales, is_event = primals
    factors, error, (initial, history) = _climb(levels, shape, ratios, is_event, keep=True)
    level, below, stay = _coefficients(levels + 1, shape)
    level, stay = level[:-1], stay[:-1]

    def step(law: Array, share: Array, z: Array, event: Array) -> tuple[Array, Array, Array]:
        # `share[h + 1]` is the law of level h over N_h, with a zero on either side.
        share = _inside(share, law / (below[:-1] + z[1:-1] * (stay + z[2:])))
        stays = share[1:-1] * stay + share[:-2] * z[:-2]
        earlier = jnp.where(event[None], share[2:] * below[1:] + z[1:-1] * stays, law)
        return earlier, share, jnp.where(event[None], share[1:-1] * (level + z[1:-1]), 0)

    def pair(carry: Arrays, inputs: Arrays) -> Any:
        # Memory is slower than arithmetic, so every other z is computed again.
        (law, late, early, middle, by_shape), (i, ratio, event) = carry, inputs
        z = stored(jnp.where(i > 0, lax.dynamic_index_in_dim(history, i - 1, 0, False), initial))
        middle = _inside(middle, _moved(z[1:], below[:-1], stay, ratio[0], event[0])[0], 2)
        between, late, second = step(law, late, middle, event[1])
        law, early, first = step(between, early, z, event[0])
        means = jnp.stack([level[:, 0] @ x for x in (law, between)])
        return (law, late, early, middle, stored(by_shape + second) + first), means

    empty = jnp.zeros_like(initial)
    carry = empty[2:].at[0].set(1), empty, empty, initial, empty[2:]
    steps = jnp.arange(len(history)), _pairs(ratios), _pairs(is_event)
    (*_, by_shape), mean_level = lax.scan(pair, carry, steps, reverse=True)
    mean_level = jnp.concatenate([mean_level.reshape(ratios.shape)[1:], empty[:1]])
    by_ratio = mean_level / jnp.where(ratios > 0, ratios, 1)
    change = (by_ratio * tangents[1] + tangents[2] / scales).sum(axis=0)
    change += by_shape.sum(axis=0) * tangents[0]
    return (sum_log(factors * scales), error), (change, jnp.zeros_like(error))
