"""Columns that divide what would be read as one history into several."""

import re

import numpy as np
import pandas as pd

from calibration.data.cells import words
from calibration.data.table import Table, listed

# What a row may be about, as in `firm`, `Loan ID` or `issuer_name`.
_NAME = re.compile(
    r"(firm|company|obligor|issuer|borrower|customer|client|counterparty|entity|reference entity|"
    r"loan|account|contract|facility|bond|security|subject|bank|country|sovereign|ticker|symbol|"
    r"name|short name|isin|cusip|sedol|lei|cik|gvkey|permno|ric|red ?code|ref area|code|stock|"
    r"secid|tic)"
    r"( ?(id|identifier|no|nr|num|number|code|key|name|sequence number))?"
)
_KIND = re.compile(
    r"\b(agency|currency|ccy|seniority|tier|doc ?clause|restructuring|instrument|tranche|curve|"
    r"scenario|side|units?|ticker|symbol|isin|cusip|"
    r"(rating|debt|quote|price|rate|data|yield) (sub )?(type|scale|class|term))\b"
)


def name_columns(table: Table, *taken: str | None) -> list[str]:
    """Columns whose headers say that they name a firm, a loan or a security."""
    named = [c for c in table.columns if c not in taken and _NAME.fullmatch(words(c))]
    return [c for c in named if c not in table.used and (table.cells[c] != "").all()]


def series_column(table: Table, chosen: str | None, *usual: str) -> str | None:
    """For samples: the column with a `usual` name, or one that names several firms repeatedly."""
    if chosen:
        return table.column(chosen, "--id")
    if found := table.find("id", *usual):
        return found
    sizes = {c: table.cells[c].nunique() for c in name_columns(table)}
    several = [c for c, size in sizes.items() if 1 < size < len(table.cells)]
    # A `code` of single letters is a remark on each value, such as P for provisional.
    several = [c for c in several if words(c) != "code" or table.cells[c].str.len().max() > 1]
    if not several:
        return None
    found = max(several, key=sizes.__getitem__)
    table.note(f"Series: column {found!r} (see --id).")
    return found


def varies(table: Table, column: str, groups: np.ndarray) -> np.ndarray:
    """Rows whose cell differs from the first of their group."""
    codes = pd.factorize(table.cells[column])[0]
    first = np.zeros(groups.max(initial=0) + 1, codes.dtype)
    first[groups[::-1]] = codes[::-1]
    return first[groups] != codes


def is_kind(column: str) -> bool:
    """Whether a header says that the column tells one quote or rating of a name from another."""
    return bool(_KIND.search(words(column)))


def typed(column: str, value: str = "VALUE") -> str:
    """`COLUMN=VALUE` as a shell takes it."""
    return f'"{column}={value}"' if " " in column else f"{column}={value}"


def refuse(table: Table, column: str, rows: np.ndarray, what: str) -> None:
    """Where `what` is series, the column could also name them."""
    if rows.any():
        found = listed(table.cells[column].unique(), 8)
        option = typed(column, "NAME")
        apart = ", give it as --id" * (what.startswith("several series") and not table.key)
        problem = (
            f"{column!r} mixes {what} ({found}); choose one with --where {option}{apart}, or name "
            "it in --ignore if they are one history"
        )
        table.blame(rows, lambda position: f"{table.name}, {table.place(position)}: {problem}")


def check_series(table: Table, series: np.ndarray, *keys: np.ndarray) -> None:
    """Refuse an unused column that splits a series, by its header or by repeating its `keys`."""
    unused = table.unused()
    for column in filter(is_kind, unused):
        given = ~table.missing(column)
        apart = np.where(given, series, series.max(initial=0) + 1)
        refuse(table, column, varies(table, column, apart) & given, "several series")
    # Measurements differ from row to row, and tell nothing apart.
    labels = [c for c in unused if not table.cells[c].head(50).str.contains(r"\d[.,]\d").any()]
    if not labels or not keys or _in_order(series, keys[0]):
        return
    slots = pd.DataFrame(dict(enumerate((series, *keys))))
    if not (again := slots.duplicated().to_numpy()).any():
        return
    for column in labels:
        codes, kinds = pd.factorize(table.cells[column])
        if len(kinds) < max(len(codes), 3) and not slots.assign(own=codes).duplicated().any():
            refuse(table, column, again, "several series, with rows at the same times")


def _in_order(series: np.ndarray, times: np.ndarray) -> bool:
    """A quick proof, for most tables, that no series has a time twice."""
    later, same = times[1:] > times[:-1], times[1:] == times[:-1]
    next_series, same_series = series[1:] > series[:-1], series[1:] == series[:-1]
    return bool((next_series | (same_series & later)).all() or (later | (same & next_series)).all())
