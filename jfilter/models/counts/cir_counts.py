"""Default counts by period and grade, under a hidden CIR factor."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jfilter.core.arrays import larger
from jfilter.core.constraints import Positive, Real
from jfilter.engines.chain.cir_grid import cir_bands, cir_grid
from jfilter.engines.chain.grid import GridModel
from jfilter.engines.cir import sampling
from jfilter.models.counts.panels import PanelModel
from jfilter.numerics.generators import Bands, balanced
from jfilter.observations.events import NO_EVENT

_FASTEST = 4.0  # times the rate of leaving the middle of the grid


class CIRCounts(PanelModel, GridModel):
    """Grade g has the default intensity `intensities[g] * X`, where X is stationary with mean one:

        dX = kappa (1 - X) dt + sigma sqrt(X) dW.

    X at a period's end governs the whole period.

    Attributes:
        kappa, sigma: numbers.
        intensities: [G].
        states, reach, substeps: as in `GridCIR`.
    """

    kappa: Any
    sigma: Any
    intensities: Any
    states: int = eqx.field(default=128, static=True, kw_only=True)
    reach: float = eqx.field(default=1.0, static=True, kw_only=True)

    constraints: ClassVar[Mapping[str, Real]] = {
        "kappa": Positive(),
        "sigma": Positive(),
        "intensities": Positive(1),
    }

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

    def initial_law(self, time: Array) -> Array:
        return balanced(*self.transitions())[..., 0, :]

    def event_types(self) -> int:
        return self.intensities.shape[-1]

    def rates_on(self, grid: Array) -> Array:
        return grid[..., None] * self.intensities[..., None, :]

    def draw_initial(self, key: Array, time: Array) -> Array:
        shape = 2 * self.kappa / self.sigma**2
        return random.gamma(key, shape) / shape

    def advance(self, key: Array, state: Array, time: Array, horizon: Array, *_: Any) -> Any:
        shape, none = 2 * self.kappa / self.sigma**2, jnp.zeros(())
        state = sampling.advance(key, state, self.kappa, self.sigma, shape, none, horizon)[2]
        return horizon, jnp.array(NO_EVENT), state

    def intensities_at(self, states: np.ndarray) -> np.ndarray:
        return states[..., None] * np.asarray(self.intensities)[:, None]

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        rates, span = observations.crude_rates(pooled)
        speeds = (switches / span for switches in (8.0, 2.0, 20.0))
        return [{"kappa": x, "sigma": np.sqrt(x / 2), "intensities": rates} for x in speeds][:count]
