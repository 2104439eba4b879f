"""The law of the occupation gained over one stretch of time, as masses on cells."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jfilter.core.arrays import unit_clip


class Cells(NamedTuple):
    """`masses` [J] spread evenly between `edges` [J + 1]. Cells without width are atoms."""

    edges: Array
    masses: Array

    @classmethod
    def from_tails(cls, span: Array, above: Array) -> Self:
        """On `span` times the `fractions`, from the chances [J - 1] of passing each edge.

        The last chance is that of the atom at `span`.
        """
        edges = span * fractions(len(above) - 1, above.dtype)[0]
        return cls(edges, -jnp.diff(jnp.pad(above, 1, constant_values=(1, 0))))

    @property
    def middles(self) -> Array:
        return (self.edges[..., 1:] + self.edges[..., :-1]) / 2

    @property
    def nodes(self) -> Array:
        """[2, J] two Gauss points in each cell, each of which stands for half of its mass."""
        offset = jnp.diff(self.edges) / 12**0.5
        return jnp.stack([self.middles - offset, self.middles + offset])

    def beyond(self, amount: Array) -> Array:
        """[J] share of each cell at or above `amount`."""
        width = jnp.diff(self.edges)
        share = unit_clip((self.edges[1:] - amount) / jnp.where(width > 0, width, 1))
        return jnp.where(width > 0, share, (self.edges[1:] >= amount).astype(share.dtype))


def fractions(count: int, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Edges of `count` cells on [0, 1], with an atom at each end, and the cells' centres.

    They crowd towards the ends, where occupation densities are infinite.
    """
    points = np.sin(np.linspace(0, np.pi / 2, 2 * count + 1)) ** 2
    return np.concatenate([[0], points[::2], [1]]).astype(dtype), points[1::2].astype(dtype)


def open_edges(count: int, dtype: DTypeLike) -> np.ndarray:
    """[count + 1] the distinct edges of `fractions`, with both ends moved just inside."""
    least = 4 * np.finfo(dtype).eps
    return fractions(count, dtype)[0][1:-1].clip(least, 1 - least)


def interpolated(values: Array, places: Array) -> Array:
    """The Catmull-Rom spline through `values`, at fractional indices. It is flat past the ends."""
    last = len(values) - 1
    index = jnp.clip(jnp.floor(lax.stop_gradient(places)), 0, last - 1)
    t = unit_clip(places - index)
    ends = 3 * (values[:1] - values[1:2]) + values[2:3], 3 * (values[-1:] - values[-2:-1])
    padded = jnp.concatenate([ends[0], values, ends[1] + values[-3:-2]])
    a, b, c, d = (padded[index.astype(jnp.int32) + offset] for offset in range(4))
    return b + t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))) / 2
