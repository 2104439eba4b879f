"""`compare`: fits of the same data, by information criteria and on data that they have not seen."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

import jfilter as jf
from calibration.data.dataset import Dataset, as_dataset
from calibration.fitting import driver
from calibration.fitting.search import Progress
from calibration.results.fit import Fit
from jfilter.core.layout import Layout
from jfilter.core.steps import Observations


def compare(
    fits: Mapping[Any, Fit] | Sequence[Fit],
    data: Dataset | Observations | None = None,
    *,
    holdout: float = 0.25,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """One row for each fit, in order of BIC. Fits that did not converge come last, unranked.

    Given their `data`, each model is fitted again without the last `holdout` of every window. Its
    `predictive` score is the log-likelihood of that part given the rest, so higher is better.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {str(i): x for i, x in enumerate(fits)}
    if len(named) < 2 or not all(isinstance(x, Fit) for x in named.values()):
        raise jf.InputError("a comparison needs two or more single or pooled fits")
    if not 0 < holdout < 1:
        raise jf.InputError(f"holdout must be between 0 and 1, got {holdout}")
    _check_alike(named)
    table = pd.DataFrame(
        {
            "fit": name,
            "model": type(x.model).__name__,
            "status": x.status,
            "parameters": x.n_parameters,
            "loglik": x.log_likelihood,
            "aic": x.aic,
            "bic": x.bic,
        }
        for name, x in named.items()
    )
    signs = {"aic": 1, "bic": 1}
    if data is not None:
        data = as_dataset(data)
        if not all(data.is_that_of(x.data) for x in named.values()):
            raise jf.InputError(
                "these are not the data of the fits; read them with the same options"
            )
        scores = [_predictive(x, data, holdout, progress) for x in named.values()]
        table["predictive"], table["note"] = zip(*scores, strict=True)
        signs["predictive"] = -1
    sound = np.array([x.converged for x in named.values()])
    for name, sign in signs.items():
        table[f"{name}_rank"] = (sign * table[name]).where(sound).rank(method="min").astype("Int64")
    return table.sort_values("bic_rank", kind="stable", ignore_index=True)


def _check_alike(fits: dict[str, Fit]) -> None:
    def facts(fit: Fit) -> tuple[Any, ...]:
        about = (fit.data.get(key) for key in ("origin", "resolution"))
        return fit.fitted_to, fit.n_series, fit.n_observations, fit.data.get("quotes"), *about

    (first, one), *others = fits.items()
    prints = {x.data.get("fingerprint") for x in fits.values()} - {None}
    for name, other in others:
        differs = other.data.get("fingerprint") != one.data.get("fingerprint") and len(prints) > 1
        if differs or facts(other) != facts(one):
            raise jf.InputError(
                f"{first} and {name} were fitted to different data, windows, exposures or "
                "resolutions, so their likelihoods cannot be compared"
            )


def _predictive(
    fit: Fit, data: Dataset, holdout: float, progress: Progress | None
) -> tuple[float, str]:
    if not fit.converged or fit.penalised or fit.fitted_to != "history":
        return np.nan, "Only a converged fit to history, without a penalty, is scored."
    whole = data.observations
    early = whole.until(whole.end - holdout * (whole.end - whole.start))
    if np.array_equal(early.end, whole.end):
        return np.nan, "Nothing is observed in the held-out part."
    held = [x for x in Layout.of(fit.model).labels() if x not in fit.labels]
    try:
        again = driver.fit(fit.model, early, fixed=held, diagnose=False, progress=progress)
    except jf.InputError as error:
        return np.nan, f"The early part cannot be fitted: {error}."
    if not again.converged:
        return np.nan, f"The fit to the early part ended as {again.status}."
    with jax.enable_x64(True):
        later, before = (np.asarray(jf.log_likelihood(again.model, x)) for x in (whole, early))
    score = float((later - before).sum())
    return score, "" if np.isfinite(score) else "The early fit's filter fails on the later data."
