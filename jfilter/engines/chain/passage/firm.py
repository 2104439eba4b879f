"""What every model of a single firm has in common."""

from typing import Any

import numpy as np
from jax import Array

from jfilter.arrays import concrete
from jfilter.observations.signals import refuse_samples
from jfilter.status import InputError

_ALONE = "a structural model is of one firm; join several by `copula_distribution`"


class Firm:
    def takes_exposure(self) -> bool:
        return False

    def prices_together(self) -> int:
        return 8

    def default_law(self, posterior: Any, horizon: Array, names: tuple[int, ...]) -> Array:
        raise InputError(_ALONE)

    def after_default(self, posterior: Any, grade: Any) -> Any:
        raise InputError(_ALONE)

    @staticmethod
    def on_host(observations: Any) -> bool:
        return isinstance(observations.values, np.ndarray) and observations.values.ndim == 3

    @staticmethod
    def check_solvent(assets: Any, barrier: Any) -> None:
        ratio = None if assets is None else concrete(assets / barrier)
        if ratio is not None and (ratio <= 1).any():
            raise InputError("the assets must be above the barrier")

    def check_ends_at_default(self, observations: Any, mark: int) -> None:
        if self.on_host(observations):
            failed = observations.marks == mark
            seen = (observations.marks >= 0) | ~np.isnan(observations.values).all(axis=2)
            late = seen & (np.cumsum(failed, axis=1) - failed > 0)
            refuse_samples(observations, late, "at or after the firm's default")
