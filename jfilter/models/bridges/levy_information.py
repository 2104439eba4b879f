"""A random bridge over a Lévy process of your own."""

from collections.abc import Callable
from dataclasses import field

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Real
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.status import InputError
from jfilter.engines.bridge.information import InformationModel
from jfilter.engines.bridge.levy import Levy


class LevyInformation(InformationModel):
    """Any Lévy process with a density, pinned to the cash flow.

    Attributes:
        coefficients: [C], which calibration moves freely.
        density: `density(size, time, coefficients)`, the log-density of one increment.
        rises: whether the process only rises.
        sampler: for `simulate`: `sampler(rng, terminal [B], dates [M], coefficients)` draws the
            pinned process [B, M] with a NumPy generator.
        maturity, payoffs, prior, widths: as in `BrownianInformation`.
    """

    coefficients: Float[Parameter, "*B coefficients"] = parameter(Real())
    density: Callable[[Array, Array, Array], Array] = field(metadata={"static": True})
    rises: bool = eqx.field(default=False, static=True)
    sampler: Callable[..., np.ndarray] | None = eqx.field(default=None, static=True)

    def levy(self) -> Levy:
        return Levy(self.log_density, increasing=self.rises, spiked=True)

    def log_density(self, size: Array, log_size: Array, time: Array) -> Array:
        """Quadrature asks for sizes that underflow. There the density goes on as a power."""
        each = jnp.vectorize(lambda y, t: self.density(y, t, self.coefficients))

        def given(size: Array) -> Array:
            return each(*jnp.broadcast_arrays(size, time)).astype(size.dtype)

        floor = float(np.log(jnp.finfo(size.dtype).tiny)) / 4
        small, least = log_size < floor, jnp.exp(jnp.full_like(time, floor))
        signs = (1,) if self.rises else (1, -1)
        sides = [jnp.stack([given(x * least), given(x * least * np.e)]) for x in signs]
        edge, inner = (jnp.where(jnp.signbit(size), sides[-1][i], sides[0][i]) for i in (0, 1))
        # A density that vanishes faster than any power is nothing at the floor already.
        slope = jnp.where(jnp.isfinite(edge), inner - edge, 0)
        below = edge + slope * jnp.where(small, log_size - floor, 0)
        return jnp.where(small, below, given(jnp.where(small, 1, size)))

    def draw_bridge(
        self, rng: np.random.Generator, terminal: np.ndarray, dates: np.ndarray
    ) -> np.ndarray:
        if self.sampler is None:
            raise InputError("to simulate your own process, give the model a `sampler`")
        return self.sampler(rng, terminal, dates, self.coefficients)
