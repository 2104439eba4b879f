"""Events driven by a hidden CIR intensity (Leijdekker and Spreij, 2011)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jfilter.constraints import Positive, Real
from jfilter.engines.cir.engine import CIRModel, Coefficients
from jfilter.observations.events import Events


class CoxCIR(CIRModel):
    """Events arrive at the rate `exposure * intensity`, and the intensity lambda follows

        d lambda = kappa (theta - lambda) dt + sigma sqrt(lambda) dW.

    Feller's condition is not needed.

    Attributes:
        kappa: speed of mean reversion, per unit of time (the paper's alpha).
        theta: long-run intensity, in events per unit of exposure and time (mu_0).
        sigma: volatility (beta).
        initial_rate: the intensity starts from Gamma(2 kappa theta / sigma^2, initial_rate) (phi).
            The default is the stationary 2 kappa / sigma^2.
        levels: truncation of the likelihood; the posterior keeps twice as many components. It is
            fixed under `jit`, and elsewhere grows from here. The default follows the data's length.
    """

    kappa: Any
    theta: Any
    sigma: Any
    initial_rate: Any = None

    constraints: ClassVar[Mapping[str, Real]] = {
        name: Positive() for name in ("kappa", "theta", "sigma", "initial_rate")
    }

    def coefficients(self) -> Coefficients:
        shape = 2 * self.kappa * self.theta / self.sigma**2
        return Coefficients(self.kappa[..., None], self.sigma[..., None], shape, self.initial_rate)

    def starts(self, observations: Events, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        return [
            {
                "kappa": kappa,
                "theta": theta,
                "sigma": np.sqrt(2 * kappa * theta / shape),
                "initial_rate": shape / theta,
            }
            for kappa, theta, shape in cir_starts(observations, pooled, count)
        ]

    def memory(self) -> float:
        return float(1 / self.kappa)

    def degenerate(self, names: set[str]) -> str | None:
        if {"kappa", "sigma"} <= names and "theta" not in names:
            if 2 * self.kappa * self.theta / self.sigma**2 > 1e3 or self.kappa > self.theta:
                return (
                    f"The events look like a constant rate of {float(self.theta):.4g}: they show "
                    "no clustering for a moving intensity to explain."
                )
            return "The intensity differs between series, but hardly moves within one."
        return None


def cir_starts(
    events: Events, pooled: bool, count: int
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Kappa, theta and Gamma shape: the crude rate, with memories from long to short."""
    rates, seen, span = events.crude_rates(pooled)
    # Irrational strides spread any number of starts evenly, beginning near the usual answer.
    speeds = (0.3 + np.arange(count) * 0.618) % 1
    shapes = 2.0 ** (4 * ((0.5 + np.arange(count) * 0.414) % 1) - 1)
    return [
        (np.maximum(seen / 3, 4) ** speed / span, rates[:, 0], np.full(len(span), shape))
        for speed, shape in zip(speeds, shapes, strict=True)
    ]
