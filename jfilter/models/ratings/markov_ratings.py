"""Rating migration with free rates in each hidden regime (Norberg, slides 25-29)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jfilter.core.constraints import Generator, Real, Simplex, Transitions
from jfilter.models.ratings.rated import RatedModel
from jfilter.numerics.generators import off_diagonal


class MarkovRatings(RatedModel):
    """In regime h, each obligor moves from grade j to grade k at the rate `rates[h, j, k]`.

    Attributes:
        ratings: the R grades from best to worst; `"D"`, if there, is default and comes last.
        generator, initial, log_space: as in `MarkovPoisson`.
        rates: [N, R, R] (ell). The diagonal is zero, or minus the rest of its row.
    """

    generator: Any
    rates: Any
    initial: Any = None

    regime_axes: ClassVar[dict[str, tuple[int, ...]]] = {"rates": (-3,)}
    constraints: ClassVar[Mapping[str, Real]] = {
        "generator": Generator(),
        "rates": Transitions(3),
        "initial": Simplex(),
    }

    def check_shapes(self) -> None:
        super().check_shapes()
        self.check_square("rates")

    def migration_rates(self) -> Array:
        return off_diagonal(self.rates)

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        rates, span = self.crude_rates(observations, pooled)
        down = np.triu(np.ones(rates.shape[1:]))
        # In some starts upgrades dry up as downgrades rise; in others all moves speed up together.
        return [
            common
            | {
                "rates": rates[:, None]
                * np.exp(levels[:, None, None] / 2 * (down + (1 - down) * up))
            }
            for (common, levels), up in zip(
                self.regime_starts(span, count), np.resize([-0.5, 1.0], count), strict=True
            )
        ]
