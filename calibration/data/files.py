"""One table reader for all models: text, xlsx, Parquet, standard input and data frames."""

import datetime as dt
import io
import sys
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from calibration.data import bulk, text
from calibration.data.table import Table, blocks, shortest
from jfilter import InputError

MAX_ROWS = 100_000_000


def read_table(
    source: Any,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a path, `-` for standard input, or a pandas or polars frame."""
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', got {decimal!r}")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order must be dmy or mdy, got {date_order!r}")
    if isinstance(source, Table):
        table = replace(source, notes=list(source.notes))
    elif isinstance(source, str | Path):
        name = "standard input" if source == "-" else Path(source).name
        table = from_bytes(read_bytes(source), name, encoding)
    elif isinstance(source, pd.DataFrame) or hasattr(source, "to_pandas"):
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


def from_bytes(data: bytes, name: str, encoding: str | None = None) -> Table:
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
    plain: list[pd.DataFrame] = []
    if data.startswith(b"PK\x03\x04"):
        (rows, notes), delimiter = _sheet(data, name), ""
        body = text.find_body(rows, name)
    else:
        content, notes = text.as_utf8(data, name, encoding)
        _check_rows(content.count(b"\n"), name)
        if quick := bulk.split(content, name):
            body, delimiter, plain = quick
        else:
            rows, delimiter = text.split(text.from_utf8(content), name)
            body = text.find_body(rows, name)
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
    return Table(cells, name, delimiter, notes=notes + body.notes)


def _check_rows(rows: int, name: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has {rows:,} rows, and the limit is {MAX_ROWS:,}; split it")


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
    columns = [_texts(frame.iloc[:, i]) for i in range(frame.shape[1])]
    names = _distinct([str(title) for title in frame.columns])
    cells = pd.DataFrame(dict(zip(names, columns, strict=True)), dtype=str)
    return Table(cells, name, unit="row")


def _texts(column: pd.Series) -> pd.Series:
    parts = [column.iloc[rows] for rows in blocks(len(column))]
    # Measurements are mostly distinct.
    measured = column.dtype.kind == "f" and any((_floats(x) % 1 > 0).any() for x in parts)

    def written(part: pd.Series) -> Any:
        if column.dtype == object:
            return [_cell(x) for x in part.tolist()]
        if measured:
            return shortest(_floats(part))
        codes, unique = pd.factorize(part)
        return pd.array([*map(_cell, unique.tolist()), ""], dtype=str)[codes]

    return pd.concat([pd.Series(written(x), dtype=str) for x in parts], ignore_index=True)


def _floats(column: pd.Series) -> np.ndarray:
    return column.to_numpy(np.float64, na_value=np.nan)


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
