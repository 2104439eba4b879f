"""A fit's coefficients as hazard ratios."""

from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from calibration.results.estimate import Estimate, normal_quantile
from jfilter.core.model import capability, require


@runtime_checkable
class HasFeatures(Protocol):
    def feature_names(self) -> list[str]:
        """One for each of its `coefficients`, which are logarithms of hazard ratios."""


def hazard_ratios(fit: Estimate, level: float = 0.95) -> pd.DataFrame:
    """One row for each feature of a panel fit.

    `hazard_ratio` is what one more unit of the feature multiplies the hazard by, and `low` and
    `high` are its Wald interval. They are NaN for a coefficient that was held, or not determined.
    """
    names = require(fit.model, HasFeatures, "has no features").feature_names()
    value, error = (x.get("coefficients", np.zeros(0)) for x in (fit.params, fit.stderr))
    error = np.where((error > 0) & (error < np.inf), error, np.nan)
    margin = normal_quantile(level) * error
    with np.errstate(over="ignore"):
        ratios = np.exp([value, value - margin, value + margin])
    columns = dict(zip(("hazard_ratio", "low", "high"), ratios, strict=True))
    return pd.DataFrame({"feature": names, "coefficient": value, "stderr": error, **columns})


def ratio_record(fit: Estimate) -> dict[str, object]:
    """For a fit's JSON; empty for a model without features."""
    if not capability(fit.model, HasFeatures):
        return {}
    return {"hazard_ratios": hazard_ratios(fit).to_dict("records")}


def ratio_rows(fit: Estimate) -> list[list[str]]:
    """The table as text under its header; empty if there are no features."""
    if not capability(fit.model, HasFeatures) or "coefficients" not in fit.params:
        return []
    rows = [["feature", "hazard ratio", "95% interval"]]
    for name, _, error, *ratios in hazard_ratios(fit).to_numpy().tolist():
        # A feature in small units has a ratio near one, which needs more digits.
        digits = 4 if np.isnan(error) else int(np.clip(2 - np.log10(error), 4, 15))
        ratio, low, high = (f"{x:#.{digits}g}".rstrip(".") for x in ratios)
        rows.append([name, ratio, "not estimated" if np.isnan(error) else f"{low} to {high}"])
    return rows
