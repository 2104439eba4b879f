"""The sheets of an xlsx workbook, as rows of text."""

import datetime as dt
import io
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from calibration.data.table import listed
from calibration.data.text import Row
from jfilter import InputError

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_STYLED_ROWS = 100  # styles are slow to read, so later rows follow their column


class Sheet(NamedTuple):
    title: str
    rows: list[Row]
    epoch: np.datetime64  # the date whose serial number is 0
    siblings: int  # sheets in the workbook


def read_sheets(data: bytes, name: str, wanted: str | int | None) -> list[Sheet]:
    """The sheet with a name, or a number from 1; or else all visible sheets that hold anything."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (KeyError, OSError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{name} is a zip archive, but not an xlsx workbook") from None
    sheets, epoch = book.worksheets, np.datetime64(book.epoch, "us")
    if wanted is None:
        chosen = [x for x in sheets if x.sheet_state == "visible"]
    else:
        chosen = [sheets[_position([x.title for x in sheets], wanted, name)]]
    found = (Sheet(x.title, _rows(x), epoch, len(sheets)) for x in chosen)
    return [x for x in found if any(any(cells) for _, cells in x.rows)]


def _position(titles: list[str], wanted: str | int, name: str) -> int:
    text, plain = str(wanted).strip().casefold(), [x.strip().casefold() for x in titles]
    numbered = text.isdecimal() and 1 <= int(text) <= len(titles)
    if text in plain and not (numbered and isinstance(wanted, int)):
        return plain.index(text)
    if not numbered:
        raise InputError(
            f"--sheet: {name} has no sheet {wanted!r}; counted from 1, it has {listed(titles)}"
        )
    return int(text) - 1


def _rows(sheet: "ReadOnlyWorksheet") -> list[Row]:
    sheet.reset_dimensions()  # some writers record too small a range
    rows = list(enumerate(_texts(sheet), start=1))
    width = max((len(cells) for _, cells in rows), default=0)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _texts(sheet: "ReadOnlyWorksheet") -> Iterator[list[str]]:
    """A cell that shows 5% holds 0.05. It keeps its sign, so that no header scales it again."""
    styled, percent = sheet.iter_rows(max_row=_STYLED_ROWS), set[int]()
    for row in sheet.values:
        for i, cell in enumerate(next(styled, ())):
            if type(cell.value) in (int, float):
                scaled = "%" in cell.number_format.replace('"%"', "").replace("\\%", "")
                (percent.add if scaled else percent.discard)(i)
        yield [
            f"{100 * x:.15g}%" if i in percent and type(x) in (int, float) else cell_text(x)
            for i, x in enumerate(row)
        ]


def cell_text(value: object) -> str:
    if value is None or value is pd.NaT or value is pd.NA or value != value:
        return ""
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()
