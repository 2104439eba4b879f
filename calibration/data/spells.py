"""Loan tapes and survival tables, whose rows say who was at risk, and until when."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibration.data import columns, splitting
from calibration.data.cells import count, words
from calibration.data.clock import Clock, Span, Time, When, boundary, show
from calibration.data.columns import Times
from calibration.data.flags import Flag, is_flag
from calibration.data.table import Table
from calibration.data.window import Limits, Window
from jfilter import InputError, Schedule

_SUFFIX = r"( ?(date|time|dt|d|year))?"
_ENTRY = re.compile(
    rf"(t ?)?(start|entry|begin|(valid )?from|orig|originat(ion|ed)|issued?){_SUFFIX}"
)
_EXIT = re.compile(
    rf"(t ?)?(end|stop|exit|(valid )?to|until|censor(ing)?|last (seen|observed)){_SUFFIX}"
)
_CAP = re.compile(
    r"(maturity|mat|pay ?off|paid off|pre ?pay(ment)?|repayment|repaid|closed?|closure|"
    r"termination) (date|time|dt)"
)
_DURATION = re.compile(r"duration|tenure|(survival|follow ?up) time|time to (default|event)")
_PERIOD = re.compile(r"(f|fiscal |calendar )?(year|yr)|period|quarter|month")


def limit_columns(table: Table, *taken: str | None) -> Limits:
    """The columns of each row's entry and exit, under their usual names."""

    def find(pattern: re.Pattern[str], role: str, option: str) -> str | None:
        named = [c for c in table.unused() if c not in taken and pattern.fullmatch(words(c))]
        timed = [c for c in named if columns.holds_times(table, c)]
        return table.choose(timed, role, option) if timed else None

    return find(_ENTRY, "the entries", "--start"), find(_EXIT, "the exits", "--end")


def cap_columns(table: Table) -> list[str]:
    """Columns with a time at which a loan ends, unless it has defaulted before."""
    named = [c for c in table.unused() if _CAP.fullmatch(words(c))]
    return [c for c in named if not is_flag(table, c)]


def duration_column(table: Table) -> str | None:
    return next((c for c in table.unused() if _DURATION.fullmatch(words(c))), None)


def period_of(times: Times) -> str | None:
    """The resolution, if each time names a whole period."""
    if times.dated:
        return {1: "month", 3: "quarter"}.get(times.months)
    named = _PERIOD.fullmatch(words(times.column))
    return "1" if named and not (times.values % 1 > 0).any() else None


def name_codes(table: Table, series: np.ndarray, by_id: bool, times: Times) -> np.ndarray | None:
    """Which name each row is about, or None if no column says."""
    sizes = {c: table.cells[c].nunique() for c in splitting.name_columns(table)}
    if not sizes:
        return series if by_id else None
    column = max(sizes, key=sizes.__getitem__)
    if not by_id and (numbered := table.find("id")) and sizes[column] < len(series):
        pairs = pd.DataFrame({"name": table.cells[column].array, "time": times.values})
        column = numbered if pairs.duplicated().any() else column
    table.use("names at risk", column)
    return pd.factorize(columns.read_ids(table, column)[0] * (series.max() + 1) + series)[0]


def is_one_record(table: Table, times: Times) -> bool:
    """Whether rows without names follow one another in time, and are not one for each name."""
    if _DURATION.fullmatch(words(times.column)) or (times.values != times.values).any():
        return False
    order = pd.Index(times.values)
    if id := table.find("id"):  # it names the rows, unless it numbers them as time passes
        in_turn = order.is_monotonic_increasing or order.is_monotonic_decreasing
        if not (in_turn and columns.share(table, id, "number") == 1):
            return False
    return order.is_unique if times.dated else is_regular(times)


def is_regular(times: Times) -> bool:
    """Whether there is one row at each step. Months differ a little in length."""
    steps = np.diff(np.sort(times.values)).astype(float)
    even = len(steps) > 1 and np.allclose(steps, steps[0], 0.11 if times.dated else 1e-5)
    return bool(even and steps[0] > 0)


@dataclass
class Spells:
    """Each row is at risk from `entry` to `exit`, and if `struck` has an event at `times`."""

    names: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    times: np.ndarray
    struck: np.ndarray
    period: str | None  # set if an event may have come at any time in the period of its row
    start: Time | None  # --start and --end, where they are times
    end: Time | None

    def window(self, table: Table, series: np.ndarray) -> Window:
        """Each series from its first entry to its last exit, within any `start` and `end`."""
        first = pd.Series(self.entry).groupby(series).min().to_numpy(self.entry.dtype)
        last = pd.Series(self.exit).groupby(series).max().to_numpy(self.exit.dtype)
        for limit, clip in ((self.start, np.maximum), (self.end, np.minimum)):
            first, last = (x if limit is None else clip(x, limit) for x in (first, last))
        dated = first.dtype.kind == "M"
        if not (last > first).any():
            raise InputError(f"{table.name} has no time at risk; check --start and --end")
        note = (
            f"At risk: {count(int(self.names.max()) + 1, 'name')}, each from entry to exit, "
            f"between {show(first.min())} and {show(last.max())}{'; time is in years' * dated}."
        )
        origin = first.min() if self.start is None else self.start
        clock = Clock(origin if isinstance(origin, np.datetime64) else None)
        return Window(first, last, clock, [note], [])

    def at_risk(self, series: np.ndarray, window: Window) -> list[Schedule | float]:
        """The number of names of each series."""
        own, times = np.tile(series, 2), window.clock.years(np.append(self.entry, self.exit))
        order = np.lexsort((times, own))
        own, times = own[order], times[order]
        alive = np.repeat([1.0, -1.0], len(series))[order].cumsum()
        settled = np.append((own[1:] != own[:-1]) | (times[1:] != times[:-1]), True)
        own, times, alive = own[settled], times[settled], alive[settled]
        changed = np.diff(alive, prepend=0) != 0
        cuts = np.searchsorted(own[changed], np.arange(1, len(window.end)))
        parts = zip(np.split(times[changed], cuts), np.split(alive[changed], cuts), strict=True)
        ends = zip(*window.clock.years(np.stack([window.start, window.end])), strict=True)
        return [
            float(n[0])
            if len(t) == 2 and t[0] <= first and last <= t[1]
            else Schedule(np.append(-np.inf, t), np.append(0, n))
            for (t, n), (first, last) in zip(parts, ends, strict=True)
        ]


def read_spells(
    table: Table, times: Times, names: np.ndarray, flag: Flag | None, limits: Limits, span: Span
) -> Spells:
    """Without a `flag`, the rows that have a time are the events."""
    time, when = times.column, times.values
    panel = bool(np.bincount(names).max() > 1)
    struck = when == when if flag is None else flag.marked
    opening, closing = limits
    start = _option(table, span[0], "--start", opening, times)
    end = _option(table, span[1], "--end", closing, times)
    if panel and not closing and opening and words(opening).startswith(("orig", "issue")):
        opening = None  # a panel sees a name only from its first row
    entry, exit = (_limit(table, x, times) if x else None for x in (opening, closing))
    if opening and entry is not None:
        columns.require(table, opening, entry == entry, "is missing")
        when = entry + when if _DURATION.fullmatch(words(time)) else when
    period = None if closing else period_of(times)
    when = when if exit is None else np.where(when == when, when, exit)
    columns.require(table, time, ~struck | (when == when), "is missing, but the row has an event")
    if exit is None and period and times.months:
        exit = (when.astype("datetime64[M]") + times.months).astype(when.dtype)
    elif exit is None:
        exit = when + 1 if period else when
    if (still := exit != exit).any():
        last = _assumed_end(table, end, when, exit, entry)
        for column in cap_columns(table):
            last = np.fmin(last, _limit(table, column, times))
        exit = np.where(still, last if entry is None else np.maximum(last, entry), exit)
    if closing and end is None and times.dated and exit.max() > np.datetime64("today") + 366:
        table.warnings.append(
            f"{closing!r} runs to {show(exit.max())}, and all that time counts as observed. Give "
            "the date of the data as --end."
        )
    if closing:
        columns.require(table, time, ~(struck & (when > exit)), f"is after its row's {closing!r}")
    order = np.lexsort((when, exit, names))
    before = np.empty_like(order)  # each name's previous row, or at its first that row itself
    before[order] = np.where(np.diff(names[order], prepend=-1) == 0, np.roll(order, 1), order)
    later = before != np.arange(len(order))
    if not closing:
        columns.require(table, time, ~later | (exit != exit[before]), "appears twice for one name")
    if entry is not None:
        problem = f"must be after its row's {opening!r}"
        columns.require(table, closing or time, exit >= entry, problem)
    if closing and entry is not None:
        same = later & (entry == entry[before]) & (exit == exit[before])
        apart = ~later | same | (entry >= exit[before])
        columns.require(table, closing, apart, "differs within its series, in rows that overlap")
        entry = np.where(same, exit, entry)
    elif entry is not None:
        entry = np.where(later, np.maximum(entry, exit[before]), entry)
    elif not panel:
        entry = np.minimum(_assumed_start(table, start, when), exit)
    else:
        entry = when if period else _since_last_row(table, exit, before, later, struck)
    recurs = flag is not None and (flag.recurs or bool(closing and "status" in words(flag.column)))
    if flag and not recurs and panel:
        lasting = _lasting(table, flag, before, later)
        unseen = lasting if period or closing else later & struck[before]
        struck, entry = struck & ~lasting, np.where(unseen, exit, entry)
    if not (recurs or period or panel):
        exit = np.where(struck, np.maximum(when, entry), exit)
    return Spells(names, entry, exit, when, struck, period, start, end)


def _option(table: Table, given: When, flag: str, column: str | None, times: Times) -> Time | None:
    """--start or --end as a time, or None if it is not given or names its `column`."""
    if given is None or (column and table.find(str(given)) == column):
        return None
    return boundary(given, times.dated, flag, table.date_order)


def _limit(table: Table, column: str, times: Times) -> np.ndarray:
    table.use("limits the time at risk", column)
    if table.missing(column).all():
        return np.full_like(times.values, np.datetime64("NaT") if times.dated else np.nan)
    found = columns.read_times(table, column, expect_dates=times.dated)
    if found.dated != times.dated:
        raise InputError(
            f"{table.name}: {column!r} and the times must both be dates or numbers; choose "
            "another --time, or name the column in --ignore"
        )
    return found.values


def _assumed_start(table: Table, start: Time | None, times: np.ndarray) -> Time:
    if start is not None:
        return start
    first = np.nanmin(times)
    if times.dtype.kind != "M" and 0 <= first < 1000:  # durations, and not calendar years
        return 0.0
    table.warnings.append(
        f"Assumed --start {show(first)} from the data. Give the time from which all names were at "
        "risk, or a column of their entries."
    )
    return first


def _assumed_end(table: Table, end: Time | None, *times: np.ndarray | None) -> Time:
    if end is not None:
        return end
    known = np.concatenate([x[x == x] for x in times if x is not None])
    if not len(known):
        raise InputError(f"{table.name} has no times, so its window needs --end")
    table.warnings.append(
        f"Assumed --end {show(known.max())} from the data, for the names that have no exit."
    )
    return known.max()


def _since_last_row(
    table: Table, times: np.ndarray, before: np.ndarray, later: np.ndarray, struck: np.ndarray
) -> np.ndarray:
    """A name enters at its first row. If that has an event, it was at risk for a step before."""
    steps = np.sort((times - times[before])[later])
    if (sudden := struck & ~later).any():
        table.note(
            f"{count(int(sudden.sum()), 'event')} in a name's first row: at risk for one usual "
            "step before it."
        )
    return np.where(sudden, times - steps[len(steps) // 2], times[before])


def _lasting(table: Table, flag: Flag, before: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Rows of a name that is still in default."""
    lasting = later & flag.marked & flag.marked[before]
    if lasting.any() and (flag.marked == flag.marked[before]).all():
        table.fail(
            lasting,
            flag.column,
            "is the same in all rows of its name, and so does not say when the default came; mark "
            "only the rows from the default on, or name another column as --default",
        )
    if lasting.any():
        table.note(f"{count(int(lasting.sum()), 'row')} of names still in default count no event.")
    return lasting
