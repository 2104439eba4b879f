"""An intensity that is a sum of CIR factors (Leijdekker and Spreij, 6.2)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jfilter.core.arrays import replace
from jfilter.core.constraints import Positive, Real
from jfilter.engines.particle import square_root
from jfilter.engines.particle.dynamics import Crossing, Dynamics, Step
from jfilter.engines.particle.engine import ParticleModel
from jfilter.models.intensities.cox_cir import cir_starts
from jfilter.numerics import small
from jfilter.numerics.affine import gap


class MultiFactorCIR(ParticleModel):
    """Events arrive at `exposure * sum(x)`. The factors are independent, and start stationary:

        dx = kappa (theta - x) dt + sigma sqrt(x) dW.

    Each gap is one exact move, whether or not Feller's condition holds.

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
        (shape, mean), size = self.long_run(), self.states

        def move(x: Array, noise: Array, length: Array, step: Step) -> tuple[Array, Crossing]:
            terms = self.after_gap(x, length, step.exposure[0])
            values, weight = square_root.drawn(terms, noise.reshape(-1, 2), step.mark >= 0)
            constant, slope = (y[0] for y in self.exponents(length[None], step.exposure[0]))
            moved = small.total(jnp.where(terms.feeds, 0, values).reshape(size, -1), 1)
            return moved, Crossing(small.total(constant - slope * x, 0), weight)

        def short_move(x: Array, noise: Array, length: Array) -> Array:
            return square_root.moved(x, noise[:size], length, self.kappa, self.theta, self.sigma)

        return Dynamics(
            (size, 2 * size),
            lambda noise: square_root.gamma_draw(shape, mean, noise),
            move,
            lambda x: small.total(x, 0),
            lambda x, _: small.total(x, 0)[None],
            pace=self.kappa.max(),
            exact_begin=lambda key: random.gamma(key, shape) * mean / shape,
            exact=True,
            killed=True,
            aimed=True,
            short_move=short_move,
        )

    def after_gap(self, state: Array, length: Array, exposure: Array) -> square_root.Terms:
        """The independent terms, factor by factor, that sum to the state if no event comes."""
        over = gap(self.kappa, self.sigma, exposure, length)
        return square_root.diffused(state, self.kappa, self.theta, self.sigma, over)

    def exponents(self, horizons: Array, exposure: Array) -> tuple[Array, Array]:
        """A and B [H, K] of each factor's survival function, exp(A - B x)."""
        terms = (x[None] for x in (self.kappa, self.theta, self.sigma))
        return square_root.laplace(*terms, exposure, horizons[:, None])  # type: ignore[call-arg]

    def survival_given(
        self, states: Array, horizons: Array, exposure: Array, grade: int | None
    ) -> Array:
        constant, slope = self.exponents(horizons, exposure)
        return jnp.exp((constant[:, None] - slope[:, None] * states[None]).sum(axis=2))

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
