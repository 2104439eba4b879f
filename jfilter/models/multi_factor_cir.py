"""An intensity that is a sum of CIR factors (Leijdekker and Spreij, 6.2)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jfilter.arrays import replace
from jfilter.constraints import Positive, Real
from jfilter.engines import small
from jfilter.engines.particle import square_root
from jfilter.engines.particle.dynamics import Dynamics
from jfilter.engines.particle.engine import ParticleModel
from jfilter.models.cox_cir import cir_starts


class MultiFactorCIR(ParticleModel):
    """Events arrive at `exposure * sum(x)`. The factors are independent, and start stationary:

        dx = kappa (theta - x) dt + sigma sqrt(x) dW.

    Attributes:
        kappa, theta, sigma: [K].
    """

    kappa: Any
    theta: Any
    sigma: Any

    constraints: ClassVar[Mapping[str, Real]] = dict.fromkeys(
        ("kappa", "theta", "sigma"), Positive(1)
    )

    @property
    def states(self) -> int:
        return self.kappa.shape[-1]

    def by_factor(self) -> list[str]:
        return [name for name in self.parameters() if name != "noise"]

    def check_shapes(self) -> None:
        super().check_shapes()
        self.require_shapes(dict.fromkeys(self.by_factor(), (self.states,)))

    def long_run(self) -> tuple[Array, Array]:
        """Shapes and means of the Gamma laws at the start."""
        return 2 * self.kappa * self.theta / self.sigma**2, self.theta

    def dynamics(self) -> Dynamics:
        (shape, mean), terms = self.long_run(), (self.kappa, self.theta, self.sigma)
        return Dynamics(
            (self.states, self.states),
            lambda noise: square_root.gamma_draw(shape, mean, noise),
            lambda x, noise, length, _: (square_root.moved(x, noise, length, *terms), None),
            lambda x: small.total(x, 0),
            lambda x, _: small.total(x, 0)[None],
            pace=self.kappa.max(),
            exact_begin=lambda key: random.gamma(key, shape) * mean / shape,
        )

    def exponents(self, horizons: Array, exposure: Array) -> tuple[Array, Array]:
        """A and B [H, K] of each factor's survival function, exp(A - B x)."""
        terms = (x[None] for x in (self.kappa, self.theta, self.sigma))
        return square_root.laplace(*terms, exposure, horizons[:, None])  # type: ignore[call-arg]

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        constant, slope = self.exponents(horizons, exposure)
        logs = (constant[:, None] - slope[:, None] * posterior.states[None]).sum(axis=2)
        return (jnp.exp(logs) * posterior.probabilities[None]).sum(axis=1)

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        speeds, starts = 4.0 ** (np.arange(self.states) - (self.states - 1) / 2), []
        for kappa, rate, shape in cir_starts(observations, pooled, count):
            kappa, theta = np.outer(kappa, speeds), np.outer(rate, speeds**0) / self.states
            sigma = np.sqrt(2 * kappa * theta / shape[:, None])
            starts.append({"kappa": kappa, "theta": theta, "sigma": sigma})
        return starts

    def in_order(self, other: Self) -> Self:
        order = np.argsort(self.kappa, kind="stable")
        return replace(other, **{name: getattr(other, name)[order] for name in self.by_factor()})

    def memory(self) -> float:
        return float(1 / self.kappa.max())
