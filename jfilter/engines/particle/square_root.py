"""Smooth draws of square-root processes. Exact samplers reject, and so have no derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jfilter.engines import small
from jfilter.engines.cir.gaps import gap


def gamma_draw(shape: Array, mean: Array, noise: Array) -> tuple[Array, Array]:
    """Independent Gamma variables [K], and the log-weight that makes them exactly so."""
    below = jax.nn.softplus(-noise)
    logs = noise / jnp.sqrt(shape) - below**2 / (2 * shape)  # of the variable over its mean
    slope = 1 / jnp.sqrt(shape) + below * jax.nn.sigmoid(-noise) / shape
    density = shape * (logs - jnp.expm1(logs)) + _stirling(shape)
    weight = density + jnp.log(slope) + (noise**2 + float(np.log(2 * np.pi))) / 2
    return mean * jnp.exp(logs), small.total(weight, 0)


def _stirling(shape: Array) -> Array:
    """a log a - a - log Gamma(a), without cancellation when a is large."""
    low, high = jnp.where(shape < 20, shape, 1), jnp.where(shape < 20, 20, shape)
    series = jnp.log(high / (2 * np.pi)) / 2 - 1 / (12 * high) + 1 / (360 * high**3)
    return jnp.where(
        shape < 20, low * jnp.log(low) - low - gammaln(low), series - 1 / (1260 * high**5)
    )


def moved(state: Array, noise: Array, length: Array, kappa: Any, theta: Any, sigma: Any) -> Array:
    """A lognormal draw with the exact mean and variance, which errs by the order of `length`."""
    gone = -jnp.expm1(-kappa * length)
    mean = state + (theta - state) * gone
    variance = sigma**2 * gone / kappa * (state * (1 - gone) + theta * gone / 2)
    spread = jnp.log1p(variance / mean / mean)
    return mean * jnp.exp(jnp.sqrt(spread) * noise - spread / 2)


def laplace(
    kappa: Any, theta: Any, sigma: Any, exposure: Any, length: Array
) -> tuple[Array, Array]:
    """A and B of E[exp(-exposure * integral)] = exp(A - B x)."""
    step = gap(kappa, sigma, exposure, length)
    return step.log_laplace(2 * kappa * theta / sigma**2, 0 * length), step.kill / step.stay
