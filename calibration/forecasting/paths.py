"""The future of a particle model that has no closed form, along simulated paths."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

import jfilter as jf
from calibration.forecasting.book import Book, Question
from calibration.forecasting.futures import Future, Mixture, Tallies
from jfilter.core.protocols import is_contagious
from jfilter.engines.particle.drawing import HasDynamics
from jfilter.engines.particle.dynamics import Step, across

_STEPS, _MOST_STEPS, _MOST_CHANGE = 64, 4096, 0.05  # the last is the model's pace times a step
_MOST_EVENTS = 20_000  # in one stretch of one path


def future(model: HasDynamics, posterior: jf.Particles, book: Book, question: Question) -> Future:
    """Each path begins at a particle. A run with steps twice as long shows their bias."""
    assert isinstance(model, jf.Model)
    horizons, scenario, rng, paths, _ = question
    weights = np.asarray(posterior.probabilities)
    cuts = np.union1d(scenario.starts[scenario.starts < horizons[-1]], horizons)
    values = None if book.covariates is None else scenario.covariates(book.covariates, cuts[:-1])
    pace, contagious = float(_pace(model)), is_contagious(model)
    needed = np.diff(cuts) * np.maximum(_STEPS / cuts[1:], pace / _MOST_CHANGE)
    halves = np.ceil(np.minimum(needed, _MOST_STEPS) / 2).astype(int)
    places = (np.arange(paths) + rng.random()) / paths * weights.sum()
    first = np.asarray(posterior.states)[np.searchsorted(weights.cumsum(), places)].T
    draws = 1 / (1 / paths + float(weights @ weights))

    def run(steps: np.ndarray, coarser: Future | None) -> Future:
        state, found = (first, np.zeros((len(book.sizes), paths))), []
        for i, count in enumerate(steps.tolist()):
            span = float(posterior.time) + cuts[i], cuts[i + 1] - cuts[i], count
            at_risk = book.sizes, float(book.closed), None if values is None else values[i]
            key = random.key(rng.integers(2**31))
            state, done = _advance(contagious, model, key, state, span, at_risk)
            if not (done and np.isfinite(state[1]).all()):
                raise jf.InputError("the simulated paths explode; use a shorter horizon")
            if cuts[i + 1] in horizons:
                sums = np.asarray(state[1]).T
                found.append((np.full(paths, 1 / paths), sums.astype(int) if contagious else sums))
        kind = Tallies if contagious else Mixture
        method = f"paths from the particles, simulated in {steps.sum()} steps"
        return kind(book, method, found, draws=draws, coarser=coarser)

    return run(2 * halves, run(halves, None))


@jax.jit
def _pace(model: HasDynamics) -> Array:
    return jnp.asarray(model.dynamics().pace)


_State = tuple[
    Array, Array
]  # states [D, paths]; and defaults, or integrated intensities [J, paths]


@partial(jax.jit, static_argnums=0)
def _advance(
    contagious: bool,
    model: HasDynamics,
    key: Array,
    state: _State,
    span: tuple[Array, Array, Array],
    at_risk: tuple[Array, Array, Array | None],
) -> tuple[_State, Array]:
    """Over one stretch. Under contagion a step is cut short by a default, which moves the state."""
    dynamics, (start, length, count), (sizes, closed, covariates) = model.dynamics(), span, at_risk

    def one(x: Array, sums: Array, left: Array, noise: Array) -> tuple[Array, Array, Array]:
        assert dynamics.rates is not None
        rates, wait = dynamics.rates(x, covariates), jnp.minimum(length / count, left)
        alive, (first, second) = sizes - closed * contagious * sums, jnp.split(noise[2:], 2)
        if contagious:
            arrival = -jax.scipy.special.log_ndtr(noise[0]) / (rates * alive).sum()
            struck, wait = arrival < wait, jnp.minimum(arrival, wait)
        step = Step(
            start + length - left + wait, wait, jnp.int32(-1), alive, covariates, *[None] * 4
        )
        moved = jnp.where(wait > 0, dynamics.unweighted(x, first, wait, step), x)
        left = jnp.where(left - wait < 1e-9 * length, 0, left - wait)
        if not contagious:
            return moved, sums + wait * (rates + dynamics.rates(moved, covariates)) / 2, left
        assert dynamics.shock is not None
        flows = jnp.cumsum(rates * alive)
        kind = (flows[:-1] < jax.scipy.special.ndtr(noise[1]) * flows[-1]).sum()
        moved = jnp.where(struck, dynamics.shock(moved, second, kind), moved)
        return moved, sums + struck * jax.nn.one_hot(kind, len(sizes)), left

    def step(now: tuple[Array, ...]) -> tuple[Array, ...]:
        shape = 2 + 2 * dynamics.noises[1], len(now[3])
        noise = random.normal(random.fold_in(key, now[0]), shape, jnp.float32).astype(now[3].dtype)
        return now[0] + 1, *across(one)(*now[1:], noise)

    def unfinished(now: tuple[Array, ...]) -> Array:
        return (now[3] > 0).any() & (now[0] < count + _MOST_EVENTS)

    lefts = jnp.full(state[0].shape[1], length, state[0].dtype)
    first: tuple[Array, ...] = jnp.int32(0), *state, lefts
    _, states, sums, lefts = lax.while_loop(unfinished, step, first)
    return (states, sums), ~(lefts > 0).any()
