"""The CIR likelihood in O(K) an event.

In the Laguerre basis of the tilted process, a gap multiplies level h by r^h and an event is
tridiagonal, with 2h + a on the diagonal and b_h = sqrt(h (h + a - 1)) beside it. The scan carries
the ratios z_h = b_h v_h / v_(h-1) instead of the vector v:

    N_h = b_h^2 + z_h (2h + a + z_(h+1))        z_h <- r N_h z_(h-1) / N_(h-1)

with z_0 = 1 and z_K = 0. An event multiplies v_0 by N_0. Ratios cannot overflow, and need no
powers, roots or renormalising. The three terms of N_h weigh the ways to reach level h: from below,
by staying, and from above. Arrays are [steps, series] and [levels, series].
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.arrays import log_groups, sum_log
from jfilter.engines.cir.gaps import Gap, backward_tilts, forward_rates

STEP_MULTIPLE = 8


def log_likelihood(
    gaps: Gap, exposure: Array, is_event: Array, shape: Array, initial_rate: Array, levels: int
) -> tuple[Array, Array]:
    """Log-likelihood [B], and its truncation error: the posterior chance of meeting the top level.

    The number of steps must be a multiple of `STEP_MULTIPLE`.
    """
    before, after = forward_rates(gaps, initial_rate)
    tilts = backward_tilts(gaps)
    total = after + tilts
    slope = gaps.decay / (gaps.spread * tilts + gaps.stay) ** 2
    ratios = jnp.concatenate([slope[1:] * total[1:] / total[:-1], jnp.ones_like(total[:1])])
    scales = jnp.where(is_event, exposure / total, 1)
    events, error = _ladder(levels, shape, ratios, scales, is_event)
    quiet = gaps.drift.sum(axis=0) + _sum_log1p(gaps.excess(before))
    exact = is_event.sum(axis=0) // 2 < levels
    return events - shape * quiet, jnp.where(exact, 0, error)


def _sum_log1p(values: Array) -> Array:
    total, *rest = log_groups(values, 0)
    for value in rest:
        total = total + value * (1 + total)
    return jnp.log1p(total).sum(axis=0)


def _terms(z: Array, shape: Array) -> tuple[Array, Array, Array, Array]:
    """Level, b_h^2, 2h + a and N_h, each for h = 0 .. K-1."""
    level, a = jnp.arange(len(z) - 1, dtype=z.dtype)[:, None], shape[None]
    below, stay = level * (level - 1 + a), 2 * level + a
    return level, below, stay, below + z[:-1] * (stay + z[1:])


def _scan_in_pairs(step: Callable[..., Any], carry: Any, xs: Any, reverse: bool = False) -> Any:
    """`lax.scan`, two steps at a time: the carry then swaps buffers instead of being copied."""

    def pair(carry: Any, two: Any) -> Any:
        outputs = {}
        for i in (1, 0) if reverse else (0, 1):
            carry, outputs[i] = step(carry, jax.tree.map(lambda x, i=i: x[i], two))
            carry = lax.optimization_barrier(carry)
        return carry, jax.tree.map(lambda *ys: jnp.stack(ys), outputs[0], outputs[1])

    xs = jax.tree.map(lambda x: x.reshape(-1, 2, *x.shape[1:]), xs)
    carry, ys = lax.scan(pair, carry, xs, reverse=reverse)
    return carry, jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:]), ys)


def _climb(
    levels: int, shape: Array, ratios: Array, is_event: Array, keep: bool
) -> tuple[Array, Array, Array]:
    """Forward pass: each event's factor, the error, and z before each step if `keep`."""
    zero, one = jnp.zeros_like(shape)[None], jnp.ones_like(shape)[None]

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> Any:
        # `touched[h + 1]` is the share of v_h that has been at the top level.
        z, touched = carry
        ratio, event = inputs[0][None], inputs[1][None]
        _, below, stay, n = _terms(z, shape)
        moved = jnp.where(event, n[1:] * z[:-2] / n[:-1], z[1:-1])
        mixed = below[:-1] * touched[:-2] + z[:-2] * (
            stay[:-1] * touched[1:-1] + z[1:-1] * touched[2:]
        )
        mixed = jnp.where(event, mixed / n[:-1], touched[1:-1])
        carry = jnp.concatenate([one, ratio * moved, zero]), jnp.concatenate([zero, mixed, one])
        return carry, z if keep else carry[0][1]  # the old z would cost a copy

    rest = jnp.zeros((levels, len(shape)), shape.dtype)
    initial = jnp.concatenate([one, rest]), jnp.concatenate([rest, one])
    (_, touched), history = _scan_in_pairs(step, initial, (ratios, is_event))
    lowest = history[:, 1] if keep else jnp.concatenate([zero, history[:-1]])
    return jnp.where(is_event, shape[None] + lowest, 1), touched[1], history


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ladder(
    levels: int, shape: Array, ratios: Array, scales: Array, is_event: Array
) -> tuple[Array, Array]:
    factors, error, _ = _climb(levels, shape, ratios, is_event, keep=False)
    return sum_log(factors * scales), error


@_ladder.defjvp
def _ladder_jvp(levels: int, primals: Any, tangents: Any) -> Any:
    # The adjoint is the smoother of the level. It is plain JAX, so Hessians go through it.
    shape, ratios, scales, is_event = primals
    factors, error, history = _climb(levels, shape, ratios, is_event, keep=True)
    zero = jnp.zeros_like(shape)[None]

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> Any:
        (law, by_shape), z, event = carry, inputs[0], inputs[1][None]
        level, below, stay, n = _terms(z, shape)
        share = law / n
        earlier = (
            jnp.concatenate([(share * below)[1:], zero])
            + share * z[:-1] * stay
            + jnp.concatenate([zero, (share * z[:-1] * z[1:])[:-1]])
        )
        by_shape += jnp.where(event, share * (level + z[:-1]), 0)
        return (jnp.where(event, earlier, law), by_shape), level[:, 0] @ law

    empty = jnp.zeros((levels, len(shape)), shape.dtype)
    (_, by_shape), mean_level = lax.scan(
        step, (empty.at[0].set(1), empty), (history, is_event), reverse=True
    )
    by_ratio = mean_level / jnp.where(ratios > 0, ratios, 1)
    change = (by_ratio * tangents[1] + tangents[2] / scales).sum(axis=0)
    change += by_shape.sum(axis=0) * tangents[0]
    return (sum_log(factors * scales), error), (change, jnp.zeros_like(error))
