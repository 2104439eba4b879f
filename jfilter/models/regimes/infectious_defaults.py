"""Defaults that can push a hidden state up (Frey and Runggaldier, 6.3, after Davis and Lo)."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import NonNegative, Probability, Simplex
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.protocols import Starts
from jfilter.models.regimes.regime_events import RegimeEvents
from jfilter.numerics.generators import Bands, generator_of
from jfilter.observations.events import Events


class InfectiousDefaults(RegimeEvents):
    """A default of type j raises the state by one with probability `infection[j]`, up to the top.

    Attributes:
        recovery: [N - 1] rate at which each state above the first falls back by one (gamma).
        intensities: [N], or [N, J] for J types of obligor (lambda).
        infection: [J] (p).
        initial: [N] law at the start. The default is the first, calm state.
    """

    recovery: Float[Parameter, "*B recoveries"] = parameter(NonNegative())
    intensities: Float[Parameter, "*B regimes"] = parameter(NonNegative())
    infection: Float[Parameter, "*B types"] = parameter(Probability())
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)

    @property
    def states(self) -> int:
        return self.recovery.shape[-1] + 1

    def transitions(self) -> Array:
        down = jnp.concatenate([jnp.zeros_like(self.recovery[..., :1]), self.recovery], axis=-1)
        return generator_of(Bands(jnp.zeros_like(down), down).dense())

    def initial_law(self, time: Array) -> Array:
        if self.initial is not None:
            return super().initial_law(time)
        shape = (*self.recovery.shape[:-1], self.states)
        return jnp.zeros(shape, self.recovery.dtype).at[..., 0].set(1)

    def event_jumps(self) -> Array:
        stay = np.eye(self.states, dtype=self.infection.dtype)
        rise = stay[np.minimum(np.arange(self.states) + 1, self.states - 1)]
        chances = jnp.stack([1 - self.infection, self.infection], axis=-1)
        return jnp.einsum("...c,cik->...ik", chances, np.stack([stay, rise]))

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
        starts = super().starts(observations, pooled, count)
        for start in starts:
            start["recovery"] = -3 * np.diagonal(start["generator"], axis1=1, axis2=2)[:, 1:]
            start["infection"] = np.full((len(start["generator"]), self.event_types()), 0.3)
        return starts

    def in_order(self, other: Self) -> Self:
        return other  # the states have an order of their own
