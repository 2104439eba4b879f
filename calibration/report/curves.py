"""The curves that a posterior implies, as a tidy table."""

from typing import Any

import numpy as np
import pandas as pd

import jfilter as jf
from jfilter.observations.ratings import DEFAULT
from jfilter.pricing.term_structure import TermStructure

_SHARES = np.arange(1, 41) / 40
_LONGEST, _ALMOST_SURE = 10.0, 7.0  # years; minus log survival


def grades(model: jf.Model, labels: list[str] | None, wanted: str | None) -> list[tuple[Any, Any]]:
    """Names and numbers of the grades or types that have a curve."""
    if model.event_types() == 1 and wanted is None:
        return [(None, None)]
    names = list(model.grade_labels() or labels or map(str, range(model.event_types())))
    if wanted is not None and wanted not in names:
        raise jf.InputError(f"--grade must be one of {', '.join(names)}; got {wanted!r}")
    living = [x for x in names if x != DEFAULT or not model.grade_labels()]
    return [(name, names.index(name)) for name in ([wanted] if wanted else living)]


def curve_table(model: Any, posterior: Any, ids: list[str], labels: Any) -> pd.DataFrame:
    """By series, grade and horizon: `zero_yield`, or `survival` and `spread` without recovery."""
    left = np.min(getattr(model, "maturity", np.inf)) - np.max(posterior.time)
    if not left > 0:
        raise jf.InputError("the window ends at or past the model's maturity")
    horizons = _SHARES * (_LONGEST if np.isinf(left) else left)
    if isinstance(model, TermStructure):
        prices = np.asarray(model.bond_prices(posterior, horizons))
        return _rows(ids, None, horizons, zero_yield=-np.log(prices) / horizons)
    if isinstance(model, jf.BridgeFactor):
        alive = 1 - np.asarray(model.default_probabilities(posterior))[:, None]
        return _credit(ids, None, horizons[-1:], alive)
    tables = []
    for label, index in grades(model, labels, None):
        curve = jf.CreditCurve(model, posterior, grade=index)
        times, alive = horizons, np.asarray(curve.survival(horizons))
        if 0 < (best := np.nan_to_num(alive).max(axis=0))[0] < 0.8:
            # A whole population's first default comes within weeks.
            times = _SHARES * min(horizons[-1], _ALMOST_SURE * horizons[0] / -np.log(best[0]))
            alive = np.asarray(curve.survival(times))
        tables.append(_credit(ids, label, times, alive))
    return pd.concat(tables, ignore_index=True)


def _credit(ids: list[str], grade: Any, horizons: np.ndarray, alive: np.ndarray) -> pd.DataFrame:
    spread = -np.log(np.where(alive > 0, alive, np.nan)) / horizons
    return _rows(ids, grade, horizons, survival=alive, spread=spread)


def _rows(ids: list[str], grade: Any, horizons: np.ndarray, **values: np.ndarray) -> pd.DataFrame:
    keys = {"id": np.repeat(ids, len(horizons)), "grade": grade or ""}
    keys["horizon"] = np.tile(horizons, len(ids))
    return pd.DataFrame(keys | {name: x.ravel() for name, x in values.items()})
