"""A law on finitely many states."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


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

    def quantile(self, probability: Any) -> Array:
        """The least value that reaches each probability; the argument's axes come last."""
        order = jnp.argsort(self.values, axis=-1)
        values, mass = (
            jnp.take_along_axis(x, order, -1) for x in (self.values, self.probabilities)
        )
        probability = jnp.asarray(probability)
        wanted = jnp.broadcast_to(probability.ravel(), (*self.time.shape, probability.size))
        index = (mass.cumsum(axis=-1)[..., None, :] < wanted[..., None]).sum(axis=-1)
        found = jnp.take_along_axis(values, jnp.minimum(index, values.shape[-1] - 1), -1)
        found = jnp.where((wanted >= 0) & (wanted <= 1), found, jnp.nan)
        return found.reshape(self.time.shape + probability.shape)
