"""A gap without events, in closed form. Arrays broadcast; scans put the step axis first."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.arrays import Pair
from jfilter.numerics.exponential import expm1


class Gap(NamedTuple):
    """The CIR process over a time `length`, killed at the rate `exposure` times the intensity.

    With g = sqrt(kappa^2 + 2 sigma^2 y), e = exp(-g length) and o = 1 - e, a Gamma rate Q moves
    forward to (stay Q + kill) / (spread Q + fade), and the exponent psi of exp(-psi lambda) moves
    backward to (fade psi + kill) / (spread psi + stay). All four are divided by 2g, so that an
    empty gap is exactly the identity.
    """

    stay: Array
    kill: Array
    spread: Array
    fade: Array
    decay: Array  # e, the determinant
    shrink: Array  # 1 - stay, without cancellation
    drift: Array  # (g - kappa) length / 2

    def forward(self, rate: Array) -> Array:
        return (self.stay * rate + self.kill) / (self.spread * rate + self.fade)

    def backward(self, tilt: Array) -> Array:
        return (self.fade * tilt + self.kill) / (self.spread * tilt + self.stay)

    def excess(self, rate: Array) -> Array:
        """x such that Gamma(a, rate) sees no event with probability exp(-a drift) / (1 + x)^a."""
        return self.kill / rate - self.shrink

    def log_laplace(self, shape: Array, tilt: Array) -> Array:
        """Log of E[exp(-y integral - tilt lambda_end)] from an intensity of zero."""
        return -shape * (self.drift + jnp.log1p(self.spread * tilt - self.shrink))


def speeds(kappa: Array, sigma: Array, exposure: Array | float) -> Pair:
    """g, and g - kappa, still accurate as sigma vanishes."""
    g = jnp.sqrt(kappa**2 + 2 * sigma**2 * exposure)
    return g, 2 * sigma**2 * exposure / (g + kappa)


def gap(kappa: Array, sigma: Array, exposure: Array | float, length: Array) -> Gap:
    g, lead = speeds(kappa, sigma, exposure)
    elapsed = -expm1(-g * length)
    decay, half = 1 - elapsed, elapsed / (2 * g)
    return Gap(
        stay=1 - lead * half,
        kill=2 * exposure * half,
        spread=sigma**2 * half,
        fade=decay + lead * half,
        decay=decay,
        shrink=lead * half,
        drift=lead * length / 2,
    )


def forward_rates(gaps: Gap, initial: Array) -> Pair:
    """Gamma rate Q at the beginning and at the end of each step."""
    before = _iterate(False, jnp.stack([gaps.stay, gaps.kill, gaps.spread, gaps.fade], 1), initial)
    last = jax.tree.map(lambda x: x[-1:], gaps).forward(before[-1:])
    return before, jnp.concatenate([before[1:], last])


def backward_tilts(gaps: Gap) -> Array:
    """Exponent psi at the end of each step, from the gaps that follow it."""
    maps = jnp.stack([gaps.fade, gaps.kill, gaps.spread, gaps.stay], 1)
    return _iterate(True, maps, jnp.zeros_like(gaps.kill[0]))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _iterate(reverse: bool, maps: Array, first: Array) -> Array:
    """The value that enters each map x -> (a x + b) / (c x + d); `maps` is [steps, 4, series]."""

    def step(x: Array, m: Array) -> Pair:
        return (m[0] * x + m[1]) / (m[2] * x + m[3]), x

    return lax.scan(step, first, maps, reverse=reverse)[1]


@_iterate.defjvp
def _iterate_jvp(reverse: bool, primals: Pair, tangents: Pair) -> Pair:
    # All the arithmetic but one multiply-add a step moves out of the scan.
    x = _iterate(reverse, *primals)
    (a, b, c, d), (da, db, dc, dd) = (jnp.unstack(m, axis=1) for m in (primals[0], tangents[0]))
    inverse = 1 / (c * x + d)
    y = (a * x + b) * inverse
    slope, push = (a - y * c) * inverse, (da * x + db - y * (dc * x + dd)) * inverse
    step = lambda dx, one: (one[0] * dx + one[1], dx)  # noqa: E731
    return x, lax.scan(step, tangents[1], (slope, push), reverse=reverse)[1]
