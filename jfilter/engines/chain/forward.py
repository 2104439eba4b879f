"""The forward filter, in ordinary arithmetic and in logarithms. The series axis is last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import larger
from jfilter.engines.chain.description import Chain
from jfilter.engines.chain.transport import Transport, times_matrix
from jfilter.numerics.expm import finite_log, log_sum, log_zero
from jfilter.numerics.storing import series_last


class Pass(NamedTuple):
    log_likelihood: Array  # [B]
    underflow: Array  # [B] peak share of a posterior that came from the floor
    probabilities: Array  # [S, N, B] after each step
    log_quiet: Array  # [S, B] log-probability of no event in each gap


def _last(values: Array | None) -> Any:
    return None if values is None else series_last(values)


def linear(chain: Chain, transport: Transport, probe: Array | None, fast: bool = False) -> Pass:
    """`probe` [S, N, B] adds to the log of each step's result; its gradient is the smoother.

    A probability that underflows is lost for good, however much later data would favour it. So
    every possible state gets a tiny floor, and a second vector follows what becomes of the floors.
    If `fast`, the transport is dense and only the log-likelihood has derivatives.
    """
    floor = _floor(chain.initial.dtype)
    factors, log_scale = _last(chain.factors), transport.log_scale.sum(axis=0)
    if chain.log_factors is not None:
        logs = series_last(chain.log_factors)
        peak = lax.stop_gradient(logs.max(axis=1))
        peak = jnp.where(jnp.isneginf(peak), 0, peak)
        more = jnp.where(jnp.isneginf(logs), 0, jnp.exp(logs - peak[:, None]) + floor)
        factors, log_scale = more if factors is None else factors * more, log_scale + peak.sum(0)

    initial = series_last(chain.initial)
    if fast and chain.jumps is None:
        out = _dense_scan(initial, transport.inputs, factors)
    else:
        out = _scan(
            transport.move, initial, (transport.inputs, factors, *map(_last, chain[-2:]), probe)
        )
    value, doubt, probabilities, quiet, _ = out
    return Pass(value + log_scale, doubt, probabilities, jnp.log(quiet) + transport.log_scale)


def _floor(dtype: Any) -> Any:
    return np.asarray(jnp.finfo(dtype).tiny * (1e10 if dtype == jnp.float64 else 1e4), dtype)


def _scan(move: Any, initial: Array, inputs: Any) -> tuple[Array, ...]:
    def step(vectors: Array, inputs: Any) -> tuple[Array, Any]:
        gap, factor, jump, reset, nudge = inputs
        moved = move(vectors, gap)
        vectors = moved * factor[None] + jnp.where(factor > 0, _floor(factor.dtype), 0)[None]
        vectors = vectors if jump is None else times_matrix(vectors, jump)
        if reset is not None:
            renewed = vectors.sum(axis=1, keepdims=True) * reset[None]
            vectors = jnp.where(reset.sum(axis=0)[None, None] > 0, renewed, vectors)
        vectors = vectors if nudge is None else vectors * jnp.exp(nudge)[None]
        total = _total(vectors[0])
        vectors = vectors * (1 / jnp.where(total == 0, 1, total))[None, None]
        return vectors, (total, _total(vectors[1]), vectors[0], _total(moved[0]))

    vectors = jnp.stack([initial, jnp.zeros_like(initial)])
    totals, doubt, probabilities, quiet = lax.scan(step, vectors, inputs)[1]
    doubt = lax.stop_gradient(doubt).max(axis=0)
    return jnp.log(totals).sum(axis=0), doubt, probabilities, quiet, totals


@jax.custom_vjp
def _dense_scan(initial: Array, matrices: Array, factors: Array) -> tuple[Array, ...]:
    return _scan(times_matrix, initial, (matrices, factors, None, None, None))


def _remember(initial: Array, matrices: Array, factors: Array) -> Any:
    out = _scan(times_matrix, initial, (matrices, factors, None, None, None))
    return out, (jnp.concatenate([initial[None], out[2][:-1]]), matrices, factors, out[4])


def _backward_filter(saved: Any, cotangents: Any) -> tuple[Array, Array, Array]:
    before, matrices, factors, totals = saved

    def step(future: Array, inputs: Any) -> tuple[Array, Array]:
        matrix, factor, inverse = inputs
        return times_matrix(future * factor * inverse[None], matrix.swapaxes(0, 1)), future

    last, inverses = jnp.broadcast_to(cotangents[0], before.shape[1:]), 1 / totals
    first, futures = lax.scan(step, last, (matrices, factors, inverses), reverse=True)
    futures *= inverses[:, None]
    moved = jax.vmap(times_matrix)(before, matrices)
    return first, before[:, :, None] * (factors * futures)[:, None], moved * futures


_dense_scan.defvjp(_remember, _backward_filter)


def _total(vector: Array) -> Array:
    return vector.sum(axis=0) if len(vector) > 6 else sum(vector[1:], vector[0])


def log_steps(chain: Chain) -> tuple[Array, Array | None]:
    """Logarithms of each step's factors [S, N, B] and jump matrices."""
    parts = [None if chain.factors is None else finite_log(chain.factors), chain.log_factors]
    logs = series_last(sum(x for x in parts if x is not None))  # type: ignore[arg-type]
    jumps = None if chain.jumps is None else finite_log(series_last(chain.jumps))
    return larger(logs, log_zero(logs.dtype)), jumps


def logarithmic(chain: Chain, log_matrices: Array, probe: Array | None) -> Pass:
    """The same with nothing to underflow, at several times the cost."""

    def step(logs: Array, inputs: Any) -> tuple[Array, Any]:
        matrix, factor, jump, nudge = inputs
        moved = log_sum(logs[:, None] + matrix, axis=0)
        logs = moved + factor
        logs = logs if jump is None else log_sum(logs[:, None] + jump, axis=0)
        logs = logs if nudge is None else logs + nudge
        total = log_sum(logs, axis=0)
        logs = larger(logs - total[None], log_zero(logs.dtype))
        return logs, (total, jnp.exp(logs), log_sum(moved, axis=0))

    initial = finite_log(series_last(chain.initial))
    totals, probabilities, quiet = lax.scan(
        step, initial, (log_matrices, *log_steps(chain), probe)
    )[1]
    impossible = (totals < log_zero(totals.dtype) / 2).any(axis=0)
    value = jnp.where(impossible, -jnp.inf, totals.sum(axis=0))
    return Pass(value, jnp.zeros_like(value), probabilities, quiet)


def viterbi(chain: Chain, log_matrix: Any, inputs: Any) -> tuple[Array, Array]:
    """Most likely states after each step [S, B], and that path's log-probability with the data."""

    def through(step: Any) -> Array:
        gap, factor, jump = step
        logs = log_matrix(gap) + factor[None]
        return logs if jump is None else log_sum(logs[:, :, None] + jump[None], axis=1)

    def extend(best: Array, step: Any) -> tuple[Array, Array]:
        scores = larger(best[:, None] + through(step), log_zero(best.dtype))
        return scores.max(axis=0), scores.argmax(axis=0).astype(jnp.int32)

    def retrace(state: Array, pointers: Array) -> tuple[Array, Array]:
        return jnp.take_along_axis(pointers, state[None], axis=0)[0], state

    steps = inputs, *log_steps(chain)
    initial = finite_log(series_last(chain.initial))
    best = log_sum(initial[:, None] + through(jax.tree.map(lambda x: x[0], steps)), axis=0)
    best, pointers = lax.scan(extend, best, jax.tree.map(lambda x: x[1:], steps))
    first, rest = lax.scan(retrace, best.argmax(axis=0).astype(jnp.int32), pointers, reverse=True)
    score = best.max(axis=0)
    score = jnp.where(score < log_zero(score.dtype) / 2, -jnp.inf, score)
    return jnp.concatenate([first[None], rest]), score
