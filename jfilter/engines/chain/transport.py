"""Carrying probabilities across gaps. The series axis is last throughout."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from jfilter.numerics import expm
from jfilter.numerics.generators import Bands, off_diagonal
from jfilter.numerics.loops import repeat
from jfilter.numerics.storing import series_last

_CHUNK_FLOATS = 2**11  # of matrices in flight on a CPU; they should stay in its cache
TERMS = 64  # of the uniformised series, for each step of a banded chain
_JUMPS = 19.0  # expected in one such series, which then leaves out 1e-16


class Transport(NamedTuple):
    """`move(vectors [2, N, B], inputs[s])`, times `exp(log_scale[s])`, crosses gap s."""

    move: Callable[[Array, Any], Array]
    inputs: Any
    log_scale: Float[Array, "S B"]
    error: Float[Array, " B"]


def exponents(rates: Array, killing: Array, gaps: Array, function: Callable[[Array], Any]) -> Any:
    """`function` of (G - diag(killing)) gap for every step, as [S, ..., B]; inputs batch first."""
    (count, steps), size = gaps.shape, rates.shape[-1]
    rates = series_last(off_diagonal(rates))
    outflow = rates.sum(axis=1)[None] + series_last(killing)
    chunks = 1 if jax.default_backend() != "cpu" else -(-steps * count * size**2 // _CHUNK_FLOATS)
    length = -(-steps // min(chunks, steps))
    chunks = -(-steps // length)
    eye = jnp.eye(size, dtype=gaps.dtype)[:, :, None, None]

    def chunked(values: Array) -> Array:
        widths = [(0, chunks * length - steps)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, widths).reshape(chunks, length, *values.shape[1:])

    def one(inputs: tuple[Array, Array | None]) -> Any:
        leaving = (outflow if inputs[1] is None else inputs[1]).swapaxes(0, 1)
        matrix = (rates[:, :, None] - eye * leaving[:, None]) * inputs[0][None, None]
        results = function(matrix.reshape(size, size, length * count))
        unfold = lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], length, count), -2, 0)  # noqa: E731
        return jax.tree.map(unfold, results)

    inputs = chunked(series_last(gaps)), None if len(outflow) == 1 else chunked(outflow)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], lax.map(one, inputs))


def times_matrix(vectors: Array, matrix: Array) -> Array:
    """Row vectors [..., N, B] times matrices [N, N, B]."""
    if len(matrix) > 6:
        return jnp.einsum("...ib,ijb->...jb", vectors, matrix, precision="highest")
    rows = matrix.reshape((len(matrix),) + (1,) * (vectors.ndim - 2) + matrix.shape[1:])
    first, *rest = (vectors[..., i, None, :] * rows[i] for i in range(len(matrix)))
    return sum(rest, first)


def dense(rates: Array, killing: Array, gaps: Array, fast: bool) -> Transport:
    """If `fast`, derivatives are limited to reverse mode and forward mode over it."""
    matrices, log_scale = exponents(rates, killing, gaps, expm.fast_expm if fast else expm.expm)
    return Transport(times_matrix, matrices, log_scale, jnp.zeros_like(gaps[:, 0]))


def banded(bands: Bands, period: Array, killing: Array, gaps: Array, rounds: int = 1) -> Transport:
    """Uniformisation: a Poisson mixture of the powers of a tridiagonal matrix, each O(N).

        exp(A t) = sum over n of Poisson(n; speed t) (I + A / speed)^n

    `period` [B, S] picks each step's rates. A step is crossed in as many equal parts as it needs,
    up to `rounds`. The error is the Poisson mass left out.
    """
    up, down = (series_last(x) for x in bands)
    period, killing, gaps = map(series_last, (period, killing, gaps))

    def rates(period: Array, killing: Array) -> tuple[Bands, Array, Array]:
        rise, fall = (jnp.take_along_axis(x, period[None, None], 0)[0] for x in (up, down))
        outflow = rise + fall + killing
        return Bands(rise, fall), outflow, lax.stop_gradient(outflow.max(axis=0))

    killing = jnp.broadcast_to(killing, (len(gaps), *killing.shape[1:]))
    mean = jax.vmap(rates)(period, killing)[2] * lax.stop_gradient(gaps)
    parts = jnp.clip(jnp.ceil(jnp.nan_to_num(mean) / _JUMPS), 1, rounds)

    @jax.checkpoint
    def move(vectors: Array, inputs: tuple[Array, Array, Array, Array]) -> Array:
        (rise, fall), outflow, speed = rates(*inputs[:2])
        length, parts = inputs[2:]
        # A step far beyond the series' reach is cut short. Its error is one in any case.
        length = jnp.where(speed * length > TERMS, TERMS / speed, length)
        rise, fall, stay = ((x * length[None])[None] for x in (rise, fall, speed[None] - outflow))

        def across(vectors: Array) -> Array:
            start = vectors * jnp.exp(-speed * length)[None, None]

            def horner(total: Array, order: Array) -> tuple[Array, None]:
                return start + (total * stay + Bands(rise, fall).arriving(total, 1)) * order, None

            return lax.scan(horner, start, 1 / jnp.arange(TERMS, 0, -1, dtype=vectors.dtype))[0]

        def part(i: Array, vectors: Array) -> Array:
            return jnp.where((i.astype(parts.dtype) < parts)[None, None], across(vectors), vectors)

        if rounds == 1:
            return across(vectors)
        # Under `vmap` a count of its own for each would make every one of them take all rounds.
        return repeat(part, unvmap_max(parts.astype(jnp.int32)), rounds, vectors)

    mean = jnp.minimum(mean / parts, TERMS)
    first_left_out = (TERMS + 1) * jnp.log(mean) - mean - gammaln(TERMS + 2.0).astype(mean.dtype)
    error = (parts * jnp.exp(first_left_out) / (1 - mean / (TERMS + 2))).sum(axis=0)
    inputs = period, killing, gaps / parts, parts
    return Transport(move, inputs, jnp.zeros_like(gaps), jnp.minimum(error, 1))
