"""The host's side of the loop: progress, checkpoints, and more levels in the middle of a fit."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from calibration.fitting import em, loop, scoring
from calibration.fitting.loop import Phase, State
from calibration.fitting.method import Method, Optimizer
from calibration.fitting.objective import Objective, Part
from calibration.fitting.placement import Placement
from jfilter import Model
from jfilter.core.arrays import replace, take
from jfilter.core.engine import Resolution
from jfilter.core.layout import Layout
from jfilter.core.results import target, tolerance
from jfilter.core.steps import Observations

Progress = Callable[[str], None]
Screen = tuple[int, Callable[[Any], np.ndarray]]  # passes, and which runs of a `State` then go on
_ROUND_SECONDS = 0.5  # rounds grow until they take this long
_TRIAL_PASSES, _RIDGE_GAIN = 24, 1.0
_NO_MEMORY = optax.identity()


class Keeper(Protocol):
    """Keeps a search's state, and how often its model has been refined."""

    def restore(self, fresh: State) -> tuple[State, int]: ...
    def save(self, state: State, refinements: int) -> None: ...


@dataclass(frozen=True)
class Setting:
    """Where a search runs and who hears of it. None of this changes its result."""

    progress: Progress | None = None
    placement: Placement = Placement()  # noqa: RUF009
    keeper: Keeper | None = None

    def say(self, text: str) -> None:
        if self.progress is not None:
            self.progress(text)


class Task(NamedTuple):
    """What is to be fitted, how and where."""

    model: Model
    layout: Layout
    given: np.ndarray  # [problems, P] the model's own values
    problems: np.ndarray  # [N] the one at each place of the filled batch
    parts: list[Part]
    guide: Observations  # which starting values come from
    per_series: bool
    method: Method
    setting: Setting


def limits_of(objective: Objective, max_steps: int) -> loop.Limits:
    """Tolerances follow each problem's own data, so a fit does not depend on its neighbours."""
    size, dtype = 1.0 + objective.counts, objective.held.dtype
    eps = np.finfo(dtype).eps
    gradient = np.maximum(1e-7 * np.sqrt(size), 20 * eps * size)
    if objective.basis is not None:  # along it, gradients are in standard errors
        gradient = np.maximum(1e-6, max(20 * eps, 1e-8) * np.sqrt(size))
    return loop.Limits(
        gradient=gradient.astype(dtype),
        noise=(100 * eps * size).astype(dtype),
        steps=np.full(len(size), max_steps, np.int32),
    )


def stepping(objective: Objective, optimizer: Optimizer) -> tuple[Any, Any]:
    """The function that advances these problems, and the optimiser that it takes."""
    if isinstance(optimizer, str):
        return em.advance, _NO_MEMORY
    if optimizer is None and objective.is_noisy():
        return scoring.advance, _NO_MEMORY
    return loop.advance, loop.lbfgs(len(objective.layout.free)) if optimizer is None else optimizer


class Outcome(NamedTuple):
    """The end of a search, on the host."""

    state: PyTree  # a `State`, without its optimiser's
    templates: list[Model]  # each truncation that was used, the finest last
    level: np.ndarray  # [N] the one that each problem ended with

    def rows(self, runs: np.ndarray) -> "Outcome":
        return self._replace(state=take(self.state, runs), level=self.level[runs])


def search(
    objective: Objective,
    raw: np.ndarray,
    method: Method,
    setting: Setting,
    screens: Sequence[Screen] = (),
    only: np.ndarray | None = None,
) -> Outcome:
    """Minimise every problem, or `only` some [N], from `raw` [N, F].

    The `screens` come first: each runs a few passes, and drops the runs that it does not keep.
    """
    dtype, limits = objective.held.dtype, limits_of(objective, method.max_steps)
    advance, optimizer = stepping(objective, method.optimizer)
    longest = objective.parts[0].observations
    state: PyTree = jax.device_get(loop.begin(raw.astype(dtype), optimizer))
    refinements = 0
    empty = np.all([(np.asarray(part.members) < 0).all(axis=1) for part in objective.parts], axis=0)
    state = _with_phase(state, empty if only is None else empty | ~only, Phase.DROPPED)
    if setting.keeper is not None:
        state, refinements = setting.keeper.restore(state)
    # The optimiser's memory is most of the state, and only a checkpoint needs it on the host.
    state = state._replace(optimizer=setting.placement.put_rows(state.optimizer))
    templates = [objective.template]
    for _ in range(refinements):
        templates.append(templates[-1].engine.rescaled(Resolution.FINER, longest))
    level, passes = np.full(len(raw), refinements), 16 if screens else 4

    def run(state: PyTree, passes: int) -> Any:
        problems = replace(objective, template=templates[-1])
        arguments = state, limits, np.int32(passes)
        state = setting.placement.run(advance, problems, *arguments, optimizer=optimizer)
        return jax.device_get(state._replace(optimizer=None))._replace(optimizer=state.optimizer)

    for length, keeps in screens if np.isinf(state.value.loss).all() else ():
        state = run(state, length)
        state = _with_phase(state, ~keeps(state), Phase.DROPPED)
    endless = np.zeros(len(raw), bool)
    while True:
        while (state.phase == Phase.RUNNING).any():
            began = time.monotonic()
            state = run(state, passes)
            if setting.placement.agreed(time.monotonic() - began < _ROUND_SECONDS):
                passes *= 4
            if setting.keeper is not None:
                setting.keeper.save(state, len(templates) - 1)
            done = np.sum(state.phase != Phase.RUNNING)
            setting.say(f"step {state.steps.max()}, {done} of {len(raw)} runs done")
        if (suspects := (state.phase == Phase.RUNAWAY) & ~endless).any():
            state = _released(state, suspects, run)
            endless |= suspects & (state.phase == Phase.RUNAWAY)
            continue
        given_up = np.isin(state.phase, [Phase.RUNAWAY, Phase.DROPPED])
        coarse = (state.value.error > target(dtype)) & ~given_up
        finer = templates[-1].engine.rescaled(Resolution.FINER, longest)
        if not coarse.any() or finer is templates[-1]:
            state = _with_phase(state, state.phase == Phase.NEEDS_LEVELS, Phase.SETTLED)
            failed = coarse & (state.value.error > tolerance(dtype))
            state = _with_phase(state, failed, Phase.FAILED)
            return Outcome(state._replace(optimizer=None), templates, level)
        level[coarse] = len(templates)
        templates.append(finer)
        state = _with_phase(state, coarse, Phase.RUNNING)
        state = state._replace(length=np.where(coarse, 0, state.length).astype(dtype))


def _released(state: PyTree, suspects: np.ndarray, run: Callable[[Any, int], Any]) -> Any:
    """Let runs that have gone far go on a little, to tell a ridge from a rise without end.

    Along a ridge the likelihood has a limit, and next to nothing is left to gain.
    """
    before = state.value.loss
    origin = np.where(suspects[:, None], state.raw, state.origin)
    state = run(_with_phase(state._replace(origin=origin), suspects, Phase.RUNNING), _TRIAL_PASSES)
    state = _with_phase(state, suspects & (state.phase == Phase.RUNAWAY), Phase.RUNNING)
    return _with_phase(state, suspects & (before - state.value.loss > _RIDGE_GAIN), Phase.RUNAWAY)


def _with_phase(state: PyTree, where: np.ndarray, phase: Phase) -> Any:
    return state._replace(phase=np.where(where, phase, state.phase).astype(np.int32))


def best_runs(state: State, problems: int) -> np.ndarray:
    """For each problem, its start with the lowest loss among those that came to rest."""
    phase, loss = (x.reshape(problems, -1) for x in (state.phase, state.value.loss))
    rank = np.where(phase >= Phase.RUNAWAY, phase, 0)
    # Within rounding of the best, a run that settled beats one that did not.
    handicap = np.where(phase == Phase.SETTLED, 0, 1e-6)
    return np.lexsort((loss + handicap, rank))[:, 0] + np.arange(problems) * phase.shape[1]
