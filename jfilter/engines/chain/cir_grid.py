"""A grid for CIR processes that sizes itself from the parameters."""

import jax.numpy as jnp
from jax import Array

from jfilter.core.arrays import larger, largest
from jfilter.numerics.generators import Bands, balanced, birth_death


def cir_grid(shape: Array, rate: Array, states: int, reach: float) -> Array:
    """[..., N] points, evenly spaced in the square root, where CIR noise is even.

    They cover each of the laws Gamma(shape, rate) [..., P], with `reach` times the usual margin.
    """
    top = largest((shape + reach * (8 * jnp.sqrt(shape + 1) + 22)) / rate)
    low = -largest(-larger(jnp.sqrt(shape) - 5 * reach, 0) / jnp.sqrt(rate))
    return jnp.linspace(low, jnp.sqrt(top), states, axis=-1, dtype=top.dtype) ** 2


def cir_bands(grid: Array, kappa: Array, theta: Array, sigma: Array) -> Bands:
    """For parameters [..., P]."""
    x = jnp.broadcast_to(grid[..., None, :], (*kappa.shape, grid.shape[-1]))
    return birth_death(x, kappa[..., None] * (theta[..., None] - x), sigma[..., None] ** 2 * x)


def gamma_law(grid: Array, shape: Array, rate: Array) -> Array:
    """Gamma(shape, rate) on the grid: the stationary law of a CIR chain that has it."""
    shape, rate = shape[..., None], rate[..., None]
    return balanced(*cir_bands(grid, rate, shape / rate, jnp.full_like(rate, 2**0.5)))[..., 0, :]
