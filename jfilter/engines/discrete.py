"""A law on finitely many states."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import replace, unit_clip


class StateProbabilities(eqx.Module):
    """`probabilities` of the hidden states at `time`.

    `values` gives each state a number: its total intensity for regimes, or its place on a grid.
    The moments and quantiles are those of that number.
    """

    time: Float[Array, "*batch"]
    probabilities: Float[Array, "*batch N"]
    values: Float[Array, "*batch N"]

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return (self.probabilities * self.values).sum(axis=-1)

    @property
    def variance(self) -> Float[Array, "*batch"]:
        return (self.probabilities * (self.values - self.mean[..., None]) ** 2).sum(axis=-1)

    def quantile(self, probability: ArrayLike) -> Array:
        """The least value that reaches each probability; the argument's axes come last."""
        order = jnp.argsort(self.values, axis=-1)
        values = jnp.take_along_axis(self.values, order, -1)
        mass = jnp.take_along_axis(self.probabilities, order, -1)
        probability = jnp.asarray(probability)
        wanted = jnp.broadcast_to(probability.ravel(), (*self.time.shape, probability.size))
        index = (mass.cumsum(axis=-1)[..., None, :] < wanted[..., None]).sum(axis=-1)
        found = jnp.take_along_axis(values, jnp.minimum(index, values.shape[-1] - 1), -1)
        found = jnp.where((wanted >= 0) & (wanted <= 1), found, jnp.nan)
        return found.reshape(self.time.shape + probability.shape)

    def moved_to(self, grid: Float[Array, "*batch K"]) -> Self:
        """The law on another increasing grid: each mass is split so that its mean stays."""

        def one(probabilities: Array, values: Array, grid: Array) -> Array:
            left = jnp.clip(jnp.searchsorted(grid, values, side="right") - 1, 0, len(grid) - 2)
            share = unit_clip((values - grid[left]) / (grid[left + 1] - grid[left]))
            moved = jnp.zeros_like(grid).at[left].add(probabilities * (1 - share))
            return moved.at[left + 1].add(probabilities * share)

        move = jnp.vectorize(one, signature="(n),(n),(k)->(k)")
        return replace(self, probabilities=move(self.probabilities, self.values, grid), values=grid)

    def subdivided(self, size: int) -> Self:
        """The same law, with empty points between its own until there are `size` of them."""
        if self.values.shape[-1] >= size:
            return self

        def between(ends: Array, middles: Array) -> Array:
            pairs = jnp.stack([ends[..., :-1], middles], axis=-1).reshape(*ends.shape[:-1], -1)
            return jnp.concatenate([pairs, ends[..., -1:]], axis=-1)

        values = between(self.values, (self.values[..., :-1] + self.values[..., 1:]) / 2)
        probabilities = between(self.probabilities, 0 * self.probabilities[..., 1:])
        return replace(self, probabilities=probabilities, values=values).subdivided(size)

    def halved(self) -> Self:
        """The law on every other point of an increasing grid, and on its last."""
        return self.moved_to(jnp.concatenate([self.values[..., :-2:2], self.values[..., -1:]], -1))
