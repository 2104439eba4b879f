"""A mixture of Gamma laws with one rate and shapes one apart."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, gammaln, xlogy
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import larger, trailing
from jfilter.numerics.loops import bisect


class GammaMixture(eqx.Module):
    """The law `sum_k weights[k] Gamma(shape + k, rate)` of the intensity at `time`.

    Methods take a number or an array, and return the posterior's leading axes followed by the
    argument's. `edge` is the part of the weights that truncation may have touched; online
    filtering carries it on.
    """

    time: Float[Array, "*batch"]
    shape: Float[Array, "*batch"]
    rate: Float[Array, "*batch"]
    weights: Float[Array, "*batch K"]
    edge: Float[Array, "*batch K"]

    @property
    def shapes(self) -> Float[Array, "*batch K"]:
        steps = lax.broadcasted_iota(self.weights.dtype, self.weights.shape, self.shape.ndim)
        return self.shape[..., None] + steps

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return (self.weights * self.shapes).sum(axis=-1) / self.rate

    @property
    def variance(self) -> Float[Array, "*batch"]:
        centre = (self.mean * self.rate)[..., None]
        spread = self.shapes + (self.shapes - centre) ** 2
        return (self.weights * spread).sum(axis=-1) / self.rate**2

    def density(self, intensity: ArrayLike) -> Array:
        return self._density(self._outer(intensity))

    def cdf(self, intensity: ArrayLike) -> Array:
        return self._cdf(self._outer(intensity))

    def mgf(self, s: ArrayLike) -> Array:
        """E[exp(s intensity)]; infinite from `s = rate` on."""
        return self.transform(self._outer(s))

    def quantile(self, probability: ArrayLike) -> Array:
        """Inverse of `cdf`, differentiable; NaN outside [0, 1]."""
        probability = self._outer(probability)
        fixed, wanted = lax.stop_gradient((self, probability))
        top = (2 * fixed.shapes[..., -1] + 100) / fixed.rate
        high = jnp.broadcast_to(jnp.log(trailing(top, wanted.ndim)), wanted.shape)
        low = jnp.full_like(high, jnp.log(jnp.finfo(high.dtype).tiny))
        cdf = fixed._distribution(wanted)
        root = jnp.exp(bisect(lambda x: cdf(jnp.exp(x)) < wanted, (low, high), 64)[1])
        # This is zero, and carries the derivative that the implicit function theorem gives.
        miss = self._cdf(root) - probability
        slope = fixed._density(root)
        root -= (miss - lax.stop_gradient(miss)) / jnp.where(slope > 0, slope, 1)
        inside = (wanted > 0) & (wanted < 1)
        return jnp.select([inside, wanted == 0, wanted == 1], [root, 0.0, jnp.inf], jnp.nan)

    def transform(self, s: Array) -> Array:
        """`mgf` for an argument that already has the posterior's leading axes."""
        weights, shapes, rate = self._parts(s)
        ratio = s[..., None] / rate
        terms = weights * jnp.exp(-shapes * jnp.log1p(-jnp.where(ratio.real >= 1, 0, ratio)))
        return jnp.where(ratio.real[..., 0] >= 1, jnp.inf, terms.sum(-1))

    def weighted(self) -> "GammaMixture":
        """The law after one more event: weighted by the intensity."""
        total, widths = (self.mean * self.rate)[..., None], [(0, 0)] * self.rate.ndim + [(1, 0)]
        weights = jnp.pad(self.weights * self.shapes / total, widths)
        edge = jnp.pad(self.edge * self.shapes / total, widths)
        return GammaMixture(self.time, self.shape, self.rate, weights, edge)

    def _outer(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value, self.rate.dtype)
        return jnp.broadcast_to(value, self.rate.shape + value.shape)

    def _parts(self, argument: Array) -> tuple[Array, ...]:
        extra = tuple(range(self.rate.ndim, argument.ndim))
        parts = self.weights, self.shapes, self.rate[..., None]
        return tuple(jnp.expand_dims(part, extra) for part in parts)

    def _density(self, x: Array) -> Array:
        weights, shapes, rate = self._parts(x)
        scaled = rate * larger(x[..., None], 0)
        terms = rate * jnp.exp(xlogy(shapes - 1, scaled) - scaled - gammaln(shapes))
        return jnp.where(x < 0, 0, (weights * terms).sum(axis=-1))

    def _cdf(self, x: Array) -> Array:
        return self._distribution(x)(x)

    def _distribution(self, like: Array) -> Callable[[Array], Array]:
        """Neighbouring Gamma laws differ by a Poisson term, so one slow `gammainc` serves all."""
        weights, shapes, rate = self._parts(like)
        sums, logs = weights.cumsum(axis=-1), gammaln(shapes[..., :-1] + 1)

        def cdf(x: Array) -> Array:
            scaled = rate * larger(x[..., None], 0)
            edge = (scaled == 0) | jnp.isinf(scaled)
            safe = jnp.where(edge, 1, scaled)
            terms = jnp.where(edge, 0, jnp.exp(shapes[..., :-1] * jnp.log(safe) - safe - logs))
            top = sums[..., -1] * gammainc(shapes[..., -1], scaled[..., 0])
            return top + (sums[..., :-1] * terms).sum(axis=-1)

        return cdf
