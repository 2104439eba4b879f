"""Observations as rows that a person can check against the file. All of it stays on the host."""

from typing import Any

import numpy as np

import jfilter as jf
from calibration.data.clock import dates_from, show
from calibration.data.dataset import Dataset
from calibration.report import panels


def window(data: Dataset) -> dict[str, Any]:
    """The earliest start and the latest end, in model time and as any dates."""
    steps = data.observations
    first, last = float(steps.start.min()), float(steps.end.max())
    dates = {} if data.origin is None else {"from": _date(data, first), "to": _date(data, last)}
    return {"start": first, "end": last, "origin": data.origin, **dates}


def counts(data: Dataset) -> dict[str, float]:
    steps = data.observations
    found: dict[str, float] = {"series": len(steps)}
    if isinstance(steps, jf.Counts):
        periods = int((steps.spans > 0).sum())
        totals = {name: int(getattr(steps, name).sum()) for name in ("obligors", "defaults")}
        return found | {"periods": periods, **totals}
    if isinstance(steps, jf.Panel):
        return found | panels.counts(steps)
    at_risk = {"time_at_risk": float((steps.gaps[..., None] * steps.exposure).sum())}
    if isinstance(steps, jf.RatingHistories):
        moves = steps.totals()[0].sum(axis=0)
        failed = int(moves[:, -1].sum()) if data.labels and data.labels[-1] == "D" else 0
        return found | {"migrations": int(moves.sum()), "defaults": failed} | at_risk
    events = {"events": int((steps.marks >= 0).sum())}
    if not isinstance(steps, jf.Signals):
        return found | events | at_risk
    seen = ~np.isnan(steps.values)
    return found | {"dates": int(seen.any(axis=-1).sum()), "values": int(seen.sum())} | events


def faults(data: Dataset) -> list[str]:
    """What a fit would say of the data themselves."""
    return panels.faults(data) if isinstance(data.observations, jf.Panel) else []


def first_rows(data: Dataset, most: int, names: list[str]) -> list[dict[str, Any]]:
    """The first steps at which anything is seen, from the first few series that have any."""
    steps, rows = data.observations, list[dict[str, Any]]()
    if isinstance(steps, jf.Panel):
        return panels.first_rows(data, most)
    chosen = np.flatnonzero(data.counts).tolist()
    for place, i in enumerate(chosen):
        if (room := most - len(rows)) <= 0:
            break
        share = -(-room // max(min(len(chosen), 3) - place, 1))
        for step in np.flatnonzero(_seen(steps, i))[:share].tolist():
            # A period is shown by its beginning, as in its file.
            length = steps.spans[i, step] if isinstance(steps, jf.Counts) else 0
            time = float(steps.times[i, step] - length)
            date = {} if data.origin is None else {"date": _date(data, time)}
            rows.append({"id": data.name(i), **date, "time": time} | _cells(data, i, step, names))
    return rows


def _date(data: Dataset, time: float) -> str:
    return show(dates_from(str(data.origin), np.array([time]))[0])


def _seen(steps: jf.Counts | jf.Events | jf.RatingHistories, series: int) -> np.ndarray:
    if isinstance(steps, jf.Counts):
        return np.asarray(steps.spans[series] > 0)
    sampled = isinstance(steps, jf.Signals) and ~np.isnan(steps.values[series]).all(axis=-1)
    return np.asarray((steps.marks[series] >= 0) | sampled)


def _cells(data: Dataset, i: int, step: int, names: list[str]) -> dict[str, Any]:
    steps, labels = data.observations, data.labels or []
    if isinstance(steps, jf.Counts):
        return {
            f"{label} {name}": int(getattr(steps, name)[i, step, grade])
            for grade, label in enumerate(labels)
            for name in ("obligors", "defaults")
        }
    mark = int(steps.marks[i, step])
    if isinstance(steps, jf.RatingHistories):
        before, after = divmod(mark, steps.grades)
        return {"from": labels[before], "to": labels[after], "at_risk": steps.at_risk[i, step]}
    if isinstance(steps, jf.Signals):
        event = {"event": mark + 1} if (steps.marks >= 0).any() else {}
        return dict(zip(names, steps.values[i, step].tolist(), strict=True)) | event
    kind = {"type": labels[mark]} if labels else {}
    return kind | {"exposure": steps.exposure[i, min(step, steps.exposure.shape[1] - 1), mark]}
