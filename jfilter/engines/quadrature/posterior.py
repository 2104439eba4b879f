"""A continuous law, held as masses at the nodes of a quadrature rule."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from numpy.typing import ArrayLike

from jfilter.core.arrays import replace
from jfilter.engines.particle.posterior import Particles


class NodeLaw(Particles):
    """N nodes `states` with their `probabilities`. Sums over them are integrals over the law."""

    def quantile(self, probability: ArrayLike) -> Array:
        """Interpolated between the nodes; the argument's axes come last."""
        wanted = jnp.asarray(probability, self.values.dtype)
        found = _quantiles(self.values, self.probabilities, wanted.ravel())
        return found.reshape(self.time.shape + wanted.shape)

    def subdivided(self, size: int) -> Self:
        """The same law, with empty nodes on its last one until there are `size` of them."""
        widths = [(0, 0)] * self.time.ndim + [(0, max(size - self.values.shape[-1], 0))]
        return replace(
            self,
            probabilities=jnp.pad(self.probabilities, widths),
            values=jnp.pad(self.values, widths, mode="edge"),
            states=jnp.pad(self.states, [*widths, (0, 0)], mode="edge"),
        )


@jax.jit
@partial(jnp.vectorize, signature="(n),(n)->(q)", excluded={2})
def _quantiles(values: Array, masses: Array, wanted: Array) -> Array:
    """Normal scores are interpolated, since for a Gaussian law they lie on a line."""
    order, eps = jnp.argsort(values), jnp.finfo(values.dtype).eps
    values, masses = values[order], masses[order]
    # Half-way between nodes, with the midpoint rule's own error taken off.
    below = jnp.pad(jnp.cumsum(masses)[:-1] + jnp.diff(masses) / 24, 1, constant_values=(0, 1))
    edges = jnp.concatenate([values[:1], (values[:-1] + values[1:]) / 2, values[-1:]])
    return jnp.interp(ndtri(wanted), ndtri(jnp.clip(lax.cummax(below), eps, 1 - eps)), edges)
