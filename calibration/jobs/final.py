"""The filtered state at the end of each series of a chunk, under its own estimates."""

import numpy as np
import pandas as pd

import jfilter as jf
from calibration.catalogue.registry import form_of
from calibration.fitting.method import Method
from calibration.fitting.verdict import Verdicts
from calibration.report.states import state_frame
from calibration.results.estimate import SOUND
from jfilter.core.steps import Observations

_TAKEN = "filtered_"  # before a name that a parameter has too


def with_states(
    rows: pd.DataFrame, data: Observations, verdicts: Verdicts, method: Method, room: int
) -> pd.DataFrame:
    """`rows`, one for each series, with the state's columns. They are blank without an estimate.

    The batch is filled up to `room` series, so that all chunks share one compiled filter.
    """
    sound = np.flatnonzero(rows["status"].isin(SOUND))
    if not len(sound):
        return rows
    index = np.resize(sound, max(room, len(sound)))
    model = verdicts.layout.build(
        verdicts.template, verdicts.natural[index % len(verdicts.natural)]
    )
    data = data if len(sound) == len(index) == len(data) else data[index]
    dtype = np.dtype(np.float64 if method.polish else method.dtype)
    result = jf.filter(model, data if data.dtype == dtype else data.astype(dtype))
    state = form_of(model).state(model, result.posterior)
    columns = {k: np.asarray(x, np.float64)[: len(sound)] for k, x in state.items()}
    table = state_frame({k: x.reshape(len(x), -1) if x.ndim > 2 else x for k, x in columns.items()})
    table = table.set_axis(rows.index[sound]).rename(columns=lambda x: _TAKEN * (x in rows) + x)
    codes, reasons = np.asarray(result.status)[: len(sound)], rows["reason"].to_numpy(object).copy()
    for code in np.unique(codes[codes != 0]):
        reasons[sound[codes == code]] += f" No filtered state: {jf.Status(code).message}."
    return rows.assign(reason=reasons).join(table[codes == 0])
