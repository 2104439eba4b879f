"""The dates of standard credit default swaps."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jfilter.core.status import InputError
from jfilter.pricing.schedule import MAX_MATURITY

Date: TypeAlias = str | dt.date | np.datetime64

ROLLS = "semiannual", "quarterly"
_SEMIANNUAL_SINCE = np.datetime64("2015-12-20")
_SETTLEMENT_DAYS = 3


class CouponPeriods(NamedTuple):
    """Each period accrues from its start to the day before its end."""

    starts: np.ndarray
    ends: np.ndarray
    payments: np.ndarray

    @property
    def fractions(self) -> np.ndarray:
        """Of a year, by ACT/360."""
        return (self.ends - self.starts).astype(np.float64) / 360


class StandardTerms(TypedDict):
    """The arguments of a `StandardCDS`, as JSON holds them."""

    trade_date: str
    maturities: str | list[str]
    roll: str
    holidays: list[str]


class StandardCDS:
    """Swaps on the market's standard terms, all traded on one date.

    Coupons are paid on the IMM dates, the 20th of March, June, September and December, or on the
    next business day. Protection runs through the maturity date, which is never moved.

    Args:
        trade_date: a date, or text such as `"2025-01-10"`. A curve's horizons count from its end,
            in years of 365 days.
        maturities: one or several tenors, in years or as `"6M"` and `"5Y"`; or maturity dates.
        roll: how often a tenor moves to a later maturity date: `"semiannual"`, on 20 March and
            20 September, or `"quarterly"`. The default is the market's rule on the trade date,
            which has been semiannual since 20 December 2015.
        holidays: dates that are no business days, beside weekends.

    Attributes:
        maturity_dates: shaped like `maturities`.
        step_in: the first day of protection, one day after the trade.
        settlement: when the upfront is paid, three business days after the trade.
        accrual_start: of the first coupon, which the buyer pays in full.
        accrued: the part of a year from then to `step_in`, whose premium the buyer gets back.
    """

    def __init__(
        self,
        trade_date: Date,
        maturities: ArrayLike | Date | Sequence[Date],
        *,
        roll: str | None = None,
        holidays: Sequence[Date] = (),
    ) -> None:
        self.trade_date = _as_date(trade_date, "`trade_date`")
        self.roll = ROLLS[int(self.trade_date < _SEMIANNUAL_SINCE)] if roll is None else roll
        if self.roll not in ROLLS:
            raise InputError(f"`roll` must be {' or '.join(ROLLS)}, got {roll!r}")
        self._calendar = np.busdaycalendar(holidays=[_as_date(x, "a holiday") for x in holidays])
        self.step_in = self.trade_date + 1
        self.settlement = np.busday_offset(
            self.trade_date, _SETTLEMENT_DAYS, "backward", busdaycal=self._calendar
        )
        recent = self._following(_twentieth(_imm_month(self.step_in) + np.array([-3, 0])))
        self.accrual_start = recent[recent <= self.step_in][-1]
        self.accrued = float((self.step_in - self.accrual_start).astype(int)) / 360
        dated = isinstance(maturities, np.ndarray) and maturities.dtype.kind == "M"
        given = np.asarray(maturities, None if dated else object)
        if given.ndim > 1 or not given.size:
            raise InputError("give one maturity, or a list of them")
        self.shape = given.shape
        self.maturity_dates = np.array([self._maturity(x) for x in given.flat]).reshape(self.shape)
        self._labels = np.array([_label(x) for x in given.flat]).reshape(self.shape)

    def terms(self) -> StandardTerms:
        """`StandardCDS(**terms)` is these contracts again."""
        return StandardTerms(
            trade_date=str(self.trade_date),
            maturities=self._labels.tolist(),
            roll=self.roll,
            holidays=self._calendar.holidays.astype(str).tolist(),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StandardCDS) and self.terms() == other.terms()

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"StandardCDS('{self.trade_date}', {self.maturity_dates.astype(str).tolist()!r})"

    def years(self, dates: np.ndarray | np.datetime64) -> np.ndarray:
        """Horizons of the ends of these days."""
        return np.asarray(dates - self.trade_date).astype(np.float64) / 365

    @property
    def horizons(self) -> np.ndarray:
        """The later of each maturity date and the eve of its last payment, in years."""
        return self.years(np.maximum(self.maturity_dates, self._following(self.maturity_dates) - 1))

    def periods(self, maturity: Date) -> CouponPeriods:
        """Of the coupons that the buyer pays. The last period includes the maturity date."""
        last = _as_date(maturity, "the maturity")
        months = np.arange(_imm_month(self.accrual_start), _imm_month(last) + 1, 3)
        dates = self._following(_twentieth(months))
        starts = dates[dates < last]
        ends, payments = (np.append(starts[1:], x) for x in (last + 1, self._following(last)))
        return CouponPeriods(starts, ends, payments)

    def _following(self, dates: np.ndarray | np.datetime64) -> np.ndarray:
        return np.busday_offset(np.asarray(dates), 0, "following", busdaycal=self._calendar)

    def _maturity(self, given: object) -> np.datetime64:
        if (months := _months(given)) is None:
            date = _as_date(given, "a maturity that is no tenor")
        elif not 0 < months <= 12 * MAX_MATURITY or abs(months - 3 * round(months / 3)) > 1e-6:
            raise InputError(f"a standard tenor is a multiple of 3 months, and not {months:g}")
        else:
            rolled = _imm_month(self.trade_date)
            if self.roll == "semiannual" and rolled.astype(int) % 6 == 5:  # June or December
                rolled -= 3
            date = _twentieth(rolled + round(months) + 3).flat[0]
        if not _SETTLEMENT_DAYS / 365 < self.years(date) <= MAX_MATURITY + 1:
            raise InputError(
                f"a contract traded on {self.trade_date} cannot mature on {date}: that must be "
                f"from {_SETTLEMENT_DAYS + 1} days to {MAX_MATURITY:g} years later"
            )
        return date


def _as_date(value: object, name: str) -> np.datetime64:
    # NumPy would read "2025" and "2025-01" as their first days.
    if isinstance(value, str | dt.date | np.datetime64) and (
        found := re.match(r"\d{4}-\d\d-\d\d(?!\d)", str(value))
    ):
        try:
            return np.datetime64(found[0], "D")
        except ValueError:
            pass
    raise InputError(f"{name} must be a date such as 2025-01-10, got {value!r}")


def _months(tenor: object) -> float | None:
    if isinstance(tenor, int | float | np.integer | np.floating):
        return 12 * float(tenor)
    found = re.fullmatch(r"(\d+) ?([MY])", str(tenor).strip().upper())
    return int(found[1]) * (12 if found[2] == "Y" else 1) if found else None


def _label(maturity: object) -> str:
    if (months := _months(maturity)) is None:
        return str(_as_date(maturity, "a maturity"))
    return f"{round(months)}M" if round(months) % 12 else f"{round(months) // 12}Y"


def _imm_month(date: np.datetime64) -> np.datetime64:
    """The month of the last IMM date on or before this one."""
    month = (date - 19).astype("datetime64[M]")
    return month - (month.astype(int) + 1) % 3


def _twentieth(months: np.ndarray | np.datetime64) -> np.ndarray:
    return np.asarray(months).astype("datetime64[D]") + 19
