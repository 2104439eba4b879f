"""What every model of a single firm has in common."""

from typing import Any

import numpy as np
from jax import Array

from jfilter.core.status import InputError
from jfilter.observations.initial import initial_values
from jfilter.observations.signals import Signals, refuse_samples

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

    def check_history(self, observations: Signals, mark: int) -> None:
        """Events with this `mark` are defaults of one firm, which is watched until it fails."""
        if observations.covariates is not None:
            raise InputError(f"the data have covariates, but {type(self).__name__} takes none")
        if not self.on_host(observations):
            return
        failed = np.asarray(observations.marks) == mark
        seen = (observations.marks >= 0) | ~np.isnan(observations.values).all(axis=2)
        gone = np.cumsum(failed, axis=1) - failed > 0
        refuse_samples(observations, seen & gone, "at or after the firm's default")
        if mark < observations.types:
            exposure = np.asarray(observations.exposure)[..., mark]
            unwatched = (exposure == 0).all(axis=1, keepdims=True)  # samples without events
            if ((exposure != 1) & ~unwatched & ~gone & (observations.gaps > 0)).any():
                raise InputError(f"the exposure to default must be one throughout: {_ALONE}")

    def check_no_initial(self, observations: Signals, columns: slice) -> None:
        if self.on_host(observations):
            given = ~np.isnan(initial_values(observations)[:, columns]).all(axis=0)
            wrong = np.flatnonzero(given) + columns.start
            if names := [self.column_names[i] for i in wrong]:  # type: ignore[attr-defined]
                raise InputError(
                    f"give the {' and '.join(names)} at the start as a sample, not as `initial`"
                )
