"""Survival curves from a posterior."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilter.arrays import as_floats, cast, concrete
from jfilter.model import Model
from jfilter.status import InputError


def survival(model: Model, posterior: Any, horizons: Any, *, exposure: Any = 1.0) -> Array:
    """Probability of no event within each horizon, counted from the posterior's time.

    With `exposure` 1 it is one name's survival curve; with `m`, that of the first of m names. The
    result has the posterior's leading axes, then those of `horizons`.
    """
    horizons, exposure = as_floats(horizons, "horizons"), as_floats(exposure, "exposure")
    for name, value in (("horizons", concrete(horizons)), ("exposure", concrete(exposure))):
        if value is not None and not ((value >= 0) & (value < jnp.inf)).all():
            raise InputError(f"{name} must be finite and not negative, got {value}")
    values = _survival(model, posterior, horizons.reshape(-1), exposure)
    return values.reshape(values.shape[:-1] + horizons.shape)


@jax.jit
def _survival(model: Model, posterior: Any, horizons: Array, exposure: Array) -> Array:
    model, horizons, exposure = cast((model, horizons, exposure), posterior.time.dtype)
    if posterior.time.ndim:
        model = model.broadcast(len(posterior.time))
    return model.survival(posterior, horizons, exposure)
