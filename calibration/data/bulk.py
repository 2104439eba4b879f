"""Large text tables, a piece at a time: plain pieces by pyarrow, the rest by the careful route."""

import codecs
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from calibration.data import text

_HEAD, _TAIL = 600, 200  # lines; the careful route decides everything within the first 500
_PIECE = 2**21  # bytes


class _Piece(NamedTuple):
    """Whole lines of the file."""

    line: int  # the number of the first
    lines: int
    content: bytes


def split(content: bytes, name: str) -> tuple[text.Body, str, list[pd.DataFrame]] | None:
    """From UTF-8: the body but for its plain pieces, the delimiter, and those pieces by line.

    None if the file cannot be cut safely.
    """
    if (lines := content.count(b"\n")) < 5 * _HEAD:
        return None
    begin, end = 0, len(content)
    for _ in range(_HEAD):
        begin = content.index(b"\n", begin) + 1
    for _ in range(_TAIL + 1):
        end = content.rindex(b"\n", 0, end)
    head = _Piece(1, _HEAD, content[:begin])
    tail = _Piece(lines - _TAIL + 1, _TAIL, content[end + 1 :])
    try:
        body, delimiter = _carefully([head, tail], name)
        if delimiter in ("", " ") or not body.rows[0][0] < _HEAD < body.rows[-1][0]:
            return None
        plain, odd = [], []
        for piece in _pieces(content, begin, end + 1):
            if (cells := _quickly(piece, delimiter, body.header)) is None:
                odd.append(piece)
            else:
                plain.append(cells)
        body = _carefully([head, *odd, tail], name)[0] if odd else body
    except (ValueError, IndexError):  # the careful route names the cause and the line
        return None
    return body, delimiter, plain


def in_order(rest: pd.DataFrame, plain: list[pd.DataFrame]) -> pd.DataFrame:
    """The plain pieces in their places among the `rest`, without a copy of their text."""
    cuts = [0, *rest.index.searchsorted([x.index[0] for x in plain]), len(rest)]
    parts = [rest.iloc[: cuts[1]]]
    for piece, begin, end in zip(plain, cuts[1:-1], cuts[2:], strict=True):
        parts += [piece.set_axis(rest.columns, axis=1), rest.iloc[begin:end]]
    cells = pd.concat([x for x in parts if len(x)], ignore_index=True)
    lines = range(rest.index[0], rest.index[-1] + 1)
    gapless = len(lines) == len(cells)
    return cells.set_axis(lines if gapless else np.concatenate([x.index for x in parts]))


def _pieces(content: bytes, begin: int, end: int) -> Iterator[_Piece]:
    line = _HEAD + 1
    while begin < end:
        stop = content.index(b"\n", min(begin + _PIECE, end - 1)) + 1
        piece = _Piece(line, content.count(b"\n", begin, stop), content[begin:stop])
        yield piece
        line, begin = line + piece.lines, stop


def _carefully(pieces: list[_Piece], name: str) -> tuple[text.Body, str]:
    content = b"".join(x.content for x in pieces)
    if content.count(b"\r") != content.count(b"\r\n"):
        raise ValueError("a line ends without a line feed")
    rows, delimiter = text.split(text.from_utf8(content), name)
    lines = [i for x in pieces for i in range(x.line, x.line + x.lines + (x is pieces[-1]))]
    rows = [(lines[i - 1], cells) for i, cells in rows]
    if not {x.line for x in pieces[1:]} <= {line for line, _ in rows}:
        raise ValueError("a quoted cell runs from one piece into the next")
    return text.find_body(rows, name), delimiter


def _quickly(piece: _Piece, delimiter: str, header: list[str]) -> pd.DataFrame | None:
    """None unless every line is a full row of data."""
    content, names = piece.content.replace(b"\r\n", b"\n"), [str(i) for i in range(len(header))]
    # A quote left open on an earlier line shows in the number of rows.
    unclosed = content.count(b'"', content.rfind(b"\n", 0, -1) + 1) % 2
    if unclosed or b"\r" in content or content.startswith(codecs.BOM_UTF8):
        return None
    try:
        parsed = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except ValueError:
        return None
    if len(parsed) != piece.lines:
        return None
    cells = parsed.to_pandas(use_threads=False).astype(str).apply(lambda x: x.str.strip())
    first = cells["0"]
    odd = first.str.startswith("#") | (first == header[0]) | (cells == "").all(axis=1)
    if odd.any() or any(cells[x].str.startswith('"').any() for x in names):
        return None
    return cells.set_axis(range(piece.line, piece.line + piece.lines))
