"""Regularised incomplete gamma and beta functions, with every derivative in their shapes.

JAX's own lack those. Each is a continued fraction of `terms` levels, taken on the side of the mean
where it converges; shapes in the thousands need some fifty.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln


def _fraction(level: Callable[[Array, Array], Array], terms: int, last: Array) -> Array:
    def step(value: Array, n: Array) -> tuple[Array, None]:
        return level(n, value), None

    return lax.scan(step, last, jnp.arange(terms - 1, -1, -1, dtype=last.dtype))[0]


def gamma(shape: Array, x: Array, terms: int) -> tuple[Array, Array]:
    """P(X < x) and P(X > x) for X of the gamma law, and x > 0."""
    low = x < shape + 3

    def level(n: Array, rest: Array) -> Array:
        middle = shape + 2 * n + 1
        even = (n + 1) * x / (middle * (middle + 1))
        lower = 1 - (shape + n) / (shape + 2 * n) * x / (middle * (1 + even / rest))
        return jnp.where(low, lower, x - shape + 2 * n + 1 - (n + 1) * (n + 1 - shape) / rest)

    front = jnp.exp(shape * jnp.log(x) - x - gammaln(shape + 1))
    last = jnp.where(low, 1, x - shape + 2 * terms + 1)
    part = front * jnp.where(low, 1, shape) / _fraction(level, terms, last)
    return jnp.where(low, part, 1 - part), jnp.where(low, 1 - part, part)


def beta(a: Array, b: Array, x: Array, rest: Array, terms: int) -> Array:
    """P(X < x) for X of the beta law, where 0 < x < 1 and `rest` is 1 - x."""
    low = x * (a + b + 2) < a + 1
    a, b, x, rest = (jnp.where(low, p, q) for p, q in ((a, b), (b, a), (x, rest), (rest, x)))

    def level(n: Array, below: Array) -> Array:
        middle = a + 2 * n + 1
        even = (n + 1) * (b - n - 1) * x / (middle * (middle + 1))
        return 1 - (a + n) / (a + 2 * n) * (a + b + n) * x / (middle * (1 + even / below))

    logs = a * jnp.log(x) + b * jnp.log(rest) + gammaln(a + b) - gammaln(a + 1) - gammaln(b)
    part = jnp.exp(logs) / _fraction(level, terms, jnp.ones_like(logs))
    return jnp.where(low, part, 1 - part)
