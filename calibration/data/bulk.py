"""Large text tables: their two ends by the careful route, and a regular middle by pyarrow."""

import io
import re

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from calibration.data import text

_HEAD, _TAIL = 600, 200  # lines; the careful route decides everything within the first 500


def split(content: str, name: str) -> tuple[text.Body, str, pd.DataFrame] | None:
    """The body's ends, the delimiter, and the middle by line; None unless the middle is plain."""
    lines = content.count("\n")
    if lines < 5 * _HEAD:
        return None
    if "\r" in content:
        content = content.replace("\r\n", "\n")
    begin = re.match(rf"(?:[^\n]*\n){{{_HEAD}}}", content).end()  # type: ignore[union-attr]
    end = len(content)
    for _ in range(_TAIL + 1):
        end = content.rindex("\n", 0, end)
    head, middle, skipped = content[:begin], content[begin : end + 1], lines - _HEAD - _TAIL
    if "\r" in content or head.count('"') % 2 or middle.count('"') % 2:
        return None
    try:
        rows, delimiter = text.split(head + content[end + 1 :], name)
        body = text.find_body([(i + skipped * (i > _HEAD), cells) for i, cells in rows], name)
        if delimiter in ("", " ") or not body.rows[0][0] < _HEAD < body.rows[-1][0]:
            return None
        names = [str(i) for i in range(len(body.header))]
        parsed = csv.read_csv(
            io.BytesIO(middle.encode()),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except (ValueError, IndexError):  # the careful route names the cause and the line
        return None
    if len(parsed) != skipped:
        return None
    cells = parsed.to_pandas().astype(str).apply(lambda column: column.str.strip())
    first = cells["0"]
    odd = first.str.startswith("#") | (first == body.header[0]) | (cells == "").all(axis=1)
    if odd.any() or any(cells[x].str.startswith('"').any() for x in names):
        return None
    return body, delimiter, cells.set_axis(np.arange(skipped) + _HEAD + 1)
