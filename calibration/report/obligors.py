"""Each obligor's chance of default, by horizon."""

from typing import Protocol, runtime_checkable

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.data.clock import When
from calibration.data.dataset import Dataset, as_dataset
from calibration.data.panels import PanelData
from calibration.data.table import blocks
from calibration.keywords import words_errors
from calibration.results.fit import Fit
from calibration.results.page import Section
from jfilter.core.arrays import take
from jfilter.core.model import require
from jfilter.core.results import Posterior

FILE, HORIZONS = "obligors.csv", (1.0, 2.0, 3.0, 5.0)
_SHOWN, _BLOCK = 10, 4096  # obligors on a page, and in memory at once


@runtime_checkable
class HasObligors(Protocol):
    def feature_names(self) -> list[str]: ...

    def relative_hazards(self, features: ArrayLike) -> np.ndarray: ...

    def integrated_frailty(
        self, posterior: Posterior, horizon: float, weights: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]: ...


@words_errors
def default_probabilities(
    result: Fit | jf.Model,
    data: Dataset | jf.Panel,
    horizons: ArrayLike = HORIZONS,
    *,
    at: When = None,
) -> pd.DataFrame:
    """One row for each obligor at risk, the riskiest first.

    Features stay as they last were, nobody leaves for another reason, and the parameters are taken
    as known. The frailty's future is averaged over.

    Args:
        result: a panel fit, or a model.
        data: the panel, which gives the frailty's state and the obligors. It need not be the fit's.
        horizons: in the unit of the data's times, which for dates is years.
        at: a time or date to look ahead from, knowing nothing later. By default the window's end.

    Returns:
        `obligor`; `relative_hazard`, its hazard at a frailty of one; any `amount`; and `pd_1` and
        so on, its probability of default within each horizon. Several series add their `id`.
    """
    model, data = result.model if isinstance(result, Fit) else result, as_dataset(data)
    own = require(model, HasObligors, "has no obligors; see `price` for its default probabilities")
    model.check(whole := data.observations)
    if data.labels and data.labels != own.feature_names() and getattr(model, "features", None):
        raise jf.InputError("the data have other features; read them with labels=model.features")
    ahead = np.atleast_1d(np.asarray(horizons, float))
    if ahead.ndim != 1 or not ahead.size or not ((ahead > 0) & (ahead < np.inf)).all():
        raise jf.InputError(f"horizons must be positive numbers, got {horizons}")
    known = whole if at is None else whole.until(_time(data, at))
    with jax.enable_x64(True):
        filtered = jax.device_get(jf.filter(model, known))
    if filtered.status.any():
        raise jf.InputError(jf.Status(int(filtered.status.max())).message)
    tables, models = [], model.broadcast(len(whole))
    for i in range(len(whole)):
        one = require(take(models, i), HasObligors, "has no obligors")
        book = (whole[i] if len(whole) > 1 else whole).book(float(known.end[i]))
        hazards = one.relative_hazards(book.features)
        names = np.array(data.obligors, object)[book.rows] if isinstance(data, PanelData) else None
        table = {"id": data.name(i)} if len(whole) > 1 else dict[str, object]()
        table |= {"obligor": book.rows if names is None else names, "relative_hazard": hazards}
        table |= {} if book.amounts is None else {"amount": book.amounts}
        for horizon in ahead:
            values, probabilities = one.integrated_frailty(take(filtered.posterior, i), horizon)
            parts = (np.outer(hazards[rows], values) for rows in blocks(len(hazards), _BLOCK))
            chances = np.concatenate([-np.expm1(-x) @ probabilities for x in parts])
            table[f"pd_{horizon:g}"] = np.minimum(chances, 1)
        order = pd.DataFrame(table).sort_values("relative_hazard", ascending=False, kind="stable")
        tables.append(order)
    return pd.concat(tables, ignore_index=True)


def _time(data: Dataset, at: When) -> float:
    time = data.time_of(at) if isinstance(data, PanelData) else float(str(at))
    first, last = float(data.observations.start.min()), float(data.observations.end.max())
    if not first - 1e-9 <= time <= last + 1e-9:
        raise jf.InputError(f"`at` is {at}, which is outside the window of the data")
    return time


def horizons_from(text: str | None) -> tuple[float, ...]:
    """Of --horizons."""
    try:
        found = HORIZONS if text is None else tuple(float(x) for x in text.split(","))
    except ValueError:
        found = ()
    if not found or not all(0 < x < np.inf for x in found):
        raise jf.InputError(f"--horizons takes positive numbers, as 0.5,1,5; got {text!r}")
    return found


def section(table: pd.DataFrame) -> Section:
    chances = table.filter(regex="^pd_")
    if not len(table):
        return Section("Obligors", ["None is at risk at the window's end."])
    rows = [["obligor", *(f"within {name[3:]}" for name in chances)]]
    rows.append([f"mean of all {len(table):,}", *(f"{x:.2%}" for x in chances.mean())])
    for i in table["relative_hazard"].nlargest(_SHOWN).index:
        rows.append([str(table["obligor"][i]), *(f"{x:.2%}" for x in chances.loc[i])])
    text = (
        f"Probabilities of default from the window's end, for the riskiest; {FILE} has them all. "
        "Features stay as they last were, and the parameters are taken as known."
    )
    return Section("Obligors", [text], [rows])
