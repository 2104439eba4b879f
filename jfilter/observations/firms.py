"""What the history of a single firm must be like."""

import numpy as np

from jfilter.core.model import Model
from jfilter.core.status import InputError
from jfilter.observations.initial import initial_values
from jfilter.observations.signals import Signals, refuse_samples

ALONE = "is of one name alone; join several by `copula_distribution`"


def on_host(observations: Signals) -> bool:
    return isinstance(observations.values, np.ndarray) and observations.values.ndim == 3


def refuse_covariates(model: Model, observations: Signals) -> None:
    if observations.covariates is not None:
        raise InputError(f"the data have covariates, but {type(model).__name__} takes none")


def check_history(model: Model, observations: Signals, mark: int) -> None:
    """Events with this `mark` are defaults of one firm, which is watched until it fails."""
    refuse_covariates(model, observations)
    if not on_host(observations):
        return
    failed = np.asarray(observations.marks) == mark
    seen = (observations.marks >= 0) | ~np.isnan(observations.values).all(axis=2)
    gone = np.cumsum(failed, axis=1) - failed > 0
    refuse_samples(observations, seen & gone, "at or after the firm's default")
    if mark < observations.types:
        exposure = np.asarray(observations.exposure)[..., mark]
        unwatched = (exposure == 0).all(axis=1, keepdims=True)  # samples without events
        if ((exposure != 1) & ~unwatched & ~gone & (observations.gaps > 0)).any():
            raise InputError(f"the exposure to default must be one throughout: the model {ALONE}")


def check_no_initial(model: Model, observations: Signals, columns: slice) -> None:
    if on_host(observations):
        given = ~np.isnan(initial_values(observations)[:, columns]).all(axis=0)
        wrong = np.flatnonzero(given) + columns.start
        if names := [model.column_names[i] for i in wrong]:
            raise InputError(
                f"give the {' and '.join(names)} at the start as a sample, not as `initial`"
            )
