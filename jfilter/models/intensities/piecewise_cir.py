"""A CIR intensity whose parameters change at known times (Leijdekker and Spreij, 6.1)."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jfilter.core.checks import as_breaks
from jfilter.core.constraints import Positive, Real
from jfilter.core.status import InputError
from jfilter.engines.cir.engine import CIRModel, Coefficients
from jfilter.models.intensities.cox_cir import cir_starts
from jfilter.observations.events import Events


def check_periods(model: Any, *names: str) -> None:
    for name in names:
        if model.shape_of(name) != (len(model.breaks) + 1,):
            raise InputError(
                f"{name} needs {len(model.breaks) + 1} values, one per period; "
                f"got {model.shape_of(name)[0]}"
            )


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
    kappa: Any
    theta: Any
    shape: Any
    initial_rate: Any = None

    constraints: ClassVar[Mapping[str, Real]] = {
        "kappa": Positive(1),
        "theta": Positive(1),
        "shape": Positive(),
        "initial_rate": Positive(),
    }

    @property
    def sigma(self) -> Any:
        return jnp.sqrt(2 * self.kappa * self.theta / self.shape[..., None])

    def check_shapes(self) -> None:
        super().check_shapes()
        check_periods(self, "kappa", "theta")

    def change_times(self) -> tuple[float, ...]:
        return self.breaks

    def coefficients(self) -> Coefficients:
        return Coefficients(self.kappa, self.sigma, self.shape, self.initial_rate)

    def starts(self, observations: Events, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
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
