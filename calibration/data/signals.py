"""Tables of dated values, with or without events among them, as `Signals`."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np

from calibration.data import columns, flags, schedules, splitting, units, wide
from calibration.data.cells import count, words
from calibration.data.clock import Span, When, is_date
from calibration.data.dataset import Collection, Scatter, reader
from calibration.data.excerpt import Excerpt
from calibration.data.files import Source, open_table
from calibration.data.headers import read_header
from calibration.data.table import Table, Where, listed
from calibration.data.window import read_window, window_columns
from jfilter import Events, InputError, Pool, Schedule, Signals


@reader
def read_signals(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    exposure: Source | float | None = None,
    pool: int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read sampled values. The options are those of `read_events`, with times taken exactly.

    `value` names the column, or several with commas. A column `event` marks events with their type,
    counted from 1; `exposure` (a number or a column) or `pool` says how many are at risk.
    With `id="columns"`, each column is a series. With a `unit`, the values become fractions.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    table, id, value = wide.lengthen(table, time, id, value, "value", False)
    names = value.split(",") if value else []
    return signals_from(table, time, id, names, (start, end), exposure, pool, unit=unit)


@reader
def read_rates(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    unit: str | None = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read a short rate as fractions. The options are those of `read_signals`.

    The unit comes from the file, then from `unit`, and then from the size of the values.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    table, id, value = wide.lengthen(table, time, id, value, "value", False)
    names = value.split(",") if value else []
    return signals_from(table, time, id, names, (start, end), unit=unit, rates=True)


def signals_from(
    table: Table,
    time: str | None,
    id: str | None,
    names: list[str],
    span: Span,
    exposure: Source | float | None = None,
    pool: int | None = None,
    *,
    values: np.ndarray | None = None,
    with_events: bool = True,
    unit: str | None = None,
    rates: bool = False,
) -> Collection:
    """`values` [rows, D], if given, stand for the columns `names`."""
    if not len(table.cells):
        raise InputError(f"{table.name} has no rows under its header")
    limits = window_columns(table, span)
    id = splitting.series_column(table, id, "series", "path")
    names = [table.column(name, "--value") for name in names]
    size = schedules.exposure_column(table, exposure)
    flag = _event_column(table, names, values is None) if with_events else None
    time = columns.time_column(table, time, "--time", (id, flag, size, *names, *limits))
    names = names or _value_columns(table, rates, id, time, flag, size, *limits)
    for role, used in (("series", [id]), ("times", [time]), ("values", names), ("events", [flag])):
        table.use(role, *used)
    if values is None and (rates or unit):
        known = {name: read_header(name).unit for name in names}
        values = units.read_fractions(table, names, unit, units.of_rates, known)
    elif values is None:
        values = np.stack([columns.read_numbers(table, name) for name in names], axis=1)
    undated = table.missing(time)
    if (lost := undated & ~np.isnan(values).all(axis=1)).any():
        table.warnings.append(
            f"Values without a time were left out, from {table.place(int(lost.argmax()))} on. "
            "Check that the columns line up."
        )
    values = values[~undated]
    table.drop(undated, f"with no time in {time!r}")
    when = columns.read_times(table, time, expect_dates=any(map(is_date, span))).utc
    series, ids = columns.read_ids(table, id)
    window = read_window(table, when, series, span)
    inside = window.holds(when, series)
    if not inside.all():
        table.notes.append(table.dropped(~inside, "outside the window"))
    kinds = _event_kinds(table, flag) if flag else np.zeros(len(when))
    if flag:
        columns.require(table, flag, np.isin(kinds, np.arange(1000)), "is not an event type")
    elif exposure is not None or pool is not None:
        raise InputError(f"--exposure and --pool need a column 'event' in {table.name}")
    columns.check_at_risk(pool, exposure)
    at_risk: Sequence[Schedule | Pool | float]
    if size is None:
        amount = columns.number_option(exposure or int(bool(flag)), "--exposure")
        at_risk = [amount if pool is None else Pool(pool)] * len(window.end)
    else:
        context = schedules.Series(table, id, ids, window, series)
        at_risk = schedules.read_exposure(size, None, None, None, context)
    splitting.check_series(table, series, *[when] * (flag is None))
    years = window.clock.years(when)
    groups = columns.group_rows(series, when, len(window.end), repeats=inside)
    struck = [rows[kinds[rows] > 0] for rows in groups]
    groups = [rows[~np.isnan(values[rows]).all(axis=1)] for rows in groups]
    excerpt, types = Excerpt(table, time, years), int(kinds[inside].max(initial=1))

    def locating(chosen: np.ndarray) -> AbstractContextManager[None]:
        return excerpt.locating([groups[i] for i in chosen])

    def build(chosen: np.ndarray, rng: Scatter) -> Signals:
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
    about = table.about(notes, warnings, ids=ids, origin=window.clock.label())
    sizes = np.array([len(a) + len(b) + 1 for a, b in zip(groups, struck, strict=True)])
    return Collection(about, sizes, build, locating)


def _event_column(table: Table, values: list[str], may_be_values: bool) -> str | None:
    """A flag of default marks events too, unless it is all that there is to read."""
    if found := table.find("event"):
        return found
    named = [c for c in table.unused() if flags.rank(c) == 0 and c not in values]
    named = [c for c in named if flags.is_flag(table, c)]
    if not named or (may_be_values and not values and len(table.unused()) <= 2):
        return None
    if not may_be_values:
        return named[0]
    table.warnings.append(f"The column {named[0]!r} is not used. To count events, head it 'event'.")
    return None


def _event_kinds(table: Table, column: str) -> np.ndarray:
    if words(column) == "event" and (columns.share(table, column, "number") > 0.5):
        return np.nan_to_num(columns.read_numbers(table, column))
    return flags.read_flag(table, column).marked.astype(float)


def _value_columns(table: Table, rates: bool, *taken: str | None) -> list[str]:
    numeric = columns.numeric_columns(table, *taken)
    if named := [column for column in numeric if column.lower().startswith("value")]:
        return named
    rated = [c for c in numeric if rates and re.search("rate", c, re.I)]
    named = [c for c in numeric if words(c) == "obs value" or c in rated]
    if len(named or numeric) > 1:
        raise InputError(
            f"{table.name} has more than one column that could hold the values; choose with "
            f"--value from {listed(named or numeric)}, or make each a series with --id columns"
        )
    return [table.choose(named or numeric, "the values", "--value")]
