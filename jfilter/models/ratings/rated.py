"""What the models of ratings refuse to predict."""

from typing import Any

from jax import Array

from jfilter.core.status import InputError
from jfilter.engines.chain.migration import MigrationModel
from jfilter.observations.ratings import DEFAULT
from jfilter.pricing.ratings import NO_DEFAULT


class RatedModel(MigrationModel):
    """A scale without a default grade has transition matrices, but no survival and no losses."""

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        self._check_default_grade()
        return super().survival(posterior, horizons, exposure, grade)

    def default_chances(self, posterior: Any, horizon: Array, key: Array) -> Array:
        self._check_default_grade()
        return super().default_chances(posterior, horizon, key)

    def _check_default_grade(self) -> None:
        if self.ratings[-1] != DEFAULT:
            raise InputError(
                f"{NO_DEFAULT}; its last grade must be {DEFAULT!r}, as `default_grades` makes it "
                "when the histories are read"
            )
