"""After the main search: is there a higher peak of another kind, and is the grid fine enough?"""

from dataclasses import replace as changed
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from calibration.fitting.loop import Phase
from calibration.fitting.objective import Objective
from calibration.fitting.search import Outcome, Task, best_runs, search
from calibration.fitting.starts import scouting_points
from calibration.fitting.timing import memory_of, usual_gaps
from jfilter.core.arrays import replace, take, trailing
from jfilter.core.engine import Resolution
from jfilter.core.results import Evidence
from jfilter.inference import unresolved

_HIGHER = 0.01  # in log-likelihood, for a peak to count as another one


class Best(NamedTuple):
    """Each problem's best run so far."""

    runs: Objective  # all of them
    objective: Objective  # the best alone
    outcome: Outcome
    starts: np.ndarray  # [N, P] where it began
    ran_away: np.ndarray  # [N] whether any run did
    other_peaks: list[list[str]]  # warnings


def scouted(task: Task, best: Best) -> Best:
    """Search again from any scouts: points where a rare and brief regime explains the extremes.

    A higher peak is taken if its regimes outlast half of the usual gap between dates. A briefer
    one is about single outliers, which the model cannot time, so it is only named.
    """
    if (points := scouting_points(task)) is None:
        return best
    points, gaps = take((points, usual_gaps(task.guide, task.per_series)), task.problems)
    count, layout = len(points), task.layout
    width = len(best.runs.held) // count  # as many runs as before, to reuse the compiled search
    place = np.tile(np.arange(width), count)
    raw = layout.raw(points[np.arange(count).repeat(width), place % points.shape[1]])
    runs = replace(best.runs, template=best.outcome.templates[-1])
    unsaved = changed(task.setting, keeper=None)
    found = search(runs, raw, task.method, unsaved, only=place < points.shape[1])
    chosen = best_runs(found.state, count)
    found, natural = found.rows(chosen), np.asarray(runs.natural(found.state.raw))[chosen]

    with np.errstate(invalid="ignore"):  # a place that only fills the batch has infinite losses
        gain = best.outcome.state.value.loss - found.state.value.loss
    gain = np.where(found.state.phase == Phase.FAILED, 0, gain)
    better = np.zeros(count, bool)
    warnings: list[list[str]] = [[] for _ in range(count)]
    for i in np.flatnonzero(gain > _HIGHER):
        brief = (memory_of(layout.build(runs.template, natural[i])) or np.inf) < gaps[i] / 2
        better[i] = not brief and found.state.phase[i] == Phase.SETTLED
        if not better[i]:
            why = (
                "its rare regime is briefer than half the gap between dates, and so stands for "
                "single outliers"
                if brief
                else "the search there did not converge"
            )
            height, there = -found.state.value.loss[i], _described(layout.unflatten(natural[i]))
            warnings[i].append(
                f"Another peak of the log-likelihood, {height:.2f}, is higher by {gain[i]:.2f}. "
                f"It lies at {there}, and was not taken, since {why}."
            )
    scout = points[np.arange(count), np.where(better, chosen % width, -1)]
    starts, found = _where(better, scout, best.starts), _merged(best.outcome, found, better)
    return best._replace(outcome=found, starts=starts, other_peaks=warnings)


def _described(values: dict[str, Any]) -> str:
    def text(value: np.ndarray) -> str:
        return f"[{', '.join(map(text, value))}]" if value.ndim else f"{value:.3g}"

    return ", ".join(f"{name} {text(np.asarray(value))}" for name, value in values.items())


def resolved(
    task: Task, runs: Objective, best: Outcome, goal: np.ndarray
) -> tuple[Outcome, Evidence]:
    """Refine, and search on, until each series' error at the optimum is within its `goal` [N, G].

    Returns the last audit of every series too.
    """
    pending = ~np.isin(best.state.phase, [Phase.RUNAWAY, Phase.DROPPED, Phase.FAILED])
    audit = Evidence._make(np.zeros(goal.shape, kind) for kind in (float, float, np.int32))
    template, found, first = best.templates[-1], best, True
    setting = changed(task.setting, keeper=None)
    while pending.any():
        setting.say("checking the error")
        runs = replace(runs, template=template)
        latest = jax.device_get(setting.placement.run(Objective.audit, runs, found.state.raw))
        # A fit that was within tolerance outlives a finer one that passes some limit.
        kept = pending & (first | audit.status.any(axis=1) | ~latest.status.any(axis=1))
        audit = _where(kept, latest, audit)
        best, first = best if first else _merged(best, found, kept), False

        status = np.where(pending[:, None], latest.status, -1)
        series, causes = unresolved(status, latest.error, goal)
        pending = np.isin(np.arange(len(goal)), series // goal.shape[1])
        finer = template.engine.rescaled(Resolution.FINER, runs.parts[0].observations, causes)
        if not causes or finer is template:
            break
        found = resumed(
            task._replace(setting=setting), replace(runs, template=finer), found, pending
        )
        template = found.templates[-1]
    return best, audit


def resumed(task: Task, runs: Objective, last: Outcome, only: np.ndarray | None = None) -> Outcome:
    """Search on from where the last search ended, and count its steps too."""
    found = search(runs, last.state.raw, task.method, task.setting, only=only)
    return found._replace(state=found.state._replace(steps=found.state.steps + last.state.steps))


def _where(chosen: np.ndarray, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: np.where(trailing(chosen, x.ndim), x, y), new, old)


def _merged(old: Outcome, new: Outcome, chosen: np.ndarray) -> Outcome:
    if not chosen.any():
        return old
    level = np.where(chosen, new.level + len(old.templates), old.level)
    return Outcome(_where(chosen, new.state, old.state), old.templates + new.templates, level)
