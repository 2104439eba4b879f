"""Gauss-Legendre nodes on (0, 1), and the Chebyshev series through values at them."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import roots_legendre


@cache
def _tables(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points, weights = roots_legendre(size)
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, size - 1))
    return (points + 1) / 2, weights / 2, inverse.T


def legendre(size: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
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
