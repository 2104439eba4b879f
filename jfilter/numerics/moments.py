"""Each sample against its forecast from all that came before it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jfilter.core.results import Residuals


class Moments(NamedTuple):
    """[..., D] of each column, or [..., N, D] in each of N states."""

    mean: Array
    variance: Array

    def mixed(self, weights: Array) -> "Moments":
        """Over states with the probabilities [..., N]."""
        mean = (weights[..., None] * self.mean).sum(axis=-2)
        squares = self.variance + (self.mean - mean[..., None, :]) ** 2
        return Moments(mean, (weights[..., None] * squares).sum(axis=-2))


def compared(values: Array, forecast: Moments, filtered: Moments) -> Residuals:
    """A value that the model is sure of has no residual."""
    spread = jnp.sqrt(jnp.where(forecast.variance > 0, forecast.variance, jnp.nan))
    return Residuals(values - filtered.mean, (values - forecast.mean) / spread)


def of_categories(probabilities: Array) -> Moments:
    """Of a category's number, as one column, from probabilities [..., C]."""
    codes = jnp.cumsum(jnp.ones_like(probabilities), axis=-1)[..., None] - 1
    return Moments(codes, 0 * codes).mixed(probabilities)
