"""Whole columns as numbers or dates. One reading must fit every cell, or the reader asks."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from calibration.data import cells, scales
from calibration.data.dataset import Ambiguity
from calibration.data.table import Table, blocks, listed
from jfilter import InputError

TIME_NAMES = ("time", "date", "t", "year", "period", "timestamp", "datetime", "eventtime", "day")
_SAMPLE = 200
_READING = np.dtype(
    {
        "names": ["mdy", "dmy", "year", "short_year", "zone", "months"],
        "formats": ["datetime64[us]", "datetime64[us]", "int16", "bool", "int32", "int8"],
    }
)
Roles = tuple[str | None, str | None, str | None]  # --time, --id and --value


class Times(NamedTuple):
    """A column's times: numbers with NaN where missing, or datetime64 with NaT."""

    column: str
    values: np.ndarray
    months: int = 0  # length of the period that each date names, if more than a day
    zones: np.ndarray | None = None  # offsets from UTC, if they differ

    @property
    def dated(self) -> bool:
        return self.values.dtype.kind == "M"

    @property
    def utc(self) -> np.ndarray:
        return self.values if self.zones is None else self.values - self.zones


def read_numbers(table: Table, column: str) -> np.ndarray:
    """Floats, with NaN for missing cells."""
    texts, given = table.cells[column], ~table.missing(column)
    point, comma, signs = np.empty(len(texts)), np.empty(len(texts)), set[str]()
    for rows in blocks(len(texts)):
        (point[rows], comma[rows]), found = _both_ways(texts.iloc[rows])
        signs |= found
    if len(signs) > 1:
        other = texts.str.contains(max(signs), regex=False).to_numpy()
        table.fail(other, column, f"is not in {min(signs)}, as other amounts are")
    require(table, column, ~given | np.isfinite(point) | np.isfinite(comma), "is not a number")
    mark = table.decimal or _decimal_mark(point, comma)
    if mark is None and (differs := (point != comma) & given).any():
        mark = _file_mark(table, column, int(differs.argmax()))
    values = comma if mark == "," else point
    require(table, column, ~(np.isnan(values) & given), f"does not fit the decimal mark {mark!r}")
    return values


def _both_ways(texts: pd.Series) -> tuple[np.ndarray, set[str]]:
    """[2, cells] the values with a decimal point and with a decimal comma; and any currencies."""
    both = np.full((2, len(texts)), np.nan)
    # Plain numbers are converted in bulk. Those like 1.234 could have a thousands mark.
    plain = texts.str.fullmatch(r"-?[0-9]{1,20}([.,]([0-9]{1,2}|[0-9]{4,40}))?").to_numpy(bool)
    pointed = pa.array(texts[plain].str.replace(",", ".", regex=False))
    both[:, plain] = pointed.cast(pa.float64()).to_numpy(zero_copy_only=False)
    for values, other in zip(both, ",.", strict=True):
        values[texts.str.contains(other, regex=False).to_numpy(bool)] = np.nan
    codes, unique = pd.factorize(texts[~plain])
    others = np.array([cells.numbers(cell) for cell in unique], dtype=float).reshape(-1, 2)
    both[:, ~plain] = others[codes].T
    return both, cells.currencies(unique)


def _decimal_mark(point: np.ndarray, comma: np.ndarray) -> str | None:
    """The mark that more cells need, if any cell can be read in one way only."""
    points, commas = np.isnan(comma) & ~np.isnan(point), np.isnan(point) & ~np.isnan(comma)
    if not (points.any() or commas.any()):
        return None
    return "," if commas.sum() > points.sum() else "."


def _file_mark(table: Table, column: str, position: int) -> str:
    """For a column like 1,234 or 1.234 throughout: ask the other columns, then the delimiter."""
    sample = table.cells.head(_SAMPLE).to_numpy().ravel()
    mark = _decimal_mark(*np.array([cells.numbers(cell) for cell in sample], dtype=float).T)
    has_comma = "," in table.cells[column].iloc[position]
    if mark is None and (table.delimiter == ";" or (has_comma and table.delimiter != ",")):
        problem = "has a decimal mark or a thousands mark; say with --decimal"
        raise Ambiguity(table.complaint(position, column, problem))
    if mark is None and has_comma:
        table.notes.append(f"Commas in {column!r} were read as thousands marks (see --decimal).")
    return mark or "."


def share(table: Table, column: str, kind: str) -> float:
    """Fraction of a column's first cells that are dates, or numbers."""
    sample = table.sample(column, _SAMPLE)
    if kind == "date":
        found = [bool(cells.stamp(x) or _compact(x)) for x in sample]
    else:
        found = [cells.number(x) is not None for x in sample]
    return sum(found) / max(len(sample), 1)


def holds_times(table: Table, column: str) -> bool:
    return share(table, column, "date") > 0.5 or share(table, column, "number") > 0.5


def numeric_columns(table: Table, *taken: str | None) -> list[str]:
    """Beside plain numbers, a column of money counts only if it is named as the values."""
    found = [c for c in table.columns if c not in taken and share(table, c, "number") > 0.5]
    money = {c for c in found if cells.currencies(table.cells[c].head(_SAMPLE))}
    return [c for c in found if c not in money or c.lower().startswith("value")] or found


def time_column(table: Table, chosen: str | None, option: str, taken: tuple = ()) -> str:
    """The column of times: the one with dates, or a name like `time`, or the only numbers."""
    if chosen is not None:
        return table.column(chosen, option)
    free = [column for column in table.columns if column not in taken]
    dated = [column for column in free if share(table, column, "date") > 0.5]
    named = [column for column in free if cells.normalise(column) in TIME_NAMES]
    if dated:  # a `year` or `day` beside full dates is only a part of them
        rivals = [c for c in named if cells.normalise(c) in ("time", "t", "date")]
        if len(dated) > 1 and len({tuple(_first_dates(table, c)) for c in dated}) == 1:
            dated = dated[:1]  # the same dates, written in two ways
        candidates = dated + [c for c in rivals if c not in dated and share(table, c, "number")]
    else:
        candidates = named or [c for c in free if re.search("date|time", c, re.I)]
        candidates = candidates or numeric_columns(table, *taken)
    return table.choose(candidates or free[: len(free) == 1], "the times", option)


def _first_dates(table: Table, column: str) -> Sequence[dt.datetime | str]:
    dates = [_reading(cell)[0] for cell in table.cells[column].head(_SAMPLE)]
    return dates if None not in dates else [column]


def read_times(table: Table, column: str, expect_dates: bool = False) -> Times:
    """Dates if most cells are; else numbers, which may be a spreadsheet's serial dates."""
    if share(table, column, "date") > 0.5 or not share(table, column, "number"):
        return _read_dates(table, column)
    values = read_numbers(table, column)
    serial = np.all(np.isnan(values) | ((values > 9999) & (values < 80000)))
    if serial and (expect_dates or "date" in column.casefold()):
        if table.epoch is None:
            raise InputError(f"{table.name} mixes workbooks that count days from 1900 and 1904")
        table.note(f"The numbers in {column!r} were read as Excel serial dates.")
        values = table.epoch + (np.round(values * 86400) * 1e6).astype("timedelta64[us]")
    return Times(column, values)


def _compact(cell: str) -> cells.Stamp | None:
    found = re.fullmatch(r"(1[89]\d\d|20\d\d)(0[1-9]|1[0-2])([0-3]\d)(\.0+)?", cell)
    return cells.Stamp(int(found[1]), int(found[2]), int(found[3])) if found else None


def _reading(cell: str) -> tuple[Any, ...]:
    """A row of `_READING`."""
    x = cells.stamp(cell) or _compact(cell) or cells.Stamp(0, 0, 0)
    return x.read(False), x.read(True), x.year, x.short_year, x.zone, x.months


def _read_dates(table: Table, column: str) -> Times:
    (codes, unique), blank = pd.factorize(table.cells[column]), table.missing(column)
    found = np.fromiter(map(_reading, unique), _READING, len(unique))
    given = np.ones(len(unique), bool)
    given[codes[blank]] = False
    fails = {order: np.isnat(found[order]) & given for order in ("mdy", "dmy")}
    require(table, column, ~(fails["mdy"] & fails["dmy"])[codes], "is not a date")
    order = table.date_order or min(fails, key=lambda order: fails[order].sum())
    first, other = ("day", "mdy") if order == "dmy" else ("month", "dmy")
    require(table, column, ~fails[order][codes], f"is not a date with the {first} first")
    differs = given & (found[other] != found[order])
    if table.date_order is None and not fails[other].any() and differs.any():
        problem = "may have the day or the month first; say which with --date-order dmy or mdy"
        raise Ambiguity(table.complaint(int(differs[codes].argmax()), column, problem))
    if found["short_year"].any():
        years = found["year"][given]
        span = f"{years.min()}-{years.max()}"
        table.notes.append(f"Two-digit years in {column!r} were read as {span}.")
    mixed = len(np.unique(found["zone"][given])) > 1
    zones = found["zone"].astype("timedelta64[s]")[codes] if mixed else None
    return Times(column, found[order][codes], int(found["months"].max(initial=0)), zones)


def read_ids(table: Table, column: str | None) -> tuple[np.ndarray, list[str] | None]:
    """Each row's series, and their names in order of appearance. `NA` and `007` are names."""
    if column is None:
        return np.zeros(len(table.cells), int), None
    named = (table.cells[column] != "").to_numpy()
    require(table, column, named, "is blank, but every row needs an id")
    codes, names = pd.factorize(table.ids(column))
    loose = names.str.normalize("NFKC").str.casefold().str.rstrip(".")
    if (alike := loose.duplicated(keep=False)).any():
        table.note(f"Kept apart, though alike in {column!r}: {listed(names[alike], 6)}.")
    return codes, names.tolist()


def read_types(
    table: Table, column: str | None, labels: Sequence[str] | int | None, used: ArrayLike = True
) -> tuple[np.ndarray, list[str] | None]:
    """Each row's type or grade, numbered as in `labels`, or else in sorted order."""
    if column is None:
        return np.zeros(len(table.cells), int), None
    codes, unique = pd.factorize(table.cells[column])
    names = unique.to_numpy(dtype=str)
    given = (names != "")[codes]
    require(table, column, given | ~np.asarray(used), "is blank, but a type is needed")
    if labels is None or isinstance(labels, int):  # a number of types: 0, 1, ... if the file agrees
        numbered, found = list(map(str, range(labels or 0))), set(names[names != ""].tolist())
        labels = numbered if found <= set(numbered) else sorted(found, key=scales.rank)
    known = np.isin(names, [*labels, ""])[codes]
    require(table, column, known, f"is not one of {listed(labels)}")
    table.notes.append(f"Types in {column!r}, in order: {', '.join(labels)}.")
    position = {label: i for i, label in enumerate(labels)}
    return np.array([position.get(name, 0) for name in names], int)[codes], list(labels)


def group_rows(
    series: np.ndarray,
    times: np.ndarray,
    count: int,
    ties: np.ndarray | None = None,
    repeats: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Positions of each series' rows, in order of time, of any `ties`, and then of the file.

    Each comes `repeats` times, or if that is a mask, once or not at all.
    """
    ends = np.bincount(series, repeats, count).cumsum().astype(int)
    order = np.lexsort((times, series) if ties is None else (ties, times, series))
    order = order.astype(np.int32 if len(order) < 2**31 else np.int64)
    if repeats is not None:
        order = order[repeats[order]] if repeats.dtype == bool else order.repeat(repeats[order])
    return np.split(order, ends[:-1])


def by_series(table: Table, column: str, series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The one value that each series has in a column."""
    require(table, column, values == values, "is missing")
    found = np.empty(series.max(initial=0) + 1, values.dtype)
    found[series[::-1]] = values[::-1]
    require(table, column, found[series] == values, "differs within its series")
    return found


def require(table: Table, column: str, holds: np.ndarray, problem: str) -> None:
    if not holds.all():
        table.fail(~holds, column, problem)


def number_option(value: object, option: str) -> float:
    number = cells.number(str(value).strip())
    if number is None or not np.isfinite(number):
        raise InputError(f"{option} must be a number, got {value!r}")
    return number


def rate_option(rate: object) -> float:
    if abs(flat := number_option(rate, "--rate")) >= 1:
        raise InputError(f"--rate {rate} is 100% or more; write 3% as 0.03 or as 3%")
    return flat


def check_at_risk(pool: object, exposure: object) -> None:
    if pool is not None and exposure is not None:
        raise InputError("give --pool or --exposure, not both")
