"""Where searches begin: the given values, the model's suggestions, and the peaks of its survey."""

from functools import partial

import numpy as np
from jaxtyping import PyTree

from calibration.fitting.loop import Phase
from calibration.fitting.search import Screen, Task
from jfilter.core.arrays import replace
from jfilter.core.model import capability
from jfilter.core.protocols import HasScouts, HasSurvey, starts_of

_MOST_PEAKS = 4
# How far below the best a peak may lie, and any other point, which may hide one.
_PEAK_MARGIN, _SLOPE_MARGIN, _LEVEL = 4.0, 2.5, 0.05
_BESIDE = 0.6  # in the logarithm of every parameter; at 1, a few better maxima are lost
_PASSES = 3, 2, 2, 2, 2, 3  # passes between looks for runs that have met


def starting_points(task: Task) -> tuple[np.ndarray, list[Screen]]:
    """Points [problems, runs, P], and the screens that pick among them."""
    model, method, pooled = task.model, task.method, not task.per_series
    count = method.starts - method.from_model
    source = capability(model, HasSurvey) if count > 0 and not method.likelihood else None
    line = source.survey(task.guide, pooled) if source else []
    peaks = min(count, _MOST_PEAKS) if line else 0
    suggestions = starts_of(model, task.guide, pooled, count - peaks)
    rows = [task.given] * method.from_model + [_placed(task, x) for x in suggestions + line]

    def promising(state: PyTree) -> np.ndarray:
        values = -state.value.loss.reshape(-1, len(rows))
        chosen = np.ones(values.shape, bool)
        chosen[:, -len(line) :] = _peaks(values[:, -len(line) :], peaks)
        return chosen.ravel()

    distinct = partial(_distinct, len(rows))
    screens: list[Screen] = [(1, promising), *((n, distinct) for n in _PASSES)] if line else []
    return np.stack(rows or [task.given], axis=1), screens


def scouting_points(task: Task) -> np.ndarray | None:
    """Points [problems, runs, P] for a second search, if the model suggests any."""
    model, method = task.model, task.method
    source = capability(model, HasScouts) if method.starts > 1 and not method.likelihood else None
    scouts = source.scouts(task.guide, not task.per_series)[: method.starts] if source else []
    return np.stack([_placed(task, x) for x in scouts], axis=1) if scouts else None


def _placed(task: Task, values: dict[str, np.ndarray]) -> np.ndarray:
    """The `given` points, with suggested values for the entries that are free."""
    model, layout, given = task.model, task.layout, task.given
    values = {name: value for name, value in values.items() if name in layout.names}
    suggested = layout.flatten(replace(model, **values).broadcast(len(given)))[:, layout.index]
    # A suggested rate of zero is for a transition never seen, but this one is free to move.
    lacking = layout.logarithmic() & (suggested == 0)
    points = given.copy()
    points[:, layout.index] = np.where(lacking, given[:, layout.index], suggested)
    return points


def _distinct(width: int, state: PyTree) -> np.ndarray:
    """False for a run that has come up beside a better one, and would only follow it."""
    losses = np.where(state.phase == Phase.DROPPED, np.inf, state.value.loss).reshape(-1, width)
    points = state.raw.reshape(*losses.shape, -1)
    leader = losses.argmin(axis=1)[:, None]
    apart = np.abs(points - np.take_along_axis(points, leader[..., None], axis=1)).max(axis=2)
    return ((apart > _BESIDE) | (np.arange(width) == leader)).ravel()


def _peaks(values: np.ndarray, most: int) -> np.ndarray:
    """Each row's best points that could still win, and as a rule no two side by side."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    peak = (values > padded[:, :-2]) & (values >= padded[:, 2:])
    margin = np.where(peak, _PEAK_MARGIN, _SLOPE_MARGIN)
    open_ = values + margin >= values.max(axis=1, keepdims=True)
    chosen, place = np.zeros_like(peak), np.arange(values.shape[1])
    for _ in range(most):
        # Peaks come first.
        best = np.where(open_, values + _PEAK_MARGIN * peak, -np.inf).argmax(axis=1)[:, None]
        chosen |= open_ & (place == best)
        open_ &= np.abs(place - best) > 1
    # A point level with the best may be on the other side of a shallow dip.
    level = values >= values.max(axis=1, keepdims=True) - _LEVEL
    return chosen | (level & ((chosen | level).sum(axis=1, keepdims=True) <= most))
