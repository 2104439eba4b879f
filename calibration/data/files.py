"""One table reader for all models: text, xlsx, Parquet, standard input and data frames."""

import io
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from calibration.data import bulk, text, wide, workbook
from calibration.data.columns import share
from calibration.data.dataset import SeveralSheets
from calibration.data.heading import LEVELS
from calibration.data.table import Table, Where, blocks, shortest
from calibration.data.workbook import cell_text
from jfilter import InputError

MAX_ROWS = 100_000_000


class Frame(Protocol):
    """Another library's table, such as that of polars."""

    def to_pandas(self) -> pd.DataFrame: ...


Source: TypeAlias = str | Path | pd.DataFrame | Frame | Table


def open_table(
    source: Source,
    where: Where,
    ignore: str | Sequence[str] | None,
    sheet: str | int | None,
    decimal: str | None,
    date_order: str | None,
    encoding: str | None,
) -> Table:
    """A reader's own table, down to the rows and columns that its options leave."""
    table = read_table(source, decimal, date_order, encoding, sheet)
    table.keep(where)
    table.ignore(ignore)
    return table


def read_beside(source: Source, main: Table | None = None) -> Table:
    """A table that goes with the data. Of a workbook, that is the first sheet with a table."""
    options = () if main is None else (main.decimal, main.date_order, main.encoding)
    try:
        return read_table(source, *options)
    except SeveralSheets as book:
        return read_table(book.first(), *options)


def read_table(
    source: Source,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read a path, `-` for standard input, or a pandas or polars frame."""
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', got {decimal!r}")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order must be dmy or mdy, got {date_order!r}")
    if isinstance(source, Table):
        table = source.fresh()
    elif isinstance(source, str | Path):
        name = "standard input" if source == "-" else Path(source).name
        table = from_bytes(read_bytes(source), name, encoding, sheet)
    elif isinstance(source, pd.DataFrame) or hasattr(source, "to_pandas"):
        _check_no_sheet(sheet, "a frame")
        frame = source if isinstance(source, pd.DataFrame) else source.to_pandas()
        table = _from_frame(frame, "the frame")
    else:
        raise InputError(f"expected a path or a data frame, got {type(source).__name__}")
    table.decimal, table.date_order = table.decimal or decimal, date_order
    table.encoding = encoding
    return table


def read_bytes(source: str | Path) -> bytes:
    try:
        return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None


def from_bytes(
    data: bytes, name: str, encoding: str | None = None, sheet: str | int | None = None
) -> Table:
    if not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        _check_no_sheet(sheet, name)
    if data.startswith(b"PAR1"):
        try:
            from pyarrow.parquet import read_metadata

            _check_rows(read_metadata(io.BytesIO(data)).num_rows, name)
            frame = pd.read_parquet(pa.BufferReader(data), use_threads=False)
            pa.default_memory_pool().release_unused()  # what decoding took, more than the frame
            return _from_frame(frame, name)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{name} is not a readable Parquet file: {error}") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old Excel file; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, name, sheet)
    content, notes = text.as_utf8(data, name, encoding)
    _check_rows(content.count(b"\n"), name)
    if quick := bulk.split(content, name):
        body, delimiter, plain = quick
    else:
        (rows, delimiter), plain = text.split(text.from_utf8(content), name), []
        body = text.find_body(rows, name)
    return _from_body(body._replace(notes=notes + body.notes), name, delimiter, plain)


def _from_body(
    body: text.Body, name: str, delimiter: str = "", plain: list[pd.DataFrame] | None = None
) -> Table:
    width = len(body.header)
    cells = pd.DataFrame(
        [row[:width] + [""] * (width - len(row)) for _, row in body.rows],
        index=[line for line, _ in body.rows],
        columns=_distinct(body.header),
        dtype=str,
    )
    cells = bulk.in_order(cells, plain) if plain else cells
    unused = [c for c, title in zip(cells, body.header, strict=True) if not title]
    cells = cells.drop(columns=[c for c in unused if (cells[c] == "").all()])
    return wide.from_levels(Table(cells, name, delimiter, notes=body.notes, titles=body.titles))


def _check_no_sheet(sheet: str | int | None, name: str) -> None:
    if sheet is not None:
        raise InputError(f"--sheet is for xlsx workbooks, and {name} is not one")


def _check_rows(rows: int, name: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has {rows:,} rows, and the limit is {MAX_ROWS:,}; split it")


def _from_workbook(data: bytes, name: str, wanted: str | int | None) -> Table:
    tables, errors = {}, []
    for sheet in workbook.read_sheets(data, name, wanted):
        try:
            table = _from_body(text.find_body(sheet.rows, name), name)
        except InputError as error:
            errors.append(error)
            continue
        note = f"{name} has {sheet.siblings} sheets; read {sheet.title!r} (see --sheet)."
        notes = [note] * (sheet.siblings > 1) + table.notes
        tables[sheet.title] = replace(table, notes=notes, epoch=sheet.epoch)
    if not tables:
        raise errors[0] if errors else InputError(f"{name} is empty")
    tables = {title: x for title, x in tables.items() if _holds_data(x)} or tables
    if len(tables) > 1:
        raise SeveralSheets(name, tables)
    return next(iter(tables.values()))


def _holds_data(table: Table) -> bool:
    """Unlike a cover or a page of notes: it has a column of dates, or one of numbers."""
    rows = 1 if table.columns[:2] not in (["column1"], ["column1", "column2"]) else 3
    shares = (share(table, column, kind) for column in table.columns for kind in ("date", "number"))
    return len(table.cells) >= rows and any(x > 0.6 for x in shares)


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [_texts(frame.iloc[:, i]) for i in range(frame.shape[1])]
    names = _distinct([_title(title) for title in frame.columns])
    cells = pd.DataFrame(dict(zip(names, columns, strict=True)), dtype=str)
    return wide.from_levels(Table(cells, name, unit="row"))


def _title(title: object) -> str:
    if not isinstance(title, tuple):
        return str(title)
    parts = [text for text in map(str, title) if text and not text.startswith("Unnamed: ")]
    return LEVELS.join(filter(None, [" ".join(parts[:-1]), *parts[-1:]]))


def _texts(column: pd.Series) -> pd.Series:
    parts = [column.iloc[rows] for rows in blocks(len(column))]
    # Measurements are mostly distinct.
    measured = column.dtype.kind == "f" and any((_floats(x) % 1 > 0).any() for x in parts)

    def written(part: pd.Series) -> ArrayLike:
        if column.dtype == object:
            return [cell_text(x) for x in part.tolist()]
        if measured:
            return shortest(_floats(part))
        codes, unique = pd.factorize(part)
        return pd.array([*map(cell_text, unique.tolist()), ""], dtype=str)[codes]

    return pd.concat([pd.Series(written(x), dtype=str) for x in parts], ignore_index=True)


def _floats(column: pd.Series) -> np.ndarray:
    return column.to_numpy(np.float64, na_value=np.nan)


def _distinct(header: list[str]) -> list[str]:
    names: list[str] = []
    for i, title in enumerate(header):
        title = " ".join(title.split()) or f"column{i + 1}"
        names.append(f"{title} ({i + 1})" if title in names else title)
    return names
