"""Posteriors as tidy tables."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import jfilter as jf
from calibration.catalogue.registry import form_of
from calibration.data.clock import dates_from
from calibration.data.dataset import Dataset
from jfilter.core.arrays import take
from jfilter.core.engine import Resolution
from jfilter.core.model import capability
from jfilter.core.protocols import Samples
from jfilter.core.steps import Observations

FILE, SMOOTHED = "states.csv", "smoothed_"
_ROWS, _FEWEST, _MOST = 20_000, 11, 501
_CELLS = 10_000_000  # of posteriors held at once
States = dict[str, np.ndarray]  # by name, [B, M] or [B, M, K]


def state_frame(columns: dict[str, Any]) -> pd.DataFrame:
    """A frame from columns [N] and [N, K]; the latter spread over `name_0`, `name_1` and so on."""
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        values = np.asarray(values)
        wide = {f"{name}_{k}": x for k, x in enumerate(values.T)} if values.ndim > 1 else None
        flat |= wide or {name: values}
    return pd.DataFrame(flat)


def trajectory(
    model: jf.Model, data: Dataset, at: np.ndarray, smoothed: bool
) -> tuple[States, list[str]]:
    """Arrays [B, M] or [B, M, K] at the times `at` [B, M], and notes on what is left blank."""
    observations, form = data.observations, form_of(model)
    count = len(observations)
    size = model.engine.rescaled(Resolution.INITIAL, observations).engine.state_size(observations)
    width = int(np.clip(_CELLS // (at.shape[1] * size), 1, count))
    rows, parts, codes = model.broadcast(count), [], []
    for first in range(0, count, width):
        index = np.arange(first, first + width) % count  # one shape, so one compilation
        given, part = take((rows, observations), index)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jf.FilterWarning)
            result = (jf.smooth if smoothed else jf.filter)(given, part, at=at[index])
        state = form.state(given, result.posterior)
        parts.append(jax.tree.map(np.asarray, list(state.values())))
        codes.append(np.asarray(result.status))
    columns = (np.concatenate(x)[:count] for x in zip(*parts, strict=True))
    status, kind = np.concatenate(codes)[:count], "smoothed" if smoothed else "filtered"
    notes = [
        f"No {kind} state for {np.sum(status == code):,} of {count:,} series, the first being "
        f"{data.name((status == code).argmax())}: {jf.Status(code).message}."
        for code in np.unique(status[status != 0])
    ]
    return dict(zip(state, columns, strict=True)), notes


def even_times(model: jf.Model, observations: Observations, points: int | None) -> np.ndarray:
    """[B, M] over each series' window."""
    points = points or int(np.clip(_ROWS // len(observations), _FEWEST, _MOST))
    if capability(model, Samples) and isinstance(observations, jf.Signals):
        # A stop between two quotes would leave the particles little time to follow the second.
        shares = np.linspace(0, 1, min(points, observations.steps))
        steps = np.round(np.outer(observations.lengths() - 1, shares)).astype(int)
        return np.take_along_axis(observations.times, steps, axis=1)
    return np.linspace(observations.start, observations.end, points, axis=1)


def state_table(data: Dataset, at: np.ndarray, state: States) -> pd.DataFrame:
    ids = np.repeat([data.name(i) for i in range(len(at))], at.shape[1])
    columns: dict[str, Any] = {"id": ids, "time": at.ravel()}
    if data.origin is not None:
        columns["date"] = dates_from(data.origin, at.ravel()).astype("datetime64[D]").astype(str)
    columns |= {name: np.reshape(x, (at.size, *x.shape[2:])) for name, x in state.items()}
    return state_frame(columns)
