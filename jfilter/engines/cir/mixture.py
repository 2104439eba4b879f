"""The CIR posterior: weights w_k of the mixture of Gamma(a + k, Q), moved by positive steps.

A gap tilts component k by (p + q)^k and thins it binomially; an event moves it up by one, with
weight (a + k). Arrays are [steps, series] and [series, 2, components]: the weights, and the part
of them that has been at a truncation edge.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.special import gammaln

from jfilter.core.arrays import larger, safe_log
from jfilter.numerics.affine import Gap

_BAND = 32


class Thinning(NamedTuple):
    """A gap's action on the components: log(p + q), and p and q as shares of p + q."""

    log_tilt: Array
    keep: Array
    drop: Array


class Pass(NamedTuple):
    final: Float[Array, "B 2 K"]
    log_no_event: Array  # log of the sum of the tilted weights
    mean_shape: Array  # E[a + k] just before the event
    error: Float[Array, " B"]
    history: Float[Array, "S B 2 K"] | None


def thinning(gaps: Gap, rate: Array) -> Thinning:
    """For a mixture with the Gamma rate `rate` at the beginning of each gap."""
    scale = gaps.spread * rate + gaps.fade
    p, q = gaps.decay / ((1 + gaps.excess(rate)) * scale), gaps.spread * rate / scale
    return Thinning(jnp.log(p + q), p / (p + q), q / (p + q))


def run(
    initial: Array, shape: Array, steps: Thinning, is_event: Array, exact: Array, record: str | None
) -> Pass:
    """Filter the weights. `record` keeps them at each step, "before" or "after" its event.

    With p and q from `thinning`, and up to the factors that normalise them, the weights become

        across a gap    w'_j = sum over k >= j of w_k C(k, j) p^j q^(k - j)
        at an event     w'_(k+1) = (a + k) w_k

    The two normalisers, sum w_k (p + q)^k and sum (a + k) w_k, are the parts of the likelihood that
    depend on the weights. The error is the largest share that has been at a truncation edge.
    `exact` [B] marks the series whose events are too few to pass the last component.
    """
    k = jnp.arange(initial.shape[-1], dtype=initial.dtype)[None]
    at_top = (k == k.size - 1) & ~exact[:, None]

    def step(state: Array, inputs: tuple[Thinning, Array]) -> Any:
        move, event = inputs
        tilted = safe_log(state) + (k * move.log_tilt[:, None])[:, None]
        log_no_event = jax.nn.logsumexp(tilted[:, 0], axis=-1)
        thinned = _thin(jnp.exp(tilted - log_no_event[:, None, None]), move)
        idle = (move.drop == 0) & (move.log_tilt == 0)
        state = jnp.where(idle[:, None, None], state, _normalised(thinned))
        raised = state * (shape[:, None] + k)[:, None]
        mean_shape = raised[:, 0].sum(axis=-1)
        lost = jnp.where(event & ~exact, raised[:, 0, -1] / mean_shape, 0)
        raised = _normalised(jnp.pad(raised[..., :-1], ((0, 0), (0, 0), (1, 0))))
        raised = raised.at[:, 1].set(jnp.where(at_top, raised[:, 0], raised[:, 1]))
        after = jnp.where(event[:, None, None], raised, state)
        kept = {None: None, "before": state, "after": after}[record]
        error = after[:, 1].sum(axis=-1) + lost
        return after, (jnp.where(idle, 0, log_no_event), mean_shape, error, kept)

    final, each = lax.scan(jax.checkpoint(step), initial, (steps, is_event))
    log_no_event, mean_shape, error, history = each
    return Pass(final, log_no_event, mean_shape, lax.stop_gradient(error).max(axis=0), history)


def _normalised(state: Array) -> Array:
    total = state[:, :1].sum(axis=-1, keepdims=True)
    return state / jnp.where(total == 0, 1, total)


def _thin(state: Array, move: Thinning) -> Array:
    """Binomial thinning, a band of losses at a time, as far as losses are at all likely."""
    size, dtype = state.shape[-1], state.dtype
    band = min(_BAND, size)
    bands = -(-size // band)
    floor = jnp.sqrt(jnp.finfo(dtype).tiny)
    log_keep, log_drop = (jnp.log(larger(x, floor))[:, None, None] for x in move[1:])
    factorials = jnp.asarray(gammaln(np.arange(size + bands * band) + 1.0), dtype)
    padded = jnp.pad(state, ((0, 0), (0, 0), (0, bands * band)))
    expected = size * jnp.nanmax(lax.stop_gradient(move.drop), initial=0)
    reach = expected + 9 * jnp.sqrt(expected) + 16

    def shifted(values: Array, first: Array) -> Array:
        window = lax.dynamic_slice_in_dim(values, first, size + band, axis=-1)
        return jnp.stack([window[..., i : i + size] for i in range(band)], axis=-2)

    def add_band(total: Array, first: Array) -> Array:
        lost = (first + jnp.arange(band, dtype=first.dtype))[:, None]
        kept = jnp.arange(size, dtype=dtype)[None, None]
        choices = shifted(factorials, first) - factorials[lost] - factorials[None, :size]
        parts = choices[None], kept * log_keep, lost.astype(dtype)[None] * log_drop
        if 2 * (size + band) < jnp.finfo(dtype).maxexp:  # binomials fit: far fewer exponentials
            kernel = jnp.exp(parts[0]) * jnp.exp(parts[1]) * jnp.exp(parts[2])
        else:
            kernel = jnp.exp(parts[0] + parts[1] + parts[2])
        flow = shifted(padded, first) * kernel[:, None]
        # What passes through the last loss computed counts towards the truncation error.
        is_edge = ((first + band).astype(dtype) > reach) & (first + band < size)
        return total + flow.sum(axis=2).at[:, 1].add(jnp.where(is_edge, flow[:, 0, -1], 0))

    def maybe_add(total: Array, first: Array) -> tuple[Array, None]:
        return lax.cond(first.astype(dtype) <= reach, add_band, lambda t, _: t, total, first), None

    return lax.scan(maybe_add, jnp.zeros_like(state), jnp.arange(bands, dtype=jnp.int32) * band)[0]


def combine(shape: Array, past: Array, past_scale: Array, future: Array, scale: Array) -> Array:
    """Weights [2K - 1] of one smoothed mixture, from the two filters' weights [K].

    The scales s and t are each filter's Gamma rate over the smoothed rate. With the rising
    factorial (a)_k, component n has a weight in proportion to

        sum over i + j = n of past_i s^i future_j t^j (a)_n / ((a)_i (a)_j)
    """
    size = len(past)
    k = jnp.arange(2 * size - 1, dtype=past.dtype)
    # log (a)_k / (a + 1)^k, which stays small when a is large
    rising = jnp.cumsum(jnp.log(jnp.where(k > 0, (shape + k - 1) / (shape + 1), 1)))
    left = safe_log(past) + k[:size] * jnp.log(past_scale) - rising[:size]
    right = safe_log(future) + k[:size] * jnp.log(scale) - rising[:size]
    index = jnp.arange(size)[:, None] + jnp.arange(size)[None]
    terms = left[:, None] + right[None] + rising[index]
    weights = jnp.zeros_like(k).at[index].add(jnp.exp(terms - lax.stop_gradient(terms.max())))
    return weights / weights.sum()
