"""Bonds whose cash flow an information process reveals, and options on them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jfilter.arrays import as_floats, concrete, larger, trailing
from jfilter.engines.bridge.information import InformationModel
from jfilter.models.brownian_information import BrownianInformation
from jfilter.pricing.curves import each
from jfilter.pricing.discount import DiscountCurve, as_discount
from jfilter.status import InputError

_NODES = 2001
_MASS_LOST = 1e-5


def cash_flow_price(model: Any, posterior: Any, discount: Any = 0.0) -> Array:
    """The discounted posterior mean of the cash flow (2.27; 2.39 for a binary bond).

    A trajectory of posteriors gives the price path. A `DiscountCurve` counts from time zero.
    """
    _check(model)
    discount = as_discount(discount)
    factor = discount.factor(model.maturity) / discount.factor(posterior.time)
    return factor.astype(posterior.time.dtype) * posterior.mean


def option_price(
    model: Any,
    posterior: Any,
    strikes: Any,
    expiry: float,
    discount: Any = 0.0,
    *,
    kind: str = "call",
) -> Array:
    """European `"call"` or `"put"` on that price at the time `expiry`; the strikes' axes come last.

    Brownian information with exact payoffs has the closed form (2.38, 2.40). The rest is a
    quadrature, good to about 1e-5, and NaN if it loses more probability than that.
    """
    _check(model)
    now = concrete(posterior.time)
    if kind not in ("call", "put"):
        raise InputError(f"kind must be 'call' or 'put', got {kind!r}")
    if not expiry < model.maturity or (now is not None and (now >= expiry).any()):
        raise InputError(
            f"expiry must be after the posterior's time, and before {model.maturity:g}"
        )
    strikes, discount = as_floats(strikes, "strikes"), as_discount(discount)
    puts = _puts(model, posterior, strikes.reshape(-1), float(expiry), discount)
    until = trailing(discount.factor(expiry) / discount.factor(posterior.time), puts.ndim)
    prices = until * puts
    if kind == "call":
        prices += cash_flow_price(model, posterior, discount)[..., None]
        prices -= until * jnp.broadcast_to(strikes.reshape(-1), puts.shape)
    return prices.reshape(posterior.time.shape + strikes.shape).astype(puts.dtype)


def _check(model: Any) -> None:
    if not isinstance(model, InformationModel):
        raise InputError(f"{type(model).__name__} is not a model of information about a cash flow")


@jax.jit
def _puts(
    model: Any, posterior: Any, strikes: Array, expiry: Array, discount: DiscountCurve
) -> Array:
    dtype = posterior.time.dtype
    factor = (discount.factor(model.maturity) / discount.factor(expiry)).astype(dtype)
    exact = isinstance(model, BrownianInformation) and model.widths is None

    def one(model: Any, law: Any) -> Array:
        put = _brownian_put if exact else _integrated_put
        return factor * put(model, law, strikes.astype(dtype) / factor, jnp.asarray(expiry, dtype))

    return each(one, model, posterior, alone=not exact)


def _brownian_put(model: Any, law: Any, strikes: Array, expiry: Array) -> Array:
    """The price rises with the information, so the put pays below one break-even level."""
    span, left = expiry - law.observed, model.maturity - law.observed
    payoffs, chances = law.values[:, 0], law.probabilities
    means = law.position + span / left * (payoffs * model.terminal_scale() - law.position)
    spread = jnp.sqrt(span * (model.maturity - expiry) / left)

    def put(strike: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            later = jax.nn.softmax(jnp.log(chances) - ((middle - means) / spread) ** 2 / 2)
            below = later @ payoffs < strike
            return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

        # The payoff is zero at the break-even level, so that level needs no derivative.
        ends = lax.stop_gradient((means.min() - 10 * spread, means.max() + 10 * spread))
        level = lax.stop_gradient(lax.fori_loop(0, 60, halve, ends)[0])
        return (chances * (strike - payoffs)) @ ndtr((level - means) / spread)

    return jax.vmap(put)(strikes)


def _integrated_put(model: Any, law: Any, strikes: Array, expiry: Array) -> Array:
    """Over the free increment, by double-exponential rules between the points where it spikes."""
    marks = jnp.append(model.payoffs * model.terminal_scale() - law.position, 0)
    marks = jnp.sort(larger(marks, 0) if model.increasing else marks)
    grid = np.linspace(-3.7, 3.7, _NODES, dtype=strikes.dtype)
    inner, slope = np.pi * np.sinh(grid), np.pi * np.cosh(grid) * (grid[1] - grid[0])
    width, share = jnp.diff(marks)[:, None], jax.nn.sigmoid(inner)[None]
    far = (marks[-1] - marks[0] + 1e-3) * jnp.exp(inner / 2)
    sizes = [(marks[:-1, None] + width * share).ravel(), marks[-1] + far, marks[0] - far]
    steps = [
        (width * (share * jax.nn.sigmoid(-inner)[None] * slope[None])).ravel(),
        far * slope / 2,
        far * slope / 2,
    ]

    def at(size: Array) -> tuple[Array, Array]:
        later = model.law_at(expiry, law.position + size)[0]
        log_mass = model.increment(size, expiry - law.observed) + later.log_weight - law.log_weight
        return jnp.exp(log_mass), later.mean

    masses, prices = lax.map(at, jnp.concatenate(sizes), batch_size=256)
    masses, prices = (
        jnp.where(jnp.isfinite(masses * prices), x, 0)
        for x in (masses * jnp.concatenate(steps), prices)
    )
    puts = larger(strikes[:, None] - prices[None], 0) @ masses
    return jnp.where(
        abs(masses.sum() - 1) < _MASS_LOST + 1e3 * jnp.finfo(masses.dtype).eps, puts, jnp.nan
    )
