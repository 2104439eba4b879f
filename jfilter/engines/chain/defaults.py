"""Looking ahead from one posterior of a chain: survival, and the number of defaults in a pool."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.engines.chain.description import generator_of
from jfilter.engines.chain.expm import act
from jfilter.engines.loops import repeat
from jfilter.status import InputError

MAX_CELLS = 2_000_000
_MOST_SUBSTEPS, _JUMPS, _TERMS = 4096, 16.0, 64


def alive(model: Any, posterior: Any, horizons: Array, killing: Array) -> Array:
    """[H, N] probability of each state at each horizon, with no event before it."""
    rows = jnp.broadcast_to(posterior.probabilities, (len(horizons), len(killing)))
    lengths = model.period_lengths(posterior.time, horizons)
    for rates, length in zip(model.switching_rates(), lengths, strict=True):
        rows = act(generator_of(rates, killing), length, rows)
    return rows


def joint_law(model: Any, posterior: Any, horizon: Array, names: tuple[int, ...]) -> Array:
    """Law of the defaults by type, [names[0] + 1, ...], by uniformising the joint chain.

    Defaults may move the hidden state. It is NaN if the rates call for too many steps.
    """
    intensities, jumps = model.event_rates(), model.event_jumps()
    size, shape = len(intensities), tuple(count + 1 for count in names)
    if size * math.prod(shape) > MAX_CELLS:
        raise InputError(f"states times default counts must not pass {MAX_CELLS:,}; merge grades")
    left = np.reshape(names, (-1,) + (1,) * len(names)) - np.indices(shape)
    flows = jnp.einsum("j...,nj->j...n", left.astype(intensities.dtype), intensities)
    law = jnp.zeros((*shape, size), flows.dtype).at[(0,) * len(shape)].set(posterior.probabilities)
    lengths = model.period_lengths(posterior.time, horizon[None])
    for rates, length in zip(model.switching_rates(), lengths, strict=True):
        law = _evolve(law, generator_of(rates), flows, jumps, length[0])
    return law.sum(axis=-1)


def _evolve(
    law: Array, generator: Array, flows: Array, jumps: Array | None, length: Array
) -> Array:
    leaving = flows.sum(axis=0)
    fastest = -lax.stop_gradient(jnp.diag(generator)).min()
    speed = lax.stop_gradient(leaving).max() + fastest
    count = jnp.maximum(jnp.ceil(lax.stop_gradient(speed * length) / _JUMPS), 1)
    width, stay = length / count, speed - fastest - leaving
    shifted = generator + fastest * jnp.eye(len(generator), dtype=law.dtype)

    def substep(_: Array, law: Array) -> Array:
        def horner(total: Array, order: Array) -> tuple[Array, None]:
            moved = jnp.matmul(total, shifted, precision="highest") + total * stay
            for kind, flow in enumerate(flows):
                gone = total * flow if jumps is None else (total * flow) @ jumps[kind]
                moved += jnp.roll(gone, 1, axis=kind)  # nothing flows from an empty pool
            return law + moved * width / order, None

        orders = jnp.arange(_TERMS, 0, -1, dtype=law.dtype)
        return lax.scan(horner, law, orders)[0] * jnp.exp(-speed * width)

    return jnp.where(count <= _MOST_SUBSTEPS, repeat(substep, count, _MOST_SUBSTEPS, law), jnp.nan)
