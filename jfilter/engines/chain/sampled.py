"""What the chain models of sampled values have in common."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.arrays import concrete
from jfilter.status import InputError


def gaussian_factors(values: Array, means: Array, variances: Array) -> Array:
    """[B, S, N] log-density of `values` [B, S, D], NaN if missing, given moments [B, S, N, D]."""
    seen = ~jnp.isnan(values[:, :, None])
    miss = jnp.where(seen, values[:, :, None], 0) - means
    variances = jnp.where(seen, variances, 1)
    return -jnp.where(seen, miss**2 / variances + jnp.log(2 * np.pi * variances), 0).sum(-1) / 2


def check_columns(model: Any, observations: Any, columns: int) -> None:
    if observations.values.shape[-1] != columns:
        raise InputError(
            f"the model has {columns} columns, the data {observations.values.shape[-1]}"
        )
    marks = concrete(observations.marks)
    if not model.has_events() and marks is not None and (marks >= 0).any():
        raise InputError("the data have events, but the model has no intensities for them")
