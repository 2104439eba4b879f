"""The dates and random numbers of a simulation, on the host."""

import numpy as np
from jax import Array, random
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats
from jfilter.core.status import InputError


def generator_from(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(random.bits(key, (4,))))


def record_times(at: ArrayLike | None, start: float, end: float) -> np.ndarray:
    times = np.linspace(start, end, 21) if at is None else np.ravel(as_floats(at, "at"))
    if not ((times >= start) & (times <= end)).all():
        raise InputError(f"`at` must lie in the window {start:g} to {end:g}")
    return times.astype(np.float64)


def sample_dates(at: ArrayLike | None, start: float, end: float) -> np.ndarray:
    """The dates of a simulation: by default 100, evenly spaced after the start."""
    dates = record_times(np.linspace(start, end, 101)[1:] if at is None else at, start, end)
    if (np.diff(dates, prepend=start) <= 0).any():
        raise InputError("`at` must increase, and begin after the start")
    return dates
