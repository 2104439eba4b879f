"""The compiled optimisation loop.

Every pass evaluates one trial point per unfinished problem. The optax optimiser proposes steps,
and the line search is part of each problem's state. One problem's backtracking therefore never
makes the others wait, finished problems cost nothing, and the likelihood is compiled once.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import PyTree

from calibration.fitting.objective import Objective, Value
from jfilter.core.arrays import take
from jfilter.core.parameters import Parameter
from jfilter.core.results import target

UpdateRule: TypeAlias = optax.GradientTransformation

_LONGEST_STEP = 2.0  # in the logarithm of a parameter
_RUNAWAY = 18.0  # the same, from the start
_TRIES = 25
_PATIENCE, _WORTHWHILE = 30, 1e-7
_COARSE = 1e-3  # truncation error that an unfinished fit may carry


class _LBFGS(optax.GradientTransformationExtraArgs):
    """The default optimiser, which takes the loop's own line search."""


@cache
def lbfgs(size: int) -> optax.GradientTransformationExtraArgs:
    """Many parameters are seldom on one scale, and then a long memory pays for itself."""
    memory = 15 if size <= 8 else min(6 * size, 200)
    return _LBFGS(*optax.chain(optax.scale_by_lbfgs(memory_size=memory), optax.scale(-1.0)))


class Phase(IntEnum):
    RUNNING = 0
    SETTLED = 1
    STALLED = 2
    OUT_OF_STEPS = 3
    RUNAWAY = 4
    NEEDS_LEVELS = 5
    FAILED = 6
    DROPPED = 7  # a start that was not worth a search


class State(NamedTuple):
    """One problem's search. `raw` is always the last finite point that was accepted."""

    origin: Array
    raw: Array
    value: Value
    direction: Array
    length: Array  # of the next trial along the direction; zero evaluates `raw` itself
    short: Array  # longest length known to be too short
    tries: Array
    overshot: Array
    optimizer: optax.OptState
    steps: Array
    phase: Array
    record: Array  # the loss when it last fell by a step worth making
    idle: Array  # evaluations since then


class Limits(NamedTuple):
    gradient: Array  # [N] size below which a problem has settled
    noise: Array  # [N] rounding error of the loss
    steps: Parameter  # [N]


@partial(jax.jit, static_argnames="optimizer")
def begin(raw: Array, optimizer: UpdateRule) -> State:
    def one(raw: Array) -> State:
        zero, still, none = jnp.zeros_like(raw[0]), jnp.zeros_like(raw), jnp.int32(0)
        value = Value(zero + jnp.inf, still, zero)
        memory = optimizer.init(raw)
        return State(
            raw, raw, value, still, zero, zero, none, none > 0, memory, none, none, value.loss, none
        )

    return jax.vmap(one)(raw)


def advance(
    objective: Objective, state: State, limits: Limits, passes: Array, optimizer: UpdateRule
) -> State:
    def attempt(objective: Objective, active: Array, limits: Limits, state: State) -> State:
        trial = state.raw + state.length[:, None] * state.direction
        update, value = partial(_update, objective, optimizer), objective.value(trial, active)
        return jax.vmap(update)(jnp.arange(len(trial)), state, trial, value, limits)

    return repeat(attempt, objective, state, limits, passes)


def repeat(
    update: Callable[..., State], objective: Objective, state: State, limits: Limits, passes: Array
) -> State:
    """Run until every problem has stopped, or for `passes` evaluations."""

    def one_pass(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, done = carry
        active = state.phase == int(Phase.RUNNING)
        return objective.each(update, active, limits, state), done + 1

    def unfinished(carry: tuple[State, Array]) -> Array:
        return (carry[0].phase == int(Phase.RUNNING)).any() & (carry[1] < passes)

    return lax.while_loop(unfinished, one_pass, (state, jnp.zeros_like(passes)))[0]


def _update(
    objective: Objective,
    optimizer: UpdateRule,
    problem: Array,
    state: State,
    trial: Array,
    value: Value,
    limits: Limits,
) -> State:
    searching, fresh = isinstance(optimizer, _LBFGS), state.length == 0
    logarithmic = objective.layout.logarithmic()
    finite = jnp.isfinite(value.loss + value.gradient.sum() + value.error)

    def longest(direction: Array) -> Array:
        return _LONGEST_STEP / jnp.abs(jnp.where(logarithmic, direction, 0)).max()

    # Wolfe's conditions. Once the loss is down to rounding, the slope alone shows progress.
    before, after = state.value.gradient @ state.direction, value.gradient @ state.direction
    change = value.loss - state.value.loss
    sufficient = change <= 1e-4 * state.length * before
    flattened = (change <= limits.noise) & (after <= -0.8 * before)
    lower = finite & (sufficient | flattened | (not searching))
    far_enough = (after >= 0.9 * before) | state.overshot | (not searching)
    far_enough |= state.length >= 0.99 * longest(state.direction)
    accept = finite & (fresh | (lower & far_enough))

    parabola = -before * state.length / (2 * (change - before * state.length))
    shrink = jnp.clip(jnp.nan_to_num(parabola, nan=0.25), 0.1, 0.5) if searching else 0.5
    longer = jnp.minimum(4 * state.length, longest(state.direction))
    rejected = state._replace(
        length=jnp.where(lower, longer, state.short + shrink * (state.length - state.short)),
        short=jnp.where(lower, state.length, state.short),
        tries=state.tries + 1,
        overshot=state.overshot | ~lower,
        phase=first((fresh, Phase.FAILED), (state.tries >= _TRIES, Phase.STALLED)),
    )

    # A step without positive curvature would spoil the quasi-Newton matrix.
    restart = fresh | (searching & (after <= before))
    memory = optax.tree.where(restart, optimizer.init(trial), state.optimizer)
    rule, loss = optax.with_extra_args_support(optimizer), partial(_loss, objective, problem)
    basis, slopes, place = take(objective.basis, problem), value.gradient, trial
    if basis is not None and searching:
        slopes, place = slopes @ basis.directions, basis.inverse @ (trial - state.origin)
    direction, memory = rule.update(
        slopes, memory, place, value=value.loss, grad=slopes, value_fn=loss
    )
    direction = basis.directions @ direction if basis is not None and searching else direction
    length = jnp.minimum(1, longest(direction)) if searching else jnp.ones_like(state.length)
    steps = state.steps + (~fresh).astype(jnp.int32)
    settled = jnp.abs(slopes).max() <= limits.gradient
    drift = jnp.where(logarithmic, trial - state.origin, 0)
    accepted = state._replace(
        raw=trial,
        value=value,
        direction=direction,
        length=length,
        short=jnp.zeros_like(length),
        tries=jnp.zeros_like(state.tries),
        overshot=jnp.zeros_like(state.overshot),
        optimizer=memory,
        steps=steps,
        phase=first(
            (value.error > jnp.where(settled, target(trial.dtype), _COARSE), Phase.NEEDS_LEVELS),
            (settled, Phase.SETTLED),
            (((drift > _RUNAWAY) & (value.gradient < -1e-2)).any(), Phase.RUNAWAY),
            (~jnp.isfinite(direction.sum()), Phase.STALLED),
            (steps >= limits.steps, Phase.OUT_OF_STEPS),
        ),
    )
    state = optax.tree.where(accept, accepted, rejected)

    # At a kink the gradient never vanishes, and the search would creep on to its last step.
    progress = fresh | (state.value.loss < state.record - _WORTHWHILE) | (not searching)
    idle = jnp.where(progress, 0, state.idle + 1)
    stuck = (state.phase == int(Phase.RUNNING)) & (idle > _PATIENCE)
    return state._replace(
        record=jnp.where(progress, state.value.loss, state.record),
        idle=idle,
        phase=jnp.where(stuck, int(Phase.STALLED), state.phase),
    )


def first(*cases: tuple[Array, Phase]) -> Array:
    """The phase of the first case that holds."""
    phase = jnp.int32(Phase.RUNNING)
    for holds, outcome in reversed(cases):
        phase = jnp.where(holds, int(outcome), phase)
    return phase


def _loss(objective: Objective, problem: Array, raw: Array) -> Array:
    """One problem's loss, for optimisers that bring a line search of their own."""
    single = objective.choose(problem[None])

    @jax.custom_jvp
    def loss(raw: Array, single: Objective) -> Array:
        return single.value(raw[None], jnp.ones(1, bool)).loss[0]

    @loss.defjvp
    def loss_jvp(primals: tuple[Array, Objective], tangents: PyTree) -> tuple[Array, Array]:
        value = take(primals[1].value(primals[0][None], jnp.ones(1, bool)), 0)
        return value.loss, value.gradient @ tangents[0]

    return loss(raw, single)
