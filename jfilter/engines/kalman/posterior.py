"""A normal law."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import larger, trailing


class Gaussian(eqx.Module):
    """The law of the N states at `time`. The factors come first, then any noise carried."""

    time: Float[Array, "*batch"]
    mean: Float[Array, "*batch N"]
    covariance: Float[Array, "*batch N N"]

    @property
    def variance(self) -> Float[Array, "*batch N"]:
        return larger(jnp.diagonal(self.covariance, axis1=-2, axis2=-1), 0)

    def quantile(self, probability: ArrayLike) -> Array:
        """Of each state; the argument's axes come last."""
        scores = ndtri(jnp.asarray(probability, self.mean.dtype))
        scores = jnp.broadcast_to(scores, self.mean.shape + scores.shape)
        mean, spread = (trailing(x, scores.ndim) for x in (self.mean, jnp.sqrt(self.variance)))
        return mean + spread * scores
