"""A swap's two legs as weighted sums of survival probabilities, whatever the curve."""

from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jfilter.core.parameters import Parameter
from jfilter.core.status import InputError
from jfilter.pricing import schedule
from jfilter.pricing.standard import StandardCDS

Swaps: TypeAlias = StandardCDS | ArrayLike  # the maturities of idealised ones, in years

_DAY, _ACT_360 = 1 / 365, 365 / 360


class Discounts(Protocol):
    """A `DiscountCurve` or a `HostDiscount`."""

    @property
    def maturities(self) -> tuple[float, ...]: ...
    def factor(self, times: np.ndarray) -> Parameter: ...
    def forward(self, times: np.ndarray) -> Parameter: ...


class CDSLegs(NamedTuple):
    """Present values of the protection, and of a running premium of one a year."""

    protection: Array
    annuity: Array

    @property
    def par_spread(self) -> Array:
        return self.protection / self.annuity

    def value(self, spread: Array | np.ndarray | float) -> Array:
        """To the buyer of protection who pays `spread`: the upfront amount."""
        return self.protection - spread * self.annuity


class LegWeights(NamedTuple):
    """With S the survival curve at `times` [T], the legs of M swaps are

    protection = (1 - recovery) loss @ (1 - S),        annuity = opening + premium @ S.
    """

    times: np.ndarray
    loss: Parameter  # [M, T]
    premium: Parameter  # [M, T]
    opening: Parameter  # [M]

    def legs(self, alive: Array, recovery: Array | float) -> CDSLegs:
        """[..., M] from survival [..., T]."""

        def total(values: Array, weights: Parameter) -> Array:
            return jnp.matmul(values, weights.T.astype(values.dtype), precision="highest")

        annuity = total(alive, self.premium)
        annuity += jnp.broadcast_to(self.opening, annuity.shape).astype(annuity.dtype)
        return CDSLegs((1 - recovery) * total(1 - alive, self.loss), annuity)


def horizons_of(swaps: Swaps) -> np.ndarray:
    """The last time at which each swap depends on survival."""
    if isinstance(swaps, StandardCDS):
        return swaps.horizons
    return np.round(np.asarray(swaps, np.float64), 12)


def leg_weights(
    swaps: Swaps, discount: Discounts, kinks: schedule.Kinks = (), frequency: int = 4
) -> LegWeights:
    """Of swaps that pay the premium accrued at default."""
    if isinstance(swaps, StandardCDS):
        if frequency != 4:
            raise InputError(f"a standard contract pays 4 times a year, not {frequency}")
        return _standard(swaps, discount, kinks)
    grid = schedule.grid(swaps, frequency, discount.maturities, kinks)
    factor, forward = discount.factor(grid.times)[None], discount.forward(grid.times)[None]
    loss = factor * (grid.maturity + grid.integral * forward)
    premium = factor * grid.integral * (1 - forward * grid.accrued)
    return LegWeights(grid.times, loss, premium, np.zeros(len(grid.maturity)))


def _standard(swaps: StandardCDS, discount: Discounts, kinks: schedule.Kinks) -> LegWeights:
    """The ISDA standard model, with time counted from the end of the trade date.

    A coupon is paid if the name survives to the eve b of its payment. Since the eve a of the one
    before, a default at t pays g(t) = (t - a + half a day) D(t) 365 / 360, and by parts

        -integral of g dS = g(a) S(a) - g(b) S(b) + integral of S g' dt.
    """
    periods = [swaps.periods(date) for date in swaps.maturity_dates.ravel()]
    eves = [swaps.years(x.payments - 1) for x in periods]
    ends = swaps.years(swaps.maturity_dates.ravel())
    dates = np.concatenate([ends, *eves])
    times, weights = schedule.quadrature(dates, 0.25, discount.maturities, kinks)
    rows, origin = [], swaps.years(swaps.accrual_start - 1) - _DAY / 2
    for period, eve, end in zip(periods, eves, ends, strict=True):
        index = np.minimum(np.searchsorted(eve, times), len(eve) - 1)
        accrued = times - np.append(origin, eve - _DAY / 2)[index]
        paid, running = np.isin(times, eve) & (weights == 0), weights * (times < eve[-1])
        level = running + paid * ((times < eve[-1]) * _DAY / 2 - accrued)
        protected = weights * (times < end), (times == end) & (weights == 0)
        rows.append([*protected, level, running * accrued, paid * period.fractions[index]])
    integral, maturity, level, slope, coupons = np.moveaxis(np.array(rows, np.float64), 1, 0)
    settled = discount.factor(swaps.years(swaps.settlement))
    factor, forward = discount.factor(times)[None], discount.forward(times)[None]
    premium = _ACT_360 * factor * (level - forward * slope)
    premium += coupons * discount.factor(times + _DAY)[None]
    opening = np.full(len(ends), -_ACT_360 * origin) / settled - swaps.accrued
    loss = factor * (maturity + integral * forward)
    return LegWeights(times, loss / settled, premium / settled, opening)
