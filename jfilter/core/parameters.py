"""How a model declares its parameters, and the settings of its engine."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

if TYPE_CHECKING:
    Parameter: TypeAlias = Array | Any  # written as a number or a list too, but read as an array
else:
    Parameter = Array | np.ndarray

Scalar: TypeAlias = Float[Parameter, "*B"]  # one number, or one for each of B series
