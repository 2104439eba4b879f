"""Exponentials of many small matrices that are non-negative off the diagonal.

A shift makes each matrix non-negative, so its Taylor series and squares never cancel, and even
tiny entries keep their relative accuracy. No eigenvalues are involved. Matrices are [N, N, L].
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import larger, safe_log
from jfilter.numerics.loops import repeat

_RADIUS = 0.33  # where 12 terms reach the precision of float64
_MOST_SQUARINGS = 64


def multiply(left: Array, right: Array) -> Array:
    if len(left) > 6:
        return jnp.einsum("ikl,kjl->ijl", left, right, precision="highest")
    first, *rest = (left[:, k, None] * right[None, k] for k in range(len(left)))
    return sum(rest, first)


def _halvings(size: Array) -> tuple[Array, Array]:
    """How often to halve `size` to get below one, and that power of a half, from its bits."""
    info = jnp.finfo(size.dtype)
    whole, bias = jnp.dtype(f"int{info.bits}"), info.maxexp - 1
    exponent = (lax.bitcast_convert_type(abs(size), whole) >> info.nmant) - bias + 1
    count = jnp.clip(exponent, 0, _MOST_SQUARINGS)
    scale = lax.bitcast_convert_type((bias - count) << info.nmant, size.dtype)
    return count.astype(jnp.int32), scale


def _halved(matrix: Array) -> tuple[Array, Array, Array]:
    """exp(matrix / 2^halvings) times exp(-top / 2^halvings), with `halvings` and `top` [L]."""
    size, fixed = len(matrix), lax.stop_gradient(matrix)
    eye = jnp.eye(size, dtype=matrix.dtype)[..., None]
    low = jnp.stack([fixed[i, i] for i in range(size)]).min(axis=0)
    top = jnp.asarray(sum(jnp.unstack(fixed, axis=1))).max(axis=0)
    halvings, scale = _halvings((top - low) / _RADIUS)
    x = (matrix - eye * low[None, None]) * scale[None, None]
    square = multiply(x, x)
    weights = np.array([1 / math.factorial(n) for n in range(13)], matrix.dtype)

    def terms(w: Array | np.ndarray) -> Array:
        return w[0] * eye + w[1] * x + w[2] * square

    # Paterson and Stockmeyer's scheme, as a loop so that XLA computes each product once.
    cube, blocks = multiply(square, x), weights[:9].reshape(3, 3)[::-1]
    horner = lambda total, w: (terms(w) + multiply(cube, total), None)  # noqa: E731
    series = lax.scan(horner, terms(weights[9:]) + cube * weights[12], blocks)[0]
    return series * jnp.exp((low - top) * scale)[None, None], halvings, top


def expm(matrix: Array, reverse_mode: bool = True) -> tuple[Array, Array]:
    """`(scaled, log_scale)`, where exp(matrix) is `scaled * exp(log_scale)`, and `scaled` <= 1."""
    power, halvings, top = _halved(matrix)
    # The first few squares cannot underflow, so they need no rescaling.
    plain = 8 if matrix.dtype == jnp.float64 else 4

    def square(i: Array, power: Array) -> Array:
        return jnp.where((i < halvings)[None, None], multiply(power, power), power)

    def square_and_rescale(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, due = square(i + plain, state[0]), i + plain < halvings
        largest = jnp.where(due, lax.stop_gradient(power).max(axis=(0, 1)), 1)
        log_scale = jnp.where(due, 2 * state[1], state[1]) + jnp.log(largest)
        return power / largest[None, None], log_scale

    most, state = halvings.max(), jnp.zeros_like(top)
    power = repeat(square, jnp.minimum(most, plain), plain if reverse_mode else None, power)
    bound = _MOST_SQUARINGS - plain if reverse_mode else None
    power, log_scale = repeat(square_and_rescale, most - plain, bound, (power, state))
    return power, top + log_scale


@jax.custom_vjp
def fast_expm(matrix: Array) -> tuple[Array, Array]:
    """`expm` for likelihoods: reverse mode, and forward mode over that, with nothing stored."""
    return expm(matrix, reverse_mode=False)


def _pull_back(matrix: Array, cotangents: tuple[Array, Array]) -> tuple[Array]:
    # The adjoint of the exponential's derivative is that derivative again, transposed.
    scaled = lambda x: expm(x, reverse_mode=False)[0]  # noqa: E731
    return (jax.jvp(scaled, (matrix,), (cotangents[0].swapaxes(0, 1),))[1].swapaxes(0, 1),)


fast_expm.defvjp(lambda matrix: (expm(matrix, reverse_mode=False), matrix), _pull_back)


def whole_expm(matrices: Array) -> Array:
    """exp of matrices [L, N, N] in the usual layout."""
    scaled, log_scale = expm(jnp.moveaxis(matrices, 0, -1))
    return jnp.moveaxis(scaled * jnp.exp(log_scale)[None, None], -1, 0)


def log_zero(dtype: np.dtype) -> float:
    """Stands in for log 0. It is finite, so that sums of zeros have derivatives."""
    return -float(jnp.finfo(dtype).max) / 16


def finite_log(value: Array) -> Array:
    return larger(safe_log(value), log_zero(value.dtype))


def log_sum(terms: Array, axis: int) -> Array:
    return larger(jax.nn.logsumexp(terms, axis=axis), log_zero(terms.dtype))


def log_expm(matrix: Array) -> Array:
    """Entrywise logarithm of exp(matrix), whose entries may differ by any factor."""
    power, halvings, top = _halved(matrix)

    def square(i: Array, logs: Array) -> Array:
        squared = log_sum(logs[:, :, None] + logs[None], axis=1)
        return jnp.where((i < halvings)[None, None], squared, logs)

    return repeat(square, halvings.max(), _MOST_SQUARINGS, finite_log(power)) + top[None, None]


def act(matrix: Array, lengths: Array, rows: Array, reverse_mode: bool = True) -> Array:
    """`rows[h] @ exp(matrix * lengths[h])` for one matrix [N, N] of any size, and rows [H, N].

    All lengths share one ladder of squares, and each takes the rungs of its binary digits.
    """
    speed = lax.stop_gradient(-jnp.diag(matrix).min())
    shifted = matrix + speed * jnp.eye(len(matrix), dtype=matrix.dtype)
    unit = _RADIUS / jnp.maximum(speed, 1e-6)
    whole = jnp.floor(lax.stop_gradient(lengths) / unit)

    def short(rows: Array, length: Array) -> Array:
        def term(total: Array, n: Array) -> tuple[Array, None]:
            return rows + jnp.matmul(total, shifted, precision="highest") * length / n, None

        orders = jnp.arange(12, 0, -1, dtype=rows.dtype)
        return lax.scan(term, rows, orders)[0] * jnp.exp(-speed * length)

    def climb(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, rung = state
        taken = jnp.floor(jnp.ldexp(whole, -i)) % 2 == 1
        moved, rung = (jnp.matmul(x, rung, precision="highest") for x in state)
        return jnp.where(taken[:, None], moved, rows), rung

    rows = short(rows, (lengths - whole * unit)[:, None])
    rung = short(jnp.eye(len(matrix), dtype=matrix.dtype), unit)
    bound = _MOST_SQUARINGS if reverse_mode else None
    return repeat(climb, jnp.frexp(whole.max())[1], bound, (rows, rung))[0]
