"""The filter at the estimate: its posterior, and residuals that test the model."""

import warnings

import jax
import numpy as np
from jax.typing import DTypeLike

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.fitting import innovations
from calibration.results.estimate import KSTest
from calibration.results.fit import Fit
from jfilter.core.arrays import cast, replace, take
from jfilter.core.constraints import Values
from jfilter.core.steps import Observations


def diagnosed(fits: list[Fit], data: Dataset, members: np.ndarray, dtype: DTypeLike) -> list[Fit]:
    """The fits with their posteriors and residuals. `members` lists the series of each."""
    usable = [fit.status not in ("failed", "runaway") for fit in fits]
    if not any(usable):
        return fits
    # A fit that went astray could ask for any number of levels; a sound one stands in for it.
    sound = fits[usable.index(True)].model
    models = [fit.model if ok else sound for fit, ok in zip(fits, usable, strict=True)]
    model = jax.tree.map(lambda *rows: np.stack(rows), *models)

    def run(observations: Observations) -> jf.FilterResult:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jf.FilterWarning)  # reported on the fit, below
            return cast(jax.device_get(jf.filter(model, observations.astype(dtype))), np.float64)

    result = run(data.observations)
    tested = data.observations if data.scattered is None else data.scattered
    check = result if data.scattered is None else run(tested)
    status = np.maximum(result.status, check.status)
    marks = None if check.compensator is None else np.asarray(tested.marks)
    errors = innovations.residuals_of(model, data.observations.astype(dtype))
    done = []
    for fit, series, ok in zip(fits, members, usable, strict=True):
        if ok and status[series].any():
            cause = jf.Status(status[series].max()).message
            fit = replace(fit, warnings=[*fit.warnings, f"No posterior or residuals: {cause}."])
        elif ok:
            fit = replace(fit, posterior=take(result.posterior, series))
            if errors is not None:
                names = innovations.column_names(model, data.labels, errors[0].shape[-1])
                fit = replace(fit, columns=innovations.by_column(take(errors, series), names))
            if marks is not None:
                residuals = time_rescaled(marks[series], take(check.compensator, series))
                fit = replace(fit, residuals=residuals, ks=ks_test(residuals))
        done.append(fit)
    return done


def time_rescaled(marks: np.ndarray, compensator: Values) -> np.ndarray:
    """Compensator between successive events: independent unit exponentials if the model is right.

    The series [G, S] are laid end to end, so the unfinished wait at the end of one carries into
    the next. Dropping those waits would bias short series towards small residuals.
    """
    offsets = np.concatenate([[0.0], np.cumsum(compensator[:-1, -1], dtype=np.float64)])
    return np.diff((compensator + offsets[:, None])[marks >= 0], prepend=0.0)


def ks_test(residuals: np.ndarray) -> KSTest | None:
    if not len(residuals):
        return None
    from scipy.stats import kstwo  # slow to import, and only needed here

    law, ranks = -np.expm1(-np.sort(residuals)), np.arange(len(residuals) + 1) / len(residuals)
    statistic = max((ranks[1:] - law).max(), (law - ranks[:-1]).max())
    return KSTest(float(statistic), float(kstwo.sf(statistic, len(residuals))))
