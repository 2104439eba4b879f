"""CIR factors with exponential jumps (Frey and Runggaldier, 61)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr
from jaxtyping import Float

from jfilter.core.arrays import larger
from jfilter.core.constraints import NonNegative, Positive
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.particle.dynamics import Dynamics, Readings, Step
from jfilter.engines.particle.square_root import Terms
from jfilter.models.intensities.multi_factor_cir import MultiFactorCIR
from jfilter.numerics.affine import gap, speeds
from jfilter.observations.events import Events

_NO_SHAPE = 1e-8  # stands for a shape of zero


class AffineJumpDiffusion(MultiFactorCIR):
    """`MultiFactorCIR` whose factors also jump up, by exponential amounts.

    Each starts from the Gamma law with its long-run mean and variance, contagion aside.

    Attributes:
        jump_rate, jump_size: [K] rate and mean size of each factor's own jumps.
        contagion: [K] mean size of the jump that comes with each default.
        noise: [1] volatility of a signal whose drift is the intensity. The data are then `Signals`
            of its level. The intensity at a date sets the drift over the span before it.
    """

    jump_rate: Float[Parameter, "*B factors"] = parameter(Positive())
    jump_size: Float[Parameter, "*B factors"] = parameter(NonNegative())
    contagion: Float[Parameter, "*B factors"] | None = parameter(NonNegative(), default=None)
    noise: Float[Parameter, "*B 1"] | None = parameter(Positive(), default=None)

    def contagious(self) -> bool:
        return self.contagion is not None

    def long_run(self) -> tuple[Array, Array]:
        inflow = self.jump_rate * self.jump_size
        mean = self.theta + inflow / self.kappa
        return 2 * self.kappa * mean**2 / (self.sigma**2 * mean + 2 * inflow * self.jump_size), mean

    def dynamics(self) -> Dynamics:
        plain, size = super().dynamics(), self.states

        def short_move(x: Array, noise: Array, length: Array) -> Array:
            # One jump with the mean and variance of all in the substep. Its size, not only its
            # chance, goes to zero smoothly, so the score needs no further term.
            expected, faded = self.jump_rate * length, self.kappa * length
            mean = self.jump_size * (1 + expected / 2) * -jnp.expm1(-faded) / faded
            excess = larger(jnp.log(expected / (1 + expected / 2)) - log_ndtr(noise[-size:]), 0)
            assert plain.short_move is not None
            return plain.short_move(x, noise, length) + mean * excess

        def shock(x: Array, noise: Array, _: Array) -> Array:
            assert self.contagion is not None
            return x - self.contagion * log_ndtr(noise[:size])

        def signal(x: Array, _: Step) -> Array:
            return plain.headline(x)[None]

        return plain._replace(
            noises=(size, 6 * size),
            short_move=short_move,
            shock=shock if self.contagious() else None,
            readings=None if self.noise is None else Readings(signal, self.noise, True),
            pace=jnp.maximum(plain.pace, self.jump_rate.max()),
        )

    def after_gap(self, state: Array, length: Array, exposure: Array) -> Terms:
        """Given no event, a factor's jumps of mean size s add a term J with the transform

            E[exp(-psi J)] = ((1 + q psi) / (1 + s psi))^r,
            q = (spread + s fade) / (stay + s kill),
            r = 2 jump_rate s / (2 kappa s + 2 exposure s^2 - sigma^2),

        in the terms of `Gap`. So J is the smaller of q and s times a Gamma variable whose shape is
        Poisson, and its mean is in turn a Gamma variable of the shape |r|.
        """
        over = gap(self.kappa, self.sigma, exposure, length)
        size = larger(self.jump_size, 1e-9 * self.theta)
        inflow, held = 2 * self.jump_rate * size, over.stay + size * over.kill
        excess = 2 * size * (self.kappa + exposure * size) - self.sigma**2
        shape = ((excess / inflow) ** 2 + 1e-8) ** -0.5 + _NO_SHAPE
        mean = inflow * over.spread / self.sigma**2 / held
        scale = -larger(-(over.spread + size * over.fade) / held, -size)
        zero, no = jnp.zeros_like(state), jnp.zeros(state.shape, bool)
        each = (
            super().after_gap(state, length, exposure),
            Terms(shape, zero, mean / shape, ~no),
            Terms(zero + _NO_SHAPE, zero, scale, no),
        )
        return jax.tree.map(lambda *x: jnp.stack(x, axis=1).ravel(), *each)

    def exponents(self, horizons: Array, exposure: Array) -> tuple[Array, Array]:
        constant, slope = super().exponents(horizons, exposure)
        g, lead = (x[None] for x in speeds(self.kappa, self.sigma, exposure))
        gone, pull = -jnp.expm1(-g * horizons[:, None]), 2 * exposure * self.jump_size[None]
        x = (pull - lead) * gone / (2 * g)
        near = abs(x) < 1e-5
        ratio = jnp.where(near, 1 - x / 2 + x**2 / 3, jnp.log1p(x) / jnp.where(near, 1, x))
        spent = (horizons[:, None] - gone / g * ratio) * pull / (2 * g + pull - lead)
        return constant - self.jump_rate[None] * spent, slope

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
        return [
            x | {"theta": 0.7 * x["theta"], "jump_rate": 0.3 * x["kappa"], "jump_size": x["theta"]}
            for x in super().starts(observations, pooled, count)
        ]
