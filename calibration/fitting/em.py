"""Expectation-maximisation (Frey and Runggaldier, 3.5).

The M step is numerical, which also covers stationary starts and tied parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import PyTree

from calibration.fitting.loop import Limits, Phase, State, first
from calibration.fitting.objective import Objective, Value
from jfilter import InputError, Model
from jfilter.core.protocols import SupportsEM
from jfilter.core.results import target

_INNER_STEPS = 30
_SLACK = 100  # EM closes in slowly, so it rests at a larger gradient; the Hessian has the last word


def check(model: Model) -> None:
    if obstacle := _stepper(model).em_obstacle():
        raise InputError(f"EM cannot move a model with {obstacle}; use the default optimiser")


def _stepper(model: Model) -> SupportsEM:
    if not isinstance(engine := model.engine, SupportsEM):
        name = type(model).__name__
        raise InputError(f"EM is for regime models and Kalman models, and {name} is not one")
    return engine


def advance(
    objective: Objective, state: State, limits: Limits, passes: Array, optimizer: object
) -> State:
    """As `loop.advance`, with EM steps for the optimiser's. Problems run one after another."""

    def one(inputs: tuple[Array, State, Limits]) -> State:
        problem, state, limits = inputs
        single = objective.choose(problem[None])

        def iterate(carry: tuple[State, Array]) -> tuple[State, Array]:
            state, done = carry
            raw = state.raw + state.length * state.direction
            value, better = _step(single, raw)
            finite = jnp.isfinite(value.loss + value.gradient.sum())
            settled = jnp.abs(value.gradient).max() <= _SLACK * limits.gradient
            steps = state.steps + (state.length > 0)
            phase = first(
                (value.error > target(raw.dtype), Phase.NEEDS_LEVELS),
                (settled, Phase.SETTLED),
                (steps >= limits.steps, Phase.OUT_OF_STEPS),
            )
            direction, whole = better - raw, jnp.ones_like(state.length)
            moved = state._replace(
                raw=raw, value=value, direction=direction, length=whole, steps=steps, phase=phase
            )
            stuck = jnp.where(state.length > 0, jnp.int32(Phase.STALLED), jnp.int32(Phase.FAILED))
            return optax.tree.where(finite, moved, state._replace(phase=stuck)), done + 1

        unfinished = lambda carry: (carry[0].phase == 0) & (carry[1] < passes)  # noqa: E731
        return lax.while_loop(unfinished, iterate, (state, jnp.zeros_like(passes)))[0]

    return lax.map(one, (jnp.arange(len(state.raw)), state, limits))


def _step(objective: Objective, raw: Array) -> tuple[Value, Array]:
    """The loss at `raw`, and the maximiser of the expected complete log-likelihood."""
    (part,) = objective.parts
    data = part.series(part.members[0])

    def describe(raw: Array) -> tuple[Model, Array]:
        natural = objective.natural(raw[None])[0]
        model = objective.layout.build(objective.template, natural).broadcast(len(data))
        return model, objective.cost(natural)

    model, cost = describe(raw)
    evidence, expected = _stepper(model).expectation(data)

    def surrogate(raw: Array) -> Array:
        model, cost = describe(raw)
        return cost - expected(model)

    solver = optax.lbfgs()

    def improve(carry: PyTree) -> PyTree:
        x, memory, _, count = carry
        value, slope = jax.value_and_grad(surrogate)(x)
        step, memory = solver.update(slope, memory, x, value=value, grad=slope, value_fn=surrogate)
        return x + step, memory, optax.tree.get(memory, "grad"), count + 1

    gradient = jax.grad(surrogate)(raw)
    enough = 1e-3 * jnp.abs(gradient).max()
    unfinished = lambda c: (jnp.abs(c[2]).max() > enough) & (c[3] < _INNER_STEPS)  # noqa: E731
    better = lax.while_loop(unfinished, improve, (raw, solver.init(raw), gradient, np.int32(0)))[0]
    return Value(cost - evidence.log_likelihood.sum(), gradient, evidence.error.max()), better
