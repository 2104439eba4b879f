"""Occupation of any band by any driver: a recursion over position and time spent, on a grid.

A stretch has n steps. At the middle of each, the process is counted as inside the band with the
share of its grid cell that is. That share is smooth in the band's edges, so they have gradients.
The error is of first order in 1 / n.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtr

from jfilter.arrays import larger
from jfilter.engines.bridge.cells import Cells, unit_clip


class Lattice(NamedTuple):
    """N positions over n steps."""

    positions: Array  # [N]
    first: Array  # [N] law at the middle of the first step
    kernel: Array  # [N, N] over one step
    half: Array  # [N, N] over the last half step
    inside: Any  # [n, N] share of each cell in the band
    last: int | None  # where a pinned stretch ends


def brownian(start: Array, end: Array | None, scale: Array, band: tuple, steps: int) -> Lattice:
    """`scale` is the stretch's standard deviation. A pinned one is sheared to end at zero."""
    reach = int(np.ceil((5 if end is None else 3) * steps**0.5)) * 5 // 4
    spacing, cells = 0.8 / steps**0.5, np.arange(-reach, reach + 1)

    def kernel(time: float) -> np.ndarray:
        weights = np.exp(-((np.subtract.outer(cells, cells) * spacing) ** 2) * steps / (2 * time))
        return (weights / weights[reach].sum()).astype(start.dtype)

    positions = start + scale * (spacing * cells).astype(start.dtype)
    times = ((np.arange(steps) + 0.5) / steps).astype(start.dtype)[:, None]
    path = positions[None] + times * (0 * start if end is None else end - start)
    low, high = (x if x is None else ndtr((x - path) / (0.5 * spacing * scale)) for x in band)
    inside = (1 if high is None else high) - (0 if low is None else low)
    half = jnp.asarray(kernel(0.5))
    return Lattice(
        positions, half[reach], jnp.asarray(kernel(1)), half, inside, None if end is None else reach
    )  # type: ignore[arg-type]


def gamma(
    start: Array,
    end: Array | None,
    shape: Array,
    scale: Array,
    band: tuple,
    steps: int,
    whole: bool,
) -> Lattice:
    """Negative binomial steps with the gamma process' mean and variance.

    Unless the `whole` range is needed, the last cell takes everything above the band.
    """
    size = 2 * steps + 1
    span = scale * (shape + 6 * jnp.sqrt(shape) + 8)
    if end is not None:
        span = end - start
    elif not whole:
        edge = (band[0] if band[1] is None else band[1]) - start
        span = jnp.where((edge > 0) & (edge < span), edge * (size - 1) / (size - 1.5), span)
    spacing, cells = span / (size - 1), np.arange(size, dtype=start.dtype)
    if end is None:
        mean = scale**2 / (spacing * (scale + spacing))
        count = shape * (1 + spacing / scale)
    else:  # a Polya urn, whose scale cancels; this one keeps the weights in range
        count = shape * (1 + shape / size)
        mean = size / count
    ahead = np.subtract.outer(np.arange(size), np.arange(size)).T

    def kernel(time: float) -> Array:
        r = count * time / steps
        logs = gammaln(r + cells) - gammaln(r) - gammaln(cells + 1)
        weights = jnp.exp(logs - r * jnp.log1p(mean) - cells * jnp.log1p(1 / mean))
        matrix = jnp.where(ahead >= 0, weights[np.maximum(ahead, 0)], 0)
        return (
            matrix
            if end is not None
            else matrix.at[:, -1].set(larger(1 - matrix[:, :-1].sum(1), 0))
        )

    lower = np.maximum(cells - 0.5, 0)
    upper = cells + 0.5 if end is None else np.minimum(cells + 0.5, size - 1)
    low, high = (
        x if x is None else unit_clip(((x - start) / spacing - lower) / (upper - lower))
        for x in band
    )
    inside = (1 if high is None else high) - (0 if low is None else low)
    half, inside = kernel(0.5), jnp.broadcast_to(inside, (steps, size))
    return Lattice(
        start + spacing * cells, half[0], kernel(1), half, inside, None if end is None else size - 1
    )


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
    return _times(counted(law, lattice.inside[-1]), lattice.half), jnp.concatenate(
        [history, law[None]]
    )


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
    near = jnp.where(
        jnp.stack([~began_inside, began_inside]),
        ends * next_in / larger(ends + next_in, 1e-30),
        ends,
    )
    atoms = ends - near
    return Cells(
        length * edges, jnp.concatenate([atoms[:1], near[:1], masses[1:-1], near[1:], atoms[1:]])
    )
