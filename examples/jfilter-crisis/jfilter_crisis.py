"""Calm times and crises, in the terms that a risk report uses."""

import jax.numpy as jnp
from jax import Array

import calibration
from jfilter.extend import RegimeModel, Scalar, constraints, parameter


class Crisis(RegimeModel):
    """Defaults arrive at the rate `calm`, and at `calm * (1 + surge)` during a crisis.

    Crises begin at the rate `onset`, and last `duration` on average.
    """

    calm: Scalar = parameter(constraints.Positive())
    surge: Scalar = parameter(constraints.Positive())
    onset: Scalar = parameter(constraints.Positive())
    duration: Scalar = parameter(constraints.Positive())

    def transitions(self) -> Array:
        leaving = jnp.stack(jnp.broadcast_arrays(self.onset, 1 / self.duration), axis=-1)
        signs = jnp.array([[-1, 1], [1, -1]], leaving.dtype)
        return jnp.einsum("...i,ij->...ij", leaving, signs)

    def state_values(self) -> Array:
        return jnp.stack(jnp.broadcast_arrays(self.calm, self.calm * (1 + self.surge)), axis=-1)

    def event_rates(self) -> Array:
        return self.state_values()[..., None]


calibration.register(
    "crisis",
    Crisis,
    example={"calm": 1.0, "surge": 5.0, "onset": 0.3, "duration": 1.0},
    state="intensity",
)
