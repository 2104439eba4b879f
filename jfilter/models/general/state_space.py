"""Your own model, from a transition and an observation density."""

from collections.abc import Callable
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Real
from jfilter.core.parameters import Parameter, parameter, setting
from jfilter.core.results import Residuals
from jfilter.core.status import InputError
from jfilter.engines.particle.dynamics import Dynamics, Step, scored
from jfilter.engines.particle.engine import MAX_SUBSTEPS, ParticleEngine, ParticleModel
from jfilter.observations.initial import refuse_initial
from jfilter.observations.signals import Signals


class StateSpace(ParticleModel):
    """A hidden Markov state, seen through the columns of `Signals`.

    The functions take one state [D], standard normal `noise` [noises], and the `coefficients` c,
    which calibration moves freely. A draw that is not smooth in c, such as a choice among states,
    must return `(state, log-probability of that choice)`, or the score will miss its part.

    Attributes:
        initial: `(noise, c)` to the state at the window's start.
        transition: `(state, noise, gap, c)` to the state a positive time `gap` later. It is called
            once for each gap, and taken to be exact. If it is only right for short gaps, raise
            `substeps`: the result's error then has its bias.
        log_density: `(state, values, c)` to the log-density of each column, [columns]. Missing
            columns are left out of the sum.
        sampler: `(state, noise [columns], c)` to the columns. `simulate` and residuals need it.
    """

    coefficients: Float[Parameter, "*B coefficients"] = parameter(Real())
    initial: Callable[..., Any] = field(metadata={"static": True})
    transition: Callable[..., Any] = field(metadata={"static": True})
    log_density: Callable[..., Array] = field(metadata={"static": True})
    sampler: Callable[..., Array] | None = eqx.field(default=None, static=True)
    noises: int = eqx.field(default=1, static=True)
    width: int = eqx.field(default=1, static=True)  # number of columns
    _: KW_ONLY
    substeps: int = setting(default=1, limits=(1, MAX_SUBSTEPS))

    observes: ClassVar[type[Signals]] = Signals
    check_departure = refuse_initial

    def columns(self) -> int:
        return self.width

    def has_events(self) -> bool:
        return False

    def dynamics(self) -> Dynamics:
        c = self.coefficients

        def drawn(result: Any) -> tuple[Array, Any]:
            state, chance = result if isinstance(result, tuple) else (result, None)
            weight = None if chance is None else scored(jnp.sum(chance)).astype(c.dtype)
            return jnp.atleast_1d(state).astype(c.dtype), weight

        def log_density(state: Array, step: Step) -> Array:
            assert step.values is not None
            # A missing column stands at one, which most densities can be differentiated at.
            seen = ~jnp.isnan(step.values)
            each = jnp.atleast_1d(self.log_density(state, jnp.where(seen, step.values, 1), c))
            if each.shape != seen.shape:
                raise InputError(
                    f"log_density must give one value for each of {self.width} columns"
                )
            return jnp.where(seen, each, 0).sum().astype(c.dtype)

        return Dynamics(
            (self.noises, self.noises),
            lambda noise: drawn(self.initial(noise, c)),
            lambda state, noise, length, _: drawn(self.transition(state, noise, length, c)),
            lambda state: state[0],
            log_density=log_density,
            exact=self.substeps == 1,
        )

    def residuals(self, observations: Signals) -> Residuals | None:
        return None if self.sampler is None else ParticleEngine(self).residuals(observations)

    def draw_values(self, state: Array, noise: Array, step: Step) -> Array:
        if self.sampler is None:
            raise InputError("to simulate a StateSpace, give its `sampler`")
        return jnp.atleast_1d(self.sampler(state, noise, self.coefficients))
