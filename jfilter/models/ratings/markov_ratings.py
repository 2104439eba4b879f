"""Rating migration with free rates in each hidden regime (Norberg, slides 25-29)."""

import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Generator, Simplex, Transitions
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.chain.migration import MigrationModel
from jfilter.models.regimes.starting import crude_migration, regime_starts
from jfilter.numerics.generators import off_diagonal
from jfilter.observations.ratings import RatingHistories


class MarkovRatings(MigrationModel):
    """In regime h, each obligor moves from grade j to grade k at the rate `rates[h, j, k]`.

    Attributes:
        ratings: the R grades from best to worst; `"D"`, if there, is default and comes last.
        generator, initial, log_space: as in `MarkovPoisson`.
        rates: [N, R, R] (ell). The diagonal is zero, or minus the rest of its row.
    """

    generator: Float[Parameter, "*B regimes regimes"] = parameter(Generator())
    rates: Float[Parameter, "*B regimes grades grades"] = parameter(Transitions())
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)

    def check_shapes(self) -> None:
        super().check_shapes()
        self.check_rates("rates")

    def migration_rates(self) -> Array:
        return off_diagonal(self.rates)

    def starts(self, observations: RatingHistories, pooled: bool, count: int) -> Starts:
        rates, span = crude_migration(observations, pooled)
        down = np.triu(np.ones(rates.shape[1:]))
        # In some starts upgrades dry up as downgrades rise; in others all moves speed up together.
        starts = []
        for i, (common, levels) in enumerate(regime_starts(self.states, span, count)):
            up = 1.0 if i % 2 else -0.5
            factors = np.exp(levels[:, None, None] / 2 * (down + (1 - down) * up))
            starts.append(common | {"rates": rates[:, None] * factors})
        return starts
