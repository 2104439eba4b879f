"""Hazards that quotes imply: a flat one for each quote, or a shift that reprices a whole curve."""

from collections.abc import Callable
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, cast, concrete
from jfilter.core.checks import as_breaks, fraction, not_negative
from jfilter.core.parameters import Parameter
from jfilter.core.status import InputError
from jfilter.pricing.curves import Curve
from jfilter.pricing.discount import Discount, as_discount
from jfilter.pricing.legs import CDSLegs, LegWeights, Swaps, horizons_of, leg_weights
from jfilter.pricing.schedule import Kinks

HIGHEST_HAZARD = 1e3
_MOST_UNDONE = 50.0  # of a curve's integrated hazard, by a negative shift between two maturities
_SMALL_HAZARD, _BISECTIONS = 1e-4, 64


class FlatHazard(Curve):
    """Default at one known `rate`."""

    rate: Float[Parameter, ""]

    def __init__(self, rate: ArrayLike = 0.0) -> None:
        self.rate = not_negative(rate, "the hazard")
        if self.rate.ndim:
            raise InputError("a flat hazard is one number")

    def survival(self, horizons: ArrayLike) -> Array:
        return jnp.exp(-self.rate * not_negative(horizons, "horizons"))


class ShiftedCurve(Curve):
    """A `curve` with a known function of time added to its hazard, as in CIR++:

        survival(t) = curve.survival(t) exp(-integral of the shift from 0 to t).

    The shift is `rates[..., i]` up to the horizon `ends[i]`, and the last one goes on. Any leading
    axes of `rates` are those of the curve.
    """

    curve: Curve
    ends: tuple[float, ...] = field(metadata={"static": True})
    rates: Float[Parameter, "*batch M"]

    def __init__(self, curve: Curve, ends: ArrayLike, rates: ArrayLike) -> None:
        self.curve, self.ends, self.rates = curve, as_breaks(ends), as_floats(rates, "rates")
        if not self.ends or self.ends[0] <= 0 or self.rates.shape[-1:] != (len(self.ends),):
            raise InputError("a shift needs positive `ends`, and one rate for each")

    def survival(self, horizons: ArrayLike) -> Array:
        return self._scaled(self.curve.survival(horizons), horizons)

    def error(self, horizons: ArrayLike) -> Array:
        return self._scaled(self.curve.error(horizons), horizons)

    def _scaled(self, values: Array, horizons: ArrayLike) -> Array:
        spans = _spans(self.ends, jnp.asarray(as_floats(horizons), values.dtype))
        spent = jnp.tensordot(self.rates.astype(values.dtype), spans, 1, precision="highest")
        return values * jnp.broadcast_to(jnp.exp(-spent), values.shape)

    def precision(self) -> DTypeLike:
        return self.curve.precision()

    def panel_ends(self) -> Kinks:
        return _with_ends(self.curve, self.ends)


def _with_ends(curve: Curve, ends: tuple[float, ...]) -> Kinks:
    return None if (own := curve.panel_ends()) is None else [*ends[:-1], *own]


def _spans(ends: tuple[float, ...], times: Array) -> Array:
    """[M, ...] the part of each time that falls in each piece. An end belongs to its piece."""
    pieces = zip((0.0, *ends[:-1]), (*ends[:-1], np.inf), strict=True)
    return jnp.stack(
        [
            jnp.where(times > b, b - a, jnp.where((times > a) | (a == 0), times - a, 0))
            for a, b in pieces
        ]
    )


def shift_to_quotes(
    curve: Curve,
    maturities: Swaps,
    spreads: ArrayLike,
    discount: Discount = 0.0,
    *,
    upfronts: ArrayLike = 0.0,
    recovery: ArrayLike = 0.4,
    frequency: int = 4,
) -> ShiftedCurve:
    """The curve, shifted so that it reprices each quote exactly.

    The shift is constant between maturities, and its pieces solve in turn

        protection - spread * annuity = upfront.

    So `spreads` [M] are par spreads, or else the coupons beside `upfronts`. From `FlatHazard(0)`
    this is the usual bootstrap. The result is differentiable in the curve, the quotes and the
    discount. Its `hazard` may be negative. A quote that no shift reaches is an `InputError`; under
    `jit` the rates are NaN from there on.
    """
    horizons, quoted = np.ravel(horizons_of(maturities)), not_negative(spreads, "spreads").ravel()
    paid = as_floats(upfronts, "upfronts").ravel()
    if len(quoted) != len(horizons) or len(paid) not in (1, len(horizons)):
        raise InputError("give one spread, and any upfront, for each maturity")
    if (np.diff(horizons) <= 0).any():
        raise InputError("a shift needs maturities that increase")
    ends = tuple(horizons.tolist())
    weights = leg_weights(maturities, as_discount(discount), _with_ends(curve, ends), frequency)
    alive = curve.survival(weights.times)
    terms = weights, quoted, jnp.broadcast_to(paid, len(ends)), fraction(recovery, "recovery")
    rates = _bootstrap(ends, alive, *cast(terms, alive.dtype))
    known, sound = concrete(rates), concrete(jnp.isfinite(alive).all(axis=-1))
    if known is not None and (lacking := np.isnan(known[sound]).any(axis=0)).any():
        raise InputError(
            f"no shift reprices the quote that matures in {ends[lacking.argmax()]:.3g} years: "
            "after the shorter ones, even a sure default would not pay for it, or else the curve "
            "has no survivors left"
        )
    return ShiftedCurve(curve, ends, rates)


@jax.jit(static_argnums=0)
def _bootstrap(
    ends: tuple[float, ...],
    alive: Array,
    weights: LegWeights,
    spreads: Array,
    upfronts: Array,
    recovery: Array,
) -> Array:
    def piece(alive: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        i, span = inputs

        def shifted(rate: Array) -> Array:
            return alive * jnp.exp(-jnp.tensordot(rate, span, 0))

        def excess(rate: Array) -> Array:
            legs = weights.legs(shifted(rate), recovery)
            return legs.protection[..., i] - spreads[i] * legs.annuity[..., i] - upfronts[i]

        rate = _hazard_root(excess, jnp.full(alive.shape[:-1], -_MOST_UNDONE / span.max()))
        return shifted(rate), rate

    spans = _spans(ends, jnp.asarray(weights.times))
    return jnp.moveaxis(lax.scan(piece, alive, (jnp.arange(len(ends)), spans))[1], 0, -1)


def _hazard_root(rising: Callable[[Array], Array], lowest: Array) -> Array:
    """Entry by entry, the zero above `lowest`, or NaN. Derivatives are those of the exact root."""

    def solve(function: Callable[[Array], Array], low: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            above = function(_SMALL_HAZARD * jnp.sinh(middle)) > 0
            return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

        high = jnp.full_like(low, HIGHEST_HAZARD)
        ends = jnp.arcsinh(low / _SMALL_HAZARD), jnp.arcsinh(high / _SMALL_HAZARD)
        root = _SMALL_HAZARD * jnp.sinh(lax.fori_loop(0, _BISECTIONS, halve, ends)[0])
        return jnp.where((function(low) <= 0) & (function(high) > 0), root, jnp.nan)

    return lax.custom_root(rising, lowest, solve, lambda line, y: y / line(jnp.ones_like(y)))


def upfront_from_spread(
    maturities: Swaps,
    spreads: ArrayLike,
    coupon: ArrayLike,
    discount: Discount = 0.0,
    *,
    recovery: ArrayLike = 0.4,
) -> Array:
    """The upfront of each quoted spread, beside a fixed `coupon`.

    A quoted spread is the par spread under a flat hazard, and the upfront is the contract's value
    under the same hazard. The buyer of protection pays it, less the accrued premium. Quotes and
    coupons broadcast against the maturities, which are their last axis.
    """
    spreads, coupon = not_negative(spreads, "spreads"), not_negative(coupon, "coupon")
    legs = _at_flat_hazard(maturities, spreads, 0 * coupon, discount, recovery, "spread")
    return legs.value(jnp.broadcast_to(coupon, legs.annuity.shape))


def spread_from_upfront(
    maturities: Swaps,
    upfronts: ArrayLike,
    coupon: ArrayLike,
    discount: Discount = 0.0,
    *,
    recovery: ArrayLike = 0.4,
) -> Array:
    """The inverse of `upfront_from_spread`.

    An upfront that no hazard gives is an `InputError`, or NaN under `jit`.
    """
    quotes = not_negative(coupon, "coupon"), as_floats(upfronts, "upfronts")
    return _at_flat_hazard(maturities, *quotes, discount, recovery, "upfront").par_spread


def _at_flat_hazard(
    swaps: Swaps, running: Array, paid: Array, discount: Discount, recovery: ArrayLike, noun: str
) -> CDSLegs:
    """The legs under the flat hazard at which each swap that pays `running` is worth `paid`."""
    weights, own = leg_weights(swaps, as_discount(discount)), horizons_of(swaps).shape
    try:
        shape = np.broadcast_shapes(running.shape, paid.shape, own)
    except ValueError:
        raise InputError(f"give one {noun} and one coupon, or one for each maturity") from None
    count = len(weights.opening)
    quotes = (jnp.broadcast_to(x, shape).reshape(-1, count) for x in (running, paid))
    legs = _flat_legs(weights, *quotes, fraction(recovery, "recovery"))
    if (known := concrete(legs.annuity)) is not None and np.isnan(known).any():
        given = np.broadcast_to(np.array(concrete(paid if noun == "upfront" else running)), shape)
        raise InputError(
            f"no default rate gives the {noun} {given.flat[np.isnan(known).argmax()]:g}; it is a "
            "fraction of the notional, and protection is worth 1 - recovery at most"
        )
    return CDSLegs._make(x.reshape(shape) for x in legs)


@jax.jit
def _flat_legs(weights: LegWeights, running: Array, paid: Array, recovery: Array) -> CDSLegs:
    """[N, M] each."""

    def legs(hazards: Array) -> CDSLegs:
        spent = jnp.tensordot(hazards, weights.times, 0)
        protection = (1 - recovery) * (-jnp.expm1(-spent) * weights.loss[None]).sum(axis=2)
        annuity = (jnp.exp(-spent) * weights.premium[None]).sum(axis=2)
        return CDSLegs(protection, annuity + weights.opening[None])

    lowest = jnp.zeros(paid.shape, jnp.result_type(weights.loss, running, paid))
    return legs(_hazard_root(lambda x: legs(x).value(running) - paid, lowest))
