"""An intensity that is a sum of CIR factors (Leijdekker and Spreij, 6.2)."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float

from jfilter.core.arrays import replace
from jfilter.core.constraints import Positive
from jfilter.core.model import reordered
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.protocols import Obligor, Starts
from jfilter.engines.particle import square_root
from jfilter.engines.particle.dynamics import Crossing, Dynamics, Step
from jfilter.engines.particle.engine import ParticleModel
from jfilter.models.intensities.cox_cir import cir_starts
from jfilter.numerics import small
from jfilter.numerics.affine import gap
from jfilter.observations.events import Events


class MultiFactorCIR(ParticleModel):
    """Events arrive at `exposure * sum(x)`. The factors are independent, and start stationary:

        dx = kappa (theta - x) dt + sigma sqrt(x) dW.

    Each gap is one exact move, whether or not Feller's condition holds.

    Attributes:
        kappa, theta, sigma: [K].
    """

    kappa: Float[Parameter, "*B factors"] = parameter(Positive())
    theta: Float[Parameter, "*B factors"] = parameter(Positive())
    sigma: Float[Parameter, "*B factors"] = parameter(Positive())

    @property
    def states(self) -> int:
        return self.kappa.shape[-1]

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
        terms = self.kappa[None], self.theta[None], self.sigma[None]
        return square_root.laplace(*terms, exposure, horizons[:, None])

    def survival_given(self, states: Array, horizons: Array, obligor: Obligor) -> Array:
        constant, slope = self.exponents(horizons, jnp.asarray(obligor.exposure))
        return jnp.exp((constant[:, None] - slope[:, None] * states[None]).sum(axis=2))

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
        speeds, starts = 4.0 ** (np.arange(self.states) - (self.states - 1) / 2), []
        for kappa, rate, shape in cir_starts(observations, pooled, count):
            kappa, theta = np.outer(kappa, speeds), np.outer(rate, speeds**0) / self.states
            sigma = np.sqrt(2 * kappa * theta / shape[:, None])
            starts.append({"kappa": kappa, "theta": theta, "sigma": sigma})
        return starts

    def in_order(self, other: Self) -> Self:
        return replace(other, **reordered(other, "factors", np.argsort(self.kappa, kind="stable")))

    def memory(self) -> float:
        return float(1 / self.kappa.max())
