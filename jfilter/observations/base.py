"""Checking ragged data on the host, and padding them into a batch."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jfilter.core.status import InputError, RowError
from jfilter.core.steps import Observations

Kind = TypeVar("Kind", bound=Observations)
Ragged: TypeAlias = ArrayLike | Sequence[ArrayLike]  # one series, or several of any lengths


def concatenate(batches: Sequence[Kind]) -> Kind:
    """One batch from several of the same kind, padded to the longest."""
    if not batches or len({jax.tree.structure(batch) for batch in batches}) != 1:
        raise InputError("concatenate needs one or more batches of the same kind")
    steps = max(batch.steps for batch in batches)
    padded = [jax.device_get(batch).padded(steps) for batch in batches]

    def join(*parts: np.ndarray) -> np.ndarray:
        if len({part.shape[2:] for part in parts}) != 1:
            raise InputError("these batches have different numbers of types, grades or columns")
        shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))
        return np.concatenate([np.broadcast_to(part, (len(part), *shape)) for part in parts])

    return jax.tree.map(join, *padded)


def series_labels(names: Sequence[object] | None, count: int) -> list[str]:
    """How errors refer to each series."""
    if names is not None and len(names) != count:
        raise InputError(f"there are {len(names)} names for {count} series")
    return [f"series {name}" for name in (range(count) if names is None else names)]


def has_mask(value: object) -> bool:
    """Whether a masked array, or a list of them, hides anything."""
    if isinstance(value, list | tuple):
        return any(map(has_mask, value)) if {*map(type, value)} - {int, float, str} else False
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def unmasked(value: Any) -> Any:
    """With NaN for masked entries, whose hidden values NumPy would otherwise bring back."""
    if not has_mask(value):
        return value
    if isinstance(value, list | tuple):
        return [unmasked(x) for x in value]
    return value.astype(np.float64).filled(np.nan)


def masks(value: Any) -> Any:
    """Shaped like `value`: which of its entries are masked."""
    if isinstance(value, list | tuple):
        return [masks(x) for x in value]
    return np.ma.getmaskarray(value)


def refuse_masks(**values: object) -> None:
    for name, value in values.items():
        if has_mask(value):
            raise InputError(f"{name} has masked entries, but cannot be missing")


def without_masked(times: Ragged, rows: list[np.ndarray], name: str) -> list[np.ndarray]:
    """Each series' `rows`, but for those whose time is masked."""
    if not has_mask(times):
        return rows
    hidden = masks(times)
    hidden = [hidden] if np.ndim(hidden[0]) == 0 else hidden
    if [len(x) for x in hidden] != [len(x) for x in rows]:
        raise InputError(f"{name} and times need the same lengths")
    return [row[~np.asarray(x)] for row, x in zip(rows, hidden, strict=True)]


def per_series(value: Any, count: int, name: str) -> list[Any]:
    """A list with one entry per series, from such a list or from one entry for all."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        entries = list(np.asarray(value) if isinstance(value, jax.Array) else value)
        if len(entries) not in (1, count):
            raise InputError(f"{name} has {len(entries)} entries for {count} series")
        return entries * (count // len(entries))
    return [value] * count


def ragged(values: Any, name: str, depth: int = 1) -> list[np.ndarray]:
    """One float64 array per series. A flat sequence of numbers is a single series.

    Masked entries become NaN.
    """
    try:
        values = unmasked(values)
        rows = list(np.asarray(values) if isinstance(values, jax.Array) else values)
        if not rows or np.ndim(rows[0]) == 0:
            rows = [rows]
        arrays = [np.asarray(row) for row in rows]
        if all(1 <= row.ndim <= depth and row.dtype.kind in "iuf" for row in arrays):
            return [row.astype(np.float64, copy=False) for row in arrays]
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a sequence of numbers for each series")


def check_window(label: str, start: float, end: float) -> None:
    if not (np.isfinite(start) and np.isfinite(end)):
        raise InputError(f"{label}: the window must be finite, got {start} to {end}")
    if end < start:
        raise InputError(f"{label}: end {end:g} is before start {start:g}")


def check_times(label: str, times: np.ndarray, start: float, end: float) -> None:
    """Times must be finite, sorted and inside the window."""
    check_window(label, start, end)
    outside = ~((times >= start) & (times <= end))
    if outside.any():
        row = int(outside.argmax())
        raise RowError(label, row, f"time {times[row]:g} is not in the window {start:g} to {end:g}")
    falling = times[1:] < times[:-1]
    if falling.any():
        row = int(falling.argmax()) + 1
        cause = f"times must be sorted, but {times[row]:g} follows {times[row - 1]:g}"
        raise RowError(label, row, cause)


def stack_steps(rows: Sequence[np.ndarray], fill: float | None = None) -> np.ndarray:
    """Pad ragged rows to one array, with `fill` or else with each row's last entry."""
    out = np.empty((len(rows), max(map(len, rows)), *rows[0].shape[1:]), dtype=rows[0].dtype)
    for target, row in zip(out, rows, strict=True):
        target[: len(row)] = row
        target[len(row) :] = row[-1] if fill is None else fill
    return out


def timeline(starts: ArrayLike, times: Sequence[np.ndarray]) -> dict[str, Any]:
    """The fields of `Observations`, from each series' start and step ends."""
    start, ends = np.asarray(starts, dtype=np.float64), stack_steps(times)
    return {"start": start, "times": ends, "gaps": np.diff(ends, axis=1, prepend=start[:, None])}
