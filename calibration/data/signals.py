"""Tables of dated values, with or without events among them, as `Signals`."""

from typing import Any

import numpy as np

from calibration.data import columns, schedules
from calibration.data.cells import count
from calibration.data.clock import is_date
from calibration.data.dataset import Collection, Dataset, reader
from calibration.data.excerpt import Excerpt
from calibration.data.files import read_table
from calibration.data.table import Table
from calibration.data.window import read_window, window_columns
from jfilter import Events, InputError, Pool, Signals


@reader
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
    encoding: str | None = None,
) -> Collection:
    """Read sampled values. The options are those of `read_events`, with times taken exactly.

    `value` names the column, or several with commas. A column `event` marks events with their type,
    counted from 1; `exposure` (a number or a column) or `pool` says how many are at risk.
    """
    table = read_table(source, decimal, date_order, encoding)
    table.keep(where)
    names = value.split(",") if value else []
    return signals_from(table, time, id, names, start, end, exposure, pool, with_events=True)


def signals_from(
    table: Table,
    time: Any,
    id: Any,
    names: list[str],
    start: Any,
    end: Any,
    exposure: Any,
    pool: Any,
    with_events: bool,
    values: Any = None,
) -> Collection:
    """`values` [rows, D], if given, stand for the columns `names`."""
    if not len(table.cells):
        raise InputError(f"{table.name} has no rows under its header")
    limits, flag = window_columns(table, start, end), table.find("event") if with_events else None
    id = table.column(id, "--id") if id else table.find("id", "series", "path")
    names = [table.column(name, "--value") for name in names]
    size = schedules.exposure_column(table, exposure)
    time = columns.time_column(table, time, "--time", (id, flag, size, *names, *limits))
    numeric = columns.numeric_columns(table, id, time, flag, size, *limits)
    named = [column for column in numeric if column.lower().startswith("value")]
    names = names or named or [table.choose(numeric, "the values", "--value")]
    if values is None:
        values = np.stack([columns.read_numbers(table, name) for name in names], axis=1)
    values = values[~table.missing(time)]
    table.drop(table.missing(time), f"with no time in {time!r}")
    times = columns.read_times(table, time, expect_dates=is_date(start) or is_date(end))
    when = times.values if times.zones is None else times.values - times.zones
    series, ids = columns.read_ids(table, id)
    window = read_window(table, when, series, len(ids or [0]), start, end, None)
    inside = (when >= window.start[series]) & (when < window.end[series])
    if not inside.all():
        table.notes.append(table.dropped(~inside, "outside the window"))
    kinds = np.nan_to_num(columns.read_numbers(table, flag)) if flag else np.zeros(len(when))
    if flag:
        columns.require(table, flag, np.isin(kinds, np.arange(1000)), "is not an event type")
    elif exposure is not None or pool is not None:
        raise InputError(f"--exposure and --pool need a column 'event' in {table.name}")
    columns.check_at_risk(pool, exposure)
    if size is None:
        amount = columns.number_option(exposure or int(bool(flag)), "--exposure")
        at_risk = [amount if pool is None else Pool(pool)] * len(window.end)
    else:
        context = schedules.Series(table, id, ids, window, series)
        at_risk = schedules.read_exposure(size, None, None, None, context)
    years = window.clock.years(when)
    groups = columns.group_rows(series, when, len(window.end), repeats=inside)
    struck = [rows[kinds[rows] > 0] for rows in groups]
    groups = [rows[~np.isnan(values[rows]).all(axis=1)] for rows in groups]
    excerpt, types = Excerpt(table, time, years), int(kinds[inside].max(initial=1))

    def locating(chosen: np.ndarray) -> Any:
        return excerpt.locating([groups[i] for i in chosen])

    def build(chosen: np.ndarray, rng: Any) -> Signals:
        with excerpt.locating([struck[i] for i in chosen]):
            events = Events.from_times(
                [years[struck[i]] for i in chosen],
                marks=[kinds[struck[i]] - 1 for i in chosen],
                types=types,
                start=window.clock.years(window.start[chosen]),
                end=window.clock.years(window.end[chosen]),
                exposure=[at_risk[i] for i in chosen],
            )
        with locating(chosen):
            samples = ([x[groups[i]] for i in chosen] for x in (years, values))
            return Signals.from_samples(*samples, events=events)

    missing = int(np.isnan(values[inside & (kinds == 0)]).sum())
    notes = [
        f"Columns: times {time!r}, values {', '.join(map(repr, names))}.",
        *window.notes,
        f"Read {count(sum(map(len, groups)), 'date')} and {count(sum(map(len, struck)), 'event')} "
        f"in {len(groups):,} series; {count(missing, 'missing value')}.",
    ]
    warnings = window.warnings if flag else []  # else time beyond the samples is no evidence
    about = Dataset(None, ids, window.clock.label(), None, None, table.notes + notes, warnings)
    sizes = np.array([len(a) + len(b) + 1 for a, b in zip(groups, struck, strict=True)])
    return Collection(about, sizes, build, locating)
