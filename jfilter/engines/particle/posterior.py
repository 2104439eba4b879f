"""A weighted sample."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfilter.engines.discrete import StateProbabilities


class Particles(StateProbabilities):
    """N `states` with their `probabilities`.

    `values` gives each a number: its total intensity, its short rate, or else its first entry. The
    moments and quantiles are those of that number.
    """

    states: Float[Array, "*batch N D"]

    @property
    def state_mean(self) -> Float[Array, "*batch D"]:
        return (self.probabilities[..., None] * self.states).sum(axis=-2)

    @property
    def ess(self) -> Float[Array, "*batch"]:
        """The effective sample size."""
        return 1 / jnp.sum(self.probabilities**2, axis=-1)
