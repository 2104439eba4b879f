"""Tables of dated values, with or without events among them, as `Signals`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from calibration.data import columns
from calibration.data.cells import count
from calibration.data.clock import is_date
from calibration.data.dataset import Dataset
from calibration.data.table import Table, read_table
from calibration.data.window import read_window, window_columns
from jfilter import Events, InputError, Pool, Signals


def read_signals(
    source: Any,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    start: Any = None,
    end: Any = None,
    where: Any = None,
    exposure: Any = None,
    pool: int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Dataset:
    """Read sampled values. The options are those of `read_events`, with times taken exactly.

    `value` names the column, or several with commas. A column `event` marks events with their type,
    counted from 1; `exposure` (a number) or `pool` says how many are at risk.
    """
    table = read_table(source, decimal, date_order)
    table.keep(where)
    return signals_from(table, time, id, value, start, end, exposure, pool, with_events=True)


def signals_from(
    table: Table,
    time: Any,
    id: Any,
    value: Any,
    start: Any,
    end: Any,
    exposure: Any,
    pool: Any,
    with_events: bool,
) -> Dataset:
    if not len(table.cells):
        raise InputError(f"{table.name} has no rows under its header")
    limits, flag = window_columns(table, start, end), table.find("event") if with_events else None
    id = table.column(id, "--id") if id else table.find("id", "series", "path")
    names = [table.column(name, "--value") for name in value.split(",")] if value else []
    time = columns.time_column(table, time, "--time", (id, flag, *names, *limits))
    numeric = columns.numeric_columns(table, id, time, flag, *limits)
    named = [column for column in numeric if column.lower().startswith("value")]
    names = names or named or [table.choose(numeric, "the values", "--value")]
    table.drop(table.missing(time), f"with no time in {time!r}")
    times = columns.read_times(table, time, expect_dates=is_date(start) or is_date(end))
    when = times.values if times.zones is None else times.values - times.zones
    series, ids = columns.read_ids(table, id)
    window = read_window(table, when, series, len(ids or [0]), start, end, None)
    inside = (when >= window.start[series]) & (when < window.end[series])
    if not inside.all():
        table.notes.append(table.dropped(~inside, "outside the window"))
    values = np.stack([columns.read_numbers(table, name) for name in names], axis=1)
    kinds = np.nan_to_num(columns.read_numbers(table, flag)) if flag else np.zeros(len(when))
    if flag:
        columns.require(table, flag, (kinds >= 0) & (kinds % 1 == 0), "is not an event type")
    elif exposure is not None or pool is not None:
        raise InputError(f"--exposure and --pool need a column 'event' in {table.name}")
    columns.check_at_risk(pool, exposure)
    at_risk = columns.number_option(exposure or int(bool(flag)), "--exposure")
    years = window.clock.years(when)
    groups = [rows[inside[rows]] for rows in columns.group_rows(series, when, len(window.end))]
    struck = [rows[kinds[rows] > 0] for rows in groups]
    with columns.locating(table, time, struck):
        events = Events.from_times(
            [years[rows] for rows in struck],
            marks=[kinds[rows] - 1 for rows in struck],
            start=window.clock.years(window.start),
            end=window.clock.years(window.end),
            exposure=at_risk if pool is None else Pool(pool),
        )
    groups = [rows[~np.isnan(values[rows]).all(axis=1)] for rows in groups]
    with columns.locating(table, time, groups):
        signals = Signals.from_samples(
            [years[x] for x in groups], [values[x] for x in groups], events=events
        )
    missing = int(np.isnan(values[inside & (kinds == 0)]).sum())
    notes = [
        f"Columns: times {time!r}, values {', '.join(map(repr, names))}.",
        *window.notes,
        f"Read {count(sum(map(len, groups)), 'date')} and {count(sum(map(len, struck)), 'event')} "
        f"in {len(groups):,} series; {count(missing, 'missing value')}.",
    ]
    warnings = (
        window.warnings if flag else []
    )  # without events, time beyond the samples is no evidence
    data = Dataset(signals, ids, window.clock.label(), None, None, table.notes + notes, warnings)
    return replace(data, locating=partial(columns.locating, table, time, groups))
