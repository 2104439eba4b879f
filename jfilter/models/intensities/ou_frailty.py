"""Defaults driven by covariates and a hidden Ornstein-Uhlenbeck frailty."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.constraints import NonNegative, Positive, Real
from jfilter.engines.particle.dynamics import Dynamics
from jfilter.engines.particle.engine import ParticleModel
from jfilter.models.intensities.cox_cir import cir_starts


class OUFrailty(ParticleModel):
    """Events of type j arrive at `exposure * intensities[j] * exp(coefficients @ covariates + x)`.

    The frailty follows `dx = -kappa x dt + sigma dW`, and starts stationary.

    Attributes:
        intensities: [J].
        coefficients: [C]. Posteriors' values, forecasts and prices are for covariates of zero.
    """

    kappa: Any
    sigma: Any
    intensities: Any
    coefficients: Any = None

    constraints: ClassVar[Mapping[str, Real]] = {
        "kappa": Positive(),
        "sigma": Positive(),
        "intensities": NonNegative(1),
        "coefficients": Real(1),
    }

    def event_types(self) -> int:
        return self.intensities.shape[-1]

    def covariate_count(self) -> int:
        return 0 if self.coefficients is None else self.coefficients.shape[-1]

    def dynamics(self) -> Dynamics:
        def rates(x: Array, covariates: Any) -> Array:
            index = 0 if covariates is None else (self.coefficients * covariates).sum()
            return self.intensities * jnp.exp(x + index)

        return reverting(self.kappa, 0, self.sigma, lambda x: rates(x, None).sum())._replace(
            rates=rates, pace=self.kappa
        )

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        rates = observations.crude_rates(pooled)[0]
        return [
            {
                "kappa": kappa,
                "sigma": np.sqrt(2 * kappa * np.log1p(1 / shape)),
                "intensities": rates / np.sqrt(1 + 1 / shape[:, None]),
            }
            for kappa, _, shape in cir_starts(observations, pooled, count)
        ]

    def memory(self) -> float:
        return float(1 / self.kappa)


def reverting(kappa: Array, mean: Any, sigma: Array, headline: Any) -> Dynamics:
    """Independent, stationary Ornstein-Uhlenbeck factors, moved exactly."""
    spread = sigma / jnp.sqrt(2 * kappa)

    def move(x: Array, noise: Array, length: Array, _: Any) -> tuple[Array, None]:
        gone = -jnp.expm1(-kappa * length)
        return x + (mean - x) * gone + spread * jnp.sqrt(gone * (2 - gone)) * noise, None

    return Dynamics((kappa.size,) * 2, lambda noise: (mean + spread * noise, None), move, headline)
