"""The curves that a posterior implies, as a tidy table."""

from typing import Any

import jax
import numpy as np
import pandas as pd

import jfilter as jf
from calibration.keywords import words_errors
from jfilter.core.arrays import take
from jfilter.observations.ratings import DEFAULT
from jfilter.pricing.ratings import NO_DEFAULT, can_default
from jfilter.pricing.term_structure import TermStructure

_SHARES = np.arange(1, 41) / 40
_LONGEST, _ALMOST_SURE = 10.0, 7.0  # years; minus log survival


@words_errors
def check_defaults(model: jf.Model) -> None:
    if model.grade_labels() and not can_default(model):
        raise jf.InputError(
            f"{NO_DEFAULT}. Fit histories that have defaults, or name the grades that are as "
            "--default-grades, such as Ca,C on Moody's scale"
        )


def grades(model: jf.Model, labels: list[str] | None, wanted: str | None) -> list[tuple[Any, Any]]:
    """Names and numbers of the grades or types that have a curve."""
    if model.event_types() == 1 and wanted is None:
        return [(None, None)]
    names = list(model.grade_labels() or labels or map(str, range(model.event_types())))
    if wanted is not None and wanted not in names:
        raise jf.InputError(f"--grade must be one of {', '.join(names)}; got {wanted!r}")
    living = [x for x in names if x != DEFAULT or not model.grade_labels()]
    return [(name, names.index(name)) for name in ([wanted] if wanted else living)]


def curve_table(
    model: Any, posterior: Any, ids: list[str], labels: Any, observations: Any
) -> pd.DataFrame:
    """By series, grade and horizon: `zero_yield`, or `survival` and `spread` without recovery.

    The `observations`, or None, give what a posterior lacks: the last short rate, or the pool.
    """
    left = np.min(getattr(model, "maturity", np.inf)) - np.max(posterior.time)
    if not left > 0:
        raise jf.InputError("the window ends at or past the model's maturity")
    horizons = _SHARES * (_LONGEST if np.isinf(left) else left)
    if isinstance(model, TermStructure):
        return _yields(ids, horizons, model.bond_prices(posterior, horizons))
    if isinstance(model, jf.RegimeShortRate):
        each = jax.vmap(type(model).bond_prices, (0, 0, 0, None))
        prices = each(model.broadcast(len(ids)), posterior, _last_values(observations), horizons)
        return _yields(ids, horizons, prices)
    if isinstance(model, jf.BridgeFactor) or isinstance(posterior, jf.CashFlowLaw):
        return _credit(ids, None, horizons[-1:], _paid_in_full(model, posterior)[:, None])
    check_defaults(model)
    parts: list[Any] = [(ids, model, posterior, None)]
    if model.contagious():
        parts = [
            ([ids[i]], *take((model.broadcast(len(ids)), posterior), slice(i, i + 1)), pool)
            for i, pool in enumerate(_pools(observations))
        ]
    tables = [
        _survival(names, label, horizons, jf.CreditCurve(*state, grade=index, pool=pool))
        for names, *state, pool in parts
        for label, index in grades(model, labels, None)
        if pool is None or pool[index or 0]
    ]
    if not tables:
        raise jf.InputError("no name is left in the pool")
    return pd.concat(tables, ignore_index=True)


def _yields(ids: list[str], horizons: np.ndarray, prices: Any) -> pd.DataFrame:
    return _rows(ids, None, horizons, zero_yield=-np.log(np.asarray(prices)) / horizons)


def _last_values(observations: Any) -> np.ndarray:
    if observations is None:
        raise jf.InputError("they start from the last short rate, so the report needs the data")
    return pd.DataFrame(observations.values[..., 0]).ffill(axis=1).to_numpy()[:, -1]


def _pools(observations: Any) -> np.ndarray:
    """[B, J] names alive at the end."""
    names = None if observations is None else np.asarray(observations.exposure)[:, -1]
    if names is None or (names % 1).any():
        raise jf.InputError("they need the data, with a whole number of names as their exposure")
    return names.astype(int)


def _paid_in_full(model: Any, posterior: Any) -> np.ndarray:
    if isinstance(model, jf.BridgeFactor):
        return 1 - np.asarray(model.default_probabilities(posterior))
    if model.widths is not None:
        raise jf.InputError("a continuous cash flow has no default; `jfilter price` values it")
    payoffs = np.asarray(posterior.values)[..., 0]
    return np.sum(posterior.probabilities * (payoffs == payoffs.max(axis=1)[:, None]), axis=1)


def _survival(ids: list[str], grade: Any, horizons: np.ndarray, curve: Any) -> pd.DataFrame:
    alive = np.asarray(curve.survival(horizons))
    if 0 < (best := np.nan_to_num(alive).max(axis=0))[0] < 0.8:
        # A whole population's first default comes within weeks.
        horizons = _SHARES * min(horizons[-1], _ALMOST_SURE * horizons[0] / -np.log(best[0]))
        alive = np.asarray(curve.survival(horizons))
    return _credit(ids, grade, horizons, alive)


def _credit(ids: list[str], grade: Any, horizons: np.ndarray, alive: np.ndarray) -> pd.DataFrame:
    spread = -np.log(np.where(alive > 0, alive, np.nan)) / horizons
    return _rows(ids, grade, horizons, survival=alive, spread=spread)


def _rows(ids: list[str], grade: Any, horizons: np.ndarray, **values: np.ndarray) -> pd.DataFrame:
    keys = {"id": np.repeat(ids, len(horizons)), "grade": grade or ""}
    keys["horizon"] = np.tile(horizons, len(ids))
    return pd.DataFrame(keys | {name: x.ravel() for name, x in values.items()})
