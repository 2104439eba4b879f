"""The layout that all observations share: each series is a run of steps."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike, DTypeLike

from jfilter.core.arrays import cast, replace, take, take_steps, trailing
from jfilter.core.status import InputError

_ROUNDING = 1e-12  # relative; a time this close below a window's edge is on it


class Cuts(NamedTuple):
    """W windows of a batch, as indices into it. Each holds the steps from `first` until `stop`."""

    series: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        """[W] steps that each needs, with the one that closes it."""
        return self.stop - self.first + 1


def first_from(times: ArrayLike, series: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """[W] how many of the sorted `times` [B, S] of each series come before its edge."""
    times, edges = np.asarray(times), edges - _ROUNDING * np.abs(edges)
    size, found = times.shape[1], np.zeros(len(series), int)
    for power in range(size.bit_length())[::-1]:  # bisect all windows at once
        trial = np.minimum(found + (1 << power), size)
        found = np.where(times[series, trial - 1] < edges, trial, found)
    return found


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
    def dtype(self) -> np.dtype:
        return self.gaps.dtype

    @property
    def counts(self) -> Array:
        """[B] number of observations in each series."""
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.gaps)

    def __getitem__(self, index: ArrayLike | slice) -> Self:
        """Select series. An integer gives a batch of one."""
        return take(self, np.array([index]) if isinstance(index, int | np.integer) else index)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def astype(self, dtype: DTypeLike) -> Self:
        """Cast, for example to float32. The gaps were taken in float64 and keep their accuracy."""
        return cast(self, dtype)

    def padded(self, steps: int) -> Self:
        """The same data in `steps` steps, so that batches can share one compiled program."""
        if steps < self.steps:
            raise InputError(f"cannot pad {self.steps} steps down to {steps}")
        if steps == self.steps:
            return self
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

    def until(self, times: ArrayLike) -> Self:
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

    def locate(self, series: np.ndarray, start: np.ndarray, end: np.ndarray) -> Cuts:
        """The windows `[start, end)` of these `series`, each [W], for `cut`. No data are copied.

        A window is narrowed to its series' own.
        """
        times, lengths = np.asarray(self.times), self.lengths()[series]
        first, stop = (np.minimum(first_from(times, series, x), lengths) for x in (start, end))
        start = np.minimum(start, times[series, np.minimum(first, lengths - 1)])
        start = np.maximum(start, np.asarray(self.start)[series])
        return Cuts(series, first, stop, start, np.clip(end, start, times[series, -1]))

    def cut(self, cuts: Cuts, steps: int) -> Self:
        """Those windows as a batch of W series in `steps` steps, on the host.

        Times keep their clock, and whatever was at risk at a window's start is carried in.
        """
        if steps < (needed := cuts.steps.max()):
            raise InputError(f"cannot cut windows of {needed} steps down to {steps}")
        source = cuts.first[:, None] + np.arange(steps)[None]
        outside = source >= cuts.stop[:, None]
        source = np.minimum(source, np.minimum(cuts.stop, self.steps - 1)[:, None])
        source += self.steps * cuts.series[:, None]
        fields = {}
        for name in ("times", "gaps", *self.varying(), *self.at_end):
            value = np.asarray(getattr(self, name))
            fields[name] = value.reshape(-1, *value.shape[2:]).take(source, axis=0)
        for name, blank in {"gaps": 0.0, **self.at_end}.items():
            fields[name][outside] = blank
        start, times = cuts.start.astype(self.dtype), fields["times"]
        np.copyto(times, cuts.end[:, None], where=outside)
        # Only the first gap and the closing one change, so the others keep every digit.
        closing = np.arange(len(start)), cuts.steps - 1
        fields["gaps"][closing] = times[closing] - times[closing[0], closing[1] - 1]
        fields["gaps"][:, 0] = times[:, 0] - start
        by_series = take(replace(self, **dict.fromkeys(fields)), cuts.series)
        return replace(by_series, start=start, **fields)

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
        gaps = jnp.asarray(longer.gaps).at[:, -1].set(last - self.end)
        fields = {"gaps": gaps, "times": jnp.asarray(longer.times).at[:, -1].set(last)}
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
