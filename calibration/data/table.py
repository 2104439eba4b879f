"""A table of text cells, with errors that point to their line."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from itertools import chain, islice, product
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa

from calibration.data.cells import MISSING, count, normalise
from calibration.data.dataset import Ambiguity, Dataset, SeriesError
from jfilter import InputError

# Rows that are converted at a time, so that no large column is copied whole. Arrow's allocator
# wastes much on smaller blocks, and on one of exactly a power of two.
_BLOCK = 250_000
# In every mix of cases, since changing a column's case would copy it.
_MISSING = ["".join(x) for word in MISSING for x in product(*({c, c.upper()} for c in word))]
EXCEL_EPOCH = np.datetime64("1899-12-30", "us")

Where = str | Sequence[str] | dict[str, object] | None  # conditions such as "COLUMN=VALUE"


@dataclass
class Table:
    """Cells as the text that the file holds, indexed by line, so that errors can point to one."""

    cells: pd.DataFrame
    name: str
    delimiter: str = ""
    unit: str = "line"
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None  # as asked for; it holds for the tables that go with this one
    key: str | None = None  # the column of series, if a fault is to name those it is in
    titles: list[str] = field(default_factory=list)  # the lines around it, which may give units
    epoch: np.datetime64 | None = EXCEL_EPOCH  # of serial dates; None if its files disagree
    warnings: list[str] = field(default_factory=list)
    used: dict[str, str] = field(default_factory=dict)  # what each column was taken for
    units: dict[str, str] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)  # columns that were removed unused
    made: set[str] = field(default_factory=set)  # columns from reshaping, which the file lacks

    def fresh(self) -> "Table":
        """The same cells, for a reading that leaves this table's notes as they are."""
        own = {x.name: copy(getattr(self, x.name)) for x in fields(self) if x.name != "cells"}
        return replace(self, **own)

    def use(self, role: str, *columns: str | None) -> None:
        self.used |= {column: role for column in columns if column}

    def unused(self) -> list[str]:
        return [c for c in self.columns if c not in self.used and c not in self.made]

    def ignore(self, names: str | Iterable[str] | None) -> None:
        """Remove columns, named in a list or with commas."""
        if isinstance(names, str):
            names = [names] if self.find(names) else names.split(",")
        if found := [self.column(name, "--ignore") for name in names or ()]:
            self.ignored += [column for column in found if column not in {*self.used, *self.made}]
            self.cells = self.cells.drop(columns=found)

    def account(self) -> list[str]:
        """Note the columns that nothing was read from, and return them."""
        for column in self.unused():
            twin = re.sub(r"( \(\d+\)|\.\d+)$", "", column)  # as a repeated header is renamed
            was_read = twin in self.used and twin in self.columns
            if was_read and not self.cells[twin].equals(self.cells[column]):
                raise Ambiguity(
                    f"{self.name} has two different columns headed {twin!r}. Name {twin!r} or "
                    f"{column!r} in --ignore, or make each a series with --id columns"
                )
        if unused := [*self.unused(), *self.ignored]:
            self.note(f"Unused columns of {self.name}: {listed(unused, 40)}.")
        return unused

    def about(self, notes: list[str], warnings: list[str], **known: Any) -> Dataset:
        """All that a reader has learnt, but the observations."""
        unused = self.account()
        return Dataset(
            None,
            notes=self.notes + notes,
            warnings=self.warnings + warnings,
            columns={c: role for c, role in self.used.items() if c not in self.made},
            unused=unused,
            units=self.units,
            **known,
        )

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def find(self, *names: str) -> str | None:
        """The first column with one of these names, whatever its case and spacing."""
        for name in names:
            found = [c for c in self.columns if normalise(c) == normalise(name)]
            if name in found or len(found) == 1:
                return name if name in found else found[0]
            if found:
                raise InputError(f"{self.name} has several columns like {name!r}: {listed(found)}")
        return None

    def column(self, name: str, option: str) -> str:
        found = self.find(name)
        if found is None:
            raise InputError(
                f"{option}: {self.name} has no column {name!r}; it has {listed(self.columns)}"
            )
        return found

    def choose(self, candidates: Sequence[str], role: str, option: str) -> str:
        """The one candidate for a role, or an error that lists the choices."""
        if len(candidates) == 1:
            return candidates[0]
        problem = "more than one column that" if candidates else "no column that"
        raise InputError(
            f"{self.name} has {problem} could hold {role}; choose with {option} from "
            f"{listed(candidates or self.columns)}"
        )

    def missing(self, column: str) -> np.ndarray:
        return _is_missing(self.cells[column])

    def sample(self, column: str, most: int) -> list[str]:
        """A column's first cells that are not missing."""
        parts = (self.cells[column].iloc[rows] for rows in blocks(len(self.cells)))
        return list(islice(chain.from_iterable(x[~_is_missing(x)] for x in parts), most))

    def note(self, text: str) -> None:
        """Said once, though a column may be read twice."""
        if text not in self.notes:
            self.notes.append(text)

    def place(self, position: int) -> str:
        """Where a row is. The rows of a folder have their file as well as their line."""
        line = self.cells.index[position]
        return f"{line[0]}, {line[1]} {line[2]}" if type(line) is tuple else f"{self.unit} {line}"

    def complaint(self, position: int, column: str, problem: str) -> str:
        value = self.cells[column].iloc[position]
        if {column, "id"} <= self.made:  # the file has it under its series' name
            column = self.cells["id"].iloc[position]
        return f"{self.name}, {self.place(position)}: {value!r} in {column!r} {problem}"

    def ids(self, column: str, known: Sequence[str] = ()) -> pd.Series:
        """A column's names as written. Where Unicode has two codes for a letter, the first stands.

        Names that are `known` from another table take its spelling, so that the two match.
        """
        cells = self.cells[column]
        written = pd.Index(cells.unique(), dtype=str)
        if "".join([*written.tolist(), *known]).isascii():
            return cells
        exact, first = set(known), dict[str, str]()
        theirs = {unicodedata.normalize("NFKC", name): name for name in exact}

        def spelling(name: str) -> str:
            match = name if name in exact else theirs.get(unicodedata.normalize("NFKC", name))
            return match or first.setdefault(unicodedata.normalize("NFC", name), name)

        names = written.map(spelling)
        if names.equals(written):
            return cells
        return pd.Series(names[pd.factorize(cells)[0]], cells.index)

    def fail(self, rows: np.ndarray | int, column: str, problem: str) -> NoReturn:
        """Refuse the cells at a position, or under a mask."""
        self.blame(rows, lambda position: self.complaint(position, column, problem))

    def blame(self, rows: np.ndarray | int, message: Callable[[int], str]) -> NoReturn:
        positions = np.flatnonzero(rows) if np.ndim(rows) else np.array([rows])
        if self.key is None:
            raise SeriesError({"": message(positions[0])})
        names = self.ids(self.key).iloc[positions]
        first = ~names.duplicated().to_numpy()
        raise SeriesError(dict(zip(names[first], map(message, positions[first]), strict=True)))

    def drop(self, unwanted: np.ndarray, reason: str) -> None:
        """Remove rows, and say so."""
        if unwanted.any():
            self.notes.append(self.dropped(unwanted, reason))
            self.cells = self.cells[~unwanted]

    def dropped(self, unwanted: np.ndarray, reason: str) -> str:
        first = self.place(int(unwanted.argmax()))
        return f"Dropped {count(int(unwanted.sum()), 'row')} {reason} (first: {first})."

    def keep(self, where: Where) -> None:
        """Keep the rows that meet every `COLUMN=VALUE`; values for one column are alternatives."""
        if isinstance(where, dict):
            where = [f"{column}={value}" for column, value in where.items()]
        wanted: dict[str, list[str]] = {}
        for condition in [where] if isinstance(where, str) else where or ():
            name, sign, value = condition.partition("=")
            if not sign:
                raise InputError(f"--where takes COLUMN=VALUE, got {condition!r}")
            wanted.setdefault(self.column(name, "--where"), []).append(value.strip())
        for column, values in wanted.items():
            cells, matches = self.cells[column], []
            written = cells.unique()
            for value in values:
                if not (found := [x for x in written if x.casefold() == value.casefold()]):
                    raise InputError(
                        f"--where: no row has {column}={value}; there are {listed(written)}"
                    )
                matches += found
            self.use("selects rows", column)
            kept = cells.isin(matches).to_numpy()
            self.drop(~kept, f"where {column} is not {' or '.join(values)}")


def _is_missing(cells: pd.Series) -> np.ndarray:
    """Bloomberg writes its reason after `#N/A`."""
    return (cells.isin(_MISSING) | cells.str.startswith("#N/A ")).to_numpy()


def blocks(rows: int, size: int | None = None) -> list[slice]:
    """At least one."""
    size = size or _BLOCK
    return [slice(i, i + size) for i in range(0, max(rows, 1), size)]


def shortest(numbers: np.ndarray) -> pd.Series:
    """As the shortest texts that read back exactly, with NaN blank."""
    return pa.array(numbers, from_pandas=True).cast(pa.string()).fill_null("").to_pandas()


def listed(values: Iterable[object], most: int = 15) -> str:
    names = [repr(str(value)) for value in values]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" * (len(names) > most))
