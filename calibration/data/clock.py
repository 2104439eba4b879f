"""Windows and bins: how dates become years, and how dated events get times of their own."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibration.data import cells
from calibration.data.columns import Times, number_option
from calibration.data.dataset import Scatter
from jfilter import InputError

DAY = np.timedelta64(86_400_000_000, "us")
DAYS_A_YEAR = 365.25
_NAMED = {"day": 1 / DAYS_A_YEAR, "week": 7 / DAYS_A_YEAR, "month": 1 / 12, "quarter": 1 / 4}
_NAMED["year"] = 1.0

When = str | float | dt.date | np.datetime64 | None  # a time as an option gives it, or its column
Span = tuple[When, When]  # --start and --end
Time = float | np.datetime64  # once it has been read


@dataclass(frozen=True)
class Clock:
    """Dates count in years from `origin`. Without one, times are numbers in their own unit."""

    origin: np.datetime64 | None

    def years(self, values: Any) -> Any:
        return values if self.origin is None else (values - self.origin) / DAY / DAYS_A_YEAR

    def label(self) -> str | None:
        return None if self.origin is None else show(self.origin)

    def align(self, times: Times, what: str) -> np.ndarray:
        """Another table's times on this clock. Beside dates, a number is a calendar year."""
        values = times.values
        if self.origin is None and times.dated:
            raise InputError(f"{what} has dates, but the data's times are numbers")
        if self.origin is not None and not times.dated:
            if not ((values >= 1000) & (values < 3000)).all():
                raise InputError(f"{what} needs dates or calendar years, as the data have dates")
            values = np.array([calendar_year(year) for year in values])
        return self.years(values)


def dates_from(origin: str, years: np.ndarray) -> np.ndarray:
    seconds = np.round(years.astype(float) * DAYS_A_YEAR * 86400).astype("timedelta64[s]")
    return np.datetime64(origin) + seconds


def calendar_year(year: float) -> np.datetime64:
    first, following = (np.datetime64(f"{int(year) + i}", "us") for i in (0, 1))
    return first + (following - first) * (year % 1)


def show(time: Time) -> str:
    if isinstance(time, np.datetime64):
        return str(time.astype("datetime64[s]")).removesuffix("T00:00:00")
    return f"{time:.10g}"


def is_date(value: object) -> bool:
    return value is not None and cells.stamp(str(value)) is not None


def boundary(value: object, dated: bool, option: str, date_order: str | None) -> Time:
    """`--start` or `--end`, as the same kind of thing as the data's times."""
    text = str(value).strip()
    if not dated:
        if is_date(text):
            raise InputError(
                f"{option} is a date, but the times are numbers; give it in their unit"
            )
        return number_option(text, option)
    if text.isdecimal() and len(text) in (4, 8):
        text = f"{text[:4]}-{text[4:6] or 1}-{text[6:] or 1}"
    stamp = cells.stamp(text)
    orders = ("mdy", "dmy") if date_order is None else (date_order,)
    dates = {stamp.read(order == "dmy") for order in orders} - {None} if stamp else set()
    if len(dates) != 1:
        raise InputError(f"{option} must be a date such as 2024-06-30, got {str(value)!r}")
    return np.datetime64(dates.pop(), "us")


@dataclass(frozen=True)
class Bins:
    """Bins from a window's start: `width` wide in model time, or calendar `months` long."""

    name: str
    width: float
    months: int = 0

    def locate(self, times: np.ndarray, start: Time) -> tuple[np.ndarray, np.ndarray]:
        """Beginning and end of each time's bin."""
        if not isinstance(start, np.datetime64):
            # The nudge keeps 0.3 in the bin that begins at 3 * 0.1.
            index = np.floor((times - start) / self.width + 1e-9)
            return start + index * self.width, start + (index + 1) * self.width
        if not self.months:
            step = np.timedelta64(round(self.width * DAYS_A_YEAR * 86400), "s")
            low = start + (times - start) // step * step
            return low, low + step
        span = (np.append(times, start).max() - start) // (28 * self.months * DAY) + 2
        offsets = (pd.DateOffset(months=i * self.months) for i in range(span))
        edges = np.array([pd.Timestamp(start) + x for x in offsets], dtype="datetime64[us]")
        index = np.searchsorted(edges, times, side="right")
        return edges[index - 1], edges[index]

    def just_before(self, times: np.ndarray) -> np.ndarray:
        """So that a time on an edge falls in the bin that ends there."""
        return times - (np.timedelta64(1, "us") if times.dtype.kind == "M" else 1e-6 * self.width)

    def spread(
        self, times: np.ndarray, start: Time, end: Time, clock: Clock, rng: Scatter = None
    ) -> np.ndarray:
        """Put the n sorted events of each bin at fractions (i + 1/2) / n of it, or at random."""
        low, high = self.locate(times, start)
        low, high = clock.years(np.minimum(low, end)), clock.years(np.minimum(high, end))
        if rng is not None:
            return np.sort(low + (high - low) * rng.random(len(low)))
        first, after = np.searchsorted(low, low), np.searchsorted(low, low, side="right")
        return low + (high - low) * (np.arange(len(low)) - first + 0.5) / (after - first)


def choose_bins(resolution: str | float, times: Times) -> tuple[Bins | None, str, list[str]]:
    """The bins, the reason for them, and any warning."""
    name, why = str(resolution).strip().lower(), "as asked"
    natural, pattern = _pattern(times)
    if name == "auto":
        name, why = natural, f"because {pattern}"
    if name == "exact":
        bins = None
    elif name in _NAMED:
        months = round(12 * _NAMED[name]) if _NAMED[name] > 0.05 else 0
        bins = Bins(name, _NAMED[name], months)
        why += "" if times.dated else ", taking the times to be years"
    else:
        width = cells.numbers(name)[0]
        if width is None or not 0 < width < np.inf or (times.dated and width < 1e-7):
            choices = ", ".join(["auto", "exact", *_NAMED])
            raise InputError(f"--resolution must be {choices} or a width; got {resolution!r}")
        bins = Bins(f"{width:g}" + " years" * times.dated, width)
    too_fine = natural not in ("exact", "day") and (bins is None or bins.width < _NAMED[natural])
    warning = (
        f"At this resolution the fit can mistake the calendar for bursts of risk: {pattern}. "
        f"Use --resolution {natural}."
    )
    return bins, f"Resolution: {bins.name if bins else name}, {why}.", [warning] * too_fine


def _pattern(times: Times) -> tuple[str, str]:
    """The finest resolution at which the calendar leaves no trace, and the evidence."""
    if not times.dated:
        return "exact", "the times are numbers"
    if times.months:
        period = "month" if times.months == 1 else "quarter"
        return period, f"the times name whole {period}s"
    distinct, events = np.unique(times.values.astype("datetime64[D]"), return_counts=True)
    dates = pd.DatetimeIndex(distinct)
    days = np.where(dates.is_month_end, "the last day", "day " + dates.day.astype(str))
    # A few distinct dates can share a weekday by chance.
    for name, labels in (("month", days), ("week", dates.day_name() + "s")):
        counts = pd.Series(events).groupby(np.asarray(labels)).sum().nlargest(1)
        usual = dates[labels == counts.index[0]] if len(dates) else dates
        if len(usual) >= 4 and (share := counts.iloc[0] / events.sum()) > 0.5:
            where = f"{counts.index[0]}{' of the month' * (name == 'month')}"
            if name == "month":
                step = np.gcd.reduce([12, *np.diff(usual.month)])
                name = {3: "quarter", 6: "quarter", 12: "year"}.get(int(step), name)
            return name, f"{share:.0%} of the events fall on {where}"
    return "day", "the times are dates with no weekly or monthly pattern"
