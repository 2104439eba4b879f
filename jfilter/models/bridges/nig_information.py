"""Information with jumps both ways: a normal inverse Gaussian bridge."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.constraints import Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.engines.bridge import pinned
from jfilter.engines.bridge.information import InformationModel
from jfilter.engines.bridge.levy import Levy


class NIGInformation(InformationModel):
    """A NIG process pinned to H, with tail decay `alpha` and scale `delta` per unit of time.

    Pinning removes its skew and drift. The other attributes are those of `BrownianInformation`.
    """

    alpha: Scalar = parameter(Positive())
    delta: Scalar = parameter(Positive())

    def levy(self) -> Levy:
        return Levy(self.log_density)

    def log_density(self, size: Array, log_size: Array, time: Array) -> Array:
        scale = self.delta * time
        radius = jnp.sqrt(scale**2 + size**2)
        front = self.alpha * scale / (np.pi * radius) * _scaled_bessel_k1(self.alpha * radius)
        return jnp.log(front) - self.alpha * size**2 / (radius + scale)

    def draw_bridge(
        self, rng: np.random.Generator, terminal: np.ndarray, dates: np.ndarray
    ) -> np.ndarray:
        """Brownian motion on an inverse Gaussian clock, whose total given the end is GIG."""
        from scipy.stats import geninvgauss  # slow to import, and only needed here

        radius = np.hypot(terminal, self.delta * self.maturity)
        total = geninvgauss.rvs(-1, self.alpha * radius, random_state=rng) * radius / self.alpha
        clock = pinned.stable(rng, total, self.delta * np.append(dates, self.maturity))
        clock = np.column_stack([clock, np.maximum(total, clock[:, -1])])
        return pinned.brownian(rng, terminal, clock)


def _scaled_bessel_k1(x: Array) -> Array:
    """exp(x) K1(x), which JAX lacks, by the trapezoid rule on its integral over cosh."""
    step = lax.stop_gradient(2 * jnp.arcsinh(jnp.sqrt(20 / x)))[..., None] / 64
    half = jnp.sinh(step * (lax.broadcasted_iota(x.dtype, (*x.shape, 64), x.ndim) + 0.5) / 2) ** 2
    return (step * jnp.exp(-2 * x[..., None] * half) * (1 + 2 * half)).sum(axis=-1)
