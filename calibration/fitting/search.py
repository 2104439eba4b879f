"""The host's side of the loop: progress, checkpoints, and more levels in the middle of a fit."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
import optax

from calibration.fitting import em, loop
from calibration.fitting.loop import Phase, State
from calibration.fitting.objective import Objective
from calibration.fitting.placement import Placement
from jfilter.arrays import replace
from jfilter.results import target, tolerance

Progress = Callable[[str], None]
_ROUND_SECONDS = 1.0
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


def limits_of(objective: Objective, max_steps: int) -> loop.Limits:
    """Tolerances follow each problem's own data, so a fit does not depend on its neighbours."""
    size, dtype = 1.0 + objective.counts, objective.held.dtype
    eps = np.finfo(dtype).eps
    return loop.Limits(
        gradient=np.maximum(1e-7 * np.sqrt(size), 20 * eps * size).astype(dtype),
        noise=(100 * eps * size).astype(dtype),
        steps=np.full(len(size), max_steps, np.int32),
    )


def search(
    objective: Objective, raw: np.ndarray, optimizer: Any, max_steps: int, setting: Setting
) -> tuple[Objective, Any]:
    """Minimise every problem from `raw` [N, F]. Returns the refined objective and a `State`."""
    dtype, limits = objective.held.dtype, limits_of(objective, max_steps)
    advance, longest = loop.advance, objective.parts[0].observations
    if isinstance(optimizer, str):
        advance, optimizer = em.advance, _NO_MEMORY
    optimizer = loop.LBFGS if optimizer is None else optimizer
    state, refinements = jax.device_get(loop.begin(raw.astype(dtype), optimizer)), 0
    if setting.keeper is not None:
        state, refinements = setting.keeper.restore(state)
    for _ in range(refinements):
        finer = objective.template.refined(longest)
        objective = replace(objective, template=finer or objective.template)
    passes = np.int32(4)
    while True:
        while (state.phase == Phase.RUNNING).any():
            began = time.monotonic()
            state = setting.placement.run(
                advance, objective, state, limits, passes, optimizer=optimizer
            )
            if setting.placement.agreed(time.monotonic() - began < _ROUND_SECONDS):
                passes += passes
            if setting.keeper is not None:
                setting.keeper.save(state, refinements)
            done = np.sum(state.phase != Phase.RUNNING)
            setting.say(f"step {state.steps.max()}, {done} of {len(raw)} runs done")
        coarse = (state.value.error > target(dtype)) & (state.phase != Phase.RUNAWAY)
        if not coarse.any():
            return objective, state
        if (finer := objective.template.refined(longest)) is None:
            waiting = state.phase == Phase.NEEDS_LEVELS
            phase = np.where(waiting, Phase.SETTLED, state.phase)
            phase = np.where(coarse & (state.value.error > tolerance(dtype)), Phase.FAILED, phase)
            return objective, state._replace(phase=phase)
        objective, refinements = replace(objective, template=finer), refinements + 1
        state = state._replace(
            phase=np.where(coarse, Phase.RUNNING, state.phase).astype(np.int32),
            length=np.where(coarse, 0, state.length).astype(dtype),
        )


def best_runs(state: State, problems: int) -> np.ndarray:
    """For each problem, its start with the lowest loss among those that came to rest."""
    phase, loss = (x.reshape(problems, -1) for x in (state.phase, state.value.loss))
    rank = (phase >= Phase.RUNAWAY).astype(int) + (phase == Phase.FAILED)
    # Within rounding of the best, a run that settled beats one that did not.
    handicap = np.where(phase == Phase.SETTLED, 0, 1e-6)
    return np.lexsort((loss + handicap, rank))[:, 0] + np.arange(problems) * phase.shape[1]
