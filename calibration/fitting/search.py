"""The host's side of the loop: progress, and more truncation levels in the middle of a fit."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

from calibration.fitting import em, loop
from calibration.fitting.loop import Phase, State
from calibration.fitting.objective import Objective
from jfilter.arrays import replace
from jfilter.results import target, tolerance

Progress = Callable[[str], None]
_ROUND_SECONDS = 1.0
_NO_MEMORY = optax.identity()


def search(
    objective: Objective,
    raw: np.ndarray,
    optimizer: Any,
    max_steps: int,
    progress: Progress | None = None,
) -> tuple[Objective, Any]:
    """Minimise every problem from `raw` [N, F]. Returns the refined objective and a `State`."""
    dtype = objective.observations.dtype
    if isinstance(optimizer, str):
        advance, optimizer = em.advance, _NO_MEMORY
    else:
        optimizer = loop.LBFGS if optimizer is None else optimizer
        advance = partial(loop.advance, optimizer=optimizer)  # type: ignore[assignment]
    # Tolerances follow each problem's own data, so a fit does not depend on its neighbours.
    size = 1.0 + jax.device_get(objective.observations).counts[np.asarray(objective.members)].sum(1)
    eps = np.finfo(dtype).eps
    limits = loop.Limits(
        gradient=np.maximum(1e-7 * np.sqrt(size), 20 * eps * size).astype(dtype),
        noise=(100 * eps * size).astype(dtype),
        steps=np.full(len(size), max_steps, np.int32),
    )
    state, passes = jax.device_get(loop.begin(raw.astype(dtype), optimizer)), 4
    while True:
        began = time.monotonic()
        state = jax.device_get(advance(objective, state, limits, np.int32(passes)))
        passes *= 2 if time.monotonic() - began < _ROUND_SECONDS else 1
        running = state.phase == Phase.RUNNING
        if progress is not None:
            progress(f"step {state.steps.max()}, {np.sum(~running)} of {len(running)} runs done")
        if running.any():
            continue
        coarse = (state.value.error > target(dtype)) & (state.phase != Phase.RUNAWAY)
        if not coarse.any():
            return objective, state
        finer = objective.template.refined(objective.observations)
        if finer is None:
            waiting = state.phase == Phase.NEEDS_LEVELS
            phase = np.where(waiting, Phase.SETTLED, state.phase)
            phase = np.where(coarse & (state.value.error > tolerance(dtype)), Phase.FAILED, phase)
            return objective, state._replace(phase=phase)
        objective = replace(objective, template=finer)
        state = state._replace(
            phase=np.where(coarse, Phase.RUNNING, state.phase).astype(np.int32),
            length=np.where(coarse, 0, state.length).astype(dtype),
        )


def best_runs(state: State, problems: int) -> np.ndarray:
    """For each problem, its start with the lowest loss among those that came to rest."""
    phase, loss = (x.reshape(-1, problems) for x in (state.phase, state.value.loss))
    rank = (phase >= Phase.RUNAWAY).astype(int) + (phase == Phase.FAILED)
    # Within rounding of the best, a run that settled beats one that did not.
    handicap = np.where(phase == Phase.SETTLED, 0, 1e-6)
    return np.lexsort((loss + handicap, rank), axis=0)[0] * problems + np.arange(problems)
