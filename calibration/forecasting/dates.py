"""Horizons on the calendar."""

import numpy as np
import pandas as pd

from calibration.data.clock import DAYS_A_YEAR, dates_from


def later(time: float | np.datetime64, years: float) -> float | np.datetime64:
    """Whole months follow the calendar."""
    if not isinstance(time, np.datetime64):
        return time + years
    if abs(12 * years - round(12 * years)) < 1e-9:
        return np.datetime64(pd.Timestamp(time) + pd.DateOffset(months=round(12 * years)), "us")
    return time + np.timedelta64(round(years * DAYS_A_YEAR * 86400), "s")


def when(time: float, origin: str | None, ahead: float = 0.0) -> str:
    """The day of a time, or of a horizon `ahead` of it; without an origin, the number."""
    if origin is None:
        return f"{time + ahead:.10g}"
    day = (dates_from(origin, np.array(time)) + np.timedelta64(12, "h")).astype("datetime64[D]")
    return str(np.datetime_as_string(np.array(later(day, ahead)), "D"))
