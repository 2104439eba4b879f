"""Ways to say how much was at risk, and when."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats
from jfilter.core.parameters import Parameter
from jfilter.core.status import InputError
from jfilter.observations.base import refuse_masks


@dataclass(frozen=True, eq=False)
class Schedule:
    """A step function: `values[i]` holds from `times[i]` until the next time, the last for ever.

    `values` is [n], or [n, J] with one column per event type or covariate. An event at the very
    time of a change takes the value before it.
    """

    times: Float[Parameter, " n"]
    values: Float[Parameter, "n *J"]

    def __post_init__(self) -> None:
        refuse_masks(**{"a schedule": [self.times, self.values]})
        times = np.asarray(as_floats(self.times, "a schedule's times"), dtype=np.float64)
        values = np.asarray(as_floats(self.values, "a schedule's values"), dtype=np.float64)
        if times.ndim != 1 or values.ndim not in (1, 2) or not 0 < len(times) == len(values):
            raise InputError(
                f"a schedule needs one value per time, got shapes {times.shape} and {values.shape}"
            )
        values = values.reshape(len(times), -1)
        missing = np.isnan(times) | ~np.isfinite(values).all(axis=1)
        if missing.any():
            raise InputError(f"schedule, index {missing.argmax()}: not a finite number")
        if (stalls := times[1:] <= times[:-1]).any():
            raise InputError(f"schedule, index {stalls.argmax() + 1}: times must increase")
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", values)

    def changes(self, start: float, end: float, label: str) -> np.ndarray:
        """Times of change inside a window, which the schedule must cover."""
        if self.times[0] > start:
            raise InputError(
                f"{label}: the schedule begins at {self.times[0]:g}, after the start {start:g}"
            )
        return np.asarray(self.times[(self.times > start) & (self.times < end)])

    def before(self, times: np.ndarray, start: float) -> np.ndarray:
        """[len(times), J] values in force just before each time, or from the start."""
        first = np.searchsorted(self.times, start, side="right")
        return np.asarray(self.values)[np.maximum(np.searchsorted(self.times, times), first) - 1]


@dataclass(frozen=True, eq=False)
class Pool:
    """A closed pool of `size` names, one fewer after each default. `size` may be [J], by type."""

    size: Float[Parameter, "*J"]

    def __post_init__(self) -> None:
        refuse_masks(**{"a pool's size": self.size})
        size = np.atleast_1d(np.asarray(as_floats(self.size, "a pool's size"), dtype=np.float64))
        if size.ndim != 1 or not (np.isfinite(size) & (size >= 0) & (size == size.round())).all():
            raise InputError(f"a pool's size must be a whole number, not negative; got {self.size}")
        object.__setattr__(self, "size", size)


Exposure: TypeAlias = ArrayLike | Schedule | Pool


def as_schedule(exposure: Exposure, types: int, label: str) -> Schedule:
    """Exposure before any default, checked, with one column per event type."""
    if not isinstance(exposure, Schedule):
        value = exposure.size if isinstance(exposure, Pool) else as_floats(exposure, "exposure")
        if not np.isfinite(value).all():
            raise InputError(f"{label}: exposure must be finite, got {exposure}")
        exposure = Schedule([-np.inf], np.reshape(value, (1, -1)))
    values = exposure.values
    if (negative := (values < 0).any(axis=1)).any():
        row = int(negative.argmax())
        place = f", index {row} of the schedule" if len(values) > 1 else ""
        raise InputError(f"{label}{place}: exposure {values[row].min():g} is negative")
    if values.shape[1] == types:
        return exposure
    if values.shape[1] != 1:
        raise InputError(f"{label}: exposure has {values.shape[1]} columns for {types} event types")
    return Schedule(exposure.times, np.repeat(values, types, axis=1))
