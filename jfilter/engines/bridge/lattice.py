"""Occupation of any band by any driver: a recursion over position and time spent, on a grid.

A stretch has n steps. At the middle of each, the process is counted as inside the band with the
share of its grid cell that is. That share is smooth in the band's edges, so they have gradients.
The error is of first order in 1 / n. Only what depends on the end value needs this grid.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Float

from jfilter.core.arrays import larger, unit_clip
from jfilter.engines.bridge.cells import Cells

Edges = Sequence[Array | None]  # one for each edge, or None for no edge


class Lattice(NamedTuple):
    """N positions over n steps."""

    positions: Float[Array, " N"]
    first: Float[Array, " N"]  # law at the middle of the first step
    kernel: Float[Array, "N N"]  # over one step
    half: Float[Array, "N N"]  # over the last half step
    inside: Float[Array, "n N"]  # share of each cell in the band


def brownian(start: Array, scale: Array, band: Edges, steps: int) -> Lattice:
    """`scale` is the stretch's standard deviation."""
    reach = int(np.ceil(5 * steps**0.5)) * 5 // 4
    spacing, cells = 0.8 / steps**0.5, np.arange(-reach, reach + 1)

    def kernel(time: float) -> Array:
        weights = np.exp(-((np.subtract.outer(cells, cells) * spacing) ** 2) * steps / (2 * time))
        return jnp.asarray(weights / weights[reach].sum(), start.dtype)

    positions = start + scale * (spacing * cells).astype(start.dtype)
    below = [x if x is None else ndtr((x - positions) / (0.5 * spacing * scale)) for x in band]
    return assembled(positions, kernel, reach, below, steps)


def gamma(start: Array, shape: Array, scale: Array, band: Edges, steps: int) -> Lattice:
    """Negative binomial steps with the gamma process' mean and variance."""
    size = 2 * steps + 1
    span = scale * (shape + 6 * jnp.sqrt(shape) + 8)
    spacing, cells = span / (size - 1), np.arange(size, dtype=start.dtype)
    mean, count = scale**2 / (spacing * (scale + spacing)), shape * (1 + spacing / scale)
    ahead = np.subtract.outer(np.arange(size), np.arange(size)).T

    def kernel(time: float) -> Array:
        r = count * time / steps
        logs = gammaln(r + cells) - gammaln(r) - gammaln(cells + 1)
        weights = jnp.exp(logs - r * jnp.log1p(mean) - cells * jnp.log1p(1 / mean))
        matrix = jnp.where(ahead >= 0, weights[np.maximum(ahead, 0)], 0)
        return matrix.at[:, -1].set(larger(1 - matrix[:, :-1].sum(1), 0))

    lower, upper = np.maximum(cells - 0.5, 0), cells + 0.5
    places = (x if x is None else (x - start) / spacing for x in band)
    below = [x if x is None else unit_clip((x - lower) / (upper - lower)) for x in places]
    return assembled(start + spacing * cells, kernel, 0, below, steps)


def assembled(
    positions: Array, kernel: Callable[[float], Array], origin: int, below: Edges, steps: int
) -> Lattice:
    """`below` holds the shares of each cell that lie below the band's edges."""
    low, high = below
    inside, half = (1 if high is None else high) - (0 if low is None else low), kernel(0.5)
    inside = jnp.broadcast_to(inside, (steps, len(positions)))
    return Lattice(positions, half[origin], kernel(1), half, inside)


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def sweep(lattice: Lattice) -> tuple[Array, Array]:
    """Law of (steps inside, position) [n + 1, N]: at the end, and before each of the n counts."""

    def counted(law: Array, inside: Array) -> Array:
        gained = law * inside[None]
        return law - gained + jnp.roll(gained, 1, axis=0)

    def step(law: Array, inside: Array) -> tuple[Array, Array]:
        return _times(counted(law, inside), lattice.kernel), law

    start = jnp.pad(lattice.first[None], ((0, len(lattice.inside)), (0, 0)))
    law, history = lax.scan(step, start, lattice.inside[:-1])
    final = _times(counted(law, lattice.inside[-1]), lattice.half)
    return final, jnp.concatenate([history, law[None]])


def expectations(lattice: Lattice, terminal: Array) -> Array:
    """The backward recursion: means of `terminal` [n + 1, N] from just after each count."""

    def step(value: Array, inside: Array) -> tuple[Array, Array]:
        before = value + inside[None] * (jnp.roll(value, -1, axis=0) - value)
        return _times(before, lattice.kernel.T), value

    return lax.scan(step, _times(terminal, lattice.half.T), lattice.inside, reverse=True)[1]


def count_cells(masses: Array, length: Array, began_inside: Array) -> Cells:
    """Times spent, from the law [n + 1] of the steps inside.

    A count of j stands for the times within half a step of j. The count that never left its side
    is an atom, but shares its mass with the half step beside it as the next count suggests.
    """
    steps = len(masses) - 1
    edges = np.concatenate([[0, 0], (np.arange(steps) + 0.5) / steps, [1, 1]]).astype(masses.dtype)
    ends, next_in = masses[jnp.array([0, -1])], masses[jnp.array([1, -2])]
    stayed = jnp.stack([~began_inside, began_inside])
    near = jnp.where(stayed, ends * next_in / larger(ends + next_in, 1e-30), ends)
    atoms = ends - near
    masses = jnp.concatenate([atoms[:1], near[:1], masses[1:-1], near[1:], atoms[1:]])
    return Cells(length * edges, masses)
