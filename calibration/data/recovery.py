"""The recovery rate that comes with CDS quotes."""

import numpy as np

from calibration.data import columns
from calibration.data.cells import words
from calibration.data.table import Table


def read_recovery(table: Table, given: float | None) -> float | None:
    """The one that was `given`, or else the table's own if it has just one."""
    named = (c for c in table.unused() if {"recovery", "lgd"} & {*words(c).split()})
    column = next((c for c in named if columns.share(table, c, "number") > 0.5), None)
    if column is None:
        return given
    values = columns.read_numbers(table, column)
    values = values / 100 if np.nanmax(values) > 1 else values
    values = 1 - values if "lgd" in words(column).split() else values
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if not 0 <= low <= high < 1:
        columns.require(table, column, ~((values < 0) | (values >= 1)), "is no recovery rate")
    if np.isclose(low, high) and (given is None or np.isclose(given, low)):
        table.use("recovery", column)
        table.notes.append(f"Recovery: {low:.4g}, from the column {column!r}.")
        return low
    span = f"{low:.4g}" if np.isclose(low, high) else f"from {low:.4g} to {high:.4g}"
    table.warnings.append(
        f"The column {column!r} is not used: its recovery is {span}, and the model has the one "
        f"value {0.4 if given is None else given:.4g} (see --recovery)."
    )
    return given
