"""A random bridge over a Lévy process of your own."""

from collections.abc import Callable
from dataclasses import field

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Real
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.status import InputError
from jfilter.engines.bridge.information import InformationModel
from jfilter.engines.bridge.levy import Levy, own_process


class LevyInformation(InformationModel):
    """Any Lévy process with a density, pinned to the cash flow.

    Attributes:
        coefficients: [C], which calibration moves freely.
        density: `density(size, time, coefficients)`, the log-density of one increment.
        rises: whether the process only rises.
        sampler: for `simulate`: `sampler(rng, terminal [B], dates [M], coefficients)` draws the
            pinned process [B, M] with a NumPy generator.
        maturity, payoffs, prior, widths: as in `BrownianInformation`.
    """

    coefficients: Float[Parameter, "*B coefficients"] = parameter(Real())
    density: Callable[[Array, Array, Array], Array] = field(metadata={"static": True})
    rises: bool = eqx.field(default=False, static=True)
    sampler: Callable[..., np.ndarray] | None = eqx.field(default=None, static=True)

    def levy(self) -> Levy:
        return own_process(lambda y, t: self.density(y, t, self.coefficients), self.rises)

    def draw_bridge(
        self, rng: np.random.Generator, terminal: np.ndarray, dates: np.ndarray
    ) -> np.ndarray:
        if self.sampler is None:
            raise InputError("to simulate your own process, give the model a `sampler`")
        return self.sampler(rng, terminal, dates, self.coefficients)
