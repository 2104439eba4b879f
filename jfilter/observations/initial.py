"""The values that `Signals` carry for their window's start."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.model import Model
from jfilter.core.results import Posterior
from jfilter.core.status import InputError
from jfilter.observations.signals import Signals


def initial_values(observations: Signals) -> Array:
    """[..., D] what precedes each column's first sample, or NaN. Host arrays stay there."""
    values, previous = observations.values, observations.previous
    module = np if isinstance(values, np.ndarray) and isinstance(previous, np.ndarray) else jnp
    first = (values == values).argmax(axis=-2, keepdims=True)
    return module.take_along_axis(previous, first, axis=-2)[..., 0, :]


def refuse_initial(model: Model, observations: Signals, prior: Posterior | None) -> None:
    """`check_departure` for a model of levels, which would pass over an `initial` in silence."""
    on_host = all(isinstance(x, np.ndarray) for x in (observations.values, observations.previous))
    if prior is None and on_host and not np.isnan(initial_values(observations)).all():
        raise InputError(
            f"{type(model).__name__} has no use for `initial` values; give them as a sample at "
            "the window's start"
        )
