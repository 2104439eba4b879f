"""From starts to verdicts, for `fit` and for batch jobs alike."""

from collections.abc import Sequence
from dataclasses import replace as changed
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.fitting import optimum
from calibration.fitting.loop import Phase
from calibration.fitting.method import Method
from calibration.fitting.objective import Curvature, Objective, Part
from calibration.fitting.search import Outcome, Setting, best_runs, search
from calibration.fitting.starts import scouting_points, starting_points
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


class _Task(NamedTuple):
    model: jf.Model
    layout: Layout
    given: np.ndarray  # [problems, P] the model's own values
    problems: np.ndarray  # [N] the one at each place of the filled batch
    parts: list[Part]
    guide: Observations
    per_series: bool
    method: Method
    setting: Setting


class _Best(NamedTuple):
    """Each problem's best run so far."""

    runs: Objective  # all of them
    objective: Objective  # the best alone
    outcome: Outcome
    starts: np.ndarray  # [N, P] where it began
    ran_away: np.ndarray  # [N] whether any run did
    other_peaks: list[list[str]]  # warnings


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
    task = _Task(model, layout, given, problems, parts, guide, per_series, method, setting)

    best = _scouted(task, _best_of_starts(task))
    runs, found = best.objective, best.outcome
    if isinstance(model, HasUsualForm):
        found = found._replace(state=found.state._replace(raw=_canonical(runs, found.state.raw)))
    if method.polish:
        exact = changed(method, dtype=np.float64, polish=False)
        runs = objective_for(found.templates[0], parts, given[problems], layout, exact)
        runs = setting.placement.put(runs)
        found = optimum.resumed(runs, found, method, setting)
    audit = None
    if method.likelihood is None and capability(model, Audits) is not None:
        goal = _goals(model, parts, runs.held.dtype)
        found, audit = optimum.resolved(runs, found, goal, method, setting)

    points = _curvatures(task, runs, found, used, audit)
    state, starts, ran_away = take((found.state, best.starts, best.ran_away), used)
    names = [batch.name(i) for batch in batches for i in range(len(batch.observations))]
    finest = found.templates[found.level[used].max()]
    verdicts = conclude(layout, finest, points, starts, state, np.reshape(names, (count, -1)))
    for warnings, problem in zip(verdicts.warnings, np.flatnonzero(used), strict=True):
        warnings += best.other_peaks[problem]
    _caution(verdicts, fullest, per_series, held, ran_away)
    return verdicts


def _best_of_starts(task: _Task) -> _Best:
    model, layout, method, count = task.model, task.layout, task.method, len(task.problems)
    starts, screens = starting_points(
        model, task.guide, layout, task.given, task.per_series, method
    )
    width, starts = starts.shape[1], starts[task.problems].reshape(-1, layout.size)
    # Without an audit the search sees its whole error, and so can refine from a rough beginning.
    if count >= _MANY and not capability(model, Audits):
        model = model.engine.rescaled(Resolution.COARSER, task.parts[0].observations)
    objective = objective_for(model, task.parts, task.given[task.problems], layout, method)
    runs = task.setting.placement.put(objective.choose(np.arange(count).repeat(width)))
    found = search(
        runs, layout.raw(starts), method.optimizer, method.max_steps, task.setting, screens
    )
    best = best_runs(found.state, count)
    ran_away = (found.state.phase.reshape(-1, width) == Phase.RUNAWAY).any(axis=1)
    return _Best(runs, runs.choose(best), found.rows(best), starts[best], ran_away, [[]] * count)


def _scouted(task: _Task, best: _Best) -> _Best:
    """After a second search from the model's scouts, if it has any."""
    scouts = scouting_points(
        task.model, task.guide, task.layout, task.given, task.per_series, task.method
    )
    if scouts is None:
        return best
    scouts, gaps = take((scouts, _usual_gaps(task.guide, task.per_series)), task.problems)
    found, taken, peaks = optimum.scouted(
        best.runs, best.outcome, scouts, gaps, task.method, task.setting
    )
    starts = np.where(taken[:, None] < 0, best.starts, scouts[np.arange(len(taken)), taken])
    return best._replace(outcome=found, starts=starts, other_peaks=peaks)


def _curvatures(
    task: _Task, runs: Objective, found: Outcome, used: np.ndarray, audit: Evidence | None
) -> Curvature:
    """The derivatives at each real problem's estimate, at the resolution that it ended with."""
    task.setting.say("standard errors")

    def at_level(level: int) -> Curvature:
        problems, active = (
            replace(runs, template=found.templates[level]),
            used & (found.level == level),
        )
        return jax.device_get(
            task.setting.placement.run(Objective.curvature, problems, found.state.raw, active)
        )

    points = jax.tree.map(
        lambda *x: reduce(np.add, x), *map(at_level, np.unique(found.level[used]))
    )
    if audit is not None:
        status = np.where(points.evidence.status == 0, audit.status, points.evidence.status)
        points = points._replace(
            evidence=points.evidence._replace(error=audit.error, status=status)
        )
    points = take(points, used)
    if task.per_series:
        return points
    real = np.concatenate([part.members[0] for part in task.parts]) >= 0
    evidence, scores = take((points.evidence, points.scores), (slice(None), real))
    return points._replace(evidence=evidence, scores=scores)


def _usual_gaps(observations: Observations, per_series: bool) -> np.ndarray:
    """[problems] the mean time between observations."""
    spans, counts = np.sum(observations.gaps, axis=1), observations.lengths()
    return spans / counts if per_series else np.array([spans.sum() / counts.sum()])


def _goals(model: jf.Model, parts: Sequence[Part], dtype: DTypeLike) -> np.ndarray:
    """[problems, G] the error that each series is refined towards."""
    goals = [np.broadcast_to(model.engine.target(x.astype(dtype)), len(x))[at] for x, at in parts]
    return np.concatenate(goals, axis=1)


def objective_for(
    model: jf.Model, parts: Sequence[Part], held: np.ndarray, layout: Layout, method: Method
) -> Objective:
    """One problem for each row of `held`, with its data still on the host."""
    counts = sum(
        np.append(data.counts, 0)[members].sum(axis=1, dtype=np.int32) for data, members in parts
    )
    held, parts = cast(jax.device_get((held, parts)), method.dtype)
    template = layout.build(
        model.engine.rescaled(Resolution.INITIAL, parts[0].observations), held[0]
    )
    moving, terms = np.ones((len(held), len(layout.free)), bool), (method.term, method.likelihood)
    return Objective(template, tuple(parts), held, moving, counts, layout, *terms)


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
