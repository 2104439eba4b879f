"""Defaults after a posterior's time, by carrying its particles forward."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import ndtr
from jaxtyping import Float

from jfilter.core.arrays import Pair
from jfilter.engines.particle.dynamics import Dynamics, Step, across, normals
from jfilter.engines.particle.posterior import Particles
from jfilter.numerics.loops import repeat

_STEPS, _STEPS_A_NAME = 256, 16
_MOST_PARTS, _MOST_CHANGE = 16, 0.1  # of a step; and the model's pace times a part


class Paths(NamedTuple):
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


def paths(
    dynamics: Dynamics,
    key: Array,
    posterior: Particles,
    reach: Array,
    others: tuple[int, ...],
    kind: int,
    coarsening: int = 1,
) -> Paths:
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
    return Paths(reach / count, jnp.concatenate([own(first[0])[None], intensities]), gains, gone)
