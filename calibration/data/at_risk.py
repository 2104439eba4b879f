"""What is at risk as each series ends. A result keeps it, so that a forecast needs no data."""

from typing import Any

import numpy as np

import jfilter as jf
from jfilter.core.steps import Observations


def final_at_risk(
    data: Observations, closed: bool | None = None, resolution: float | None = None
) -> dict[str, Any]:
    """`sizes` [B, J], any `covariates` [B, C] and `period` [B], and whether the pools are `closed`.

    It is empty for data that do not say. Unless `closed` is given, a pool is closed if each event
    took one from its exposure.
    """
    if isinstance(data, jf.Counts):
        spans = np.asarray(data.spans, float)
        last = np.arange(len(data)), np.where(spans > 0, np.arange(data.steps), 0).max(axis=1)
        sizes = np.asarray(data.obligors, float)[last] - np.asarray(data.defaults)[last]
        return {"sizes": sizes, "period": spans[last], "closed": True}
    if isinstance(data, jf.RatingHistories):
        return {"sizes": np.asarray(data.exposure, float)[:, -1], "closed": True}
    if not isinstance(data, jf.Events):
        return {}
    exposure, marks = np.asarray(data.exposure, float), np.asarray(data.marks)
    sizes = exposure[:, -1].copy()
    closed = _shrinks(exposure, marks) if closed is None else closed
    if closed and resolution:  # a row for a whole period keeps a name that fails in it at risk
        late = np.asarray(data.times) > np.asarray(data.end)[:, None] - resolution
        series, step = np.nonzero(late & (marks >= 0))
        kind = marks[series, step]
        kept = (
            exposure[series, np.minimum(step, exposure.shape[1] - 1), kind] == sizes[series, kind]
        )
        np.subtract.at(sizes, (series[kept], kind[kept]), 1)
    found = {"sizes": np.maximum(sizes, 0), "closed": closed}
    if data.covariates is not None:
        found["covariates"] = np.asarray(data.covariates, float)[:, -1]
    return found


def _shrinks(exposure: np.ndarray, marks: np.ndarray) -> bool:
    series, step = np.nonzero(marks[:, :-1] >= 0)
    if exposure.shape[1] == 1 or not len(step) or (exposure % 1).any():
        return False
    kind = marks[series, step]
    return bool((exposure[series, step, kind] - exposure[series, step + 1, kind] == 1).all())
