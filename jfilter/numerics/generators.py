"""Generators of Markov chains, dense or banded, and their stationary laws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.arrays import larger


class Bands(NamedTuple):
    """A birth-death generator: rates [..., P, N] to the next state up and down, in P periods."""

    up: Array
    down: Array

    def arriving(self, mass: Array, axis: int) -> Array:
        """The flow into each state from its neighbours, where the states run along `axis`."""
        edge = jnp.zeros_like(lax.slice_in_dim(mass, 0, 1, axis=axis))
        below = lax.slice_in_dim(mass * self.up, 0, -1, axis=axis)
        above = lax.slice_in_dim(mass * self.down, 1, None, axis=axis)
        return jnp.concatenate([edge, below], axis) + jnp.concatenate([above, edge], axis)

    def dense(self) -> Array:
        size, dtype = self.up.shape[-1], self.up.dtype
        above, below = (jnp.eye(size, k=k, dtype=dtype) for k in (1, -1))
        shift = lambda rates, where: jnp.einsum("...i,ij->...ij", rates, where)  # noqa: E731
        return shift(self.up, above) + shift(self.down, below)


def off_diagonal(rates: Array) -> Array:
    return jnp.where(_diagonal(rates), 0, rates)


def generator_of(rates: Array, killing: Array | float = 0.0) -> Array:
    """[..., N, N] with these off-diagonal rates, and rows that sum to minus `killing`."""
    rates = off_diagonal(rates)
    return jnp.where(_diagonal(rates), -(rates.sum(axis=-1) + killing)[..., None], rates)


def _diagonal(matrix: Array) -> Array:
    rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, matrix.ndim - k) for k in (2, 1))
    return rows == columns


def stationary(rates: Array) -> Array:
    """[..., N] long-run law, by squaring a lazy chain: no subtraction, so zeros stay zeros."""
    exits = off_diagonal(rates).sum(axis=-1).max(axis=-1)
    speed = lax.stop_gradient(jnp.where(exits > 0, 2 * exits, 1))[..., None, None]
    lazy = generator_of(rates) / speed + _diagonal(rates).astype(rates.dtype)

    def square(matrix: Array, _: None) -> tuple[Array, None]:
        matrix = (matrix[..., None] * matrix[..., None, :, :]).sum(axis=-2)
        return matrix / matrix.sum(axis=-1, keepdims=True), None

    return lax.scan(jax.checkpoint(square), lazy, length=60)[0].mean(axis=-2)


def balanced(up: Array, down: Array) -> Array:
    """[..., N] stationary law of a birth-death chain, from detailed balance."""
    steps = jnp.log(up[..., :-1]) - jnp.log(down[..., 1:])
    logs = jnp.concatenate([jnp.zeros_like(steps[..., :1]), jnp.cumsum(steps, axis=-1)], axis=-1)
    return jax.nn.softmax(logs, axis=-1)


def birth_death(grid: Array, drift: Array, variance: Array) -> Bands:
    """Rates on a grid [..., N] with a diffusion's local mean and variance; the ends reflect.

    Where drift dominates, the variance is raised smoothly, just enough to keep the rates positive.
    """
    width = jnp.diff(grid, axis=-1)
    below, above = width[..., :-1], width[..., 1:]
    push = drift[..., 1:-1]
    least = 1.05 * push * larger(below, above)
    inner = variance[..., 1:-1]
    scale = lax.stop_gradient(inner + abs(least))
    spread = scale * ((inner / scale) ** 4 + (least / scale) ** 4) ** 0.25
    up = (spread + push * below) / (above * (above + below))
    down = (spread - push * above) / (below * (above + below))
    first = (variance[..., :1] / width[..., :1] + larger(drift[..., :1], 0)) / width[..., :1]
    last = (variance[..., -1:] / width[..., -1:] + larger(-drift[..., -1:], 0)) / width[..., -1:]
    zero = jnp.zeros_like(first)
    return Bands(jnp.concatenate([first, up, zero], -1), jnp.concatenate([zero, down, last], -1))
