"""Tables with a series in each column, or in each group of columns, made long."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from calibration.data import columns, units
from calibration.data.cells import count, normalise, words
from calibration.data.dataset import Ambiguity
from calibration.data.heading import LEVELS
from calibration.data.table import Table, listed
from jfilter import InputError

BY_COLUMN = "columns"  # as the id, it says that each column is a series
_FIELD = re.compile(
    r"\b(open|high|low|close|last|px|volume|price|value|assets|liabilities|debt|cap|news|signal|"
    r"factor|rating|spread|yield|rate|bid|ask|mid|default|defaults|obligors|event|occupation)\b|"
    r"^[\d.]+ ?(d|w|m|mo|y|yr|months?|years?)?$"
)
_SHARED = re.compile(r"recovery( rate)?( %)?|units?")  # columns that hold for all series
_TICKER = re.compile(r"\^?[A-Z0-9]{1,6}([.\-=/][A-Z0-9]{1,4})?( [A-Z]{2} Equity)?")


def from_levels(table: Table) -> Table:
    """Of two levels of column names, one names series and the other what is known of each."""
    pairs = {c: c.split(LEVELS, 1) for c in table.columns if LEVELS in c}
    if not pairs:
        return table
    levels = [set(level) for level in zip(*pairs.values(), strict=True)]
    known = [np.mean([bool(_FIELD.search(words(x))) for x in level]) for level in levels]
    if known[0] == known[1] and min(map(len, levels)) > 1:
        flat = {c: c.replace(LEVELS, " ") for c in pairs}
        return replace(table, cells=table.cells.rename(columns=flat))
    field = int(np.argmax(known) if known[0] != known[1] else len(levels[1]) == 1)
    groups: dict[str, dict[str, str]] = {}
    for column, names in pairs.items():
        groups.setdefault(names[1 - field], {})[column] = names[field]
    if len(groups) == 1:
        return replace(table, cells=table.cells.rename(columns=next(iter(groups.values()))))
    return _stacked(table, groups)


def lengthen(
    table: Table, time: str | None, id: str | None, value: str | None, field: str, likely: bool
) -> tuple[Table, str | None, str | None]:
    """The table and its columns of series and values, made long if asked or `likely`."""
    if likely or (id is not None and normalise(id) == BY_COLUMN and not table.find(id)):
        return _from_columns(table, time, value, field), "id", field
    return table, id, value


def has_tickers(table: Table, time: str | None, value: str | None) -> bool:
    """Whether all columns beside the dates are headed like the symbols of shares."""
    time = time or next((c for c in table.columns if normalise(c) == "date"), None)
    names = [c for c in table.columns if c != time and not columns.share(table, c, "date")]
    tickers = [x for x in names if _TICKER.fullmatch(x) and not _FIELD.search(words(x))]
    several = len(table.columns) - 1 == len(names) > 1 and (value is None or "," in value)
    return several and tickers == names and not {"ID", "PD", "CDS"} & {*names}


def _from_columns(table: Table, time: str | None, value: str | None, field: str) -> Table:
    """Each column named in `value`, or each beside the times, becomes a series of `field`."""
    names = [table.column(x, "--value") for x in value.split(",")] if value else []
    time = columns.time_column(table, time, "--time", tuple(names))
    if not names:
        free = [c for c in table.unused() if c != time and not _SHARED.fullmatch(words(c))]
        numeric = [c for c in free if columns.share(table, c, "number") > 0.5]
        valued = [c for c in free if c in numeric or table.missing(c).all()]
        names = valued if numeric and field != "rating" else free
    table.use("a series", *names)
    if not names:
        raise InputError(f"{table.name} has no values beside its times")
    rest = [c for c in table.unused() if c != time and not _SHARED.fullmatch(words(c))]
    for column in rest:
        dated = columns.share(table, column, "date") > 0.5
        if dated and not table.cells[column].equals(table.cells[time]):
            raise Ambiguity(
                f"{table.name} has other dates in {column!r} than in {time!r}. Series with dates "
                "of their own need rows of id, date and value; else name it in --ignore"
            )
    table.ignore(rest)
    if len(said := {units.named_in(name) for name in names}) == 1 and names != ["BP"]:
        table.titles = [*filter(None, said)] or table.titles
    table.made |= {field}
    return _stacked(table, {name: {name: field} for name in names})


def _stacked(table: Table, groups: dict[str, dict[str, str]]) -> Table:
    """`groups` gives, for each series, its columns and their new names."""
    grouped = {column for group in groups.values() for column in group}
    shared = table.cells[[c for c in table.columns if c not in grouped]]
    parts, empty = [], []
    for name, group in groups.items():
        given = ~np.all([table.missing(column) for column in group], axis=0)
        own = {field: table.cells[column].array for column, field in group.items()}
        if given.any():
            parts.append(shared.assign(id=name, **own)[given])
        else:
            empty.append(name)
    if not parts:
        raise InputError(f"{table.name} has no values beside its times")
    kept = [name for name in groups if name not in empty]
    table.notes.append(f"The columns hold {len(kept):,} series: {listed(kept, 6)}.")
    if empty:
        table.warnings.append(f"Left out {count(len(empty), 'empty column')}: {listed(empty)}.")
        table.ignored += empty
        table.used = {c: role for c, role in table.used.items() if c not in empty}
    cells = pd.concat(parts).fillna("").astype(str)
    return replace(table, cells=cells, made=table.made | {"id"})
