"""The general jump-diffusion of Frey and Runggaldier (52, 56 and 57)."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jfilter.core.arrays import safe_log
from jfilter.core.constraints import Positive, Real
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.status import InputError
from jfilter.engines.particle.dynamics import Dynamics, Readings, Step, scored
from jfilter.engines.particle.engine import ParticleModel
from jfilter.numerics import small

Function = Callable[..., Any]


class JumpDiffusion(ParticleModel):
    """`dX = drift dt + volatility dW + jumps`, seen through defaults and perhaps noisy prices.

    The functions take one state x [D] and, last, the `coefficients` c, which calibration moves
    freely. Those that draw take standard normal noise z [dimension]. Moves are Euler steps.

    Attributes:
        initial: `(z, c)` to the state at the window's start.
        drift, volatility: `(x, c)` to [D], and to [D] or to a matrix [D, dimension].
        intensity: `(x, c)` to the default intensity of each of `types` types, per unit of exposure.
        jump_rate, jump: `(x, c)` to the rate of jumps that come with no default, and `(x, z, c)`
            to such a jump.
        default_jump: `(x, z, type, c)` to the jump that comes with a default (equation 60).
        price, noise: `(x, time, exposure, c)` to the drift [C] of a signal, and its volatility. The
            data are then `Signals` of its level. The drift at a date holds over the span before it.
    """

    coefficients: Float[Parameter, "*B coefficients"] = parameter(Real())
    initial: Function = field(metadata={"static": True})
    drift: Function = field(metadata={"static": True})
    volatility: Function = field(metadata={"static": True})
    intensity: Function = field(metadata={"static": True})
    jump_rate: Function | None = eqx.field(default=None, static=True)
    jump: Function | None = eqx.field(default=None, static=True)
    default_jump: Function | None = eqx.field(default=None, static=True)
    price: Function | None = eqx.field(default=None, static=True)
    noise: Float[Parameter, "*B columns"] | None = parameter(Positive(), default=None)
    dimension: int = eqx.field(default=1, static=True)
    types: int = eqx.field(default=1, static=True)

    def check_shapes(self) -> None:
        super().check_shapes()
        for pair in (("jump_rate", "jump"), ("price", "noise")):
            if len({getattr(self, name) is None for name in pair}) > 1:
                raise InputError(f"give {' and '.join(pair)} together")

    def event_types(self) -> int:
        return self.types

    def contagious(self) -> bool:
        return self.default_jump is not None

    def dynamics(self) -> Dynamics:
        c, size = self.coefficients, self.dimension

        def call(function: Any, *arguments: Any) -> Array:
            return jnp.atleast_1d(function(*arguments, c)).astype(c.dtype)

        def move(x: Array, noise: Array, length: Array, _: Step) -> tuple[Array, Any]:
            spread, z = call(self.volatility, x), noise[:size]
            shock = spread * z if spread.ndim == 1 else small.total(spread * z[None], 1)
            moved = x + call(self.drift, x) * length + shock * jnp.sqrt(length)
            if self.jump is None:
                return moved, None
            expected = call(self.jump_rate, x)[0] * length
            jumps = ndtr(noise[size]) < expected
            moved += jnp.where(jumps, call(self.jump, x, noise[size + 1 :]), 0)
            return moved, scored(safe_log(jnp.where(jumps, expected, 1 - expected)))

        def rates(x: Array, _: object) -> Array:
            if (values := call(self.intensity, x)).shape != (self.types,):
                raise InputError(f"intensity gives {values.size} values for {self.types} types")
            return jnp.where(values < 0, jnp.nan, values)

        def shock(x: Array, noise: Array, kind: Array) -> Array:
            return x + call(self.default_jump, x, noise[:size], kind)

        def price(x: Array, step: Step) -> Array:
            return call(self.price, x, step.time, step.exposure)

        typical = call(self.initial, jnp.zeros(size, c.dtype))
        pace = jnp.abs(jax.jacfwd(lambda x: call(self.drift, x))(typical)).max()
        return Dynamics(
            (size, size if self.jump is None else 2 * size + 1),
            lambda noise: (call(self.initial, noise), None),
            move,
            lambda x: rates(x, None).sum(),
            rates,
            shock if self.contagious() else None,
            None if self.noise is None else Readings(price, self.noise, cumulative=True),
            pace=pace + (0 if self.jump is None else call(self.jump_rate, typical)[0]),
        )
