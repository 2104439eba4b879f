"""A panel as counts, rows and rates that a person can check against the file."""

import numpy as np

import jfilter as jf
from calibration.data.clock import dates_from, show
from calibration.data.dataset import Dataset
from calibration.data.panels import PanelData
from jfilter.models.panels import features
from jfilter.observations.panel import NOBODY

_BINS = 40  # of a panel with dates


def counts(panel: jf.Panel) -> dict[str, float]:
    periods = {} if panel.dated else {"periods": int((panel.gaps > 0).sum())}
    return periods | {
        "rows": int(panel.counts.sum()),
        "obligors": sum(len(np.unique(x[x != NOBODY])) for x in np.asarray(panel.obligors)),
        "defaults": int(panel.defaults.sum()),
        "time_at_risk": float(panel.time_at_risk().sum()),
    }


def faults(data: Dataset) -> list[str]:
    found = features.faults(data.observations, data.labels or [])
    return [f"A fit will hold a coefficient, since {why}." for why in found.values()]


def first_rows(data: Dataset, most: int) -> list[dict[str, object]]:
    """Those of the first obligors of the first series."""
    panel, rows = data.observations, []
    obligors, (begins, ends) = panel.obligors[0], panel.spells()
    used = np.flatnonzero(obligors != NOBODY)
    for i in used[np.argsort(obligors[used], kind="stable")[:most]]:
        name = data.obligors[obligors[i]] if isinstance(data, PanelData) else int(obligors[i])
        row = {"obligor": name} | _date(data, begins[i]) | {"from": begins[i], "to": ends[i]}
        row |= {"default": int(panel.failed[0, i])}
        row |= {} if panel.amounts is None else {"amount": panel.amounts[0, i]}
        rows.append(row | dict(zip(data.labels or (), panel.features[0, :, i], strict=True)))
    return rows


def _date(data: Dataset, time: float) -> dict[str, object]:
    if data.origin is None:
        return {}
    if not data.observations.dated and data.terms["period"] > 0.07:  # months count as twelfths
        return {"date": f"{np.datetime64(data.origin, 'M') + round(12 * time)}-01"}
    return {"date": show(dates_from(data.origin, np.array([time]))[0])}


def default_rates(panel: jf.Panel) -> tuple[np.ndarray, np.ndarray]:
    """Of one series: the ends of its periods, or of bins, and the defaults per time at risk."""
    times = np.append(panel.start[0], panel.times[0]).astype(float)
    ends = np.linspace(times[0], times[-1], _BINS + 1) if panel.dated else np.unique(times)
    at_risk = np.append(0, np.cumsum(panel.gaps[0] * panel.at_risk[0]))
    failed = np.append(0, np.cumsum(panel.defaults[0]))[np.searchsorted(times, ends, "right") - 1]
    exposure = np.diff(np.interp(ends, times, at_risk))
    return ends[1:], np.diff(failed) / np.where(exposure > 0, exposure, np.nan)
