"""Occupation hidden between samples: given them, a sum of independent parts, one for each gap."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jfilter.core.arrays import unit_clip
from jfilter.engines.bridge.cells import Cells, interpolated

BELOW = 2  # nodes under zero that a part's weights reach
# A cubic B-spline adds a third of a squared spacing to the variance, and this takes it away.
_SHARPEN = np.array([-1, 8, -1]) / 6


class Past(NamedTuple):
    """The occupation so far is `lowest + k * spacing` with probability `masses[k]`.

    Apart from those, it is all of the time `elapsed` with probability `throughout`. No lattice
    could tell on which side of the threshold that atom lies.
    """

    lowest: Array
    masses: Array
    spacing: Array
    throughout: Array
    elapsed: Array

    @classmethod
    def known(cls, amount: Array) -> Self:
        zero = jnp.zeros_like(amount)
        return cls(amount, jnp.ones(1, amount.dtype), zero, zero, zero)

    @classmethod
    def empty(cls, extent: Array, size: int) -> Self:
        """At time zero, on `size` nodes from a margin below zero to a margin above `extent`."""
        margin, zero = margin_of(size), jnp.zeros_like(extent)
        spacing = extent / (size - 1 - 2 * margin)
        return cls(-margin * spacing, jnp.zeros(size, extent.dtype), spacing, zero + 1, zero)

    @property
    def amounts(self) -> Array:
        return self.lowest + self.spacing * jnp.arange(len(self.masses), dtype=self.masses.dtype)

    @property
    def room(self) -> Array:
        """A part of this size takes the occupation past the extent, wherever it was."""
        return self.lowest + (len(self.masses) - 1) * self.spacing

    def split(self, level: Array) -> tuple[Array, Array]:
        """The lattice's mass at or above `level`, and below it, each without cancellation.

        Each mass is a triangle, so both are smooth in `level`.
        """
        place = (level - self.lowest) / self.spacing + 2
        masses = jnp.pad(self.masses, 2)
        above, below = jnp.cumsum(masses[::-1])[::-1], jnp.cumsum(masses)
        index = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, len(masses) - 2).astype(jnp.int32)
        part = unit_clip(place - index.astype(place.dtype))
        shift = (masses[index] * (1 - part) ** 2 - masses[index + 1] * part**2) / 2
        return above[index + 1] + shift, below[index] - shift

    def moved_to(self, other: Self) -> Self:
        """The same law on another's nodes. On its own it is unchanged."""
        places = (other.amounts[:-1] + other.spacing / 2 - self.lowest) / self.spacing + 0.5
        below = jnp.pad(jnp.cumsum(self.masses), (1, 0))
        below = jnp.concatenate([below[:1], interpolated(below, places), below[-1:]])
        return self._replace(lowest=other.lowest, masses=jnp.diff(below), spacing=other.spacing)

    @property
    def negligible(self) -> float:
        return float(jnp.finfo(self.masses.dtype).eps) ** 0.75

    def has_defaulted(self, threshold: Array) -> Array:
        """Whether nothing but rounding is left below the threshold."""
        if len(self.masses) == 1:
            return self.lowest >= threshold
        left = jnp.where(self.amounts < threshold + self.spacing, abs(self.masses), 0).sum()
        return left + jnp.where(self.elapsed < threshold, self.throughout, 0) < self.negligible

    def blurred(self, reach: int) -> Self:
        """With a variance of `reach` / 2 squared spacings added, to see what such errors cost."""
        masses = self.masses
        for _ in range(reach):
            padded = jnp.pad(masses, 1, mode="edge")
            masses = (padded[:-2] + 2 * masses + padded[2:]) / 4
        return self._replace(masses=masses)


def margin_of(size: int) -> int:
    """Nodes of a lattice below zero, and as many above its extent."""
    return max(size // 16, 4)


def accumulate(before: Past, parts: Cells, spans: Array, seen: Array, upto: Array) -> Past:
    """The laws [M, ...] after the steps `upto`, from each step's part [S, J]:

        masses'[k] = sum over j of masses[k - j] part[j]

    Occupation never falls, so the last node keeps all that would pass it, and the lattice need not
    reach beyond the threshold. A part's weights on the nodes keep its first three moments.
    """
    size, spacing = len(before.masses), before.spacing
    turns = np.exp(-1j * np.pi * np.arange(size + 1) / size)
    sharpen, still = _SHARPEN[1] + 2 * _SHARPEN[0] * turns.real, turns**BELOW

    def spectrum(part: Cells) -> Array:
        index, weights = spline_weights(part.nodes[:, 1:] / spacing + BELOW)
        weights = weights * part.masses[None, 1:, None]
        law = jnp.zeros(2 * size, weights.dtype).at[index].add(weights)
        moving = jnp.fft.rfft(law / 2)
        # A gap that stays outside the band must leave the lattice as it is.
        atom = part.masses[0].astype(moving.dtype) * still.astype(moving.dtype)
        return moving * sharpen.astype(moving.dtype) + atom

    def step(law: tuple[Array, Array], gap: tuple[Array, ...]) -> PyTree:
        (masses, throughout), (part, stays, index, weights, images, image, counts) = law, gap
        whole = jnp.fft.rfft(masses.at[index].add(throughout * weights), 2 * size)
        total = jnp.fft.irfft(whole * part, 2 * size)
        first, last = BELOW + 1, BELOW + size - 1
        below, above = total[:first].sum(), total[last:].sum()
        masses = jnp.concatenate([below[None], total[first:last], above[None]])
        # The atom went through the convolution with the rest, and is taken out again.
        later = masses.at[images].add(-throughout * stays * image), throughout * stays
        return jax.tree.map(lambda new, old: jnp.where(counts, new, old), later, law), law

    elapsed = before.elapsed + jnp.pad(jnp.cumsum(jnp.where(seen, spans, 0)), (1, 0))
    index, weights = sharp_weights((elapsed[:-1] - before.lowest) / spacing)
    index, (offsets, shares) = index.clip(0, size - 1), sharp_weights(parts.edges[:, -1] / spacing)
    images = (index[:, :, None] + offsets[:, None]).clip(0, size - 1)
    stays = jnp.where(parts.edges[:, -1] < spans, 0, parts.masses[:, -1])
    image = weights[:, :, None] * shares[:, None]
    gaps = jax.vmap(spectrum)(parts), stays, index, weights, images, image, seen
    last, earlier = lax.scan(step, (before.masses, before.throughout), gaps)
    masses, throughout = (
        final[None] if len(upto) == 1 else jnp.concatenate([history, final[None]])[upto + 1]
        for history, final in zip(earlier, last, strict=True)
    )
    ones = jnp.ones_like(throughout)
    return Past(before.lowest * ones, masses, spacing * ones, throughout, elapsed[upto + 1])


def spline_weights(place: Array) -> tuple[Array, Array]:
    """Nodes [..., 4] and weights of the cubic B-spline around a fractional index."""
    below = jnp.floor(lax.stop_gradient(place))
    t = place - below
    s = 1 - t
    weights = jnp.stack([s**3, 4 - 3 * t**2 * (1 + s), 4 - 3 * s**2 * (1 + t), t**3], axis=-1) / 6
    index = below.astype(jnp.int32)
    return jnp.stack([index + offset for offset in range(-1, 3)], axis=-1), weights


def sharp_weights(place: Array) -> tuple[Array, Array]:
    """The same [S, 6] without the spline's own variance."""
    index, weights = spline_weights(place)
    taps = np.stack([np.convolve(row, _SHARPEN) for row in np.eye(4)]).astype(weights.dtype)
    nodes = index[:, :1] + np.arange(-1, 5, dtype=np.int32)[None]
    return nodes, (weights[:, :, None] * taps[None]).sum(axis=1)
