"""The terms of a zero-coupon bond whose prices are the data, and the odds that they imply."""

import math
from typing import NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats
from jfilter.core.constraints import Values
from jfilter.core.model import Model
from jfilter.core.status import InputError
from jfilter.engines.bridge.engine import initial_by_step
from jfilter.engines.bridge.levy import as_maturity
from jfilter.observations.signals import Signals

# Continuously compounded: flat, or as pairs of a maturity from time zero and its zero rate.
Rate: TypeAlias = float | tuple[tuple[float, float], ...]

RECOVERY = 0.4
TAKEN_AS_GIVEN = (
    "Prices show the expected loss, and not how it divides into the chance of default and the "
    "recovery: the recovery and the discount rate are taken as given. The probabilities are the "
    "market's, with any risk premium in them, and the bond is taken to pay no coupons."
)


def as_rate(value: ArrayLike | None) -> Rate | None:
    if value is None:
        return None
    rates = np.asarray(as_floats(value, "price_rate"))
    if rates.ndim == 0 and abs(rates) < 1:
        return float(rates)
    paired = rates.ndim == 2 and rates.shape[1] == 2 and len(rates) > 0
    if paired and (abs(rates[:, 1]) < 1).all() and (np.diff(rates[:, 0], prepend=0) > 0).all():
        return tuple((time, rate) for time, rate in rates.tolist())
    raise InputError(
        f"price_rate must be a fraction, or pairs of a rising maturity and a rate; got {value!r}"
    )


class Movement(NamedTuple):
    """What starting values need of the prices: [N], where N is one if they are pooled."""

    first: np.ndarray  # chance of default at the first price
    volatility: np.ndarray  # of its log-odds, per root of time, each step times the share left
    last: np.ndarray  # time of the last price


class Bond(NamedTuple):
    """It pays `high` at the `maturity`, or `low` then if it has defaulted."""

    maturity: float
    rate: Rate
    low: Values
    high: Values

    @classmethod
    def of(cls, maturity: float, face: float, recovery: float, rate: ArrayLike) -> Self:
        if not (isinstance(face, int | float) and 0 < face < np.inf):
            raise InputError(f"`face` must be a positive number, got {face!r}")
        if not (isinstance(recovery, int | float) and 0 <= recovery < 1):
            raise InputError(f"`recovery` must be at least 0 and below 1, got {recovery!r}")
        return cls(as_maturity(maturity), as_rate(rate) or 0.0, recovery * face, face)

    def exponent(self, times: Values) -> Values:
        """Minus the logarithm of the discount factor from each time to the maturity.

        As in a `DiscountCurve`, forward rates are flat between maturities and the last goes on.
        """
        if not isinstance(self.rate, tuple):
            return self.rate * (self.maturity - times)
        total, start, level = 0 * times, 0.0, 0.0
        for i, (end, rate) in enumerate(self.rate):
            stop = max(self.maturity, start) if i == len(self.rate) - 1 else end
            stop = min(stop, max(self.maturity, start))
            total += (end * rate - level) / (end - start) * (stop - times.clip(start, stop))
            start, level = end, end * rate
        return total

    def price(self, times: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """At this chance of default."""
        return np.exp(-self.exponent(times)) * (self.high - (self.high - self.low) * chance)

    def chance(self, times: Values, prices: Values) -> np.ndarray:
        """The inverse of `price`, on the host."""
        return (self.high - prices * np.exp(self.exponent(times))) / (self.high - self.low)

    def faults(self, times: Values, prices: Values) -> dict[str, np.ndarray]:
        """Where prices lie outside the model's range, each with what to change."""
        chance = np.where(times < self.maturity, self.chance(times, prices), np.nan)
        outside, found = (
            "a point where the price is outside the range of the discounted payoffs",
            {},
        )
        if (chance <= 0).any():
            cause = (
                "it is at or above that of a risk-free bond. Check `face` and `maturity`, or give "
                "a lower `rate`; the model has no coupons, which may be what raises it"
            )
            found[f"{outside}: {cause}"] = chance <= 0
        if (chance >= 1).any():
            shares = 1 - chance * (1 - self.low / np.where(self.high > 0, self.high, 1))
            most = math.floor(1000 * np.nanmin(shares)) / 1000
            cause = (
                "it is at or below what the recovery is worth. Check `face`, or give a higher "
                f"`rate` or a `recovery` below {most:g}"
            )
            found[f"{outside}: {cause}"] = chance >= 1
        return found

    def movement(self, data: Signals, pooled: bool) -> Movement:
        times, spans = np.asarray(data.times, float), np.asarray(data.spans[..., 0], float)
        prices = np.asarray(data.values[..., 0], float), np.asarray(data.previous[..., 0], float)
        now, before = (
            self.chance(when, x).clip(1e-9, 1 - 1e-9)
            for when, x in zip((times, times - spans), prices, strict=True)
        )
        steps = np.log(now / before * (1 - before) / (1 - now)) * (1 - times / self.maturity)
        seen = ~np.isnan(now)
        first = np.nan_to_num(now[np.arange(len(now)), seen.argmax(axis=1)], nan=0.5)
        squares, span = np.nansum(steps**2, axis=1), (spans * ~np.isnan(steps)).sum(axis=1)
        last = (times * seen).max(axis=1)
        if pooled:
            first, last = first.mean()[None], last.max()[None]
            squares, span = squares.sum()[None], span.sum()[None]
        usual = 2 / self.maturity**0.5  # at which a bond's fate is about known by its maturity
        volatility = np.sqrt(squares / np.where(span > 0, span, 1))
        return Movement(first, np.where(volatility > 0, volatility, usual), last)


def opens(data: Signals) -> bool:
    """Whether every series has a price at time zero."""
    opening = (data.times == 0) & ~np.isnan(data.values[..., 0])
    given = ~np.isnan(initial_by_step(data)[..., 0])
    return bool((opening | (given & (data.start == 0)[:, None])).any(axis=1).all())


def caution(data: Signals) -> str:
    """What anyone who fits a bond's prices should know."""
    ties = int(np.sum(data.values[..., 0] == data.previous[..., 0]))
    steps = int(np.sum(~np.isnan(data.previous[..., 0])))
    stale = (
        f" The price stays the same in {ties:,} of {steps:,} steps, which the model rules out; if "
        "those quotes are stale, leave them out."
    )
    return TAKEN_AS_GIVEN + stale * (ties > 0.1 * steps)


@runtime_checkable
class QuotesBond(Protocol):
    """An engine whose data are a bond's prices."""

    def quoted_bond(self) -> Bond: ...


@runtime_checkable
class FitsPrices(Protocol):
    """A model that can take a bond's prices as its data."""

    @classmethod
    def for_prices(
        cls, observations: Signals, *, maturity: float, face: float, recovery: float, rate: Rate
    ) -> Model:
        """The model of such a bond, at starting values from its prices."""

    def with_bond(self, *, maturity: float, face: float, recovery: float, rate: Rate) -> Model:
        """The same parameters for a bond on these terms."""
