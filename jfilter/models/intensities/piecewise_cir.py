"""A CIR intensity whose parameters change at known times (Leijdekker and Spreij, 6.1)."""

from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.checks import as_breaks
from jfilter.core.constraints import Positive
from jfilter.core.model import require_sizes
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.cir.engine import CIRModel, Coefficients
from jfilter.models.intensities.cox_cir import cir_starts
from jfilter.observations.events import Events


class PiecewiseCIR(CIRModel):
    """`CoxCIR` with its own `kappa` and `theta` in each period between the `breaks`.

    The filter is exact because the Gamma `shape`, 2 kappa theta / sigma^2, is the same throughout;
    it sets each period's `sigma`. `GridCIR` lets it change.

    Attributes:
        breaks: P - 1 increasing times at which the parameters change.
        kappa, theta: [P].
        shape: a number.
        initial_rate, levels: as in `CoxCIR`. The default start is stationary for the period in
            which the window begins.
    """

    breaks: tuple[float, ...] = field(metadata={"static": True, "converter": as_breaks})
    kappa: Float[Parameter, "*B periods"] = parameter(Positive())
    theta: Float[Parameter, "*B periods"] = parameter(Positive())
    shape: Scalar = parameter(Positive())
    initial_rate: Scalar | None = parameter(Positive(), default=None)

    @property
    def sigma(self) -> Array:
        return jnp.sqrt(2 * self.kappa * self.theta / self.shape[..., None])

    def check_shapes(self) -> None:
        require_sizes(self, periods=np.size(self.breaks) + 1)

    def change_times(self) -> tuple[float, ...]:
        return self.breaks

    def coefficients(self) -> Coefficients:
        return Coefficients(self.kappa, self.sigma, self.shape, self.initial_rate)

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
        periods = np.ones(len(self.breaks) + 1)
        return [
            {
                "kappa": np.outer(kappa, periods),
                "theta": np.outer(theta, periods),
                "shape": shape,
                "initial_rate": shape / theta,
            }
            for kappa, theta, shape in cir_starts(observations, pooled, count)
        ]

    def memory(self) -> float:
        return float(1 / np.max(self.kappa))
