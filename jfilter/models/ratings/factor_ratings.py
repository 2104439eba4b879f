"""Rating migration in which a hidden regime scales upgrades, downgrades and defaults."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Generator, Relative, Simplex, Transitions
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.chain.migration import MigrationModel
from jfilter.models.regimes.starting import crude_migration, regime_starts
from jfilter.numerics.generators import off_diagonal
from jfilter.observations.ratings import DEFAULT, RatingHistories


class FactorRatings(MigrationModel):
    """`MarkovRatings` with three parameters for each further regime instead of a whole matrix.

    Attributes:
        ratings, generator, initial, log_space: as in `MarkovRatings`.
        base: [R, R] migration rates.
        factors: [N, 3] multipliers of upgrades, downgrades and defaults in each regime. A fit
            holds one row as the reference: the first row of ones, or else the first row.
    """

    generator: Float[Parameter, "*B regimes regimes"] = parameter(Generator())
    base: Float[Parameter, "*B grades grades"] = parameter(Transitions())
    factors: Float[Parameter, "*B regimes 3"] = parameter(Relative())
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)

    def check_shapes(self) -> None:
        super().check_shapes()
        self.check_rates("base")

    def migration_rates(self) -> Array:
        kinds = np.triu(np.ones((len(self.ratings),) * 2, int))
        kinds[:, -1] += self.ratings[-1] == DEFAULT
        return off_diagonal(self.base)[..., None, :, :] * jnp.asarray(self.factors)[..., kinds]

    def starts(self, observations: RatingHistories, pooled: bool, count: int) -> Starts:
        rates, span = crude_migration(observations, pooled)
        starts = []
        for i, (common, levels) in enumerate(regime_starts(self.states, span, count)):
            factors = np.exp(np.outer(levels - levels[0], [0.5 if i % 2 else -0.25, 0.5, 0.5]))
            starts.append(common | {"base": rates, "factors": np.tile(factors, (len(span), 1, 1))})
        return starts
