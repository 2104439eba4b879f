"""Systematic resampling in O(N), with no search, sort or call to the host."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def ancestors_of(uniform: Array, total: Array, size: int) -> Array:
    """Ancestors, in order, of the points (i + uniform) / `size`, from the weights' running sum."""
    taken = jnp.ceil(total[:-1] * (size / total[-1]) - uniform).astype(jnp.int32)
    return running(jnp.zeros(size, jnp.int32).at[taken].add(1, mode="drop"))


def running(values: Array) -> Array:
    if jax.default_backend() != "cpu":
        return jnp.cumsum(values, dtype=values.dtype)
    # A CPU compiles so small a loop to native code, which beats the parallel sum.
    return lax.scan(lambda total, x: (total + x,) * 2, jnp.zeros_like(values[0]), values)[1]
