"""CIR factors with exponential jumps (Frey and Runggaldier, 61)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jfilter.arrays import larger
from jfilter.constraints import NonNegative, Positive, Real
from jfilter.engines.cir.gaps import speeds
from jfilter.engines.particle.dynamics import Dynamics, Readings, Step
from jfilter.models.multi_factor_cir import MultiFactorCIR


class AffineJumpDiffusion(MultiFactorCIR):
    """`MultiFactorCIR` whose factors also jump up, by exponential amounts.

    Each starts from the Gamma law with its long-run mean and variance, contagion aside.

    Attributes:
        jump_rate, jump_size: [K] rate and mean size of each factor's own jumps.
        contagion: [K] mean size of the jump that comes with each default.
        noise: [1] volatility of a signal whose drift is the intensity. The data are then `Signals`
            of its level.
    """

    jump_rate: Any
    jump_size: Any
    contagion: Any = None
    noise: Any = None

    constraints: ClassVar[Mapping[str, Real]] = {
        **MultiFactorCIR.constraints,
        "jump_rate": Positive(1),
        "jump_size": NonNegative(1),
        "contagion": NonNegative(1),
        "noise": Positive(1),
    }

    def check_shapes(self) -> None:
        super().check_shapes()
        self.require_shapes({"noise": (1,)})

    def contagious(self) -> bool:
        return self.contagion is not None

    def long_run(self) -> tuple[Array, Array]:
        inflow = self.jump_rate * self.jump_size
        mean = self.theta + inflow / self.kappa
        return 2 * self.kappa * mean**2 / (self.sigma**2 * mean + 2 * inflow * self.jump_size), mean

    def dynamics(self) -> Dynamics:
        plain, size = super().dynamics(), self.states

        def move(x: Array, noise: Array, length: Array, step: Step) -> tuple[Array, None]:
            # One jump with the mean and variance of all in the substep. Its size, not only its
            # chance, goes to zero smoothly, so the score needs no further term.
            expected, faded = self.jump_rate * length, self.kappa * length
            mean = self.jump_size * (1 + expected / 2) * -jnp.expm1(-faded) / faded
            excess = larger(jnp.log(expected / (1 + expected / 2)) - log_ndtr(noise[size:]), 0)
            return plain.move(x, noise[:size], length, step)[0] + mean * excess, None

        def shock(x: Array, noise: Array, _: Array) -> Array:
            return x - self.contagion * log_ndtr(noise[:size])

        signal = Readings(lambda x, _: plain.headline(x)[None], self.noise, cumulative=True)
        return plain._replace(
            noises=(size, 2 * size),
            move=move,
            shock=shock if self.contagious() else None,
            readings=None if self.noise is None else signal,
            pace=jnp.maximum(plain.pace, self.jump_rate.max()),
        )

    def exponents(self, horizons: Array, exposure: Array) -> tuple[Array, Array]:
        constant, slope = super().exponents(horizons, exposure)
        g, lead = (x[None] for x in speeds(self.kappa, self.sigma, exposure))
        gone, pull = -jnp.expm1(-g * horizons[:, None]), 2 * exposure * self.jump_size[None]
        x = (pull - lead) * gone / (2 * g)
        near = abs(x) < 1e-5
        ratio = jnp.where(near, 1 - x / 2 + x**2 / 3, jnp.log1p(x) / jnp.where(near, 1, x))
        spent = (horizons[:, None] - gone / g * ratio) * pull / (2 * g + pull - lead)
        return constant - self.jump_rate[None] * spent, slope

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        return [
            x | {"theta": 0.7 * x["theta"], "jump_rate": 0.3 * x["kappa"], "jump_size": x["theta"]}
            for x in super().starts(observations, pooled, count)
        ]
