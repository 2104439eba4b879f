"""Occupation hidden between samples: given them, a sum of independent parts, one for each gap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilter.engines.bridge.cells import Cells, unit_clip

MARGIN = 0.1  # of the range, on either side, for the blur that the lattice adds


class Past(NamedTuple):
    """The occupation so far is `lowest + k * spacing` with probability `masses[k]`."""

    lowest: Array
    masses: Array
    spacing: float

    @property
    def amounts(self) -> Array:
        return self.lowest + self.spacing * jnp.arange(len(self.masses), dtype=self.masses.dtype)

    def reaches(self, level: Array) -> Array:
        """P(occupation >= level). Each mass is a triangle, so this is smooth in `level`."""
        place = (level - self.lowest) / self.spacing + 2
        masses = jnp.pad(self.masses, 2)
        above = jnp.cumsum(masses[::-1])[::-1]
        index = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, len(masses) - 2).astype(jnp.int32)
        part = unit_clip(place - index.astype(place.dtype))
        return (
            above[index + 1] + (masses[index] * (1 - part) ** 2 - masses[index + 1] * part**2) / 2
        )


def accumulate(before: Past, parts: Cells, seen: Array, upto: Array) -> tuple[Array, Array]:
    """`lowest` [M] and `masses` [M, K] after the steps `upto`, from each step's part [S, J].

    Each part's mean is added exactly, and only its deviations go on the lattice. Gaps that are
    surely inside or outside the band therefore add no blur.
    """
    size, middles = len(before.masses), (parts.edges[:, 1:] + parts.edges[:, :-1]) / 2
    means = (parts.masses * middles).sum(axis=1)
    place = (middles - means[:, None]) / before.spacing
    below = jnp.floor(lax.stop_gradient(place))
    index, rows = below.astype(jnp.int32), jnp.arange(len(place))[:, None]
    laws, t = jnp.zeros((len(place), size), place.dtype), place - below
    # Catmull-Rom weights keep each part's variance, and keep gradients continuous.
    weights = (
        -t * (1 - t) ** 2,
        2 + t**2 * (3 * t - 5),
        t * (1 + t * (4 - 3 * t)),
        -(t**2) * (1 - t),
    )
    for offset, weight in enumerate(weights, start=-1):
        laws = laws.at[rows, (index + offset) % size].add(parts.masses * weight / 2)
    spectra = jnp.where(seen[:, None], jnp.fft.rfft(laws), 1)

    def multiply(total: Array, spectrum: Array) -> tuple[Array, Array]:
        return total * spectrum, total

    last, earlier = lax.scan(multiply, jnp.fft.rfft(before.masses), spectra)
    totals = last[None] if len(upto) == 1 else jnp.concatenate([earlier, last[None]])[upto + 1]
    origin = before.lowest + jnp.pad(jnp.cumsum(jnp.where(seen, means, 0)), (1, 0))[upto + 1]
    # The sum is circular: turn it so that the lattice begins just below zero.
    margin = size * MARGIN / (1 + 2 * MARGIN)
    turn = jnp.floor(lax.stop_gradient(origin) / before.spacing + margin)
    order = (jnp.arange(size, dtype=jnp.int32)[None] - turn.astype(jnp.int32)[:, None]) % size
    masses = jnp.take_along_axis(jnp.fft.irfft(totals, size), order, axis=1)
    return origin - turn * before.spacing, masses
