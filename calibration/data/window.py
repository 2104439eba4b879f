"""Each series' window, from options, from columns, or assumed from its times."""

from dataclasses import dataclass

import numpy as np

from calibration.data import columns
from calibration.data.clock import Bins, Clock, Span, Time, When, boundary, is_date, show
from calibration.data.table import Table
from jfilter import InputError

Limits = tuple[str | None, str | None]  # the columns of starts and of ends


@dataclass(frozen=True)
class Window:
    """The half-open window of each series, as dates or numbers."""

    start: np.ndarray
    end: np.ndarray
    clock: Clock
    notes: list[str]
    warnings: list[str]
    # Whether each series ends at its own exit, from a column. An event at that time counts.
    closed: np.ndarray | None = None

    def holds(self, times: np.ndarray, series: np.ndarray) -> np.ndarray:
        inside = (times >= self.start[series]) & (times < self.end[series])
        if self.closed is not None:
            inside |= (times == self.end[series]) & self.closed[series]
        return inside


def window_columns(table: Table, span: Span) -> Limits:
    """Columns that hold each series' own start and end: those named, or `start` and `end`."""
    start, end = span
    names = "start" if start is None else str(start), "end" if end is None else str(end)
    first, last = (None if is_date(name) else table.find(name) for name in names)
    return first, last


def read_window(
    table: Table, times: np.ndarray, series: np.ndarray, span: Span, bins: Bins | None = None
) -> Window:
    """`times` may hold missing values. An end that is not given is the last time's, and said so."""
    dated, known = times.dtype.kind == "M", times[times == times]
    (start, end), sources = span, window_columns(table, span)
    count = series.max(initial=0) + 1

    def limit(value: When, column: str | None, option: str) -> np.ndarray | None:
        if column is not None:
            return _per_series(table, column, series, dated)
        if value is not None:
            return np.full(count, boundary(value, dated, option, table.date_order))
        if not len(known):
            raise InputError(f"{table.name} has no events, so its window needs {option}")
        return None

    first, last = limit(start, sources[0], "--start"), limit(end, sources[1], "--end")
    table.use("limits the window", *sources)
    assumed = []
    if first is None:
        first = np.full(count, _assumed_start(known, bins))
        assumed.append(f"--start {show(first[0])}")
    if last is None:
        latest = np.maximum(known.max(), first.max())[None]
        after = bins.locate(latest, first.min())[1] if bins else just_after(latest)
        last = np.full(count, after[0])
        assumed.append(f"--end {show(last[0])}")
    if (backwards := last <= first).any():
        wrong = np.flatnonzero(backwards).tolist()
        fault = {i: f"--end {show(last[i])} must be after --start {show(first[i])}" for i in wrong}
        if not any(sources):
            raise InputError(fault[0])
        table.blame(
            backwards[series], lambda x: f"{table.name}, {table.place(x)}: {fault[series[x]]}"
        )
    origin, closed = first.min(), np.ones(count, bool) if sources[1] else None
    # An option narrows the series' own windows, and never stretches them.
    if start is not None and (own := _beside_option(table, "start", series, dated)) is not None:
        first = np.clip(own, first, last)
    if end is not None and (own := _beside_option(table, "end", series, dated)) is not None:
        last, closed = np.clip(own, first, last), (own < last) & (own >= first)
    same = (first == first[0]).all() and (last == last[0]).all()
    note = (
        f"Window: {show(first.min())} to {show(last.max())}{'' if same else ', varying by series'}"
        f"{'; time is in years' if dated else ''}."
    )
    warning = (
        f"Assumed {' and '.join(assumed)} from the data. Time without events is evidence too, so "
        "give the window that was really observed."
    )
    clock = Clock(origin if dated else None)
    return Window(first, last, clock, [note], [warning] * bool(assumed), closed)


def _beside_option(table: Table, name: str, series: np.ndarray, dated: bool) -> np.ndarray | None:
    """A column `start` or `end` that has not been read, if it has one time for each series."""
    column = table.find(name)
    if column is None or column in table.used:
        return None
    try:
        own = _per_series(table, column, series, dated)
    except InputError:
        return None
    table.use("limits the window", column)
    return own


def _assumed_start(known: np.ndarray, bins: Bins | None) -> Time:
    first = known.min()
    if known.dtype.kind == "M":
        months = bins.months if bins else 0
        month = first.astype("datetime64[M]")
        day = month - month.astype(int) % months if months else first.astype("datetime64[D]")
        return day.astype("datetime64[us]")
    return 0.0 if 0 <= first <= known.max() - first or len(known) == 1 else first


def just_after(time: np.ndarray) -> np.ndarray:
    if time.dtype.kind == "M":
        return time + np.timedelta64(1, "s")
    return np.nextafter(time, np.inf)


def _per_series(table: Table, column: str, series: np.ndarray, dated: bool) -> np.ndarray:
    times = columns.read_times(table, column, expect_dates=dated)
    if times.dated != dated:
        raise InputError(f"{table.name}: {column!r} and the times must both be dates or numbers")
    return columns.by_series(table, column, series, times.values)
