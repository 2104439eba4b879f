"""Information that accumulates as a stable-1/2 subordinator."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import larger
from jfilter.core.constraints import Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.engines.bridge import pinned
from jfilter.engines.bridge.information import InformationModel
from jfilter.engines.bridge.levy import Levy


class StableInformation(InformationModel):
    """Increments y over a time t have the density `c t exp(-(c t)^2 / 2y) / sqrt(2 pi y^3)`.

    `activity` is c. The other attributes are those of `GammaInformation`.
    """

    activity: Scalar = parameter(Positive())

    def levy(self) -> Levy:
        return Levy(self.log_density, increasing=True)

    def log_density(self, size: Array, log_size: Array, time: Array) -> Array:
        log_ratio = -larger(log_size - 2 * jnp.log(self.activity * time), -40.0)
        return (log_ratio - jnp.exp(log_ratio) - float(np.log(2 * np.pi))) / 2 - log_size

    def draw_bridge(
        self, rng: np.random.Generator, terminal: np.ndarray, dates: np.ndarray
    ) -> np.ndarray:
        return pinned.stable(rng, terminal, self.activity * np.append(dates, self.maturity))
