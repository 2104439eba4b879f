"""The traps that tied or binned times set for a fit."""

import numpy as np

from calibration.data.dataset import Dataset
from jfilter import Model
from jfilter.core.model import capability
from jfilter.core.protocols import HasMemory
from jfilter.core.steps import Observations

_FEW_BINS = 3


def at_risk(data: Dataset) -> np.ndarray:
    """[B] whether a series has binned or tied events, and so may need a warning."""
    events = data.observations
    if events.noun != "events" or data.resolution is not None:
        return np.full(len(events), events.noun == "events")
    return ((np.asarray(events.marks) >= 0) & (np.asarray(events.gaps) == 0)).any(axis=1)


def timing_warnings(model: Model, data: Dataset, series: np.ndarray, ran_away: bool) -> list[str]:
    """Warn when a fit has found the data's rounding instead of the intensity."""
    events, memory = data.observations, memory_of(model)
    if memory is None:
        return []
    if data.resolution is not None:
        if memory >= _FEW_BINS * data.resolution:
            return []
        return [
            f"The fitted memory is {memory / data.resolution:.2g} bins of the data's resolution, "
            "so the fit may describe how the times were recorded (such as closures on one "
            "weekday) and not the intensity. Try a coarser --resolution."
        ]
    is_event, gaps = np.asarray(events.marks)[series] >= 0, np.asarray(events.gaps)[series]
    follows = is_event[:, 1:] & is_event[:, :-1]
    ties = int((follows & (gaps[:, 1:] == 0)).sum())
    apart = gaps[:, 1:][follows & (gaps[:, 1:] > 0)]
    if not ties or not (ran_away or memory < apart.min(initial=np.inf) or ties > len(apart) / 10):
        return []
    return [
        f"{ties} event{'s are' if ties > 1 else ' is'} tied with the one before. With tied times "
        "the likelihood has no maximum: ever shorter bursts explain them"
        f"{', and a search ran away in that direction' if ran_away else ''}. Give the width that "
        "the times were rounded to as --resolution."
    ]


def usual_gaps(observations: Observations, per_series: bool) -> np.ndarray:
    """[problems] the mean time between observations."""
    spans, counts = np.sum(observations.gaps, axis=1), observations.lengths()
    return spans / counts if per_series else np.array([spans.sum() / counts.sum()])


def memory_of(model: Model) -> float | None:
    return found.memory() if (found := capability(model, HasMemory)) else None
