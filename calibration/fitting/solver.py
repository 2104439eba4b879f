"""From starts to verdicts, for `fit` and for batch jobs alike."""

from collections.abc import Sequence
from dataclasses import replace as changed
from typing import Any

import jax
import numpy as np

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.fitting import optimum
from calibration.fitting.loop import Phase
from calibration.fitting.method import Method
from calibration.fitting.objective import Objective, Part
from calibration.fitting.search import Setting, best_runs, search
from calibration.fitting.starts import scouting_points, starting_points
from calibration.fitting.timing import at_risk, timing_warnings
from calibration.fitting.verdict import Verdicts, conclude
from jfilter.core.arrays import cast, replace, take
from jfilter.core.layout import Layout

_MANY = 256  # series, from which a first search at a rough truncation pays for its compilation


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
    begin, heats = starting_points(model, guide, layout, given, per_series, method)
    parts = [_part(x.observations, per_series, setting.placement.count, room) for x in batches]
    used = parts[0].members[:, 0] >= 0 if per_series else np.ones(1, bool)
    problems = np.maximum(np.cumsum(used) - 1, 0)
    begin, width = begin[problems], begin.shape[1]
    first = model.rough(parts[0].observations) if len(problems) >= _MANY else model
    base = objective_for(first, parts, given[problems], layout, method)
    runs = setting.placement.put(base.choose(np.arange(len(problems)).repeat(width)))
    begin = begin.reshape(-1, layout.size)
    found = search(runs, layout.raw(begin), method.optimizer, method.max_steps, setting, heats)
    best = best_runs(found.state, len(problems))
    ran_away = (found.state.phase.reshape(-1, width) == Phase.RUNAWAY).any(axis=1)
    found, begin = found.rows(best), begin[best]
    peaks: list[list[str]] = [[] for _ in problems]
    if (scouts := scouting_points(model, guide, layout, given, per_series, method)) is not None:
        scouts, gaps = scouts[problems], _usual_gaps(guide, per_series)[problems]
        found, taken, peaks = optimum.scouted(runs, found, scouts, gaps, method, setting)
        begin = np.where(taken[:, None] < 0, begin, scouts[np.arange(len(taken)), taken])
    runs = runs.choose(best)
    if type(model).canonical is not jf.Model.canonical:
        found = found._replace(state=found.state._replace(raw=_canonical(runs, found.state.raw)))
    if method.polish:
        exact, rough = changed(method, dtype=np.float64, polish=False), found.state
        runs = objective_for(found.templates[0], parts, given[problems], layout, exact)
        runs = setting.placement.put(runs)
        found = search(runs, rough.raw, method.optimizer, method.max_steps, setting)
        found = found._replace(state=found.state._replace(steps=found.state.steps + rough.steps))
    audit = None
    if method.likelihood is None and type(model).audited is not jf.Model.audited:
        goal = _goals(model, parts, runs.held.dtype)
        found, audit = optimum.resolved(runs, found, goal, method, setting)

    setting.say("standard errors")
    points: Any = None
    for i in np.unique(found.level[used]):
        runs, active = replace(runs, template=found.templates[i]), used & (found.level == i)
        more = setting.placement.run(Objective.curvature, runs, found.state.raw, active)
        more = jax.device_get(more)
        points = more if points is None else jax.tree.map(np.add, points, more)
    if audit is not None:
        status = np.where(points.evidence.status == 0, audit.status, points.evidence.status)
        points = points._replace(
            evidence=points.evidence._replace(error=audit.error, status=status)
        )
    points, state, begin, ran_away = take((points, found.state, begin, ran_away), used)
    if not per_series:
        columns = np.concatenate([part.members[0] for part in parts]) >= 0
        evidence, scores = take((points.evidence, points.scores), (slice(None), columns))
        points = points._replace(evidence=evidence, scores=scores)
    names = [batch.name(i) for batch in batches for i in range(len(batch.observations))]
    verdicts = conclude(layout, runs.template, points, begin, state, np.reshape(names, (count, -1)))
    for warnings, problem in zip(verdicts.warnings, np.flatnonzero(used), strict=True):
        warnings += peaks[problem]
    _caution(verdicts, fullest, per_series, held, ran_away)
    return verdicts


def _usual_gaps(observations: Any, per_series: bool) -> np.ndarray:
    """[problems] the mean time between observations."""
    spans, counts = np.sum(observations.gaps, axis=1), observations.lengths()
    return spans / counts if per_series else np.array([spans.sum() / counts.sum()])


def _goals(model: jf.Model, parts: Sequence[Part], dtype: Any) -> np.ndarray:
    """[problems, G] the error that each series is refined towards."""
    goals = [np.broadcast_to(model.target(x.astype(dtype)), len(x))[at] for x, at in parts]
    return np.concatenate(goals, axis=1)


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


def _canonical(runs: Objective, raw: np.ndarray) -> np.ndarray:
    """The same points in the model's usual form, unless something is held."""
    layout, natural = runs.layout, np.asarray(runs.natural(raw), np.float64)  # type: ignore[arg-type]
    if layout.free != Layout.of(runs.template).free:
        return raw
    usual = [layout.flatten(layout.build(runs.template, x).canonical()) for x in natural]
    return layout.raw(np.stack(usual)).astype(raw.dtype)


def _caution(
    verdicts: Verdicts, data: Dataset, per_series: bool, held: list[str], ran_away: np.ndarray
) -> None:
    """Add the warnings that come from the data."""
    common, rounded = verdicts.template.caution(data.observations), at_risk(data)
    for i, warnings in enumerate(verdicts.warnings):
        series = np.array([i]) if per_series else np.arange(len(data.observations))
        own = common and verdicts.template.caution(data.observations[series])
        warnings += held + ([own] if own else [])
        if rounded[series].any():
            warnings += timing_warnings(verdicts.model(i), data, series, ran_away[i])
