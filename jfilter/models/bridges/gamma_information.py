"""Gamma information: gains that accumulate towards a cash flow."""

import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jfilter.core.constraints import Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.engines.bridge import pinned
from jfilter.engines.bridge.information import InformationModel
from jfilter.engines.bridge.levy import Levy


class GammaInformation(InformationModel):
    """The market sees H times a gamma bridge, whose shape grows by `activity` per unit of time.

    The other attributes are those of `BrownianInformation`, but `widths` are on the log scale.
    """

    activity: Scalar = parameter(Positive())

    def levy(self) -> Levy:
        return Levy(
            self.log_density,
            increasing=True,
            activity=self.activity,
            spiked=True,
            log_size_density=self.log_size_density,
        )

    def log_density(self, size: Array, log_size: Array, time: Array) -> Array:
        return self.log_size_density(size, log_size, time) - log_size

    def log_size_density(self, size: Array, log_size: Array, time: Array) -> Array:
        # Near maturity `log_size` is huge, and must not be added and taken away again.
        # The factor exp(-size) cancels along any pinned path, so it is left out.
        return self.activity * time * log_size - gammaln(self.activity * time)

    def draw_bridge(
        self, rng: np.random.Generator, terminal: np.ndarray, dates: np.ndarray
    ) -> np.ndarray:
        return pinned.gamma(rng, terminal, self.activity * np.append(dates, self.maturity))
