"""Posteriors as tidy tables."""

from typing import Any

import numpy as np
import pandas as pd

import jfilter as jf
from calibration.catalogue import Form
from calibration.data.clock import DAYS_A_YEAR
from calibration.data.dataset import Dataset

_ROWS, _FEWEST, _MOST = 20_000, 11, 501


def state_frame(columns: dict[str, Any]) -> pd.DataFrame:
    """A frame from columns [N] and [N, K]; the latter spread over `name_0`, `name_1` and so on."""
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        values = np.asarray(values)
        wide = {f"{name}_{k}": x for k, x in enumerate(values.T)} if values.ndim > 1 else None
        flat |= wide or {name: values}
    return pd.DataFrame(flat)


def trajectory(form: Form, model: jf.Model, data: Dataset, observations: Any) -> pd.DataFrame:
    """The filtered state on an even grid over each series' window."""
    points = int(np.clip(_ROWS // len(observations), _FEWEST, _MOST))
    at = np.linspace(observations.start, observations.end, points, axis=1)
    state = form.state(model, jf.filter(model, observations, at=at).posterior)
    columns: dict[str, Any] = {
        "id": np.repeat([data.name(i) for i in range(len(observations))], points),
        "time": at.ravel(),
    }
    if data.origin is not None:
        seconds = np.round(at.ravel().astype(float) * DAYS_A_YEAR * 86400).astype("timedelta64[s]")
        columns["date"] = (np.datetime64(data.origin) + seconds).astype("datetime64[D]").astype(str)
    return state_frame(
        columns | {k: np.reshape(x, (at.size, *x.shape[2:])) for k, x in state.items()}
    )
