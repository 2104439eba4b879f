"""What a reader keeps of its table: enough to name the line of a fault that is found later."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from calibration.data.table import Table, blocks
from jfilter.status import RowError


class Excerpt:
    """One column, with its lines and ids. Large ones are compressed, as a job holds them long."""

    def __init__(self, table: Table, column: str) -> None:
        cells = table.cells[list(dict.fromkeys([column, table.key or column]))]
        self._rows, self._column = blocks(len(cells)), column
        self._table = replace(table, cells=pd.DataFrame())
        self._blocks: list[Any] = [cells]
        if len(self._rows) > 1:
            parts = (cells.iloc[rows] for rows in self._rows)
            self._blocks = [x.to_parquet(compression="zstd", use_dictionary=False) for x in parts]

    def fail(self, position: int, problem: str) -> NoReturn:
        block, row = divmod(position, self._rows[0].stop)
        cells = self._blocks[block]
        if isinstance(cells, bytes):
            cells = pd.read_parquet(io.BytesIO(cells))
        replace(self._table, cells=cells).fail(row, self._column, problem)

    @contextmanager
    def locating(self, groups: list[np.ndarray]) -> Iterator[None]:
        """Turn an error about series i, index j into one about the line `groups[i][j]`."""
        try:
            yield
        except RowError as error:
            self.fail(int(groups[int(error.series.split()[-1])][error.index]), f"is {error.cause}")
