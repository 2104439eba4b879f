"""Looking ahead from one posterior of a chain: survival, and the number of defaults in a pool."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import take
from jfilter.core.protocols import Obligor
from jfilter.core.status import InputError
from jfilter.engines.discrete import StateProbabilities
from jfilter.numerics.expm import act
from jfilter.numerics.generators import Bands, generator_of, off_diagonal
from jfilter.numerics.loops import repeat

MAX_CELLS = 2_000_000
_MOST_SUBSTEPS, _JUMPS, _TERMS = 2**16, 16.0, 64


class Outlook(NamedTuple):
    """Today's law of one chain of N states, and what moves it in each of P periods."""

    probabilities: Array  # [N]
    rates: Array | Bands  # [P, N, N], or bands [P, N]
    intensities: Array  # [N, J]
    jumps: Array | None = None  # [J, N, N]


def alive(outlook: Outlook, lengths: list[Array], obligor: Obligor) -> Array:
    """[H, N] probability of each state at each horizon, with no event before it.

    `lengths` are the parts [H] of the horizons that fall in each period.
    """
    (today, switching, intensities, _), (exposure, grade, _) = outlook, obligor
    killing = exposure * (intensities.sum(axis=1) if grade is None else intensities[:, grade])
    rows = jnp.broadcast_to(today, (len(lengths[0]), len(killing)))
    switching = switching.dense() if isinstance(switching, Bands) else switching
    for rates, length in zip(switching, lengths, strict=True):
        rows = act(generator_of(rates, killing), length, rows)
    return rows


def after_default(
    posterior: StateProbabilities, intensities: Array, jumps: Array | None, grade: int | None
) -> StateProbabilities:
    """Bayes' rule for one default now, of any type if `grade` is None, and then its jump."""
    flows = posterior.probabilities[:, None] * intensities
    flows = flows if jumps is None else jnp.einsum("ij,jik->kj", flows, jumps)
    weights = flows.sum(axis=1) if grade is None else flows[:, grade]
    return StateProbabilities(posterior.time, weights / weights.sum(), posterior.values)


def joint_law(outlook: Outlook, lengths: list[Array], names: tuple[int, ...]) -> Array:
    """Law of the defaults by type, [names[0] + 1, ...], by uniformising the joint chain.

    Defaults may move the hidden state. It is NaN if the rates call for too many steps.
    """
    today, switching, intensities, jumps = outlook
    size, shape = len(intensities), tuple(count + 1 for count in names)
    if size * math.prod(shape) > MAX_CELLS:
        raise InputError(f"states times default counts must not pass {MAX_CELLS:,}; merge grades")
    left = np.reshape(names, (-1,) + (1,) * len(names)) - np.indices(shape)
    flows = jnp.einsum("j...,nj->j...n", left.astype(intensities.dtype), intensities)
    law = jnp.zeros((*shape, size), flows.dtype).at[(0,) * len(shape)].set(today)
    for period, length in enumerate(lengths):
        law = _evolve(law, take(switching, period), flows, jumps, length[0])
    return law.sum(axis=-1)


def _evolve(
    law: Array, rates: Array | Bands, flows: Array, jumps: Array | None, length: Array
) -> Array:
    def arriving(mass: Array) -> Array:
        if isinstance(rates, Bands):
            bands = Bands(*(jnp.broadcast_to(x, mass.shape) for x in rates))
            return bands.arriving(mass, mass.ndim - 1)
        return jnp.matmul(mass, off_diagonal(rates), precision="highest")

    exits = rates.up + rates.down if isinstance(rates, Bands) else off_diagonal(rates).sum(axis=1)
    leaving = flows.sum(axis=0) + jnp.broadcast_to(exits, law.shape)
    speed = lax.stop_gradient(leaving).max()
    count = jnp.maximum(jnp.ceil(lax.stop_gradient(speed * length) / _JUMPS), 1)
    width, stay = length / count, speed - leaving

    def substep(_: Array, law: Array) -> Array:
        def horner(total: Array, order: Array) -> tuple[Array, None]:
            moved = arriving(total) + total * stay
            for kind, flow in enumerate(flows):
                gone = total * flow if jumps is None else (total * flow) @ jumps[kind]
                moved += jnp.roll(gone, 1, axis=kind)  # nothing flows from an empty pool
            return law + moved * width / order, None

        orders = jnp.arange(_TERMS, 0, -1, dtype=law.dtype)
        return lax.scan(horner, law, orders)[0] * jnp.exp(-speed * width)

    return jnp.where(count <= _MOST_SUBSTEPS, repeat(substep, count, _MOST_SUBSTEPS, law), jnp.nan)
