"""Defaults driven by covariates and a hidden Ornstein-Uhlenbeck frailty."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import NonNegative, Positive, Real
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.particle.dynamics import Dynamics, reverting
from jfilter.engines.particle.engine import ParticleModel
from jfilter.models.intensities.cox_cir import cir_starts
from jfilter.observations.events import Events


class OUFrailty(ParticleModel):
    """Events of type j arrive at `exposure * intensities[j] * exp(coefficients @ covariates + x)`.

    The frailty follows `dx = -kappa x dt + sigma dW`, and starts stationary.

    Attributes:
        intensities: [J].
        coefficients: [C]. Posteriors' values, forecasts and prices are for covariates of zero.
    """

    kappa: Scalar = parameter(Positive())
    sigma: Scalar = parameter(Positive())
    intensities: Float[Parameter, "*B types"] = parameter(NonNegative())
    coefficients: Float[Parameter, "*B covariates"] | None = parameter(Real(), default=None)

    def dynamics(self) -> Dynamics:
        def rates(x: Array, covariates: Array | None) -> Array:
            index = (
                0 if covariates is None else (covariates * self.parameters()["coefficients"]).sum()
            )
            return self.intensities * jnp.exp(x + index)

        dynamics = reverting(self.kappa, 0, self.sigma, lambda x: rates(x, None).sum())
        return dynamics._replace(rates=rates, pace=self.kappa)

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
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
