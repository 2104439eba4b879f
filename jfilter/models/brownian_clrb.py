"""The compound Lévy random bridge over Brownian motion (Ikpe, chapters 3 to 5)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.constraints import Band, Positive, Probability, Real
from jfilter.engines.bridge import half_line, lattice
from jfilter.engines.bridge.banded import BandModel
from jfilter.engines.bridge.cells import Cells, fractions


class BrownianCLRB(BandModel):
    """Brownian motion from zero that defaults once it has spent `threshold` of time in a band.

    It is reweighted so that default by `maturity` has `default_probability`, and is otherwise
    unchanged. A half-line has a closed form; a finite band or a `weight` uses the grid.

    Attributes:
        volatility: per square root of time.
        band: `[low, high]`, with None for an open side.
        weight, coefficients: optional; `weight(value, occupation, coefficients)` multiplies the law
            of the end point, which gives any joint prior. `default_probability` may then be None.
        steps, points: of the grid, and of the lattice for a hidden occupation. `grid_error`
            estimates what they cost.
    """

    volatility: Any

    constraints: ClassVar[Mapping[str, Real]] = {
        "volatility": Positive(),
        "band": Band(),
        "threshold": Positive(),
        "default_probability": Probability(),
        "coefficients": Real(1),
    }

    def brownian_volatility(self) -> Any:
        return self.volatility

    def needs_path(self, observations: Any) -> bool:
        return observations.values.shape[-1] == 1

    def on_grid(self) -> bool:
        return all(self.closed) or self.weight is not None

    def grid(
        self, start: Array, end: Array | None, length: Array, steps: int, whole: bool
    ) -> lattice.Lattice:
        return lattice.brownian(start, end, self.volatility * jnp.sqrt(length), self.edges(), steps)

    def _distance(self, position: Array, length: Array) -> Array:
        low, high = self.edges()
        return (position - high if low is None else low - position) / (
            self.volatility * jnp.sqrt(length)
        )

    def gain(self, start: Array, end: Array | None, length: Array, count: int) -> Cells:
        if all(self.closed):
            return super().gain(start, end, length, count)
        first = self._distance(start, length)
        if end is None:
            masses = half_line.free_masses(first, count)
        else:
            masses = half_line.pinned_masses(first, self._distance(end, length), count)
        return Cells(length * fractions(count, start.dtype)[0], masses)

    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        if all(self.closed):
            return super().tails(start, length, amount)
        possible = amount < length
        more, less = half_line.tails(
            self._distance(start, length), jnp.where(possible, amount / length, 0.5)
        )
        return jnp.where(possible, more, 0), jnp.where(possible, less, 1)

    def draw_steps(self, rng: Any, paths: int, lengths: np.ndarray) -> np.ndarray:
        return self.volatility * np.sqrt(lengths) * rng.standard_normal((paths, len(lengths)))

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        thresholds = (np.array([share * self.maturity]) for share in (0.1, 0.4))
        return [{"threshold": threshold} for threshold in thresholds][:count]
