"""Expectations over a chain's path, when the integrand changes with time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.numerics.expm import whole_expm
from jfilter.numerics.generators import generator_of

_STEPS = 256


def expected_exponential(rates: Array, growth: Callable[[Array], Array], horizon: Array) -> Array:
    """[N] E[exp(integral of growth(time left)[state])] from each state.

    It solves v' = (G + diag(growth)) v by the fourth-order commutator-free Magnus method, which is
    stable for any generator, on a mesh that is finest where little time is left.
    """
    mesh = horizon * jnp.linspace(0, 1, _STEPS + 1, dtype=horizon.dtype) ** 2
    width, offset = jnp.diff(mesh), 3**0.5 / 6
    early, late = (jax.vmap(growth)(mesh[:-1] + width * (0.5 + x)) for x in (-offset, offset))
    lean = 2 * offset * (early - late)
    halves = jnp.stack([(early + late) / 2 + lean, (early + late) / 2 - lean], axis=1)
    halves = halves.reshape(2 * _STEPS, -1)
    matrices = jax.vmap(lambda x: generator_of(rates, -x))(halves)
    matrices = whole_expm(matrices * jnp.repeat(width / 2, 2)[:, None, None])
    return lax.scan(lambda v, matrix: (matrix @ v, None), jnp.ones_like(early[0]), matrices)[0]
