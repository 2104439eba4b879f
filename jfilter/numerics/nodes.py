"""Gauss rules, and the Chebyshev series through values at Gauss-Legendre nodes on (0, 1)."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import roots_legendre

MEANS = np.linspace(-12, 9, 85)


@cache
def _tables(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points, weights = roots_legendre(size)
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, size - 1))
    return (points + 1) / 2, weights / 2, inverse.T


def legendre(size: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    places, weights, _ = _tables(size)
    return places.astype(dtype), weights.astype(dtype)


def series_of(values: Array, last: int | None = None) -> Array:
    """Coefficients along the last axis, or the `last` few of them."""
    inverse = _tables(values.shape[-1])[2][:, -last if last else 0 :]
    return jnp.matmul(values, inverse.astype(values.dtype), precision="highest")


def evaluate(series: Array, places: Array) -> Array:
    """One `series` [N] at any array of places, by Clenshaw's recursion."""
    twice = 4 * places - 2

    def step(carry: tuple[Array, Array], terms: Array) -> tuple[tuple[Array, Array], None]:
        for term in terms:
            carry = term + twice * carry[0] - carry[1], carry[0]
        return carry, None

    terms = jnp.pad(series, (0, -len(series) % 4))[::-1].reshape(-1, 4)
    first, second = lax.scan(step, (0 * places, 0 * places), terms)[0]
    return first - twice / 2 * second


@cache
def cut_normal(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss rules for a unit normal above zero, with each of the `MEANS`.

    Nodes [M, N] less the mean, and weights with the density divided out.
    """
    places, weights, _ = _tables(400)
    means = MEANS[:, None]
    top = means + np.hypot(np.minimum(means, 0), 2 * np.sqrt(size) + 9)
    places, log_density = top * places, lambda x: -((x - means) ** 2) / 2
    masses = top * weights * np.exp(log_density(places))
    total = masses.sum(axis=1, keepdims=True)
    # Stieltjes' recurrence. The nodes are the eigenvalues of its tridiagonal matrix.
    matrix, index = np.zeros((len(means), size + 1, size + 1)), np.arange(size)
    before, now, link = 0 * masses, np.sqrt(masses / total), 0 * total
    for k in index:
        level = (places * now**2).sum(axis=1, keepdims=True)
        after = (places - level) * now - link * before
        link = np.linalg.norm(after, axis=1, keepdims=True)
        matrix[:, k : k + 2, k], before, now = np.c_[level, link], now, after / link
    roots = np.linalg.eigvalsh(matrix[:, :size, :size])
    # Christoffel's formula keeps the digits of the smallest weights, which eigenvectors lose.
    before, now, squares = 0 * roots, np.exp(log_density(roots) / 2) / np.sqrt(total), 0 * roots
    for k in index:
        level, link, last = (matrix[:, i, j, None] for i, j in ((k, k), (k + 1, k), (k, k - 1)))
        squares += now**2
        before, now = now, ((roots - level) * now - last * before) / link
    return roots - means, 1 / squares
