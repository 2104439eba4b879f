"""A table with one row per event, as `Events`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calibration.data import columns, schedules
from calibration.data.cells import count
from calibration.data.clock import choose_bins, is_date, show
from calibration.data.dataset import Collection, Dataset, reader
from calibration.data.excerpt import Excerpt
from calibration.data.files import read_table
from calibration.data.table import Table
from calibration.data.window import read_window, window_columns
from jfilter import Events, InputError, Pool, Schedule

MAX_EVENTS = 50_000_000


@reader
def read_events(
    source: Any,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    type: str | None = None,
    labels: Sequence[str] | int | None = None,
    start: Any = None,
    end: Any = None,
    where: Any = None,
    resolution: Any = "auto",
    exposure: Any = None,
    exposure_time: str | None = None,
    exposure_value: str | None = None,
    pool: int | None = None,
    covariates: Any = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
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
    """
    columns.check_at_risk(pool, exposure)
    if exposure is None and (exposure_time or exposure_value):
        raise InputError("--exposure-time and --exposure-value need --exposure FILE")
    table = read_table(source, decimal, date_order, encoding)
    table.keep(where)
    if not len(table.cells) and (start is None or end is None or id is not None):
        raise InputError(f"{table.name} has no events: there are no rows under its header")
    limits = window_columns(table, start, end)
    id = _id_column(table, id, has_window=any(limits))
    value = value and table.column(value, "--value")
    type = table.column(type, "--type") if type else None
    taken = id, value, type, *limits, schedules.exposure_column(table, exposure)
    time = columns.time_column(table, time, "--time", taken)
    dated = (
        is_date(start) or is_date(end) or any(c and columns.share(table, c, "date") for c in limits)
    )
    times = columns.read_times(table, time, expect_dates=dated)
    table.notes.append(f"Times: column {time!r}.")
    blank = table.missing(time)
    if blank.all() and not dated:
        times = columns.Times(np.full(len(blank), np.nan))
    series, ids = columns.read_ids(table, id)
    repeats = _repeats(table, value, blank) if value else ~blank
    marks, kinds = columns.read_types(table, type, labels, repeats > 0)

    bins, reason, warnings = choose_bins(
        resolution, times._replace(values=times.values[repeats > 0])
    )
    values = times.values
    if bins is None and times.zones is not None:
        values = values - times.zones
        table.notes.append("The times have different zones, and were converted to UTC.")
    window = read_window(table, values, series, len(ids or [0]), start, end, bins)
    inside = (values >= window.start[series]) & (values < window.end[series])
    notes = [*window.notes, reason]
    if (outside := ~inside & ~blank).any():
        notes.append(table.dropped(outside, "outside the window"))
    # A lone row without a time is how a file lists a series that had no events.
    lost = blank & ((np.bincount(series) > 1)[series] | (id is None))
    if lost.any() and not (blank.all() and any(limits)):
        warnings.append(table.dropped(lost, f"with no time in {time!r}"))

    if not value and (unused := table.find("count", "n", "events", "defaults")):
        warnings.append(f"Each row is one event. If {unused!r} counts them, give it as --value.")
    if exposure is None and (unused := table.find("exposure")):
        warnings.append(f"The column {unused!r} is not used; name it, or a table, as --exposure.")

    context = schedules.Series(table, id, ids, window, series)
    at_risk: Any = [1.0 if pool is None else Pool(pool)] * len(window.end)
    if exposure is not None:
        at_risk = schedules.read_exposure(exposure, exposure_time, exposure_value, kinds, context)
    factors = None if covariates is None else schedules.read_covariates(covariates, context)
    # Ties go by type, and so ignore the file's order.
    groups = columns.group_rows(
        series, values, len(at_risk), marks if kinds else None, repeats * inside
    )
    excerpt, total = Excerpt(table, time, values), sum(map(len, groups))
    clock, (first, last) = window.clock, window.clock.years(np.stack([window.start, window.end]))

    def place(i: int, rng: Any) -> np.ndarray:
        if bins is None:
            return clock.years(values[groups[i]])
        return bins.spread(values[groups[i]], window.start[i], window.end[i], clock, rng)

    def build(chosen: np.ndarray, rng: Any) -> Events:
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
        if tables and isinstance(tables[0], Schedule):
            sizes += [len(x.changes(a, b, "")) for x, a, b in zip(tables, first, last, strict=True)]
    if not total:
        warnings.append(f"No events from {show(window.start.min())} to {show(window.end.max())}.")
    notes = [*table.notes, *notes, f"Read {count(total, 'event')} in {len(groups):,} series."]
    width, warnings = bins.width if bins else None, window.warnings + warnings
    return Collection(
        Dataset(None, ids, clock.label(), width, kinds, notes, warnings), sizes, build
    )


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
