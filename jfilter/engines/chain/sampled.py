"""What the chain models of sampled values have in common."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def gaussian_factors(values: Array, means: Array, variances: Array) -> Array:
    """[B, S, N] log-density of `values` [B, S, D], NaN if missing, given moments [B, S, N, D]."""
    seen = ~jnp.isnan(values[:, :, None])
    miss = jnp.where(seen, values[:, :, None], 0) - means
    variances = jnp.where(seen, variances, 1)
    return -jnp.where(seen, miss**2 / variances + jnp.log(2 * np.pi * variances), 0).sum(-1) / 2
