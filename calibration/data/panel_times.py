"""When each row of a panel is at risk: for a period, or from a start to a stop."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.data import columns, spells
from calibration.data.cells import count, normalise
from calibration.data.clock import DAY, DAYS_A_YEAR, Clock, Span, boundary, choose_bins, show
from calibration.data.columns import Times
from calibration.data.dataset import Ambiguity
from calibration.data.table import Table
from jfilter import InputError

_EDGE = 1e-3  # of a period, within which a time counts as its beginning
_LAST_WEEK = 7 * DAY  # of a month; dates that all lie in it stand for the month's end


class Timing(NamedTuple):
    """Each row's time at risk. By periods it is in model time, and else as the file has it."""

    column: str
    begins: np.ndarray
    ends: np.ndarray | None  # None by periods
    period: float | None
    clock: Clock
    window: tuple[float | np.datetime64 | None, ...]  # --start and --end, like `begins`


def find_columns(table: Table, time: str | None, span: Span) -> tuple[str, str | None]:
    """The column of periods; or those of starts and stops."""
    named = [table.find(x) if isinstance(x, str) else None for x in span]
    if time is not None:
        if any(named):
            raise InputError("give --time for rows by period, or --start and --end, but not both")
        return table.column(time, "--time"), None
    usual = (None, None) if all(named) else spells.limit_columns(table, *named)
    first, last = (x or y for x, y in zip(named, usual, strict=True))
    periods = [
        c for c in table.unused() if normalise(c) in (*columns.TIME_NAMES, "quarter", "month")
    ]
    if first and last and periods and not any(named):
        raise Ambiguity(
            f"{table.name} may have a row for each {periods[0]!r}, or rows from {first!r} to "
            f"{last!r}; say which with --time, or with --start and --end"
        )
    if first and last:
        return first, last
    if any(named):
        raise InputError("rows with a start and a stop need both columns, as --start and --end")
    periods = periods or [c for c in table.unused() if spells.period_of(Times(c, np.zeros(1)))]
    if len(periods) == 1:
        return periods[0], None
    return columns.time_column(table, None, "--time", tuple(table.used)), None


def by_period(
    table: Table, column: str, names: np.ndarray, period: float | None, span: Span
) -> Timing:
    table.use("beginnings of periods", column)
    columns.require(table, column, ~table.missing(column), "is missing")
    times = _as_months(table, columns.read_times(table, column))
    return _on_periods(table, times, names, period, _limits(table, span, times.dated))


def by_date(
    table: Table, limits: tuple[str, str], names: np.ndarray, span: Span, as_periods: bool
) -> Timing:
    """If `as_periods`, rows that each cover one of some equal periods are read as such."""
    table.use("starts", limits[0])
    table.use("stops", limits[1])
    columns.require(table, limits[0], ~table.missing(limits[0]), "is missing")
    starts = _as_months(table, columns.read_times(table, limits[0]))
    stops = _as_months(table, columns.read_times(table, limits[1], starts.dated))
    if starts.dated != stops.dated:
        raise InputError(
            f"{table.name}: {limits[0]!r} and {limits[1]!r} must both be dates or numbers"
        )
    window, begins, ends = _limits(table, span, starts.dated), starts.utc, stops.utc
    if (still := ends != ends).any():
        if window[1] is None:
            table.fail(still, limits[1], "is missing; give the date of the data as --end")
        table.note(f"At risk until --end: {count(int(still.sum()), 'row')} without a stop.")
        ends = np.where(still, np.maximum(window[1], begins), ends)
    columns.require(table, limits[1], ends >= begins, f"is before its row's {limits[0]!r}")
    if starts.dated:
        ends = _exclusive(table, names, begins, ends)
    edges = np.union1d(begins, ends)
    steps = np.diff(edges) / (DAY * DAYS_A_YEAR if starts.dated else 1)
    even = len(steps) and np.allclose(steps, steps[0], 0.11 if starts.dated else _EDGE, 0)
    if as_periods and even and (np.diff(np.searchsorted(edges, [begins, ends]), axis=0) == 1).all():
        table.note(
            "Every row covers one whole period, so a default is taken to come at some time within "
            "it. To take it to come at the stop, give --resolution."
        )
        return _on_periods(table, starts, names, float(steps.mean()), window)
    return Timing(limits[0], begins, ends, None, Clock(edges[0] if starts.dated else None), window)


def _limits(table: Table, span: Span, dated: bool) -> tuple[float | np.datetime64 | None, ...]:
    """--start and --end, where they are times and not columns."""
    return tuple(
        None
        if x is None or (isinstance(x, str) and table.find(x))
        else boundary(x, dated, option, table.date_order)
        for x, option in zip(span, ("--start", "--end"), strict=True)
    )


def _as_months(table: Table, times: Times) -> Times:
    """Numbers such as 202401 are months, or else each new year would be a gap."""
    if times.dated or not 190001 <= np.nanmin(times.values) <= np.nanmax(times.values) <= 220012:
        return times
    year, month = np.divmod(times.values, 100)
    if not np.isin(month[month == month], np.arange(1, 13)).all():
        return times
    table.note(f"The numbers in {times.column!r} were read as years and months.")
    months = (12 * (year - 1970) + month - 1).astype("timedelta64[M]") + np.datetime64("1970-01")
    return Times(times.column, months.astype("datetime64[us]"), 1)


def _exclusive(table: Table, names: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    order = np.lexsort((begins, names))
    waits = (begins[order[1:]] - ends[order[:-1]])[np.diff(names[order]) == 0]
    if 2 * (waits == DAY).sum() <= len(waits):
        return ends
    table.note("Rows start on the day after the last one's stop, so a stop includes its day.")
    return ends + DAY


def _on_periods(
    table: Table,
    times: Times,
    names: np.ndarray,
    period: float | None,
    window: tuple[float | np.datetime64 | None, ...],
) -> Timing:
    """Periods run on from the earliest time. Calendar months count as twelfths of a year."""
    if period is not None and not 0 < period < np.inf:
        raise InputError(f"--period must be positive, got {period:g}")
    values, clock = times.values, Clock(None)
    if times.dated:
        clock = Clock(values.min())
        usual = period or _usual_step(clock.years(values), names) or times.months / 12
        if usual > 0.07:
            dates = pd.DatetimeIndex(pd.unique(values))
            late = bool((dates.days_in_month - dates.day < 7).all())
            months = (values + _LAST_WEEK * late).astype("datetime64[M]")
            clock, period = Clock(months.min().astype("datetime64[us]")), round(usual * 12) / 12
            values = (months - months.min()).astype(float) / 12
        else:
            values, period = clock.years(values), round(usual * DAYS_A_YEAR) / DAYS_A_YEAR or usual
        window = tuple(x if x is None else on_calendar(clock, x, period) for x in window)
    elif period is None:
        period = _usual_step(values, names) or float(bool(spells.period_of(times)))
        if period and abs(1 / period - (many := round(1 / period))) < 0.01 * many:
            period = 1 / many  # rounded figures, such as 0.0833
    if not period:
        raise InputError("with a single time, give the length of its period as --period")
    first = values.min()
    exact = (values - first) / period
    # Times that were only rounded lie near the beginning of a period, on either side.
    index = np.floor(exact + 0.02)
    if inside := int((exact - index > 0.02).sum()):
        table.note(
            f"Moved to the beginning of their period: {count(inside, 'row')} with a time within one."
        )
    table.note(
        f"Times: column {times.column!r}, the beginnings of periods of length {period:.6g}"
        f"{f' years from {clock.label()}' * times.dated}."
    )
    return Timing(times.column, first + index * period, None, period, clock, window)


def on_calendar(clock: Clock, date: float | np.datetime64, period: float) -> float:
    """A date in the time of a panel by periods, where months may count as twelfths of a year."""
    years = float(clock.years(date))
    nearest = round(years * 12) / 12
    return nearest if period > 0.07 and abs(years - nearest) < 4 / DAYS_A_YEAR else years


def _usual_step(times: np.ndarray, names: np.ndarray) -> float:
    """The median step between an obligor's rows; else the shortest between any; else zero."""
    some = np.flatnonzero(names < names.min() + 20_000)
    some = some[np.lexsort((times[some], names[some]))]
    steps = np.diff(times[some])[np.diff(names[some]) == 0]
    if len(steps := np.sort(steps[steps > 0])):
        return float(f"{steps[(len(steps) - 1) // 2]:.10g}")
    steps = np.diff(np.unique(times))
    return float(f"{steps.min():.10g}") if len(steps) else 0.0


def spread_defaults(
    table: Table,
    begins: np.ndarray,
    ends: np.ndarray,
    groups: tuple[np.ndarray, np.ndarray],
    edges: tuple[np.ndarray, np.ndarray],
    resolution: str | float,
) -> np.ndarray:
    """New stops for the rows that default, since tied ones would look like bursts of risk.

    The n defaults of a bin go to the fractions 1/n, ..., 1 of it, so one alone in its day stays.
    `groups` are their series and a rank that orders ties, and `edges` the ends of the window.
    """
    times = Times("", ends)
    bins, note, warnings = choose_bins(resolution, times)
    table.warnings += warnings
    if bins is None:
        if tied := int(pd.DataFrame({"series": groups[0], "time": ends}).duplicated().sum()):
            table.warnings.append(
                f"{count(tied, 'default')} came at the time of another, which a frailty can "
                "mistake for bursts. Give the width that the times were rounded to as --resolution."
            )
        return ends
    first, last = edges[0].min(), edges[1].max()
    if times.dated:
        first = first.astype("datetime64[M]" if bins.months else "datetime64[D]").astype(ends.dtype)
    low, high = bins.locate(bins.just_before(ends), first)
    order = np.lexsort((groups[1], ends, groups[0]))
    cells = pd.Series(order, order).groupby([groups[0][order], low[order]], sort=False)
    shares = ((cells.cumcount() + 1) / cells.transform("size")).sort_index().to_numpy()
    low, high = np.maximum(low, begins), np.minimum(high, last)
    moved = high - (high - low) * (1 - shares)
    table.note(
        f"{note} Moved within their bin, from {show(first)} on: "
        f"{count(int((moved != ends).sum()), 'default')}."
    )
    return moved
