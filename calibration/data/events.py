"""A table with one row per event, as `Events`."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from calibration.data import columns, schedules
from calibration.data.cells import count
from calibration.data.clock import choose_bins, is_date, show
from calibration.data.dataset import Dataset
from calibration.data.table import Table, read_table
from calibration.data.window import read_window, window_columns
from jfilter import Events, InputError, Pool
from jfilter.status import RowError

MAX_EVENTS = 50_000_000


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
) -> Dataset:
    """Read events from a file or a data frame. The options are those of the command line.

    Args:
        time, id: the columns of times and of series; found by themselves if there is one choice.
        value: a column that counts the events of each row.
        type: a column of event types, numbered as in `labels`, or else in sorted order.
        start, end: the window `[start, end)`: dates, numbers, or columns with one per series.
        where: `"COLUMN=VALUE"`, a list of them, or a dict.
        resolution: `auto`, `exact`, `day`, `week`, `month`, `quarter`, `year`, or a bin width.
        exposure: a number, or a table of counts at risk with the columns `exposure_time` and
            `exposure_value`.
        pool: the size of a closed pool that loses one name with each event.
        covariates: a table of times and covariate values.
        date_order, decimal: `dmy` or `mdy`, and `.` or `,`, where the file leaves it open.
    """
    columns.check_at_risk(pool, exposure)
    if exposure is None and (exposure_time or exposure_value):
        raise InputError("--exposure-time and --exposure-value need --exposure FILE")
    table = read_table(source, decimal, date_order)
    table.keep(where)
    if not len(table.cells) and (start is None or end is None or id is not None):
        raise InputError(f"{table.name} has no events: there are no rows under its header")
    limits = window_columns(table, start, end)
    id = _id_column(table, id, has_window=any(limits))
    value = value and table.column(value, "--value")
    type = table.column(type, "--type") if type else None
    time = columns.time_column(table, time, "--time", (id, value, type, *limits))
    dated = (
        is_date(start) or is_date(end) or any(c and columns.share(table, c, "date") for c in limits)
    )
    times = columns.read_times(table, time, expect_dates=dated)
    table.notes.append(f"Times: column {time!r}.")
    blank = table.missing(time)
    if blank.all() and not dated:
        times = columns.Times(np.full(len(blank), np.nan))
    series, ids = columns.read_ids(table, id)
    repeats = np.where(blank, 0, _repeats(table, value, blank))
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
    lost = blank & ((np.bincount(series)[series] > 1) | (id is None))
    if lost.any() and not (blank.all() and any(limits)):
        warnings.append(table.dropped(lost, f"with no time in {time!r}"))

    if not value and (unused := table.find("count", "n", "events", "defaults")):
        warnings.append(f"Each row is one event. If {unused!r} counts them, give it as --value.")
    if exposure is None and (unused := table.find("exposure")):
        warnings.append(f"The column {unused!r} is not used; give a table of it as --exposure.")

    context = schedules.Series(table, id, ids, window)
    at_risk: Any = 1.0 if pool is None else Pool(pool)
    if exposure is not None:
        at_risk = schedules.read_exposure(exposure, exposure_time, exposure_value, kinds, context)
    factors = None if covariates is None else schedules.read_covariates(covariates, context)
    kept = np.repeat(np.flatnonzero(inside), repeats[inside])
    groups = [
        kept[rows] for rows in columns.group_rows(series[kept], values[kept], len(window.end))
    ]
    clock = window.clock

    def build(rng: Any = None) -> Events:
        placed = [
            bins.spread(values[rows], a, b, clock, rng) if bins else clock.years(values[rows])
            for rows, a, b in zip(groups, window.start, window.end, strict=True)
        ]
        return Events.from_times(
            placed,
            start=clock.years(window.start),
            end=clock.years(window.end),
            exposure=at_risk,
            marks=None if kinds is None else [marks[rows] for rows in groups],
            types=None if kinds is None else len(kinds),
            covariates=factors,
        )

    with columns.locating(table, time, groups):
        events = build()
    if not len(kept):
        warnings.append(f"No events from {show(window.start.min())} to {show(window.end.max())}.")
    notes.append(f"Read {count(len(kept), 'event')} in {len(events):,} series.")
    resolution = bins.width if bins else None
    warnings = window.warnings + warnings
    notes, scattered = table.notes + notes, None
    if bins is not None:
        with suppress(RowError):  # a random time can fall where the exposure is zero
            scattered = build(np.random.default_rng(0))
    return Dataset(events, ids, clock.label(), resolution, kinds, notes, warnings, scattered)


def _id_column(table: Table, chosen: str | None, has_window: bool) -> str | None:
    """A column called `id` names series, unless it only numbers the rows."""
    if chosen is not None:
        return table.column(chosen, "--id")
    found = table.find("id", "series", "path")
    if found is None:
        return None
    if has_window or table.cells[found].str.normalize("NFKC").duplicated().any():
        table.notes.append(f"Series: column {found!r}.")
        return found
    table.notes.append(f"{found!r} differs in every row, so all rows are one series (see --id).")
    return None


def _repeats(table: Table, column: str | None, blank: np.ndarray) -> np.ndarray:
    if column is None:
        return np.ones(len(blank), int)
    counts = np.where(blank, 0, columns.read_numbers(table, column))
    columns.require(table, column, (counts >= 0) & (counts % 1 == 0), "is not a count of events")
    columns.require(table, column, counts.cumsum() <= MAX_EVENTS, f"passes {MAX_EVENTS:,} events")
    return counts.astype(int)
