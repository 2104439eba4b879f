"""A table with one row per event, as `Events`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibration.data import columns, flags, schedules, spells, splitting
from calibration.data.cells import count, words
from calibration.data.clock import Bins, Span, When, choose_bins, is_date, show
from calibration.data.columns import Times
from calibration.data.dataset import Ambiguity, Collection, Scatter, reader
from calibration.data.excerpt import Excerpt
from calibration.data.files import Source, open_table
from calibration.data.flags import Flag
from calibration.data.table import Table, Where
from calibration.data.window import Limits, Window, read_window, window_columns
from jfilter import Events, InputError, Pool, Schedule

MAX_EVENTS = 50_000_000
_COUNTS = re.compile(
    r"((n|no|num|number|count)( of)? )?(events|defaults|failures|bankruptcies)|"
    r"((event|default|failure) )?count"
)
_MAY_COUNT = re.compile(r"n|(?!prior|previous|past).*(defaults|failures|bankruptcies)")
_WHOLE_PERIODS = "Each row covers the period that it names."


class _Rows(NamedTuple):
    """What the rows of a table come to."""

    times: np.ndarray
    repeats: np.ndarray  # events of each row in the window
    window: Window
    bins: Bins | None
    notes: list[str]
    warnings: list[str]
    at_risk: list[Schedule | float] | None = None  # if the rows themselves say
    at_exit: bool = False  # whether events came up to their times, and not from them on


@reader
def read_events(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    type: str | None = None,
    labels: Sequence[str] | int | None = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    resolution: str | float = "auto",
    exposure: Source | float | None = None,
    exposure_time: str | None = None,
    exposure_value: str | None = None,
    pool: int | None = None,
    covariates: Source | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    default: str | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read events from a file or a data frame. The options are those of the command line.

    Args:
        time, id: the columns of times and of series; found by themselves if there is one choice.
        value: a column that counts the events of each row.
        type: a column of event types, numbered as in `labels`, or else in sorted order.
        start, end: the window `[start, end)`: dates, numbers, or columns with one per series.
        where: `"COLUMN=VALUE"`, a list of them, or a dict.
        resolution: `auto`, `exact`, `day`, `week`, `month`, `quarter`, `year`, or a bin width.
        exposure: a number, a column with one for each series, or a table of counts at risk with
            the columns `exposure_time` and `exposure_value`.
        pool: the size of a closed pool that loses one name with each event.
        covariates: a table of times and covariate values.
        date_order, decimal: `dmy` or `mdy`, and `.` or `,`, where the file leaves it open.
        encoding: of a text file that is not Unicode, in place of a guess.
        default: the column that flags the rows with an event, or `"COLUMN=VALUE,VALUE"`. With a
            flag, the other rows are time at risk. Usual names such as `default` are found.
        sheet: of a workbook, by name or by number from 1. The default is the one that fits.
        ignore: columns that do not bear on what the rows mean, as a list or with commas.
    """
    columns.check_at_risk(pool, exposure)
    if exposure is None and (exposure_time or exposure_value):
        raise InputError("--exposure-time and --exposure-value need --exposure FILE")
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    if not len(table.cells) and (start is None or end is None or id is not None):
        raise InputError(f"{table.name} has no events: there are no rows under its header")
    span = start, end
    limits = window_columns(table, span)
    id = _id_column(table, id, has_window=any(limits))
    value, type = value and table.column(value, "--value"), type and table.column(type, "--type")
    time = time and table.column(time, "--time")
    table.use("series", id)
    table.use("types", type)
    taken = value, time, *limits, schedules.exposure_column(table, exposure)
    asked, (flag, value) = value is not None, _flag_or_count(table, default, value, taken)
    usual = spells.limit_columns(table, *taken)
    spell_limits = limits[0] or usual[0], limits[1] or usual[1]
    time = time or _time_column(table, flag, spell_limits, (*taken, *table.used))
    opening, closing = (None if x == time and not flag else x for x in spell_limits)
    spell_limits = opening, closing
    dated = is_date(start) or is_date(end)
    dated = dated or any(c and columns.share(table, c, "date") for c in spell_limits)
    times = columns.read_times(table, time, expect_dates=dated)
    table.use("times", time)
    table.notes.append(f"Times: column {time!r}.")
    blank = table.missing(time)
    if blank.all() and not dated:
        times = Times(time, np.full(len(blank), np.nan))
    series, ids = columns.read_ids(table, id)
    repeats = _repeats(table, value, blank) if value else ~blank
    table.use("counts events", value)
    if value and resolution == "auto":
        resolution = _whole_periods(table, times, asked)

    counted = exposure is not None or pool is not None
    names, closed = None, pool is not None
    if not value and _are_spells(table, flag, limits, spell_limits, series, bool(blank.any())):
        names = spells.name_codes(table, series, id is not None, times)
        unnamed = names is None and not any(spell_limits)
        if unnamed and (counted or spells.is_one_record(table, times)):
            table.notes.append("No column names who is at risk, so the rows are one record.")
        elif names is None:
            names = np.arange(len(series))
            table.use("names at risk", table.find("id"))
            table.notes.append("Each row is taken to be a name of its own.")
    if names is None:
        repeats = repeats & flag.marked if flag else repeats
        rows = _listed(table, times, repeats, series, id is not None, span, resolution)
    else:
        found = spells.read_spells(table, times, names, flag, spell_limits, span)
        rows, repeats = _followed(table, found, times, series, resolution), found.struck
        closed = closed or not (counted or (np.bincount(names, found.struck) > 1).any())
    marks, kinds = columns.read_types(table, type, labels, repeats > 0)
    values, repeats, window, bins, notes, warnings, alive, at_exit = rows

    context = schedules.Series(table, id, ids, window, series)
    at_risk: Sequence[Schedule | Pool | float]
    at_risk = [1.0 if pool is None else Pool(pool)] * len(window.end)
    if exposure is not None:
        at_risk = schedules.read_exposure(exposure, exposure_time, exposure_value, kinds, context)
    elif unused := table.find("exposure", "obligors", "at risk"):
        warnings.append(f"The column {unused!r} is not used; name it, or a table, as --exposure.")
    if alive is not None and counted:
        notes.append("The exposure that was given replaces the number of names at risk.")
    elif alive is not None:
        at_risk = alive
    if not (flag or value):
        flags.refuse_other_flags(table, series if id else None)
        flags.refuse_panel(table, id, values)
        if len(values) > 5 and spells.period_of(times) and spells.is_regular(times):
            warnings.append(
                f"There is one row for each {time!r}, and each was taken for one event. If a "
                "column counts the events, name it as --value."
            )
    factors, named = None, None
    if covariates is not None:
        factors, named = schedules.read_covariates(covariates, context)
    # Ties go by type, and so ignore the file's order.
    groups = columns.group_rows(series, values, len(at_risk), marks if kinds else None, repeats)
    excerpt, total = Excerpt(table, time, values), sum(map(len, groups))
    clock, (first, last) = window.clock, window.clock.years(np.stack([window.start, window.end]))

    def place(i: int, rng: Scatter) -> np.ndarray:
        own = values[groups[i]]
        if bins is None:
            return clock.years(own)
        moved = np.maximum(bins.just_before(own), window.start[i]) if at_exit else own
        spread = bins.spread(moved, window.start[i], window.end[i], clock, rng)
        if alive is None or not isinstance(schedule := at_risk[i], Schedule):
            return spread
        # A bin may reach into a time when nobody was at risk.
        empty = schedule.before(spread, first[i]).max(axis=1) <= 0
        return np.sort(np.where(empty, clock.years(own), spread))

    def build(chosen: np.ndarray, rng: Scatter) -> Events:
        with excerpt.locating([groups[i] for i in chosen]):
            return Events.from_times(
                [place(i, rng) for i in chosen],
                start=first[chosen],
                end=last[chosen],
                exposure=[at_risk[i] for i in chosen],
                marks=None if kinds is None else [marks[groups[i]] for i in chosen],
                types=None if kinds is None else len(kinds),
                covariates=factors and [factors[i] for i in chosen],
            )

    sizes = np.array([len(rows) + 1 for rows in groups])
    for tables in (at_risk, factors):
        for i, x in enumerate(tables or ()):
            if isinstance(x, Schedule):
                sizes[i] += len(x.changes(first[i], last[i], ""))
    if not total:
        warnings.append(f"No events from {show(window.start.min())} to {show(window.end.max())}.")
    notes.append(f"Read {count(total, 'event')} in {len(groups):,} series.")
    notes, warnings = window.notes + notes, window.warnings + warnings
    width, origin = bins.width if bins else None, clock.label()
    about = table.about(notes, warnings, ids=ids, origin=origin, resolution=width, labels=kinds)
    return Collection(about, sizes, build).knowing(closed=closed, covariates=named)


def _flag_or_count(
    table: Table, default: str | None, value: str | None, taken: tuple[str | None, ...]
) -> tuple[Flag | None, str | None]:
    """The column that says which rows are events, or the one that says how many each has."""
    if default is not None and value is not None:
        raise InputError("give --default for a flag or --value for a count, not both")
    if default is not None:
        return flags.chosen_flag(table, default), None
    if value is not None:
        if flags.rank(value) is not None and flags.is_flag(table, value):
            if not columns.share(table, value, "number"):
                return flags.read_flag(table, value), None
            table.warnings.append(
                f"As --value, {value!r} only counts events. If the rows also say who was at risk, "
                "and until when, name it as --default instead."
            )
        return None, value
    free = [c for c in table.unused() if c not in taken]
    counts = [c for c in free if _COUNTS.fullmatch(words(c))]
    flag = flags.find_flag(table, *taken, *counts)
    if counts and flag and not flag.marked.all():
        raise Ambiguity(
            f"{table.name} has the flag {flag.column!r} and the count {counts[0]!r}; choose one, "
            "as --default or as --value"
        )
    if counts:
        value = table.choose(counts, "the counts of events", "--value")
        said = table.warnings if words(value) == "count" else table.notes
        said.append(f"Each row has as many events as {value!r} says (see --value and --ignore).")
        return None, value
    unclear = [c for c in free if _MAY_COUNT.fullmatch(words(c))]
    unclear = [c for c in unclear if columns.share(table, c, "number")]
    if flag is None and unclear:
        raise Ambiguity(
            f"{table.name}: if {unclear[0]!r} counts the events of each row, give it as --value; "
            "if each row is one event, name it in --ignore"
        )
    return flag, None


def _whole_periods(table: Table, times: Times, asked: bool) -> str:
    """The resolution for counts: those of a year came during that year, and not as it began."""
    if times.dated or not spells.period_of(times):
        return "auto"
    if asked:
        table.warnings.append(
            f"All events of a row stand at its {times.column!r}. If they came during that period, "
            "give --resolution 1."
        )
        return "auto"
    table.notes.append(_WHOLE_PERIODS)
    return "1"


def _time_column(
    table: Table, flag: Flag | None, limits: Limits, taken: tuple[str | None, ...]
) -> str:
    """Beside a flag, an event may stand at its row's exit."""
    if flag and (duration := spells.duration_column(table)):
        return duration
    if flag and limits[1]:
        usual = "time", "date", "event time", "event date", "default time", "default date"
        return table.find(*usual) or limits[1]
    if (own := table.find("default date")) and table.missing(own).any():
        taken = *taken, *spells.cap_columns(table)
    try:
        return columns.time_column(table, None, "--time", (*taken, *limits))
    except InputError:
        return columns.time_column(table, None, "--time", taken)


def _are_spells(
    table: Table, flag: Flag | None, windows: Limits, limits: Limits, series: np.ndarray, gaps: bool
) -> bool:
    """Whether rows follow names through time, and do not just list events.

    There are `gaps` if some rows have no time.
    """
    if flag and (not flag.marked.all() or (all(limits) and limits[1] in table.used)):
        return True
    if not (all(limits) or (any(limits) and gaps)):
        return False
    plain = all(x in (None, *windows) or words(x) in ("start", "end") for x in limits)
    return not plain or any(splitting.varies(table, x, series).any() for x in limits if x)


def _listed(
    table: Table,
    times: Times,
    repeats: np.ndarray,
    series: np.ndarray,
    by_id: bool,
    span: Span,
    resolution: str | float,
) -> _Rows:
    """Rows that list events."""
    values, blank = times.values, times.values != times.values
    bins, reason, warnings = choose_bins(resolution, times._replace(values=values[repeats > 0]))
    if bins is None and times.zones is not None:
        values = times.utc
        table.notes.append("The times have different zones, and were converted to UTC.")
    window = read_window(table, values, series, span, bins)
    inside, notes = window.holds(values, series), [reason]
    if (outside := ~inside & ~blank).any():
        notes.append(table.dropped(outside, "outside the window"))
    # A lone row without a time is how a file lists a series that had no events.
    lost = blank & ((np.bincount(series) > 1)[series] | (not by_id))
    if lost.any() and not (blank.all() and any(window_columns(table, span))):
        warnings.append(table.dropped(lost, f"with no time in {times.column!r}"))
    return _Rows(values, repeats * inside, window, bins, notes, warnings)


def _followed(
    table: Table, found: spells.Spells, times: Times, series: np.ndarray, resolution: str | float
) -> _Rows:
    """Rows that follow names through time."""
    window, inside = found.window(table, series), found.struck.copy()
    if found.start is not None:
        inside &= (found.times >= found.start) & (found.exit > found.start)
    if found.end is not None:
        inside &= found.times < found.end
    pooled = found.names.max() > series.max()
    if str(resolution).strip().lower() == "auto" and (found.period or not pooled):
        bins = choose_bins(found.period or "exact", times._replace(values=found.times[:0]))[0]
        notes, warnings = [_WHOLE_PERIODS] * bool(found.period), list[str]()
    else:
        dates = times._replace(values=found.times[found.struck])
        bins, reason, warnings = choose_bins(resolution, dates)
        notes = [reason]
    if (outside := found.struck & ~inside).any():
        notes.append(table.dropped(outside, "with an event outside the window"))
    at_risk = found.at_risk(series, window)
    return _Rows(found.times, inside, window, bins, notes, warnings, at_risk, not found.period)


def _id_column(table: Table, chosen: str | None, has_window: bool) -> str | None:
    """A column called `id` names series, unless it only numbers the rows."""
    if chosen is not None:
        return table.column(chosen, "--id")
    found = table.find("id", "series", "path")
    if found is None:
        return None
    if has_window or table.ids(found).duplicated().any():
        table.notes.append(f"Series: column {found!r}.")
        return found
    table.notes.append(f"{found!r} differs in every row, so all rows are one series (see --id).")
    return None


def _repeats(table: Table, column: str, blank: np.ndarray) -> np.ndarray:
    counts = np.where(blank, 0, columns.read_numbers(table, column))
    columns.require(table, column, (counts >= 0) & (counts % 1 == 0), "is not a count of events")
    columns.require(table, column, counts.cumsum() <= MAX_EVENTS, f"passes {MAX_EVENTS:,} events")
    return counts.astype(int)
