"""The exact law of a hidden factor x after a gap, in a coordinate z where it is nearly Gaussian.

Fields and arguments broadcast, so one move can stand for every gap of a series.
"""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import Pair, larger
from jfilter.numerics.affine import gap
from jfilter.numerics.bessel import poisson_gamma


class Link(NamedTuple):
    """A move's log-density near two points: its slopes, and a Gaussian step with its curvature."""

    before: Array  # slope in the earlier z
    after: Array  # in the later one
    gain: Array  # of the later z on the earlier
    variance: Array


class Move(Protocol):
    @property
    def decay(self) -> Array:
        """Of the mean: its slope in the earlier x."""

    @classmethod
    def matching(cls, mean: Array, variance: Array) -> Self:
        """A move that forgets where it began, and ends with these moments."""

    def power(self) -> Array | None:
        """If x has a wall at zero, its density there is x^(power - 1)."""

    def state(self, z: Array) -> Array: ...
    def coordinate(self, x: Array) -> Array: ...
    def then(self, later: Self) -> Self: ...
    def link(self, before: Array, after: Array) -> Link: ...

    def log_survival(self, x: Array) -> Array:
        """Of no event in the gap."""

    def moments(self, x: Array) -> Pair:
        """Mean and variance of the later x, given no event."""

    def density(self, before: Array, after: Array) -> Pair:
        """[N, N'] of z' [N'] from each z [N], given no event, as `exp(exponent) * factor`."""

    def envelope(self) -> Pair:
        """The gain and variance of a Gaussian step in z whose tails are no lighter."""


class GaussianMove(NamedTuple):
    """x' is normal with the mean `shift + decay x`. The coordinate is x itself."""

    shift: Array
    decay: Array
    variance: Array

    @classmethod
    def reverting(cls, kappa: Array, mean: Array, sigma: Array, length: Array) -> Self:
        gone = -jnp.expm1(-kappa * length)
        return cls(mean * gone, 1 - gone, sigma**2 / (2 * kappa) * gone * (2 - gone))

    @classmethod
    def matching(cls, mean: Array, variance: Array) -> Self:
        return cls(mean, 0 * mean, variance)

    def power(self) -> None:
        """There is no wall at zero."""

    def state(self, z: Array) -> Array:
        return z

    def coordinate(self, x: Array) -> Array:
        return x

    def then(self, later: Self) -> Self:
        shift, variance = later.moments(self.shift)
        decay = self.decay * later.decay
        return type(self)(shift, decay, variance + later.decay**2 * self.variance)

    def moments(self, x: Array) -> Pair:
        return self.shift + self.decay * x, self.variance + 0 * x

    def log_survival(self, x: Array) -> Array:
        return 0 * x

    def density(self, before: Array, after: Array) -> Pair:
        miss = after[None] - self.moments(before)[0][:, None]
        exponent = -(miss**2 / self.variance + jnp.log(2 * np.pi * self.variance)) / 2
        return exponent, jnp.ones_like(exponent)

    def link(self, before: Array, after: Array) -> Link:
        pull = (after - self.moments(before)[0]) / self.variance
        return Link(self.decay * pull, -pull, *self.envelope())

    def envelope(self) -> Pair:
        return self.decay, self.variance


class SquareRootMove(NamedTuple):
    """No event comes with the chance exp(constant - kill x). Given none, x' = `scale` u, where

        u ~ Gamma(shape + K),    K ~ Poisson(decay x / scale).

    The coordinate is the root of x, whose density is z^(2 shape - 1) times a smooth function of x.
    """

    shape: Array
    scale: Array
    decay: Array
    kill: Array
    constant: Array

    @classmethod
    def over(cls, kappa: Array, shape: Array, sigma: Array, exposure: Array, length: Array) -> Self:
        step = gap(kappa, sigma, exposure, length)
        terms = step.spread / step.stay, step.decay / step.stay**2, step.kill / step.stay
        return cls(shape + 0 * length, *terms, step.log_laplace(shape, 0 * length))

    @classmethod
    def matching(cls, mean: Array, variance: Array) -> Self:
        return cls(mean**2 / variance, variance / mean, 0 * mean, 0 * mean, 0 * mean)

    def power(self) -> Array:
        return self.shape

    def state(self, z: Array) -> Array:
        return z**2

    def coordinate(self, x: Array) -> Array:
        return jnp.sqrt(larger(x, 1e-30))

    def then(self, later: Self) -> Self:
        share = 1 / (1 + self.scale * later.kill)
        return type(self)(
            later.shape,
            later.scale + later.decay * self.scale * share,
            later.decay * self.decay * share**2,
            self.kill + self.decay * later.kill * share,
            self.constant + later.constant - self.shape * jnp.log1p(self.scale * later.kill),
        )

    def moments(self, x: Array) -> Pair:
        fed, kept = self.scale * self.shape, self.decay * x
        return fed + kept, self.scale * (fed + 2 * kept)

    def log_survival(self, x: Array) -> Array:
        return self.constant - self.kill * x

    def density(self, before: Array, after: Array) -> Pair:
        u, centre = after**2 / self.scale, self.decay / self.scale * before**2
        exponent, factor = poisson_gamma(u[None], self.shape, centre[:, None])
        return exponent + (self.shape * jnp.log(u) + jnp.log(2 / after))[None], factor

    def link(self, before: Array, after: Array) -> Link:
        """From the leading term of Debye's series, with a wall that always repels."""
        order, unit = jnp.maximum(self.shape - 0.5, 0.25), jnp.sqrt(self.scale)
        root = jnp.sqrt(self.decay)
        t, w = after / unit, root * before / unit
        radius = jnp.sqrt(order**2 + 4 * (t * w) ** 2)
        stiffness = 2 + (order**2 / radius + order) / t**2
        return Link(
            w * (4 * t**2 / (radius + order) - 2) * root / unit - 2 * self.kill * before,
            ((radius + order) / t - 2 * t) / unit,
            4 * t * w / radius / stiffness * root,
            self.scale / stiffness,
        )

    def envelope(self) -> Pair:
        return jnp.sqrt(self.decay), self.scale / 2
