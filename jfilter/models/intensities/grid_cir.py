"""A CIR intensity whose parameters, and Gamma shape, change at known times."""

from dataclasses import KW_ONLY, field

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float

from jfilter.core.checks import as_breaks
from jfilter.core.constraints import Positive
from jfilter.core.model import require_sizes
from jfilter.core.parameters import Parameter, parameter, setting
from jfilter.core.protocols import Starts
from jfilter.engines.chain.cir_grid import cir_bands, cir_grid, gamma_law
from jfilter.engines.chain.grid import GridModel
from jfilter.engines.cir import sampling
from jfilter.engines.events import Stretch
from jfilter.models.intensities.cox_cir import cir_starts
from jfilter.numerics.generators import Bands
from jfilter.numerics.periods import Periods
from jfilter.observations.events import NO_EVENT, Events


class GridCIR(GridModel):
    """`CoxCIR` with its own `kappa`, `theta` and `sigma` [P] in each period between the `breaks`.

    The posterior is then no Gamma mixture, so the intensity is put on a grid. The error falls as
    1 / states^2, and is reported. The start is stationary for the period it falls in.

    Attributes:
        states: number of grid points. Outside `jit` the default grows until the error is small,
            and any other number only if the status would be `COARSE`.
        reach: widens the grid, if data push the intensity far above its stationary range.
        substeps: even cuts of the window. Outside `jit`, it and `reach` grow by themselves.
    """

    breaks: tuple[float, ...] = field(metadata={"static": True, "converter": as_breaks})
    kappa: Float[Parameter, "*B periods"] = parameter(Positive())
    theta: Float[Parameter, "*B periods"] = parameter(Positive())
    sigma: Float[Parameter, "*B periods"] = parameter(Positive())
    _: KW_ONLY
    states: int = setting(default=128)
    reach: float = setting(default=1.0)

    def check_shapes(self) -> None:
        super().check_shapes()
        require_sizes(self, periods=np.size(self.breaks) + 1)

    def change_times(self) -> tuple[float, ...]:
        return self.breaks

    def _gamma(self, time: Array | None = None) -> tuple[Array, Array]:
        """Shape and rate of the stationary law: of every period, or of the one at `time`."""
        rate = 2 * self.kappa / self.sigma**2
        if time is None:
            return rate * self.theta, rate
        period = Periods(self.breaks).at(time)[..., None]
        shape, rate = (jnp.take_along_axis(x, period, -1)[..., 0] for x in self._gamma())
        return shape, rate

    def state_values(self) -> Array:
        return cir_grid(*self._gamma(), self.states, self.reach)

    def bands_on(self, grid: Array) -> Bands:
        return cir_bands(grid, self.kappa, self.theta, self.sigma)

    def initial_law(self, time: Array) -> Array:
        return gamma_law(self.state_values(), *self._gamma(time))

    def rates_on(self, grid: Array) -> Array:
        return grid[..., None]

    def draw_initial(self, key: Array, time: Array) -> Array:
        shape, rate = self._gamma(time)
        return random.gamma(key, shape) / rate

    def advance(self, key: Array, state: Array, stretch: Stretch) -> tuple[Array, Array, Array]:
        now, shape = Periods(self.breaks).at(stretch.time), self._gamma(stretch.time)[0]
        terms = self.kappa[now], self.sigma[now], shape, stretch.exposure[0], stretch.horizon
        wait, is_event, state = sampling.advance(key, state, *terms)
        return wait, jnp.where(is_event, 0, NO_EVENT), state

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
        periods = np.ones(len(self.breaks) + 1)
        return [
            {
                "kappa": np.outer(kappa, periods),
                "theta": np.outer(theta, periods),
                "sigma": np.outer(np.sqrt(2 * kappa * theta / shape), periods),
            }
            for kappa, theta, shape in cir_starts(observations, pooled, count)
        ]

    def memory(self) -> float:
        return float(1 / np.max(self.kappa))
