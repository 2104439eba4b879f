"""From starts to verdicts, for `fit` and for batch jobs alike."""

from collections.abc import Sequence
from dataclasses import replace as changed
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.fitting import optimum
from calibration.fitting.basis import basis_for
from calibration.fitting.loop import Phase
from calibration.fitting.method import Method
from calibration.fitting.objective import Curvature, Objective, Part
from calibration.fitting.search import Outcome, Setting, Task, best_runs, search
from calibration.fitting.starts import starting_points
from calibration.fitting.timing import at_risk, timing_warnings
from calibration.fitting.verdict import Verdicts, conclude
from jfilter.core.arrays import cast, replace, take
from jfilter.core.engine import Resolution
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.protocols import Audits, Cautions, HasUsualForm
from jfilter.core.results import Evidence
from jfilter.core.steps import Observations

_MANY = 256  # series, from which a first search at a rough truncation pays for its compilation


def solve(
    model: jf.Model,
    batches: Sequence[Dataset],
    per_series: bool,
    method: Method,
    setting: Setting,
    guide: Observations | None = None,
    room: int = 0,
) -> Verdicts:
    """Fit each series of one batch, or all series of several batches, the longest first.

    A *problem* is one fit, and a *run* is its search from one start. The steps are: search from
    every start and keep each problem's best run; look for a higher peak of another kind; polish in
    float64; refine the grid; take the Hessian; and judge the result.

    Starting values come from the observations `guide`, if given. A batch is filled up to `room`
    series, so that batches of different sizes can share a compiled program.
    """
    fullest = max(batches, key=lambda batch: batch.counts.sum())
    layout, held = method.layout(model, fullest.observations)
    count = len(fullest.observations) if per_series else 1
    parts = [_part(x.observations, per_series, setting.placement.count, room) for x in batches]
    # A place that only fills the batch repeats the problem before it.
    used = np.asarray(parts[0].members)[:, 0] >= 0 if per_series else np.ones(1, bool)
    problems = np.maximum(np.cumsum(used) - 1, 0)
    given = layout.flatten(model.broadcast(count))
    guide = fullest.observations if guide is None else guide
    task = Task(model, layout, given, problems, parts, guide, per_series, method, setting)

    best = optimum.scouted(task, _best_of_starts(task))
    runs, found = best.objective, best.outcome
    if isinstance(model, HasUsualForm):
        found = found._replace(state=found.state._replace(raw=_canonical(runs, found.state.raw)))
    if method.polish:
        exact = changed(method, dtype=np.float64, polish=False)
        runs = objective_for(found.templates[0], parts, given[problems], layout, exact)
        runs = setting.placement.put(runs)
        found = optimum.resumed(task, runs, found)
    audit = None
    if method.likelihood is None and capability(model, Audits) is not None:
        found, audit = optimum.resolved(task, runs, found, _goals(model, parts, runs.held.dtype))

    points = _curvatures(task, runs, found, used, audit)
    state, starts, ran_away = take((found.state, best.starts, best.ran_away), used)
    names = [batch.name(i) for batch in batches for i in range(len(batch.observations))]
    finest = found.templates[found.level[used].max()]
    verdicts = conclude(layout, finest, points, starts, state, np.reshape(names, (count, -1)))
    for warnings, problem in zip(verdicts.warnings, np.flatnonzero(used), strict=True):
        warnings += best.other_peaks[problem]
    _caution(verdicts, fullest, per_series, held, ran_away)
    return verdicts


def _best_of_starts(task: Task) -> optimum.Best:
    model, layout, method, count = task.model, task.layout, task.method, len(task.problems)
    starts, screens = starting_points(task)
    width, starts = starts.shape[1], starts[task.problems].reshape(-1, layout.size)
    # Without an audit the search sees its whole error, and so can refine from a rough beginning.
    if count >= _MANY and not capability(model, Audits):
        model = model.engine.rescaled(Resolution.COARSER, task.parts[0].observations)
    objective = objective_for(model, task.parts, task.given[task.problems], layout, method)
    runs = task.setting.placement.put(objective.choose(np.arange(count).repeat(width)))
    found = search(runs, layout.raw(starts), method, task.setting, screens)
    best = best_runs(found.state, count)
    ran_away = (found.state.phase.reshape(-1, width) == Phase.RUNAWAY).any(axis=1)
    outcome, peaks = found.rows(best), [list[str]()] * count
    return optimum.Best(runs, runs.choose(best), outcome, starts[best], ran_away, peaks)


def _curvatures(
    task: Task, runs: Objective, found: Outcome, used: np.ndarray, audit: Evidence | None
) -> Curvature:
    """The derivatives at each real problem's estimate, at the resolution that it ended with."""
    task.setting.say("standard errors")

    def at_level(level: int) -> Curvature:
        problems = replace(runs, template=found.templates[level])
        active = used & (found.level == level)
        points = task.setting.placement.run(Objective.curvature, problems, found.state.raw, active)
        return jax.device_get(points)

    by_level = map(at_level, np.unique(found.level[used]))
    points = jax.tree.map(lambda *x: reduce(np.add, x), *by_level)
    if audit is not None:
        status = np.where(points.evidence.status == 0, audit.status, points.evidence.status)
        evidence = points.evidence._replace(error=audit.error, status=status)
        points = points._replace(evidence=evidence)
    points = take(points, used)
    if task.per_series:
        return points
    real = np.concatenate([part.members[0] for part in task.parts]) >= 0
    evidence, scores = take((points.evidence, points.scores), (slice(None), real))
    return points._replace(evidence=evidence, scores=scores)


def _goals(model: jf.Model, parts: Sequence[Part], dtype: DTypeLike) -> np.ndarray:
    """[problems, G] the error that each series is refined towards."""
    goals = [np.broadcast_to(model.engine.target(x.astype(dtype)), len(x))[at] for x, at in parts]
    return np.concatenate(goals, axis=1)


def objective_for(
    model: jf.Model, parts: Sequence[Part], held: np.ndarray, layout: Layout, method: Method
) -> Objective:
    """One problem for each row of `held`, with its data still on the host."""
    by_series = (np.append(data.counts, 0)[members] for data, members in parts)
    counts = sum(x.sum(axis=1, dtype=np.int32) for x in by_series)
    held, parts = cast(jax.device_get((held, parts)), method.dtype)
    model = model.engine.rescaled(Resolution.INITIAL, parts[0].observations)
    template = layout.build(model, held[0])
    moving, terms = np.ones((len(held), len(layout.free)), bool), (method.term, method.likelihood)
    basis = cast(basis_for(model, layout, *parts[0]), method.dtype)
    return Objective(template, tuple(parts), held, moving, counts, layout, *terms, basis=basis)


def _part(observations: Observations, per_series: bool, devices: int, room: int) -> Part:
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
    layout, natural = runs.layout, np.asarray(runs.natural(jnp.asarray(raw)), np.float64)
    if layout.free != Layout.of(runs.template).free:
        return raw
    usual = [layout.flatten(layout.build(runs.template, x).canonical()) for x in natural]
    return layout.raw(np.stack(usual)).astype(raw.dtype)


def _caution(
    verdicts: Verdicts, data: Dataset, per_series: bool, held: list[str], ran_away: np.ndarray
) -> None:
    """Add the warnings that come from the data."""
    source, rounded = capability(verdicts.template, Cautions), at_risk(data)
    common = source and source.caution(data.observations)
    for i, warnings in enumerate(verdicts.warnings):
        series = np.array([i]) if per_series else np.arange(len(data.observations))
        own = common and source and source.caution(data.observations[series])
        warnings += held + ([own] if own else [])
        if rounded[series].any():
            warnings += timing_warnings(verdicts.model(i), data, series, ran_away[i])
