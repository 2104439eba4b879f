"""One table reader for all models: text, xlsx, Parquet, standard input and data frames."""

import datetime as dt
import io
import sys
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from calibration.data import text
from calibration.data.cells import MISSING, count, normalise
from jfilter import InputError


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
        problem = "more than one column" if candidates else "no column that"
        raise InputError(
            f"{self.name} has {problem} could hold {role}; choose with {option} from "
            f"{listed(candidates or self.columns)}"
        )

    def missing(self, column: str) -> np.ndarray:
        return self.cells[column].str.casefold().isin(MISSING).to_numpy()

    def fail(self, position: int, column: str, problem: str) -> NoReturn:
        line, value = self.cells.index[position], self.cells[column].iloc[position]
        raise InputError(f"{self.name}, {self.unit} {line}: {value!r} in {column!r} {problem}")

    def drop(self, unwanted: np.ndarray, reason: str) -> None:
        """Remove rows, and say so."""
        if unwanted.any():
            self.notes.append(self.dropped(unwanted, reason))
            self.cells = self.cells[~unwanted]

    def dropped(self, unwanted: np.ndarray, reason: str) -> str:
        first = f"{self.unit} {self.cells.index[unwanted][0]}"
        return f"Dropped {count(int(unwanted.sum()), 'row')} {reason} (first: {first})."

    def keep(self, where: Any) -> None:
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
            cells = self.cells[column]
            for value in values:
                if not (cells.str.casefold() == value.casefold()).any():
                    raise InputError(
                        f"--where: no row has {column}={value}; there are {listed(cells.unique())}"
                    )
            kept = cells.str.casefold().isin([value.casefold() for value in values]).to_numpy()
            self.drop(~kept, f"where {column} is not {' or '.join(values)}")


def listed(values: Iterable[Any], most: int = 15) -> str:
    names = [repr(str(value)) for value in values]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" * (len(names) > most))


def read_table(source: Any, decimal: str | None = None, date_order: str | None = None) -> Table:
    """Read a path, `-` for standard input, or a pandas or polars frame."""
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', got {decimal!r}")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order must be dmy or mdy, got {date_order!r}")
    if isinstance(source, str | Path):
        table = _from_file(source)
    elif isinstance(source, pd.DataFrame) or hasattr(source, "to_pandas"):
        frame = source if isinstance(source, pd.DataFrame) else source.to_pandas()
        table = _from_frame(frame, "the frame")
    else:
        raise InputError(f"expected a path or a data frame, got {type(source).__name__}")
    table.decimal, table.date_order = table.decimal or decimal, date_order
    return table


def read_bytes(source: str | Path) -> bytes:
    try:
        return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None


def _from_file(source: str | Path) -> Table:
    data, name = read_bytes(source), "standard input" if source == "-" else Path(source).name
    if data.startswith(b"PAR1"):
        try:
            return _from_frame(pd.read_parquet(io.BytesIO(data)), name)
        except (OSError, ValueError) as error:
            raise InputError(f"{name} is not a readable Parquet file: {error}") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old Excel file; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        (rows, notes), delimiter = _sheet(data, name), ""
    else:
        content, notes = text.decode(data, name)
        rows, delimiter = text.split(content, name)
    body = text.find_body(rows, name)
    width = len(body.header)
    cells = pd.DataFrame(
        [row[:width] + [""] * (width - len(row)) for _, row in body.rows],
        index=[line for line, _ in body.rows],
        columns=_distinct(body.header),
        dtype=str,
    )
    unused = [c for c, title in zip(cells, body.header, strict=True) if not title]
    cells = cells.drop(columns=[c for c in unused if (cells[c] == "").all()])
    return Table(cells, name, delimiter, notes=notes + body.notes)


def _sheet(data: bytes, name: str) -> tuple[list[text.Row], list[str]]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (KeyError, OSError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{name} is a zip archive, but not an xlsx workbook") from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers record too small a range
        rows = [(i + 1, [_cell(x) for x in row]) for i, row in enumerate(sheet.values)]
        if any(any(cells) for _, cells in rows):
            width = max(len(cells) for _, cells in rows)
            note = f"{name} has {len(book.worksheets)} sheets; read {sheet.title!r}."
            rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
            return rows, [note] * (len(book.worksheets) > 1)
    return [], []


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [[_cell(x) for x in frame.iloc[:, i].tolist()] for i in range(frame.shape[1])]
    names = _distinct([str(title) for title in frame.columns])
    cells = pd.DataFrame(dict(zip(names, columns, strict=True)), dtype=str)
    return Table(cells, name, unit="row")


def _cell(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA or value != value:
        return ""
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def _distinct(header: list[str]) -> list[str]:
    names: list[str] = []
    for i, title in enumerate(header):
        title = " ".join(title.split()) or f"column{i + 1}"
        names.append(f"{title} ({i + 1})" if title in names else title)
    return names
