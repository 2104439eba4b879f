"""Defaults after a posterior's time, by carrying its particles forward."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import ndtr

from jfilter.engines.particle.dynamics import Dynamics, Step, across, normals

_STEPS, _STEPS_A_NAME = 256, 16


def paths(
    dynamics: Dynamics, key: Array, posterior: Any, reach: Array, others: tuple[int, ...], kind: int
) -> tuple[Array, Array, Array]:
    """The steps' length, one type's intensity [steps + 1, N], and the defaults [J, N] at the end.

    Names in `others` default along the way, at most one in a step, and move the state.
    """
    count = _STEPS + _STEPS_A_NAME * sum(others)
    length, size, dtype = reach / count, len(posterior.probabilities), reach.dtype
    rates: Any = dynamics.rates
    names = jnp.array(others, dtype)[:, None]

    def one(state: Array, noise: Array, gone: Array, time: Array) -> tuple[Array, Array]:
        alive, (first, second) = names[:, 0] - gone, jnp.split(noise[1:], 2)
        step = Step(time, length, jnp.int32(-1), alive, None, None, None, None)
        state = dynamics.move(state, first, length, step)[0]
        if dynamics.shock is None or not sum(others):
            return state, gone
        mark = (jnp.cumsum(rates(state, None) * alive * length) < ndtr(noise[0])).sum()
        struck = jax.nn.one_hot(mark, len(others), dtype=dtype)
        jumped = dynamics.shock(state, second, jnp.minimum(mark, len(others) - 1))
        return jnp.where(mark < len(others), jumped, state), gone + struck

    def advance(carry: tuple[Array, Array], i: Array) -> Any:
        noise = normals(random.fold_in(key, i), 1 + 2 * dynamics.noises[1], size, dtype)
        time = posterior.time + (i + 1).astype(dtype) * length
        carry = across(lambda x, z, gone: one(x, z, gone, time))(carry[0], noise, carry[1])
        return carry, own(carry[0])

    own = across(lambda state: rates(state, None)[kind])
    first = posterior.states.T, jnp.zeros((len(others), size), dtype)
    (_, gone), intensities = lax.scan(advance, first, jnp.arange(count, dtype=jnp.int32))
    return length, jnp.concatenate([own(first[0])[None], intensities]), gone


def integrals(length: Array, intensities: Array, horizons: Array) -> Array:
    """[H, N] of intensities that are straight lines between the steps."""
    totals = jnp.cumsum(intensities, axis=0) - (intensities[:1] + intensities) / 2
    place = horizons / length
    index = jnp.clip(lax.stop_gradient(place).astype(jnp.int32), 0, len(intensities) - 2)
    rest, low, high = (
        (place - index.astype(place.dtype))[:, None],
        *(intensities[index + k] for k in (0, 1)),
    )
    return length * (totals[index] + rest * (low + rest * (high - low) / 2))
