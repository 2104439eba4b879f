"""A gap without events, in closed form. Arrays broadcast; scans put the step axis first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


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


def gap(kappa: Array, sigma: Array, exposure: Array, length: Array) -> Gap:
    variance = sigma**2
    g = jnp.sqrt(kappa**2 + 2 * variance * exposure)
    lead = 2 * variance * exposure / (g + kappa)  # g - kappa, still accurate as sigma vanishes
    elapsed = -jnp.expm1(-g * length)
    decay, half = 1 - elapsed, elapsed / (2 * g)
    return Gap(
        stay=1 - lead * half,
        kill=2 * exposure * half,
        spread=variance * half,
        fade=decay + lead * half,
        decay=decay,
        shrink=lead * half,
        drift=lead * length / 2,
    )


def forward_rates(gaps: Gap, initial: Array) -> tuple[Array, Array]:
    """Gamma rate Q at the beginning and at the end of each step."""

    def step(rate: Array, one: Gap) -> tuple[Array, Array]:
        rate = one.forward(rate)
        return rate, rate

    after = lax.scan(step, initial, gaps)[1]
    return jnp.concatenate([initial[None], after[:-1]]), after


def backward_tilts(gaps: Gap) -> Array:
    """Exponent psi at the end of each step, from the gaps that follow it."""
    last = jnp.zeros_like(gaps.kill[0])
    return lax.scan(lambda tilt, one: (one.backward(tilt), tilt), last, gaps, reverse=True)[1]
