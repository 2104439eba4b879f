"""Algebra of small matrices [..., N, M, B] and vectors [..., N, B], with the batch axis last.

Sums are written out, so that they fuse, and nothing calls a device's own linear algebra.
"""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax


def total(values: Array, axis: int) -> Array:
    return reduce(jnp.add, jnp.unstack(values, axis=axis))


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(-2, -3)


def diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[..., i, i, :] for i in range(matrix.shape[-2])], axis=-2)


def identity(like: Array) -> Array:
    rows, columns = (lax.broadcasted_iota(jnp.int32, like.shape, like.ndim - k) for k in (3, 2))
    return (rows == columns).astype(like.dtype)


def dot(left: Array, right: Array) -> Array:
    return reduce(jnp.add, (left[..., k, :] * right[..., k, :] for k in range(left.shape[-2])))


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None, :] * right[..., None, :, :]


def apply(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector[..., None, :, :])


def product(left: Array, right: Array) -> Array:
    terms = (outer(left[..., k, :], right[..., k, :, :]) for k in range(left.shape[-2]))
    return reduce(jnp.add, terms)


def sandwich(matrix: Array, symmetric: Array) -> Array:
    """M S M'."""
    return product(product(matrix, symmetric), transposed(matrix))


def root(matrix: Array) -> Array:
    """Upper triangular R with R'R equal to the first N columns of `matrix`, which is semi-definite.

    Any further columns come out solved by R'. A direction without variance gives a row of zeros.
    """
    rows: list[Array] = []
    for k in range(matrix.shape[-3]):
        row = matrix[..., k, :, :]
        for above in rows:
            row = row - above[..., k : k + 1, :] * above
        pivot = row[..., k : k + 1, :]
        usable = pivot > 4 * jnp.finfo(row.dtype).eps * matrix[..., k, k : k + 1, :]
        scale = jnp.where(usable, 1 / jnp.sqrt(jnp.where(usable, pivot, 1)), 0)
        right = lax.broadcasted_iota(jnp.int32, row.shape, row.ndim - 2) >= k
        rows.append(jnp.where(right, row * scale, 0))
    return jnp.stack(rows, axis=-3)


def solve_upper(upper: Array, vector: Array) -> Array:
    found: dict[int, Array] = {}
    for k in reversed(range(vector.shape[-2])):
        known = sum(upper[..., k, j, :] * x for j, x in found.items())
        found[k] = (vector[..., k, :] - known) / upper[..., k, k, :]
    return jnp.stack([found[k] for k in sorted(found)], axis=-2)


def blocks(first: Array, second: Array) -> Array:
    """The block-diagonal matrix of two."""
    lead, size = [(0, 0)] * (first.ndim - 3), (first.shape[-2], second.shape[-2])
    above = jnp.pad(first, [*lead, (0, size[1]), (0, size[1]), (0, 0)])
    return above + jnp.pad(second, [*lead, (size[0], 0), (size[0], 0), (0, 0)])
