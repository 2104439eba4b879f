"""Fisher scoring, for likelihoods that are estimated by Monte Carlo.

Such an estimate is rough at every scale, so differences of gradients tell nothing of its curvature,
and its gradient never vanishes. Steps follow the outer product of the scores instead, and a search
has settled once the gradient is small beside its own standard deviation.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from calibration.fitting import loop
from calibration.fitting.loop import Limits, Phase, State
from calibration.fitting.objective import Objective, Value, damped
from jfilter.core.status import Status

_SMALL = 0.02  # squared length of the gradient for each parameter, in standard deviations
_CONTENT, _PATIENCE = 4, 15  # evaluations without a smaller gradient


def advance(
    objective: Objective, state: State, limits: Limits, passes: Array, optimizer: object
) -> State:
    return loop.repeat(_try, objective, state, limits, passes)


def _try(objective: Objective, active: Array, limits: Limits, state: State) -> State:
    trial = state.raw + state.length[:, None] * state.direction
    point = objective.curvature_at(trial)
    loss = jax.vmap(objective.cost)(point.natural) - point.evidence.log_likelihood.sum(axis=1)
    # More substeps cannot mend the Monte Carlo error, so the loop hears only of a need for them.
    coarse = (point.evidence.status == int(Status.TOO_FEW_SUBSTEPS)).any(axis=1)
    value = Value(loss, point.gradient, coarse.astype(loss.dtype))
    logarithmic = objective.layout.logarithmic()

    def update(state: State, trial: Array, value: Value, spread: Array, *limits: Array) -> State:
        (most_steps, count), size, fresh = limits, len(trial), state.length == 0
        direction = -damped(spread, value.gradient[:, None], logarithmic)[:, 0]
        decrement = -value.gradient @ direction
        before, after = state.value.gradient @ state.direction, value.gradient @ state.direction
        roughness = 2 + jnp.sqrt(count.astype(trial.dtype)) / 5
        better = (after < -before) & (value.loss < state.value.loss + roughness)
        accept = jnp.isfinite(value.loss + decrement) & (fresh | better)
        # Far from the maximum the outer product overstates the curvature; the slopes say how much.
        secant = state.length * before / jnp.minimum(before - after, before / 4)
        length = jnp.where(fresh | (decrement < 2 * size), 1, jnp.maximum(secant, 0.25))
        length = jnp.minimum(length, 1 / jnp.abs(jnp.where(logarithmic, direction, 0)).max())
        record = fresh | (decrement < state.record) | (value.loss < state.value.loss - roughness)
        state = optax.tree.where(
            accept,
            state._replace(
                raw=trial,
                value=value,
                direction=direction,
                length=length,
                steps=state.steps + (~fresh).astype(jnp.int32),
                record=jnp.where(record, decrement, state.record),
            ),
            state._replace(length=state.length / 3),
        )
        idle = jnp.where(accept & record, 0, state.idle + 1)
        enough = size * jnp.where(idle < _CONTENT, _SMALL, 1).astype(trial.dtype)
        phase = loop.first(
            (fresh & ~accept, Phase.FAILED),
            (state.value.error > 0, Phase.NEEDS_LEVELS),
            (-state.value.gradient @ state.direction < enough, Phase.SETTLED),
            (idle > _PATIENCE, Phase.STALLED),
            (state.steps >= most_steps, Phase.OUT_OF_STEPS),
        )
        return state._replace(idle=idle, phase=phase)

    return jax.vmap(update)(state, trial, value, point.spread, limits.steps, objective.counts)
