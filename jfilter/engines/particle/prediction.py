"""Survival and defaults ahead of one posterior, in closed form or along simulated paths."""

from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import ndtr
from jaxtyping import Float

from jfilter.core.arrays import Pair
from jfilter.core.protocols import Obligor, is_contagious
from jfilter.core.status import InputError
from jfilter.engines.events import NO_DEFAULTS, Described
from jfilter.engines.particle import families
from jfilter.engines.particle.drawing import DrawingEngine
from jfilter.engines.particle.dynamics import Dynamics, Step, across, normals
from jfilter.engines.particle.posterior import Particles
from jfilter.numerics.loops import repeat

COARSENING = 4  # of the run that shows the time step's bias
_STEPS, _STEPS_A_NAME = 256, 16
_MOST_PARTS, _MOST_CHANGE = 16, 0.1  # of a step; and the model's pace times a part


@runtime_checkable
class HasClosedSurvival(Protocol):
    def survival_given(self, states: Array, horizons: Array, obligor: Obligor) -> Array:
        """[H, N] the survival function from each of `states` [N, D]."""


class PredictingEngine(DrawingEngine[Described]):
    abreast: ClassVar[int | None] = None  # side by side, paths would all take the most moves

    def survival(self, posterior: Particles, horizons: Array, obligor: Obligor) -> Array:
        if obligor.pool is None and isinstance(self.model, HasClosedSurvival):
            return _mean(self.model.survival_given(posterior.states, horizons, obligor), posterior)
        return _mean(self._simulated(posterior, horizons, obligor), posterior)

    def survival_error(self, posterior: Particles, horizons: Array, obligor: Obligor) -> Array:
        spread = partial(families.sampling_error, weights=posterior.probabilities)
        if obligor.pool is None and isinstance(self.model, HasClosedSurvival):
            return spread(self.model.survival_given(posterior.states, horizons, obligor))
        fine, coarse = (self._simulated(posterior, horizons, obligor, k) for k in (1, COARSENING))
        error = spread(fine) + bias(_mean(fine - coarse, posterior), spread(fine - coarse))
        return jnp.where(error < 1, error, 1)  # paths that overflow say nothing

    def _simulated(
        self, posterior: Particles, horizons: Array, obligor: Obligor, coarsening: int = 1
    ) -> Array:
        """[H, N] along a path from each particle, for a name alone or in its pool."""
        if not self.described.has_events():
            raise InputError(f"{type(self.model).__name__} {NO_DEFAULTS}")
        kind, dynamics = obligor.grade or 0, self.described.dynamics()
        others = tuple(n - (i == kind) for i, n in enumerate(obligor.pool or ()))
        others = others or (0,) * self.model.event_types()
        reach = lax.stop_gradient(jnp.maximum(horizons.max(), 1e-6))
        key = self.described.key(1 if coarsening == 1 else 4)
        found = _paths(dynamics, key, posterior, reach, others, kind, coarsening)
        return jnp.exp(-obligor.exposure * found.integrals(horizons))

    def default_law(self, posterior: Particles, horizon: Array, names: tuple[int, ...]) -> Array:
        if not is_contagious(self.model):
            return super().default_law(posterior, horizon, names)
        dynamics, key = self.described.dynamics(), self.described.key(1)
        gone = _paths(dynamics, key, posterior, horizon, names, 0).gone
        law = jnp.zeros([n + 1 for n in names], horizon.dtype)
        return law.at[tuple(gone.astype(jnp.int32))].add(posterior.probabilities)

    def after_default(self, posterior: Particles, grade: int | None) -> Particles:
        dynamics: Any = self.described.dynamics()
        states, kind = posterior.states.T, jnp.int32(grade or 0)
        weights = posterior.probabilities * across(lambda x: dynamics.rates(x, None)[kind])(states)
        if dynamics.shock is not None:
            noise = normals(self.described.key(2), dynamics.noises[1], len(weights), weights.dtype)
            states = across(lambda x, z: dynamics.shock(x, z, kind))(states, noise)
        values = across(dynamics.headline)(states)
        return Particles(posterior.time, weights / weights.sum(), values, states.T)


def _mean(values: Array, posterior: Particles) -> Array:
    return (values * posterior.probabilities[None]).sum(axis=1)


def bias(change: Array, noise: Array) -> Array:
    """Of a first-order scheme, from the coarser run's `change` and the standard error of that."""
    return jnp.sqrt(jnp.maximum(change**2 - noise**2, 0)) / (COARSENING - 1)


class _Paths(NamedTuple):
    """One type's intensity at the ends of even steps."""

    length: Array  # of a step
    intensities: Float[Array, "steps+1 N"]
    gains: Float[Array, "steps N"]  # its integral over each step
    gone: Float[Array, "J N"]  # defaults by the end

    def integrals(self, horizons: Array) -> Array:
        """[H, N]. Within a step the intensity is in proportion to the line between its ends."""
        place = horizons / self.length
        index = jnp.clip(lax.stop_gradient(place).astype(jnp.int32), 0, len(self.gains) - 1)
        rest = (place - index.astype(place.dtype))[:, None]
        low, high = (self.intensities[index + k] for k in (0, 1))
        some = low + high > 1e3 * jnp.finfo(low.dtype).tiny ** 0.25
        rise = jnp.where(some, (high - low) / jnp.where(some, low + high, 1), 0)
        before = (jnp.cumsum(self.gains, axis=0) - self.gains)[index]
        return before + self.gains[index] * rest * (1 + rise * (rest - 1))


def _paths(
    dynamics: Dynamics,
    key: Array,
    posterior: Particles,
    reach: Array,
    others: tuple[int, ...],
    kind: int,
    coarsening: int = 1,
) -> _Paths:
    """Names in `others` default along the way, at most one in a move, and move the state.

    A step is several moves if the dynamics, or those defaults, are fast beside the `reach`.
    """
    count, size, dtype = _STEPS + _STEPS_A_NAME * sum(others), len(posterior.values), reach.dtype
    rates: Any = dynamics.rates
    names, contagious = jnp.array(others, dtype), dynamics.shock is not None and sum(others) > 0
    pace = dynamics.pace
    if contagious:
        hazards = across(lambda state: (rates(state, None) * names).sum())(posterior.states.T)
        pace += (hazards * posterior.probabilities).sum()
    parts = jnp.ceil(lax.stop_gradient(pace * reach) / (count * _MOST_CHANGE))
    parts, count = jnp.clip(jnp.nan_to_num(parts), 1, _MOST_PARTS), count // coarsening
    length = reach / count / parts

    def one(state: Array, noise: Array, gone: Array, time: Array) -> Pair:
        alive, (first, second) = names - gone, jnp.split(noise[1:], 2)
        step = Step(time, length, jnp.int32(-1), alive, None, None, None, None)
        state = dynamics.unweighted(state, first, length, step)
        if dynamics.shock is None or not contagious:
            return state, gone
        mark = (jnp.cumsum(rates(state, None) * alive * length) < ndtr(noise[0])).sum()
        struck = jax.nn.one_hot(mark, len(others), dtype=dtype)
        jumped = dynamics.shock(state, second, jnp.minimum(mark, len(others) - 1))
        return jnp.where(mark < len(others), jumped, state), gone + struck

    def advance(carry: Pair, i: Array) -> tuple[Pair, Pair]:
        def part(j: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            own_key = random.fold_in(key, i * _MOST_PARTS + j)
            noise = normals(own_key, 1 + 2 * dynamics.noises[1], size, dtype)
            time = posterior.time + (i.astype(dtype) * parts + (j + 1).astype(dtype)) * length
            states, gone = across(lambda x, z, gone: one(x, z, gone, time))(now[0], noise, now[1])
            return states, gone, now[2] + length * (own(now[0]) + own(states)) / 2

        states, gone, gain = repeat(part, parts, _MOST_PARTS, (*carry, jnp.zeros(size, dtype)))
        return (states, gone), (own(states), gain)

    own = across(lambda state: rates(state, None)[kind])
    first = posterior.states.T, jnp.zeros((len(others), size), dtype)
    (_, gone), (intensities, gains) = lax.scan(advance, first, jnp.arange(count, dtype=jnp.int32))
    return _Paths(reach / count, jnp.concatenate([own(first[0])[None], intensities]), gains, gone)
