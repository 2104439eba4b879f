"""The layout that all observations share: each series is a run of steps."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.arrays import cast, replace, take, take_steps, trailing
from jfilter.status import InputError, RowError

Kind = TypeVar("Kind", bound="Observations")


class Observations(eqx.Module):
    """B series of S steps. A step is a gap in time, and whatever is seen at its end.

    Padding is steps of zero length that see nothing. Arrays stay on the host, in float64, until a
    filter needs them.
    """

    start: Float[Array, " B"]
    gaps: Float[Array, "B S"]
    times: Float[Array, "B S"]  # end of each step

    noun: ClassVar[str] = "observations"  # what `counts` counts
    # Fields that hold through a gap. Their step axis may have length one: a constant.
    during: ClassVar[tuple[str, ...]] = ()
    # Fields seen at a step's end, each with the value that means "nothing seen".
    at_end: ClassVar[Mapping[str, float]] = {}

    @property
    def end(self) -> Float[Array, " B"]:
        return self.times[..., -1]

    @property
    def steps(self) -> int:
        return self.gaps.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.gaps.dtype

    @property
    def counts(self) -> Any:
        """[B] number of observations in each series."""
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.gaps)

    def __getitem__(self, index: Any) -> Self:
        """Select series. An integer gives a batch of one."""
        return take(self, np.array([index]) if isinstance(index, int | np.integer) else index)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def astype(self, dtype: Any) -> Self:
        """Cast, for example to float32. The gaps were taken in float64 and keep their accuracy."""
        return cast(self, dtype)

    def padded(self, steps: int) -> Self:
        """The same data in `steps` steps, so that batches can share one compiled program."""
        if steps < self.steps:
            raise InputError(f"cannot pad {self.steps} steps down to {steps}")
        module = np if isinstance(self.gaps, np.ndarray) else jnp

        def pad(name: str, **how: Any) -> Array:
            value = getattr(self, name)
            widths = [(0, 0), (0, steps - self.steps)] + [(0, 0)] * (value.ndim - 2)
            return module.pad(value, widths, **how)

        fields = {name: pad(name, mode="edge") for name in ("times", *self.varying())}
        for name, blank in {"gaps": 0.0, **self.at_end}.items():
            fields[name] = pad(name, constant_values=blank)
        return replace(self, **fields)

    def lengths(self) -> np.ndarray:
        """[B] steps of each series before its padding, on the host."""
        used = np.asarray(self.gaps) > 0
        for name, blank in self.at_end.items():
            value = np.asarray(getattr(self, name)).reshape(*used.shape, -1)
            seen = ((value != blank) & (value == value)).any(axis=-1)
            used |= seen | np.pad(seen[:, :-1], ((0, 0), (1, 0)))  # a closing step follows
        return np.where(used, np.arange(self.steps), 0).max(axis=1) + 1

    def trimmed(self, steps: int) -> Self:
        """The first `steps` steps, for batches with only padding after them."""
        names = "gaps", "times", *self.varying(), *self.at_end
        return replace(self, **{name: getattr(self, name)[:, :steps] for name in names})

    def until(self, times: Any) -> Self:
        """Each series through its first step that ends at or after its time [B], on the host.

        That is a stopping time, so the likelihood factors there.
        """
        last = (np.asarray(self.times) >= np.reshape(times, (-1, 1))).argmax(axis=1)
        later = np.arange(self.steps)[None] > last[:, None]
        fields = {"times": np.minimum(self.times, self.times[np.arange(len(self)), last][:, None])}
        for name, blank in {"gaps": 0.0, **self.at_end}.items():
            value = getattr(self, name)
            fields[name] = np.where(trailing(later, value.ndim), blank, value).astype(value.dtype)
        return replace(self, **fields)

    def split(self, cuts: Float[Array, "B M"]) -> tuple[Self, Array, Array]:
        """Add a step boundary at each cut, after anything seen at that very time.

        Returns the longer batch, and the steps in it that end at the cuts [B, M] and at the old
        boundaries [B, S]. Cuts outside the window move to its nearer end.
        """
        cuts = jnp.clip(cuts, self.start[:, None], self.end[:, None])
        owner = jax.vmap(lambda t, c: jnp.searchsorted(t, c, side="right"))(self.times, cuts)
        old = self.padded(self.steps + 1)  # cuts at the window's end fall in this empty step
        into = cuts - take_steps(old.beginnings(), owner)
        into = jnp.clip(into, 0, take_steps(old.gaps, owner))
        own = jnp.broadcast_to(jnp.arange(old.steps, dtype=owner.dtype), old.gaps.shape)
        source = jnp.concatenate([owner, own], axis=1)
        times = jnp.concatenate([cuts, old.times], axis=1)
        order = jnp.lexsort((jax.lax.stop_gradient(times), source))
        source, times = take_steps(source, order), take_steps(times, order)
        # Differences within one old step only, so that uncut gaps keep every digit.
        reach = take_steps(jnp.concatenate([into, old.gaps], axis=1), order)
        continues = source[:, 1:] == source[:, :-1]
        gaps = reach - jnp.pad(jnp.where(continues, reach[:, :-1], 0), ((0, 0), (1, 0)))
        fields = {name: take_steps(getattr(old, name), source) for name in old.varying()}
        is_cut = order < cuts.shape[1]
        for name, blank in self.at_end.items():
            seen = take_steps(getattr(old, name), source)
            fields[name] = jnp.where(trailing(is_cut, seen.ndim), blank, seen)
        place = jnp.argsort(order, axis=1)
        result = replace(self, gaps=gaps, times=times, **fields)
        return result, place[:, : cuts.shape[1]], place[:, cuts.shape[1] : -1]

    def stopping_at(self, at: Float[Array, "B M"]) -> tuple[Self, Array]:
        """Steps that end at the times `at`, and their indices. Past its end a series is unseen."""
        longer = self.padded(self.steps + 1)
        last = jnp.maximum(at.max(axis=1), self.end)
        fields = {
            "gaps": jnp.asarray(longer.gaps).at[:, -1].set(last - self.end),
            "times": jnp.asarray(longer.times).at[:, -1].set(last),
        }
        for name in self.during:
            if (value := getattr(longer, name)) is not None:
                shape = (len(self), longer.steps, *value.shape[2:])
                fields[name] = jnp.broadcast_to(value, shape).at[:, -1].set(0)
        return replace(longer, **fields).split(at)[:2]

    def doubled(self) -> Self:
        """Each step as two: its gap, and then what is seen at its end."""
        fields = {x: jnp.repeat(getattr(self, x), 2, axis=1) for x in ("times", *self.varying())}
        for name, blank in {"gaps": 0.0, **self.at_end}.items():
            values = jnp.repeat(getattr(self, name), 2, axis=1)
            fields[name] = values.at[:, int(name == "gaps") :: 2].set(blank)
        return replace(self, **fields)

    def beginnings(self) -> Float[Array, "B S"]:
        """Time at which each step begins."""
        return jnp.concatenate([self.start[:, None], self.times[:, :-1]], axis=1)

    def varying(self) -> list[str]:
        """The `during` fields that have a value for each step."""
        values = {name: getattr(self, name) for name in self.during}
        return [name for name, value in values.items() if value is not None and value.shape[1] > 1]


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


def series_labels(names: Sequence[Any] | None, count: int) -> list[str]:
    """How errors refer to each series."""
    if names is not None and len(names) != count:
        raise InputError(f"there are {len(names)} names for {count} series")
    return [f"series {name}" for name in (range(count) if names is None else names)]


def has_mask(value: Any) -> bool:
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


def refuse_masks(**values: Any) -> None:
    for name, value in values.items():
        if has_mask(value):
            raise InputError(f"{name} has masked entries, but cannot be missing")


def without_masked(times: Any, rows: list[np.ndarray], name: str) -> list[np.ndarray]:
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
        raise RowError(
            label, row, f"times must be sorted, but {times[row]:g} follows {times[row - 1]:g}"
        )


def stack_steps(rows: Sequence[np.ndarray], fill: Any = None) -> np.ndarray:
    """Pad ragged rows to one array, with `fill` or else with each row's last entry."""
    out = np.empty((len(rows), max(map(len, rows)), *rows[0].shape[1:]), dtype=rows[0].dtype)
    for target, row in zip(out, rows, strict=True):
        target[: len(row)] = row
        target[len(row) :] = row[-1] if fill is None else fill
    return out


def timeline(starts: Any, times: Sequence[np.ndarray]) -> dict[str, Any]:
    """The fields of `Observations`, from each series' start and step ends."""
    start, ends = np.asarray(starts, dtype=np.float64), stack_steps(times)
    return {"start": start, "times": ends, "gaps": np.diff(ends, axis=1, prepend=start[:, None])}
