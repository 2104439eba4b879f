"""Default counts by period and grade, under a hidden CIR factor."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float

from jfilter.core.arrays import larger
from jfilter.core.constraints import Positive
from jfilter.core.parameters import Parameter, Scalar, parameter, setting
from jfilter.core.protocols import Starts
from jfilter.engines.chain.cir_grid import cir_bands, cir_grid
from jfilter.engines.chain.grid import GridModel
from jfilter.engines.cir import sampling
from jfilter.engines.events import Stretch
from jfilter.models.counts.panels import panel_chain, panel_readings, sample_panel
from jfilter.numerics.generators import Bands
from jfilter.observations.counts import Counts
from jfilter.observations.events import NO_EVENT

_FASTEST = 4.0  # times the rate of leaving the middle of the grid


class CIRCounts(GridModel):
    """Grade g has the default intensity `intensities[g] * X`, where X is stationary with mean one:

        dX = kappa (1 - X) dt + sigma sqrt(X) dW.

    X at a period's end governs the whole period.

    Attributes:
        kappa, sigma: numbers.
        intensities: [G].
        states, reach, substeps: as in `GridCIR`.
    """

    kappa: Scalar = parameter(Positive())
    sigma: Scalar = parameter(Positive())
    intensities: Float[Parameter, "*B grades"] = parameter(Positive())
    _: KW_ONLY
    states: int = setting(default=128)
    reach: float = setting(default=1.0)

    observes: ClassVar[type[Counts]] = Counts
    chain, readings, sample = panel_chain, panel_readings, sample_panel

    def state_values(self) -> Array:
        shape = (2 * self.kappa / self.sigma**2)[..., None]
        return cir_grid(shape, shape, self.states, self.reach)

    def bands_on(self, grid: Array) -> Bands:
        kappa, sigma = self.kappa[..., None], self.sigma[..., None]
        up, down = cir_bands(grid, kappa, jnp.ones_like(kappa), sigma)
        # The fastest point sets the cost. Where the drift makes those next to zero much faster than
        # the rest, it also leaves them all but empty, so slowing them changes next to nothing.
        exits = up + down
        haste = larger(exits / (_FASTEST * exits[..., exits.shape[-1] // 2, None]), 1.0)
        return Bands(up / haste, down / haste)

    def rates_on(self, grid: Array) -> Array:
        return grid[..., None] * self.intensities[..., None, :]

    def draw_initial(self, key: Array, time: Array) -> Array:
        shape = 2 * self.kappa / self.sigma**2
        return random.gamma(key, shape) / shape

    def advance(self, key: Array, state: Array, stretch: Stretch) -> tuple[Array, Array, Array]:
        shape, none, horizon = 2 * self.kappa / self.sigma**2, jnp.zeros(()), stretch.horizon
        state = sampling.advance(key, state, self.kappa, self.sigma, shape, none, horizon)[2]
        return horizon, jnp.array(NO_EVENT), state

    def starts(self, observations: Counts, pooled: bool, count: int) -> Starts:
        rates, span = observations.crude_rates(pooled)
        speeds = (switches / span for switches in (8.0, 2.0, 20.0))
        return [{"kappa": x, "sigma": np.sqrt(x / 2), "intensities": rates} for x in speeds][:count]
