"""First passage of a Brownian motion with drift, from a `distance` above zero."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jfilter.core.arrays import Pair, larger


def log_normal(miss: Array, variance: Array | float) -> Array:
    return -(miss**2 / variance + jnp.log(2 * np.pi * variance)) / 2


def _parts(
    distance: Array, drift: Array, variance: Array, time: Array, level: Array | float
) -> Pair:
    """The free path's score, and the log-probability of its mirror image."""
    spread, shift = jnp.sqrt(variance * time), drift * time - level
    image = log_ndtr((shift - distance) / spread) - 2 * drift * distance / variance
    return (shift + distance) / spread, image


def failure(
    distance: Array, drift: Array, variance: Array, time: Array, level: Array | float = 0.0
) -> Array:
    """The chance of a hit by `time`, or of ending below `level`. It keeps its digits when small."""
    score, image = _parts(distance, drift, variance, time, level)
    return ndtr(-score) + jnp.exp(image)


def log_survival(distance: Array, drift: Array, variance: Array, time: Array) -> Array:
    """It is zero at a `time` of zero."""
    span = jnp.where(time > 0, time, 1)
    score, image = _parts(distance, drift, variance, span, 0.0)
    free, shift = log_ndtr(score), 2 * distance / jnp.sqrt(variance * span)
    # The image's share is a ratio of Mills' ratios, at -score + shift and at -score. Where the two
    # logarithms cancel, their series takes over, and a bound keeps rounding from reaching zero.
    far = score < (-25 if score.dtype == jnp.float64 else -10)
    depth = jnp.where(far, -score, 1)
    near, beyond = depth**-2, (depth + shift) ** -2
    terms = 1 - 2.5 * (near + beyond) + 37 / 3 * (near**2 + near * beyond + beyond**2)
    series = jnp.log1p(shift / depth) - terms * shift / depth * (2 * depth + shift) / depth * beyond
    least = jnp.log1p(shift / (larger(-score, 0) + 2))
    apart = jnp.where(far, series, larger(free - image, least))
    return jnp.where(time > 0, free + jnp.log(-jnp.expm1(-apart)), 0)


def log_passage(distance: Array, drift: Array, variance: Array, time: Array) -> Array:
    """Log-density of the time of the first hit."""
    return jnp.log(distance / time) + log_normal(distance + drift * time, variance * time)


def log_kernel(start: Array, end: Array, drift: Array, variance: Array, time: Array) -> Array:
    """Log-density of reaching `end` with no hit."""
    missed = jnp.log(-jnp.expm1(-2 * start * end / (variance * time)))
    return log_normal(end - start - drift * time, variance * time) + missed
