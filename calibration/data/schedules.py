"""Tables of values that hold from a time on: counts at risk, and covariates."""

from typing import Any, NamedTuple

import numpy as np

from calibration.data import columns
from calibration.data.cells import normalise, numbers
from calibration.data.clock import show
from calibration.data.table import Table, read_table
from calibration.data.window import Window
from jfilter import InputError, Schedule

_EXPOSURE_NAMES = ("exposure", "atrisk", "count", "obligors", "value", "n")


class Series(NamedTuple):
    """The data that a schedule belongs to."""

    table: Table
    id_column: str | None
    ids: list[str] | None
    window: Window


def read_exposure(
    source: Any, time: str | None, value: str | None, labels: list[str] | None, data: Series
) -> Any:
    """A number, or one `Schedule` per series. A table may have a column for each event type."""
    if not hasattr(source, "columns") and numbers(str(source)) != (None, None):
        amount = columns.number_option(source, "--exposure")
        if amount <= 0:
            raise InputError(f"--exposure must be positive, not zero or negative; got {source}")
        return amount
    table, time, key = _open(source, time, "--exposure-time", data)
    by_type = [table.find(label) for label in labels or ()]
    if value is not None:
        names = [table.column(value, "--exposure-value")]
    elif by_type and all(by_type):
        names = [name for name in by_type if name]
    else:
        numeric = columns.numeric_columns(table, time, key)
        named = [column for column in numeric if normalise(column) in _EXPOSURE_NAMES]
        names = [table.choose(named or numeric, "the exposure", "--exposure-value")]
    for name in names:
        columns.require(table, name, ~(columns.read_numbers(table, name) < 0), "is negative")
    return _schedules(table, time, key, names, "Exposure", data)


def read_covariates(source: Any, data: Series) -> list[Schedule]:
    """Every numeric column beside the time is a covariate."""
    table, time, key = _open(source, None, "a column named time", data)
    names = columns.numeric_columns(table, time, key)
    if not names:
        raise InputError(f"--covariates: {table.name} has no numeric column beside its times")
    return _schedules(table, time, key, names, "Covariates", data)


def _open(source: Any, time: str | None, option: str, data: Series) -> tuple[Table, str, Any]:
    table = read_table(source, data.table.decimal, data.table.date_order)
    key = table.find(data.id_column) if data.id_column else None
    return table, columns.time_column(table, time, option, (key,)), key


def _schedules(
    table: Table, time: str, key: str | None, names: list[str], role: str, data: Series
) -> list[Schedule]:
    window, clock = data.window, data.window.clock
    for name in (time, *names):
        columns.require(table, name, ~table.missing(name), "is missing")
    raw = columns.read_times(table, time, expect_dates=clock.origin is not None)
    times = clock.align(raw, table.name)
    values = np.stack([columns.read_numbers(table, name) for name in names], axis=1)
    codes, keys = columns.read_ids(table, key)
    groups = dict(
        zip(keys or [""], columns.group_rows(codes, times, len(keys or [""])), strict=True)
    )
    built: dict[str, Schedule] = {}
    schedules = []
    for name, start in zip(data.ids or [""], window.start, strict=True):
        name = name if key else ""
        rows = groups.get(name, np.array([], int))
        if not len(rows):
            raise InputError(f"{table.name} has no rows{f' for {name!r}' if key else ''}")
        if times[rows[0]] > clock.years(start):
            table.fail(rows[0], time, f"is the first time, but the window starts at {show(start)}")
        if name not in built:
            if (repeats := np.diff(times[rows]) == 0).any():
                table.fail(rows[repeats.argmax() + 1], time, "appears twice")
            built[name] = Schedule(times[rows], values[rows])
        schedules.append(built[name])
    years = " (1 January of each year)" * (clock.origin is not None and not raw.dated)
    table.notes.append(
        f"{role}: {', '.join(names)} in {table.name}, each row from its {time}{years} until the "
        f"next; the last, {show(raw.values.max())}, holds to the end."
    )
    data.table.notes.extend(table.notes)
    return schedules
