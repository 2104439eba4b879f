"""Structural models under full information: Merton, Black and Cox, and their regimes (Yang, 2-3).

Assets follow `dV = drift V dt + volatility V dW`. For prices, drift is the rate less payouts.
"""

from dataclasses import field
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, larger, trailing
from jfilter.core.checks import as_breaks, check_solvent, fraction, not_negative, positive
from jfilter.core.parameters import Parameter
from jfilter.core.status import InputError
from jfilter.numerics import brownian, nodes, stepped_passage
from jfilter.pricing.curves import Curve
from jfilter.pricing.instruments import paid_at_default


class FirmBond(NamedTuple):
    """The chance that the face is paid in full, and the bond's price."""

    survival: Array
    price: Array


def _alike(*values: ArrayLike) -> list[Array]:
    return list(jnp.broadcast_arrays(*(as_floats(x) for x in values)))


def merton_bond(
    assets: ArrayLike,
    face: ArrayLike,
    volatility: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    *,
    payout: ArrayLike = 0.0,
    recovery: ArrayLike = 1.0,
) -> FirmBond:
    """Default is assets below the `face` at maturity, and pays the share `recovery` of them."""
    terms = positive(assets=assets, face=face, volatility=volatility, maturity=maturity)
    assets, face, volatility, time, rate, payout = _alike(*terms, rate, payout)
    spread = volatility * jnp.sqrt(time)
    score = (jnp.log(assets / face) + (rate - payout) * time) / spread - spread / 2
    recovered = fraction(recovery, "recovery") * assets * jnp.exp(-payout * time)
    salvage = recovered * ndtr(-score - spread)
    return FirmBond(ndtr(score), face * jnp.exp(-rate * time) * ndtr(score) + salvage)


def black_cox_bond(
    assets: ArrayLike,
    face: ArrayLike,
    barrier: ArrayLike,
    volatility: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    *,
    payout: ArrayLike = 0.0,
    growth: ArrayLike = 0.0,
    early_recovery: ArrayLike = 1.0,
    recovery: ArrayLike = 1.0,
    recovery_at: str = "default",
) -> FirmBond:
    """`merton_bond`, which also defaults when the assets reach `barrier exp(growth t)`.

    The holder then gets the share `early_recovery` of them, at `"default"` or at `"maturity"`.
    """
    terms = positive(assets=assets, face=face, barrier=barrier, volatility=volatility)
    terms = _alike(*terms, *positive(maturity=maturity), rate, payout, growth)
    assets, face, barrier, volatility, time, rate, payout, growth = terms
    check_solvent(assets, barrier)
    distance, variance = jnp.log(assets / barrier), volatility**2
    drift = rate - payout - growth - variance / 2
    level = larger(jnp.log(face / barrier) - growth * time, 0)
    alive = 1 - brownian.failure(distance, drift, variance, time, level)
    # With the assets as numeraire, the drift is higher by the variance.
    low = brownian.failure(distance, drift + variance, variance, time)
    high = brownian.failure(distance, drift + variance, variance, time, level)
    short = fraction(recovery, "recovery") * assets * jnp.exp(-payout * time) * (high - low)
    at_once = paid_at_default(recovery_at)
    hit = _discounted_hit(distance, drift, variance, time, (rate if at_once else 0) - growth)
    early = fraction(early_recovery, "early_recovery") * barrier * hit
    early *= 1 if at_once else jnp.exp(-rate * time)
    return FirmBond(alive, face * jnp.exp(-rate * time) * alive + short + early)


def _discounted_hit(
    distance: Array, drift: Array, variance: Array, time: Array, rate: Array
) -> Array:
    """E[exp(-rate tau); tau < time], by parts where the closed form has no real root."""
    square = drift**2 + 2 * rate * variance
    real = square > 1e-8 * variance
    root, spread = jnp.sqrt(jnp.where(real, square, 1)), jnp.sqrt(variance * time)
    closed = sum(
        jnp.exp(log_ndtr((-distance - x * time) / spread) + distance * (x - drift) / variance)
        for x in (root, -root)
    )
    places, weights = (trailing(x, time.ndim + 1) for x in nodes.legendre(256, time.dtype))
    times = time[None] * places**2
    failed = brownian.failure(distance[None], drift[None], variance[None], times)
    sooner = (jnp.exp(-rate[None] * times) * failed * 2 * places * weights).sum(0)
    last = jnp.exp(-rate * time) * brownian.failure(distance, drift, variance, time)
    return jnp.where(real, closed, last + rate * time * sooner)


class BlackCox(Curve):
    """A firm whose `assets` are known, and that defaults when they first reach the `barrier`.

    With `breaks`, the times from now at which they change, `barrier`, `drift` and `volatility` may
    each have a value for every period (Yang, Proposition 3.2.5). A barrier that steps up over the
    assets is a default.
    """

    assets: Float[Parameter, ""]
    barrier: Float[Parameter, "*P"]
    drift: Float[Parameter, "*P"]
    volatility: Float[Parameter, "*P"]
    breaks: tuple[float, ...] = field(default=(), metadata={"static": True})

    def __post_init__(self) -> None:
        breaks = as_breaks(self.breaks) if np.size(self.breaks) else ()
        given = {"assets": self.assets, "barrier": self.barrier, "volatility": self.volatility}
        assets, barrier, volatility = positive(**given)
        values = {"barrier": barrier, "volatility": volatility, "drift": as_floats(self.drift)}
        if assets.ndim or any(x.shape not in ((), (len(breaks) + 1,)) for x in values.values()):
            raise InputError(
                "give one value of assets, and of the others one or one for each period"
            )
        if min(breaks, default=1) <= 0:
            raise InputError("breaks are times from now, and must be positive")
        for name, value in {"assets": assets, "breaks": breaks, **values}.items():
            object.__setattr__(self, name, value)
        check_solvent(assets, self.barrier.ravel()[0])

    def panel_ends(self) -> tuple[float, ...]:
        return self.breaks

    def survival(self, horizons: ArrayLike, level: ArrayLike | None = None) -> Array:
        """The chance of no default within each horizon, and of assets above any `level` then."""
        horizons = not_negative(horizons, "horizons")
        level = None if level is None else positive(level=level)[0]
        return _survival(self, jnp.ravel(horizons), level).reshape(horizons.shape)


@eqx.filter_jit
def _survival(firm: BlackCox, horizons: Array, level: Array | None) -> Array:
    begins = (0.0, *firm.breaks)
    barriers, drifts, sigmas, _ = _alike(firm.barrier, firm.drift, firm.volatility, begins)
    periods = jnp.array(begins, sigmas.dtype), jnp.log(barriers), drifts - sigmas**2 / 2, sigmas**2
    size, level = stepped_passage.nodes_for(firm.breaks), None if level is None else jnp.log(level)
    return stepped_passage.survival(jnp.log(firm.assets), periods, horizons, size, level)
