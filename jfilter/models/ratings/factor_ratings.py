"""Rating migration in which a hidden regime scales upgrades, downgrades and defaults."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.constraints import Generator, Real, Relative, Simplex, Transitions
from jfilter.core.status import InputError
from jfilter.models.ratings.rated import RatedModel
from jfilter.numerics.generators import off_diagonal
from jfilter.observations.ratings import DEFAULT


class FactorRatings(RatedModel):
    """`MarkovRatings` with three parameters for each further regime instead of a whole matrix.

    Attributes:
        ratings, generator, initial, log_space: as in `MarkovRatings`.
        base: [R, R] migration rates.
        factors: [N, 3] multipliers of upgrades, downgrades and defaults in each regime. A fit
            holds one row as the reference: the first row of ones, or else the first row.
    """

    generator: Any
    base: Any
    factors: Any
    initial: Any = None

    regime_axes: ClassVar[dict[str, tuple[int, ...]]] = {"factors": (-2,)}
    constraints: ClassVar[Mapping[str, Real]] = {
        "generator": Generator(),
        "base": Transitions(2),
        "factors": Relative(2),
        "initial": Simplex(),
    }

    def check_shapes(self) -> None:
        super().check_shapes()
        self.check_square("base")
        if self.factors.shape[-1] != 3:
            raise InputError("factors need three columns: upgrades, downgrades and defaults")

    def migration_rates(self) -> Array:
        kinds = np.triu(np.ones((len(self.ratings),) * 2, int))
        kinds[:, -1] += self.ratings[-1] == DEFAULT
        return off_diagonal(self.base)[..., None, :, :] * jnp.asarray(self.factors)[..., kinds]

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        rates, span = self.crude_rates(observations, pooled)
        starts = []
        for i, (common, levels) in enumerate(self.regime_starts(span, count)):
            factors = np.exp(np.outer(levels - levels[0], [0.5 if i % 2 else -0.25, 0.5, 0.5]))
            starts.append(common | {"base": rates, "factors": np.tile(factors, (len(span), 1, 1))})
        return starts
