"""The compound Lévy random bridge over a gamma process."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jfilter.core.arrays import unit_clip
from jfilter.core.constraints import Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.engines.bridge import crossing, lattice
from jfilter.engines.bridge.banded import BandModel
from jfilter.engines.bridge.cells import Cells, open_edges
from jfilter.engines.bridge.levy import Levy, Moves
from jfilter.numerics import incomplete


class GammaCLRB(BandModel):
    """`BrownianCLRB` with increments Gamma(`activity` * time) times `scale`.

    The process only rises, so the occupation is the time between two passages. Its laws are
    incomplete gamma and beta functions, or integrals of them, whose accuracy `steps` sets.
    """

    activity: Scalar = parameter(Positive())
    scale: Scalar = parameter(Positive())

    def levy(self) -> Levy:
        return Levy(self.log_density, increasing=True, activity=self.activity)

    def log_density(self, size: Array, log_size: Array, time: Array) -> Array:
        shape, log_ratio = self.activity * time, log_size - jnp.log(self.scale)
        return shape * log_ratio - log_size - size / self.scale - gammaln(shape)

    def grid(self, start: Array, length: Array) -> lattice.Lattice:
        return lattice.gamma(start, self.activity * length, self.scale, self.edges(), self.steps)

    def least_chance(self) -> float:
        return 1e-12 if all(self.closed) else super().least_chance()  # where the integrals end

    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        (possible, share), shape = self.share_of(length, amount), self.activity * length
        scaled: list[Any] = [x if x is None else (x - start) / self.scale for x in self.edges()]
        low, high = scaled
        if high is None:  # it has the amount if it enters with that much time left
            ahead = low > 0
            less, more = incomplete.gamma(shape * (1 - share), _safe(ahead, low), self.steps // 2)
            more, less = jnp.where(ahead, more, 1), jnp.where(ahead, less, 0)
        else:
            possible &= high > 0
            more, less = incomplete.gamma(shape * share, _safe(high > 0, high), self.steps // 2)
        if low is not None and high is not None:
            ahead = low > 0
            edges = jnp.where(ahead, low, 1), jnp.where(ahead, high, 2)
            later = unit_clip(crossing.free(*edges, shape, shape * share, self.steps))
            more, less = jnp.where(ahead, later, more), jnp.where(ahead, 1 - later, less)
        return jnp.where(possible, more, 0), jnp.where(possible, less, 1)

    def above(
        self, start: Array, end: Array | None, length: Array, span: Array, count: int
    ) -> Array:
        if end is None:
            return self.between_nodes(lambda x: self.tails(start, length, x)[0], span, count)
        (low, high), shape = self.edges(), self.activity * length
        enters, leaves = self._passes(low, start, end), self._passes(high, start, end)
        rise = _safe(enters | leaves, end - start)
        before = jnp.where(enters, 0 if low is None else (low - start) / rise, 0)
        after = jnp.where(leaves, 0 if high is None else (end - high) / rise, 0)
        # With one edge passed, the part of the rise inside is a beta variable's bound.
        single = (enters ^ leaves) & (before + after > 0) & (before + after < 1)
        outside = jnp.where(single, before + after, 0.5)
        shares = span / length * open_edges(count, span.dtype)
        shapes = shape * shares, shape * (1 - shares)
        chances = incomplete.beta(*shapes, 1 - outside, outside, self.steps // 2)
        chances = jnp.where(single, chances, self.holds(start).astype(span.dtype))
        if low is None or high is None:
            return chances
        both = enters & leaves
        edges = jnp.where(both, before, 0.25), 1 - jnp.where(both, after, 0.25)
        edges = edges[0], jnp.where(edges[1] < 1, edges[1], 1 - jnp.finfo(span.dtype).eps)

        def through(amount: Array) -> Array:
            return crossing.pinned(*edges, shape, self.activity * amount, self.steps)

        return jnp.where(both, self.between_nodes(through, span, count), chances)

    @staticmethod
    def _passes(edge: Array | None, start: Array, end: Array) -> Array:
        return jnp.zeros_like(start, bool) if edge is None else (start < edge) & (edge <= end)

    def parts(self, moves: Moves, room: Array, count: int) -> Cells:
        """Each edge is passed once at most. Every other gap is wholly inside or outside."""
        inside = self.holds(moves.before).astype(room.dtype)
        spans = jnp.where(moves.spans < room, moves.spans, room)
        sure = jax.vmap(Cells.from_tails)(spans, jnp.repeat(inside[:, None], count + 1, axis=1))
        passes = [self._passes(x, moves.before, moves.after) for x in self.edges() if x is not None]
        gaps = (jnp.stack(passes) & moves.seen[None]).argmax(axis=1)
        found = super().parts(jax.tree.map(lambda x: x[gaps], moves), room, count).masses
        masses = sure.masses
        for gap, law in zip(gaps, found, strict=True):
            masses = masses.at[gap].set(law)
        return Cells(sure.edges, masses)

    def draw_steps(self, rng: np.random.Generator, paths: int, lengths: np.ndarray) -> np.ndarray:
        return rng.gamma(self.activity * lengths, self.scale, (paths, len(lengths)))


def _safe(holds: Array, value: Array) -> Array:
    """The value where it is needed, and elsewhere one that has derivatives."""
    return jnp.where(holds, value, 1)
