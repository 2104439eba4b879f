"""The Monte Carlo variance of one run, from how unevenly families of particles fare.

The cloud is cut into G runs of neighbours, which hold the shares b of its weight. They are nearly
independent filters. If their descendants later hold the shares s, the logarithm of the likelihood
in between has the variance

    V = -log(1 - sum((s - b)^2) / (1 - sum(b^2)))

(compare Chan and Lai, 2013). Resampling keeps the order, so a family is known by its two edges.

In a long series all but one family die out. So new ones are founded whenever the youngest have
grown uneven, and two generations are followed. For stretches A, B, C, ... between foundings, the
whole variance is V(AB) - V(B) + V(BC) - V(C) + ..., which counts the covariance of neighbours.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.engines.particle.resampling import running

_MOST_FAMILIES, _FEWEST_MEMBERS = 128, 8
_UNEVEN = 0.04  # the variance at which a new generation is founded


class Families(NamedTuple):
    edges: Float[Array, "2 G+1"]  # places in the cloud, of the older generation and the younger
    shares: Float[Array, "2 G"]  # at their founding
    settled: Array  # variance from before the older generation

    def variances(self, total: Array) -> tuple[Array, Array]:
        """V [2] and the weight below each edge, from the running sum of the weights."""
        below = _below(total, self.edges)
        uneven = ((jnp.diff(below, axis=1) - self.shares) ** 2).sum(axis=1)
        room = jnp.maximum(1 - (self.shares**2).sum(axis=1), 1e-6)
        return -jnp.log1p(-jnp.minimum(uneven / room, 0.999)), below

    def resampled(self, total: Array) -> "Families":
        (older, younger), below = self.variances(total)
        size, even = len(total), _edges(len(total)).astype(total.dtype)
        edges = jnp.stack([size * below[1], even])
        shares = jnp.stack([self.shares[1], np.diff(even) / size])
        renewed = Families(edges, shares, self.settled + older - younger)
        pairs = zip(renewed, self._replace(edges=size * below), strict=True)
        return Families._make(jnp.where(younger > _UNEVEN, *pair) for pair in pairs)

    def error(self, weights: Array) -> Array:
        """Root mean square, with the bias V / 2 of the logarithm of an unbiased estimate."""
        variance = jnp.maximum(self.settled, 0) + self.variances(running(weights))[0][0]
        return jnp.sqrt(variance + variance**2 / 4)


def founded(weights: Array) -> Families:
    edges = jnp.asarray(np.stack([_edges(len(weights))] * 2), weights.dtype)
    shares = jnp.diff(_below(running(weights), edges), axis=1)
    return Families(edges, shares, jnp.zeros_like(weights[0]))


def sampling_error(values: Array, weights: Array) -> Array:
    """[H] standard error of the weighted means of `values` [H, N]. Neighbours may be related."""
    edges = _edges(len(weights))
    family = np.repeat(np.arange(len(edges) - 1, dtype=np.int32), np.diff(edges))
    terms = (values - (values * weights[None]).sum(axis=1, keepdims=True)) * weights[None]
    blank = jnp.zeros((len(values) + 1, len(edges) - 1), values.dtype)
    sums = blank.at[:, family].add(jnp.concatenate([weights[None], terms]))
    return jnp.sqrt((sums[1:] ** 2).sum(axis=1) / jnp.maximum(1 - (sums[0] ** 2).sum(), 1e-6))


def _edges(size: int) -> np.ndarray:
    """They keep antithetic pairs together, if there are several."""
    count, unit = int(np.clip(size // _FEWEST_MEMBERS, 2, _MOST_FAMILIES)), 1 + (size >= 4)
    return np.append(np.arange(count) * (size // unit) // count * unit, size)


def _below(total: Array, edges: Array) -> Array:
    """The share of the weight below places that may lie inside a particle."""
    index = jnp.clip(edges.astype(jnp.int32), 0, len(total) - 1)
    low = jnp.where(index > 0, total[index - 1], 0)
    return (low + (edges - index.astype(edges.dtype)) * (total[index] - low)) / total[-1]
