"""The forward filter, in ordinary arithmetic and in logarithms. The series axis is last."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jfilter.core.arrays import Arrays, Pair, larger
from jfilter.engines.chain.description import Chain
from jfilter.engines.chain.transport import Transport, times_matrix
from jfilter.numerics.expm import finite_log, log_sum, log_zero
from jfilter.numerics.storing import series_last

GapInputs = TypeVar("GapInputs")  # what a transport needs to cross one
# Those, and the factor, jump, reset and probe.
_Steps = tuple[GapInputs, Array, Array | None, Array | None, Array | None]


class Pass(NamedTuple):
    log_likelihood: Float[Array, " B"]
    underflow: Float[Array, " B"]  # peak share of a posterior that came from the floor
    probabilities: Float[Array, "S N B"]  # after each step
    log_no_event: Float[Array, "S B"]  # in each gap


def _last(values: Array | None) -> Any:
    return None if values is None else series_last(values)


def linear(chain: Chain, transport: Transport, probe: Array | None, fast: bool = False) -> Pass:
    """The filter in ordinary arithmetic. At each step the row vector p of probabilities becomes

        p' = p M diag(f) J / c,    M = exp((G - diag(killing)) gap)

    f holds the factors for what is seen at the step's end, J is any jump matrix, and c makes p' sum
    to one. The log-likelihood is the sum of log c, and the chance of no event is the sum of p M.
    `probe` [S, N, B] adds to the log of each step's result; its gradient is the smoother.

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
        steps = transport.inputs, factors, _last(chain.jumps), _last(chain.resets), probe
        out = _scan(transport.move, initial, steps)
    value, underflow_mass, probabilities, no_event, _ = out
    log_no_event = jnp.log(no_event) + transport.log_scale
    return Pass(value + log_scale, underflow_mass, probabilities, log_no_event)


def _floor(dtype: np.dtype) -> np.ndarray:
    return np.asarray(jnp.finfo(dtype).tiny * (1e10 if dtype == jnp.float64 else 1e4), dtype)


def _scan(
    move: Callable[[Array, GapInputs], Array], initial: Array, inputs: _Steps[GapInputs]
) -> Arrays:
    def step(vectors: Array, inputs: _Steps[GapInputs]) -> tuple[Array, Arrays]:
        gap, factor, jump, reset, probe = inputs
        moved = move(vectors, gap)
        vectors = moved * factor[None] + jnp.where(factor > 0, _floor(factor.dtype), 0)[None]
        vectors = vectors if jump is None else times_matrix(vectors, jump)
        if reset is not None:
            renewed = vectors.sum(axis=1, keepdims=True) * reset[None]
            vectors = jnp.where(reset.sum(axis=0)[None, None] > 0, renewed, vectors)
        vectors = vectors if probe is None else vectors * jnp.exp(probe)[None]
        total = _total(vectors[0])
        vectors = vectors * (1 / jnp.where(total == 0, 1, total))[None, None]
        return vectors, (total, _total(vectors[1]), vectors[0], _total(moved[0]))

    vectors = jnp.stack([initial, jnp.zeros_like(initial)])
    totals, underflow_mass, probabilities, no_event = lax.scan(step, vectors, inputs)[1]
    underflow_mass = lax.stop_gradient(underflow_mass).max(axis=0)
    return jnp.log(totals).sum(axis=0), underflow_mass, probabilities, no_event, totals


@jax.custom_vjp
def _dense_scan(initial: Array, matrices: Array, factors: Array) -> Arrays:
    return _scan(times_matrix, initial, (matrices, factors, None, None, None))


def _remember(initial: Array, matrices: Array, factors: Array) -> tuple[Arrays, Arrays]:
    out = _scan(times_matrix, initial, (matrices, factors, None, None, None))
    return out, (jnp.concatenate([initial[None], out[2][:-1]]), matrices, factors, out[4])


def _backward_filter(saved: Arrays, cotangents: Arrays) -> tuple[Array, Array, Array]:
    """The adjoint is the backward filter: r = M diag(f) r' / c, from ones after the last step.

    A step's M_ij then has the slope p_i f_j r'_j / c, and its f_j has (p M)_j r'_j / c.
    """
    before, matrices, factors, totals = saved

    def step(future: Array, inputs: Arrays) -> Pair:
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
    logs = series_last(jnp.asarray(sum(x for x in parts if x is not None)))
    jumps = None if chain.jumps is None else finite_log(series_last(chain.jumps))
    return larger(logs, log_zero(logs.dtype)), jumps


def logarithmic(chain: Chain, log_matrices: Array, probe: Array | None) -> Pass:
    """`linear` with nothing to underflow, at several times the cost. With l = log p,

        l'_j = log sum over i of exp(l_i + log M_ij) + log f_j - log c

    and any jump matrix is one more such sum.
    """

    def step(
        logs: Array, inputs: tuple[Array, Array, Array | None, Array | None]
    ) -> tuple[Array, Arrays]:
        matrix, factor, jump, probe = inputs
        moved = log_sum(logs[:, None] + matrix, axis=0)
        logs = moved + factor
        logs = logs if jump is None else log_sum(logs[:, None] + jump, axis=0)
        logs = logs if probe is None else logs + probe
        total = log_sum(logs, axis=0)
        logs = larger(logs - total[None], log_zero(logs.dtype))
        return logs, (total, jnp.exp(logs), log_sum(moved, axis=0))

    initial = finite_log(series_last(chain.initial))
    steps = log_matrices, *log_steps(chain), probe
    totals, probabilities, log_no_event = lax.scan(step, initial, steps)[1]
    impossible = (totals < log_zero(totals.dtype) / 2).any(axis=0)
    value = jnp.where(impossible, -jnp.inf, totals.sum(axis=0))
    return Pass(value, jnp.zeros_like(value), probabilities, log_no_event)


def viterbi(chain: Chain, log_matrix: Callable[[GapInputs], Array], inputs: GapInputs) -> Pair:
    """Most likely states after each step [S, B], and that path's log-probability with the data.

    The best score of a path that ends in j is d'_j = max over i of d_i + log (M diag(f) J)_ij. The
    state at the window's start is summed over. The path follows each maximum back from the end.
    """

    def through(step: tuple[GapInputs, Array, Array | None]) -> Array:
        gap, factor, jump = step
        logs = log_matrix(gap) + factor[None]
        return logs if jump is None else log_sum(logs[:, :, None] + jump[None], axis=1)

    def extend(best: Array, step: tuple[GapInputs, Array, Array | None]) -> Pair:
        scores = larger(best[:, None] + through(step), log_zero(best.dtype))
        return scores.max(axis=0), scores.argmax(axis=0).astype(jnp.int32)

    def retrace(state: Array, pointers: Array) -> Pair:
        return jnp.take_along_axis(pointers, state[None], axis=0)[0], state

    steps = inputs, *log_steps(chain)
    initial = finite_log(series_last(chain.initial))
    best = log_sum(initial[:, None] + through(jax.tree.map(lambda x: x[0], steps)), axis=0)
    best, pointers = lax.scan(extend, best, jax.tree.map(lambda x: x[1:], steps))
    first, rest = lax.scan(retrace, best.argmax(axis=0).astype(jnp.int32), pointers, reverse=True)
    score = best.max(axis=0)
    score = jnp.where(score < log_zero(score.dtype) / 2, -jnp.inf, score)
    return jnp.concatenate([first[None], rest]), score
