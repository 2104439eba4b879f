"""Eigenvalues and projectors of matrices [N, N, B] of up to four states.

`eig` is not portable, so the eigenvalues come from Weierstrass' iteration on the characteristic
polynomial. Each projector is then a polynomial in the matrix, by Sylvester's formula.
"""

from functools import reduce
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import Pair
from jfilter.numerics import small
from jfilter.numerics.storing import stored

MOST_STATES = 4
MOST_CANCELLATION = 1e5  # in any probability, which then keeps ten digits
_ROUNDS = 24


def centred(matrix: Array) -> tuple[list[Array], Array]:
    """Powers 0 to N - 1 of the matrix less its mean eigenvalue, and that mean."""
    mean = lax.stop_gradient(_trace(matrix)) / len(matrix)
    powers = [small.identity(matrix), stored(matrix - small.identity(matrix) * mean[None, None])]
    while len(powers) < len(matrix):
        powers.append(stored(small.product(powers[-1], powers[1])))
    return powers, mean


def _trace(matrix: Array) -> Array:
    return reduce(jnp.add, (matrix[i, i] for i in range(len(matrix))))


def smallest(values: Array) -> Array:
    return reduce(jnp.minimum, values.reshape(-1, values.shape[-1]))


def first_guess(matrix: Array) -> Array:
    """The diagonal in order, moved apart."""
    matrix = lax.stop_gradient(matrix)
    apart = np.linspace(0.01, -0.01, len(matrix))[:, None] * smallest(-abs(matrix))[None]
    return jnp.stack(_sorted(list(small.diagonal(matrix)))) + apart


def eigenvalues(powers: list[Array], guess: Array) -> Pair:
    """Increasing eigenvalues [N, B], and whether they are real and well apart."""
    coefficients = _characteristic(powers)
    matrix, fixed, guess = lax.stop_gradient((powers[1], coefficients, guess))
    size = stored(-smallest(-abs(matrix)))

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, _, done = carry
        change = _polynomial(jnp.ones_like(roots), fixed, roots) / _slopes(roots)
        return roots - change, -smallest(-abs(change)) <= 1e-9 * size, done + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return ~carry[1].all() & (carry[2] < _ROUNDS)

    start = guess, jnp.zeros(size.shape, bool), jnp.int32(0)
    roots, settled, _ = lax.while_loop(unfinished, improve, start)
    ordered = _sorted(list(roots))
    least = reduce(jnp.minimum, (high - low for low, high in pairwise(ordered)))
    return _following(coefficients, stored(jnp.stack(ordered))), settled & (least > 0.02 * size)


def lagrange(roots: Array) -> Array:
    """[N, N, B] the weight of each power in the projector on each eigenvalue."""
    terms: list[Any] = [1 / _slopes(roots)]
    for other in _others(roots):
        terms = [low - other * high for low, high in zip([0, *terms], [*terms, 0], strict=True)]
    return stored(jnp.stack(terms))


def _characteristic(powers: list[Array]) -> Array:
    """[N, B] coefficients after the leading one, by Newton's identities."""
    last = small.total(small.dot(powers[-1], small.transposed(powers[1])), 0)
    traces = [*map(_trace, powers[1:]), stored(last)]
    found: list[Array] = []
    for k, trace in enumerate(traces):
        found.append(-sum((c * traces[k - 1 - i] for i, c in enumerate(found)), trace) / (k + 1))
    return stored(jnp.stack(found))


def _polynomial(leading: Array, coefficients: Array, roots: Array) -> Array:
    return reduce(lambda total, x: total * roots + x[None], coefficients, leading)


def _others(roots: Array) -> list[Array]:
    """N - 1 arrays that hold, beside each root, each of the others."""
    own = np.arange(len(roots))[:, None]
    return [jnp.where(own > k, x[None], y[None]) for k, (x, y) in enumerate(pairwise(roots))]


def _slopes(roots: Array) -> Array:
    return reduce(jnp.multiply, (roots - other for other in _others(roots)))


def _sorted(rows: list[Array]) -> list[Array]:
    for end in range(len(rows) - 1, 0, -1):
        for i in range(end):
            rows[i : i + 2] = jnp.minimum(*rows[i : i + 2]), jnp.maximum(*rows[i : i + 2])
    return rows


@jax.custom_jvp
def _following(coefficients: Array, roots: Array) -> Array:
    """The same `roots`, with the derivatives of a polynomial's."""
    return roots


@_following.defjvp
def _following_jvp(primals: Pair, tangents: Pair) -> Pair:
    roots = _following(*primals)
    return roots, -_polynomial(0 * roots, tangents[0], roots) / _slopes(roots)
