"""Tables of values that hold from a time on: counts at risk, and covariates."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibration.data import columns
from calibration.data.cells import is_value, normalise, number
from calibration.data.clock import show
from calibration.data.dataset import SeriesError
from calibration.data.files import Source, read_beside
from calibration.data.table import Table
from calibration.data.window import Window
from jfilter import InputError, Schedule

_EXPOSURE_NAMES = ("exposure", "atrisk", "count", "obligors", "value", "n")


class Series(NamedTuple):
    """The data that a schedule belongs to."""

    table: Table
    id_column: str | None
    ids: list[str] | None
    window: Window
    rows: np.ndarray  # the series of each row


def exposure_column(table: Table, source: object) -> str | None:
    """The column that `--exposure` names, unless it names a file."""
    if not isinstance(source, str) or os.path.isfile(source) or is_value(source):
        return None
    return table.find(source)


def read_exposure(
    source: Source | float,
    time: str | None,
    value: str | None,
    labels: list[str] | None,
    data: Series,
) -> Sequence[Schedule | float]:
    """A number or a `Schedule` for each series, from a number, a column of the data, or a table.

    A table may have a column for each event type.
    """
    if column := exposure_column(data.table, source):
        amounts = columns.read_numbers(data.table, column)
        columns.require(data.table, column, ~(amounts <= 0), "is not positive")
        data.table.use("exposure", column)
        data.table.notes.append(f"Exposure: column {column!r}.")
        return columns.by_series(data.table, column, data.rows, amounts).tolist()
    if not hasattr(source, "columns") and number(str(source)) is not None:
        amount = columns.number_option(source, "--exposure")
        if amount <= 0:
            raise InputError(f"--exposure must be positive, not zero or negative; got {source}")
        return [amount] * len(data.window.start)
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


def read_covariates(source: Source, data: Series) -> tuple[list[Schedule], list[str]]:
    """Every numeric column beside the time is a covariate. Their names come second."""
    table, time, key = _open(source, None, "a column named time", data)
    names = columns.numeric_columns(table, time, key)
    if not names:
        raise InputError(f"--covariates: {table.name} has no numeric column beside its times")
    return _schedules(table, time, key, names, "Covariates", data), names


def _open(
    source: Source, time: str | None, option: str, data: Series
) -> tuple[Table, str, str | None]:
    table = read_beside(source, data.table)
    table.key = key = table.find(data.id_column) if data.id_column else None
    if key and data.ids:  # rows for other series are not this run's concern
        names = table.ids(key, data.ids)
        table.cells = table.cells.assign(**{key: names})[names.isin(data.ids)]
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
    keys = keys or [""]
    groups = dict(zip(keys, columns.group_rows(codes, times, len(keys)), strict=True))
    built: dict[str, Schedule] = {}
    faults: dict[str, str] = {}
    wanted = [name if key else "" for name in data.ids or [""]]
    for series, name, start in zip(data.ids or [""], wanted, window.start, strict=True):
        rows = groups.get(name, np.array([], int))
        if not len(rows):
            faults[series] = f"{table.name} has no rows{f' for {name!r}' if key else ''}"
        elif times[rows[0]] > clock.years(start):
            problem = f"is the first time, but the window starts at {show(start)}"
            faults[series] = table.complaint(rows[0], time, problem)
        elif name not in built and (repeats := np.diff(times[rows]) == 0).any():
            faults[series] = table.complaint(rows[repeats.argmax() + 1], time, "appears twice")
        elif name not in built:
            built[name] = Schedule(times[rows], values[rows])
    if faults:
        raise SeriesError(faults)
    years = " (1 January of each year)" * (clock.origin is not None and not raw.dated)
    table.notes.append(
        f"{role}: {', '.join(names)} in {table.name}, each row from its {time}{years} until the "
        f"next; the last, {show(raw.values.max())}, holds to the end."
    )
    table.use(role, time, key, *names)
    table.account()
    data.table.notes.extend(table.notes)
    return [built[name] for name in wanted]
