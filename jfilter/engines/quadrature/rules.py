"""Nodes and weights on an interval of the coordinate z."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import gammaln

from jfilter.core.arrays import Arrays, Pair, smaller

_MOST_POWER = 8.0  # a density that vanishes faster than this at the wall is smooth enough
_DEGREE = 17  # of the rules' polynomials in the power
_NEAR = 0.05  # an interval that begins within this share of its end goes down to the wall
_MOST_STEPS = 60


class Nodes(NamedTuple):
    """The integral of f(z) is the sum of `exp(log_weights) * f(places)`."""

    places: Float[Array, "S N"]
    log_weights: Float[Array, "S N"]
    walled: Bool[Array, " S"]


class Crowding(NamedTuple):
    """Nodes are even in y(z) = slope z + sum(shares * asinh((z - centres) / widths))."""

    slope: Float[Array, " S"]
    centres: Float[Array, "S K"]
    widths: Float[Array, "S K"]
    shares: Float[Array, "S K"]

    def mirrored(self) -> "Crowding":
        """With y odd in z, so that a density keeps its form at the wall."""
        others = -self.centres, self.widths, self.shares
        both = (jnp.concatenate(x, axis=1) for x in zip(self[1:], others, strict=True))
        return Crowding(self.slope, *both)

    def _scores(self, z: Array) -> Array:
        return (z[:, None] - self.centres[..., None]) / self.widths[..., None]

    def level(self, z: Array) -> Array:
        crowds = self.shares[..., None] * jnp.arcsinh(self._scores(z))
        return self.slope[:, None] * z + crowds.sum(axis=1)

    def density(self, z: Array) -> Array:
        crowds = (self.shares / self.widths)[..., None] * lax.rsqrt(1 + self._scores(z) ** 2)
        return self.slope[:, None] + crowds.sum(axis=1)

    def inverse(self, y: Array, low: Array, high: Array, tolerance: Array) -> Array:
        """By Newton's steps, with bisection wherever they fail to close in."""

        def step(carry: Arrays) -> Arrays:
            z, low, high, last, count = carry
            miss = self.level(z) - y
            low, high = jnp.where(miss < 0, z, low), jnp.where(miss > 0, z, high)
            aim = z - miss / self.density(z)
            good = (aim >= low) & (aim <= high) & (abs(miss) < last / 2)
            z = jnp.where(good | (abs(miss) < tolerance), aim, (low + high) / 2)
            return z, low, high, abs(miss), count + 1

        def unfinished(carry: Arrays) -> Array:
            return (carry[3] > tolerance).any() & (carry[4] < _MOST_STEPS)

        ends = low + 0 * y, high + 0 * y
        first: Arrays = (ends[0] + ends[1]) / 2, *ends, jnp.full_like(y, jnp.inf), jnp.int32(0)
        return lax.while_loop(unfinished, step, first)[0]


def on_intervals(
    low: Array, high: Array, size: int, power: Array | None, crowding: Crowding | None = None
) -> Nodes:
    """The midpoint rule on each of S intervals, or a Gauss rule where one reaches the wall.

    The midpoint rule converges faster than any power for a density that has died out at both
    ends. Only `power` is differentiated: the integrals do not depend on where their nodes stand.
    """
    even = ((np.arange(size) + 0.5) / size).astype(low.dtype)
    shares, log_weights = jnp.asarray(even[None]), jnp.full((1, size), -np.log(size), low.dtype)
    walled = jnp.zeros(low.shape, bool)
    if power is not None:
        walled = low < _NEAR * high
        low, (places, weights) = jnp.where(walled, 0, low), _at_wall(power, size)
        shares = jnp.where(walled[:, None], places[None], shares)
        log_weights = jnp.where(walled[:, None], weights[None], log_weights)
    low, high = low[:, None], high[:, None]
    if crowding is None:
        return Nodes(low + (high - low) * shares, log_weights + jnp.log(high - low), walled)
    crowding = crowding if power is None else crowding.mirrored()
    first = crowding.level(low)
    span = crowding.level(high) - first
    y = first + span * shares
    still = lax.stop_gradient(y)
    z = crowding.inverse(still, low, high, jnp.finfo(y.dtype).eps ** 0.5 * span)
    if power is not None:  # a Taylor series gives the inverse its first two derivatives
        density, slope = jax.jvp(crowding.density, (z,), (jnp.ones_like(z),))
        change = (y - still) / density
        z += change * (1 - slope * change / (2 * density))
    return Nodes(z, log_weights + jnp.log(span / crowding.density(z)), walled)


def _at_wall(power: Array, size: int) -> Pair:
    """Places on (0, 1) and log-weights, for z^(2 power - 1) times a smooth function of z^2."""
    power = smaller(power, _MOST_POWER)
    place = 2 * jnp.log1p(power) / float(np.log1p(_MOST_POWER)) - 1
    found = jnp.zeros((2, size), power.dtype)
    for terms in _wall_tables(size).astype(power.dtype)[::-1]:
        found = found * place + terms
    nearest = jnp.where(np.arange(size) == 0, jnp.log(power), 0)
    log_places = found[0] + nearest / 2
    return jnp.exp(log_places), found[1] - nearest - (2 * power - 1) * log_places


@cache
def _wall_tables(size: int) -> np.ndarray:
    """[degree + 1, 2, N] polynomials for the logarithms of a rule's places and weights.

    The rule is Gauss's for the weight y^(2a - 1) exp(-y^2), scaled into (0, 1). As a vanishes the
    first place goes with its root and the first weight with its inverse, and those are left out.
    """
    points = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    powers = np.expm1((points + 1) / 2 * np.log1p(_MOST_POWER))[:, None]
    k = np.arange(1, 2 * size)
    links = np.sqrt(k / 2 + (powers - 0.5) * (k % 2))
    y = np.stack([eigvalsh_tridiagonal(np.zeros(2 * size), row)[size:] for row in links])
    # Christoffel's sum of the squared orthonormal polynomials, kept at one as it grows.
    before, now, log_sum = 0 * y, 1 + 0 * y, 0 * y
    for link in links.T[..., None]:
        after = (y * now - before) / link
        growth = np.sqrt(1 + after**2)
        before, now, log_sum = link * now / growth, after / growth, log_sum + 2 * np.log(growth)
    top, nearest = y[:, -1:], (np.arange(size) == 0) * np.log(powers)
    weights = gammaln(powers) - log_sum + y**2 - 2 * powers * np.log(top) + nearest
    values = np.stack([np.log(y / top) - nearest / 2, weights], axis=1)
    series = np.polynomial.polynomial.polyfit(points, values.reshape(len(points), -1), _DEGREE)
    return series.reshape(values.shape)
