"""From starts to verdicts, for `fit` and for batch jobs alike."""

from collections.abc import Sequence
from dataclasses import replace as changed
from typing import Any

import jax
import numpy as np

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.fitting.layout import Layout
from calibration.fitting.loop import Phase
from calibration.fitting.method import Method
from calibration.fitting.objective import Objective, Part
from calibration.fitting.search import Setting, best_runs, search
from calibration.fitting.timing import timing_warnings
from calibration.fitting.verdict import Verdicts, conclude
from jfilter.arrays import cast, replace, take

_curvature = jax.jit(Objective.curvature)


def solve(
    model: jf.Model,
    batches: Sequence[Dataset],
    per_series: bool,
    method: Method,
    setting: Setting,
    guide: Any = None,
    room: int = 0,
) -> Verdicts:
    """Fit each series of one batch, or all series of several batches, the longest first.

    Starting values come from the observations `guide`, if given. A batch is filled up to `room`
    series, so that batches of different sizes can share a compiled program.
    """
    fullest = max(batches, key=lambda batch: batch.counts.sum())
    layout, held = method.layout(model, fullest.observations)
    count = len(fullest.observations) if per_series else 1
    given = layout.flatten(model.broadcast(count))
    guide = fullest.observations if guide is None else guide
    begin = _starts(model, guide, layout, given, per_series, method)
    parts = [_part(x.observations, per_series, setting.placement.count, room) for x in batches]
    used = parts[0].members[:, 0] >= 0 if per_series else np.ones(1, bool)
    problems = np.maximum(np.cumsum(used) - 1, 0)
    begin, width = begin[problems], begin.shape[1]
    base = objective_for(model, parts, given[problems], layout, method)
    runs = setting.placement.put(base.choose(np.arange(len(problems)).repeat(width)))
    raw = layout.raw(begin.reshape(-1, layout.size))
    runs, state = search(runs, raw, method.optimizer, method.max_steps, setting)
    best = best_runs(state, len(problems))
    ran_away = (state.phase.reshape(-1, width) == Phase.RUNAWAY).any(axis=1)
    runs, state, begin = runs.choose(best), take(state, best), begin.reshape(-1, layout.size)[best]
    if method.polish:
        exact = changed(method, dtype=np.float64, polish=False)
        runs = objective_for(runs.template, parts, given[problems], layout, exact)
        steps, runs = state.steps, setting.placement.put(runs)
        runs, state = search(runs, state.raw, method.optimizer, method.max_steps, setting)
        state = state._replace(steps=state.steps + steps)
    setting.say("standard errors")
    points = setting.placement.run(_curvature, runs, state.raw)
    points, state, begin, ran_away = take((points, state, begin, ran_away), used)
    if not per_series:
        columns = np.concatenate([part.members[0] for part in parts]) >= 0
        evidence, scores = take((points.evidence, points.scores), (slice(None), columns))
        points = points._replace(evidence=evidence, scores=scores)
    names = [batch.name(i) for batch in batches for i in range(len(batch.observations))]
    verdicts = conclude(layout, runs.template, points, begin, state, np.reshape(names, (count, -1)))
    _caution(verdicts, fullest, per_series, held, ran_away)
    return verdicts


def objective_for(
    model: jf.Model, parts: Sequence[Part], held: np.ndarray, layout: Layout, method: Method
) -> Objective:
    """One problem for each row of `held`, with its data still on the host."""
    counts = sum(
        np.append(data.counts, 0)[members].sum(axis=1, dtype=np.int32) for data, members in parts
    )
    held, parts = cast(jax.device_get((held, tuple(parts))), method.dtype)
    template = layout.build(model.sized(parts[0].observations), held[0])
    moving = np.ones((len(held), len(layout.free)), bool)
    return Objective(template, parts, held, moving, counts, layout, method.term, method.likelihood)  # type: ignore[arg-type]


def _part(observations: Any, per_series: bool, devices: int, room: int) -> Part:
    """The series in order, shared evenly among the devices, with repeats in the empty places."""
    count = len(observations)
    size = -(-max(count, room) // devices) * devices
    if size == count:
        members = np.arange(count, dtype=np.int32)
    else:
        places = np.sort(np.arange(size).reshape(devices, -1).T.ravel()[:count])
        members = np.full(size, -1, np.int32)
        members[places] = places
        observations = take(observations, np.maximum(np.cumsum(members >= 0) - 1, 0))
    return Part(observations, members[:, None] if per_series else members[None])


def _starts(
    model: jf.Model, data: Any, layout: Layout, given: np.ndarray, per_series: bool, method: Method
) -> np.ndarray:
    """[problems, starts, P]: the given values, then the model's suggestions."""
    rows, count = [given] * method.from_model, method.starts - method.from_model
    for values in model.starts(data, not per_series, count)[:count]:
        values = {name: value for name, value in values.items() if name in layout.names}
        suggested = layout.flatten(replace(model, **values).broadcast(len(given)))
        rows.append(given.copy())
        # A suggested rate of zero is for a transition never seen, but this one is free to move.
        lacking = layout.logarithmic() & (suggested[:, layout.index] == 0)
        rows[-1][:, layout.index] = np.where(
            lacking, given[:, layout.index], suggested[:, layout.index]
        )
    return np.stack(rows or [given], axis=1)


def _caution(
    verdicts: Verdicts, data: Dataset, per_series: bool, held: list[str], ran_away: np.ndarray
) -> None:
    """Add the warnings that come from the data."""
    common = verdicts.template.caution(data.observations)
    for i, warnings in enumerate(verdicts.warnings):
        series = np.array([i]) if per_series else np.arange(len(data.observations))
        own = common and verdicts.template.caution(data.observations[series])
        warnings += held + ([own] if own else [])
        warnings += timing_warnings(verdicts.model(i), data, series, ran_away[i])
