"""The values that `Signals` carry for their window's start."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.observations.signals import Signals


def initial_values(observations: Signals) -> Array:
    """[..., D] what precedes each column's first sample, or NaN. Host arrays stay there."""
    values, previous = observations.values, observations.previous
    module = np if isinstance(values, np.ndarray) and isinstance(previous, np.ndarray) else jnp
    first = (values == values).argmax(axis=-2, keepdims=True)
    return module.take_along_axis(previous, first, axis=-2)[..., 0, :]
