"""The law of the occupation gained over one stretch of time, as masses on cells."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Cells(NamedTuple):
    """`masses` [J] spread evenly between `edges` [J + 1]. Cells without width are atoms."""

    edges: Array
    masses: Array

    @property
    def middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def beyond(self, amount: Array) -> Array:
        """[J] share of each cell at or above `amount`."""
        width = jnp.diff(self.edges)
        share = unit_clip((self.edges[1:] - amount) / jnp.where(width > 0, width, 1))
        return jnp.where(width > 0, share, (self.edges[1:] >= amount).astype(share.dtype))


def fractions(count: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Edges of `count` cells on [0, 1], with an atom at each end, and the cells' centres.

    They crowd towards the ends, where occupation densities are infinite.
    """
    points = np.sin(np.linspace(0, np.pi / 2, 2 * count + 1)) ** 2
    return np.concatenate([[0], points[::2], [1]]).astype(dtype), points[1::2].astype(dtype)


def unit_clip(value: Array) -> Array:
    return jnp.where(value < 0, 0, jnp.where(value > 1, 1, value))
