"""Checks of the numbers that a caller gives. Under `jit` only their shapes can be seen."""

from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, concrete
from jfilter.core.status import InputError


def not_negative(value: ArrayLike, name: str) -> Any:
    value = as_floats(value, name)
    if (known := concrete(value)) is not None and not ((known >= 0) & (known < np.inf)).all():
        raise InputError(f"{name} must be finite and not negative, got {known}")
    return value


def fraction(value: ArrayLike, name: str) -> Any:
    value = not_negative(value, name)
    if value.ndim or ((known := concrete(value)) is not None and known > 1):
        raise InputError(f"{name} must be one number from 0 to 1, got {value}")
    return value


def positive(**values: ArrayLike) -> list[Any]:
    arrays = [not_negative(value, name) for name, value in values.items()]
    for name, array in zip(values, arrays, strict=True):
        if (known := concrete(array)) is not None and not known.all():
            raise InputError(f"{name} must be positive")
    return arrays


def as_breaks(values: ArrayLike) -> tuple[float, ...]:
    breaks = np.atleast_1d(np.asarray(values, dtype=np.float64))
    if breaks.ndim != 1 or not np.isfinite(breaks).all() or (np.diff(breaks) <= 0).any():
        raise InputError(f"breaks and grid points must be finite and increasing, got {values!s}")
    return tuple(breaks.tolist())


def check_solvent(assets: Array | None, barrier: Array) -> None:
    ratio = None if assets is None else concrete(assets / barrier)
    if ratio is not None and (ratio <= 1).any():
        raise InputError("the assets must be above the barrier")
