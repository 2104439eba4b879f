"""What a reader keeps of its table: enough to name the line of a fault that is found later."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from calibration.data.table import Table, blocks, shortest
from jfilter.core.status import RowError


class Excerpt:
    """One column, with its lines and ids. Large ones are compressed, as a job holds them long.

    A cell is left out if it can be written again from `values`, which the reader keeps anyway.
    """

    def __init__(self, table: Table, column: str, values: np.ndarray) -> None:
        cells = table.cells[list(dict.fromkeys([column, table.key or column]))]
        self._rows, self._column, self._values = blocks(len(cells)), column, values
        self._table = replace(table, cells=pd.DataFrame())
        self._blocks: list[pd.DataFrame | bytes] = [cells]
        if len(self._rows) > 1:
            self._blocks = [self._packed(cells.iloc[rows], rows) for rows in self._rows]

    def _written(self, rows: slice, index: pd.Index) -> pd.Series:
        values = self._values[rows]
        return (shortest(values) if values.dtype == float else pd.Series("", index)).set_axis(index)

    def _packed(self, cells: pd.DataFrame, rows: slice) -> bytes:
        texts = cells[self._column]
        needed = texts.mask(texts == self._written(rows, texts.index))
        cells = cells.assign(**{self._column: needed})
        return cells.to_parquet(compression="zstd", use_dictionary=False)

    def fail(self, position: int, problem: str) -> NoReturn:
        block, row = divmod(position, self._rows[0].stop)
        cells = self._blocks[block]
        if isinstance(cells, bytes):
            cells = pd.read_parquet(io.BytesIO(cells))
            texts, again = cells[self._column], self._written(self._rows[block], cells.index)
            cells[self._column] = np.where(texts.isna(), again, texts)
        replace(self._table, cells=cells).fail(row, self._column, problem)

    @contextmanager
    def locating(self, groups: list[np.ndarray]) -> Iterator[None]:
        """Turn an error about series i, index j into one about the line `groups[i][j]`."""
        try:
            yield
        except RowError as error:
            self.fail(int(groups[int(error.series.split()[-1])][error.index]), f"is {error.cause}")
