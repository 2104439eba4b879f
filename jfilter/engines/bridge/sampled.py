"""The grid of `lattice` for any Lévy process, from the density of its increments alone.

Positions are `scale * sinh(u)` from the start, at even u, so that heavy tails stay on the grid. A
step's law is a quadrature in the logarithm of its size, and what lies below the smallest node is
no move. Each size is shared among the positions around where it lands. Sizes and positions have
the same scale, so those shares are constants, and the grid is smooth in every parameter.
"""

from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jfilter.engines.bridge import lattice
from jfilter.engines.bridge.cells import interpolated
from jfilter.engines.bridge.hidden import spline_weights
from jfilter.engines.bridge.lattice import Edges, Lattice
from jfilter.engines.bridge.levy import Levy

_SPACING = 0.1  # of the quadratures, in the logarithm of the size
_ANY_SIZE = np.arange(-25, 25, _SPACING)
_STEP_SIZE = np.arange(-10, 5.8, _SPACING)  # of the scale; from 3 on they spread out
_FARTHEST_EDGE, _PINNED_REACH = 12.0, 6.0  # in scales


def free(levy: Levy, start: Array, length: Array, band: Edges, steps: int) -> Lattice:
    """Cubic shares keep each step's first three moments. The grid reaches past every edge."""
    edges = [(x - start) / _FARTHEST_EDGE for x in band if x is not None]
    scale = _scale(levy, length, edges)
    places = _places(levy.increasing, 2 * steps + 1, _FARTHEST_EDGE + 3 * steps**0.5)
    return _grid(levy, start, length, scale, band, steps, places, 4)


def pinned(levy: Levy, start: Array, end: Array, length: Array, band: Edges, steps: int) -> Array:
    """[steps + 1] the law of the steps inside, given the end.

    Linear shares are never negative, so an end far in the tail still has a law.
    """
    scale = _scale(levy, length, [(end - start) / 2])
    places = _places(levy.increasing, 4 * steps + 1, _PINNED_REACH)
    joint = lattice.sweep(_grid(levy, start, length, scale, band, steps, places, 2))[0]
    low, high, count = places
    place = (jnp.arcsinh((end - start) / scale) - low) / (high - low) * (count - 1)
    index, weights = spline_weights(place)
    law = (joint[:, index.clip(0, count - 1)] * weights[None]).sum(axis=1)
    law += jnp.finfo(law.dtype).tiny ** 0.3 * joint.sum(axis=1)
    return law / law.sum()


def tails(counts: Array, shares: Array) -> tuple[Array, Array]:
    """Chances of at least these shares of the time inside, and of less.

    A count of j steps stands for the times within half a step of j.
    """
    places = shares * (len(counts) - 1) - 0.5
    more, less = jnp.cumsum(counts[::-1])[-2::-1], jnp.cumsum(counts)[:-1]
    return interpolated(more, places), interpolated(less, places)


def _signed(levy: Levy, sizes: Array, time: Array) -> Array:
    """[1 or 2, Q] density per unit of log size, upwards and then downwards."""
    signs = (1,) if levy.increasing else (1, -1)
    return jnp.exp(jnp.stack([levy.size_density(x * sizes, jnp.log(sizes), time) for x in signs]))


def _scale(levy: Levy, length: Array, distances: Sequence[Array]) -> Array:
    """A usual size of the stretch's move, from a moment that heavy tails have too."""
    sizes = jnp.asarray(np.exp(_ANY_SIZE), length.dtype)
    usual = 1.5 * (_SPACING * (_signed(levy, sizes, length) * sizes[None] ** 0.25).sum()) ** 4
    return jnp.sqrt(usual**2 + sum(x**2 for x in distances) + 1e-20)


def _places(increasing: bool, count: int, reach: float) -> tuple[float, float, int]:
    """The arguments of `linspace` that give u."""
    top = float(np.arcsinh(reach))
    return 0.0 if increasing else -top, top, count


@cache
def _shares(places: tuple[float, float, int], taps: int) -> tuple[np.ndarray, ...]:
    """Sizes and their weights [Q]; and [N, signs, Q, taps] where each lands, with its share."""
    stretch = np.exp(_STEP_SIZE - 3)
    sizes, weights = np.exp(_STEP_SIZE + stretch), _SPACING * (1 + stretch)
    nodes = np.sinh(np.linspace(*places))
    signs = np.array([1] if places[0] == 0 else [1, -1])
    landing = np.clip(nodes[:, None, None] + signs[:, None] * sizes, nodes[0], nodes[-1])
    first = np.clip(np.searchsorted(nodes, landing) - taps // 2, 0, len(nodes) - taps)
    index = first[..., None] + np.arange(taps)
    # In u, a cubic stays stable where the positions spread out. A line in the position itself
    # keeps the mean.
    at, around = (np.arcsinh(x) if taps > 2 else x for x in (landing, nodes[index]))
    shares = np.ones(index.shape)
    for i, j in zip(*np.nonzero(1 - np.eye(taps)), strict=True):
        shares[..., i] *= (at - around[..., j]) / (around[..., i] - around[..., j])
    return sizes, weights, index.astype(np.int32), shares


def _grid(
    levy: Levy,
    start: Array,
    length: Array,
    scale: Array,
    band: Edges,
    steps: int,
    places: tuple[float, float, int],
    taps: int,
) -> Lattice:
    sizes, weights, index, shares = _shares(places, taps)
    nodes, dtype = np.linspace(*places), start.dtype

    def kernel(time: float) -> Array:
        masses = _signed(levy, scale * sizes.astype(dtype), time * length / steps)
        masses *= weights[None].astype(dtype)

        def row(index: Array, shares: Array) -> Array:
            return jnp.zeros(len(nodes), dtype).at[index].add(shares * masses[..., None])

        moves = jax.vmap(row)(jnp.asarray(index), jnp.asarray(shares, dtype))
        return moves + (1 - masses.sum()) * jnp.eye(len(nodes), dtype=dtype)

    def below(edge: Array) -> Array:
        ahead = jnp.arcsinh((edge - start) / scale) - nodes.astype(dtype)
        return ndtr(ahead / float(0.5 * (nodes[1] - nodes[0])))

    positions, origin = start + scale * np.sinh(nodes).astype(dtype), int(abs(nodes).argmin())
    shares_below = [x if x is None else below(x) for x in band]
    return lattice.assembled(positions, kernel, origin, shares_below, steps)
