"""Systematic resampling in O(N), with no search, sort or call to the host."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def systematic(uniform: Array, weights: Array) -> Array:
    """Ancestors [N], in order, of the points (i + uniform) / N."""
    size, total = len(weights), _running(weights)
    taken = jnp.ceil(total[:-1] * (size / total[-1]) - uniform).astype(jnp.int32)
    return _running(jnp.zeros(size, jnp.int32).at[taken].add(1, mode="drop"))


def _running(values: Array) -> Array:
    if jax.default_backend() != "cpu":
        return jnp.cumsum(values, dtype=values.dtype)
    # A CPU compiles so small a loop to native code, which beats the parallel sum.
    return lax.scan(lambda total, x: (total + x,) * 2, jnp.zeros_like(values[0]), values)[1]
