"""Values sampled at dates, such as prices, rates or categories, with or without events."""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import cast, concrete, replace
from jfilter.core.status import InputError, RowError
from jfilter.core.steps import Cuts
from jfilter.observations import base
from jfilter.observations.events import NO_EVENT, Events


class Summary(NamedTuple):
    """All that a Brownian path from zero needs of its samples, for each series."""

    samples: Float[Array, " B"]
    squares: Float[Array, " B"]  # of the first column's changes, each over its span
    log_spans: Float[Array, " B"]
    last_time: Float[Array, " B"]
    last: Float[Array, "B D"]
    opening: Float[Array, " B"]  # largest size of the first column at time zero or before
    # The last column, read as an occupation: its least change, -1 if it and the first column are
    # not given together, and the most by which a change exceeds its span.
    least_gain: Float[Array, " B"]
    most_excess: Float[Array, " B"]


class Signals(Events):
    """D columns of dated values on one timeline with events. Build one with `from_samples`.

    Attributes:
        values: [B, S, D] seen at each step's end, or NaN.
        previous, spans: [B, S, D] each column's value before that, or NaN, and the time since.
        summary: sums over those, taken once. Brownian likelihoods read these instead.
    """

    values: Float[Array, "B S D"]
    previous: Float[Array, "B S D"]
    spans: Float[Array, "B S D"]
    summary: Summary

    noun: ClassVar[str] = "observations"
    at_end: ClassVar = {"marks": NO_EVENT, "values": np.nan, "previous": np.nan, "spans": 0.0}

    @classmethod
    def from_samples(
        cls,
        times: Sequence[ArrayLike] | np.ndarray | Array,
        values: base.Ragged,
        *,
        start: ArrayLike | None = None,
        end: ArrayLike | None = None,
        initial: ArrayLike = np.nan,
        events: Events | None = None,
        names: Sequence[object] | None = None,
    ) -> Self:
        """Check ragged samples and pad them into a batch.

        Args:
            times: increasing times for each series; a flat sequence is one series.
            values: [n] or [n, D] for each series, NaN or masked where missing.
            start, end: the window; by default from 0 to each series' last time.
            initial: the values at the start, [D] or [B, D]. Without them, a model of changes
                uses each column's first sample only as its point of departure.
            events: defaults seen alongside; they bring the window. At equal times an event comes
                before a sample.
        """
        base.refuse_masks(start=start, end=end)
        rows = base.without_masked(times, base.ragged(times, "times"), "times")
        count, labels = len(rows), base.series_labels(names, len(rows))
        single = len(times) == 0 or np.ndim(times[0]) == 0
        tables = base.ragged([values] if single else values, "values", depth=2)
        if len(tables) != count:
            raise InputError(f"there are values for {len(tables)} series and times for {count}")
        tables = base.without_masked(times, tables, "values")
        width = max(table.shape[1] if table.ndim == 2 else 1 for table in tables)
        if events is None:
            first = base.per_series(0.0 if start is None else start, count, "start")
            last = [row.max(initial=x) for row, x in zip(rows, first, strict=True)]
            ends = last if end is None else end
            events = Events.from_times([[]] * count, start=first, end=ends, exposure=0.0)
        elif start is not None or end is not None or len(events) != count:
            raise InputError("`events` bring their own window, and must have one series for each")
        try:
            known = np.broadcast_to(np.asarray(base.unmasked(initial), np.float64), (count, width))
        except ValueError:
            raise InputError(f"`initial` must have shape [{width}] or [{count}, {width}]") from None
        series = [_merge(labels[i], rows[i], tables[i], known[i], events[i]) for i in range(count)]
        fields = base.timeline(events.start, [one.pop("times") for one in series])
        for name in series[0]:
            fields[name] = base.stack_steps([one[name] for one in series], cls.at_end.get(name))
        constant = {name: getattr(events, name) for name in cls.during if name not in fields}
        return cls(**fields, **constant, summary=_summarise(fields))

    def until(self, times: ArrayLike) -> Self:
        early = super().until(times)
        return replace(early, summary=_summarise(vars(early)))

    def cut(self, cuts: Cuts, steps: int) -> Self:
        """A window knows no value from before its start, so each column departs from its first."""
        part = super().cut(cuts, steps)
        seen = ~np.isnan(part.values)
        later = cuts.start > np.asarray(self.start)[cuts.series]  # the others keep any `initial`
        first = seen.argmax(axis=1)
        opens = np.take_along_axis(seen, first[:, None], axis=1)[:, 0] & later[:, None]
        window, column = np.nonzero(opens)
        step = first[window, column]
        previous, spans = np.asarray(part.previous), np.asarray(part.spans)
        previous[window, step, column] = np.nan
        spans[window, step, column] = part.times[window, step] - part.start[window]
        return replace(part, summary=cast(_summarise(vars(part)), self.dtype))

    @property
    def counts(self) -> Array:
        """[B] number of events and sampled dates."""
        seen = self.values == self.values
        if isinstance(seen, np.ndarray) and seen.size:  # NumPy is slow to reduce a short last axis
            seen = reduce(or_, np.moveaxis(seen, -1, 0))[..., None]
        return (self.marks >= 0).sum(axis=-1) + seen.any(axis=-1).sum(axis=-1)


def check_columns(observations: Signals, columns: int, has_events: bool) -> None:
    if (given := observations.values.shape[-1]) != columns:
        raise InputError(f"the model has {columns} columns, the data {given}")
    marks = concrete(observations.marks)
    if not has_events and marks is not None and (marks >= 0).any():
        raise InputError("the data have events, but the model has no intensities for them")


def refuse_samples(observations: Signals, wrong: np.ndarray, cause: str) -> None:
    """Raise an error for the first step under the mask [B, S], by its number as a sample."""
    for series, step in np.argwhere(wrong)[:1]:
        earlier = ~np.isnan(observations.values[series, :step]).all(axis=-1)
        raise RowError(f"series {series}", int(earlier.sum()), cause)


def _summarise(fields: dict[str, Any]) -> Summary:
    """Rolling jobs call this for every window, so it works on whole columns and in place."""
    times, values = fields["times"], fields["values"]
    first, other = (np.array(values[..., i]) for i in (0, -1))
    before, other_before = (np.array(fields["previous"][..., i]) for i in (0, -1))
    missing, fresh = np.isnan(first), np.isnan(before)
    unpaired = missing != np.isnan(other)
    spans = np.where(fresh, times, fields["spans"][..., 0])
    seen = ~missing & (spans > 0)
    opening = np.abs(first).max(axis=1, where=(times <= 0) & ~missing, initial=0)
    before[fresh], other_before[np.isnan(other_before)] = 0, 0
    changes, gains = (
        np.subtract(first, before, out=first),
        np.subtract(other, other_before, out=other),
    )
    unseen = ~seen
    changes[unseen], gains[unseen], spans[unseen] = 0, 0, 1
    last = np.arange(len(seen)), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    sums = [x.sum(axis=1, dtype=float) for x in (seen, changes**2 / spans, np.log(spans))]
    excess = gains - spans
    excess[np.isnan(excess)], gains[unpaired] = 0, -1
    return Summary(  # type: ignore[call-arg]
        *sums,
        np.where(seen[last], times[last], 0),
        np.where(seen[last][:, None], values[last], 0),
        opening,
        gains.min(axis=1),
        excess.max(axis=1),
    )


def _merge(
    label: str, times: np.ndarray, values: np.ndarray, initial: np.ndarray, events: Events
) -> dict[str, np.ndarray]:
    start, width = float(events.start[0]), len(initial)
    base.check_times(label, times, start, float(events.end[0]))
    if values.size != len(times) * width or len(values) != len(times):
        raise InputError(f"{label}: values of shape {values.shape} for {len(times)} times")
    values = values.reshape(len(times), width)
    if np.isinf(values).any():
        raise RowError(label, int(np.isinf(values).any(axis=1).argmax()), "a value is infinite")
    previous, spans = np.full(values.shape, np.nan), np.zeros(values.shape)
    for column in range(width):
        seen = np.flatnonzero(~np.isnan(values[:, column]))
        previous[seen, column] = np.append(initial[column], values[seen, column])[:-1]
        spans[seen, column] = np.diff(times[seen], prepend=start)
    if (repeated := ((spans == 0) & ~np.isnan(previous)).any(axis=1)).any():
        row = int(repeated.argmax())
        raise RowError(label, row, "the time of an earlier value too")
    old = np.asarray(events.times[0], dtype=np.float64)
    closing = (old == old[-1]) & (np.asarray(events.marks[0]) < 0)
    order = np.argsort(np.concatenate([np.where(closing, np.inf, old), times]), kind="stable")
    owner = np.concatenate([np.arange(len(old)), np.searchsorted(old, times)])[order]
    fields = {
        "times": np.concatenate([old, times])[order],
        "marks": np.where(order < len(old), np.asarray(events.marks[0])[owner], NO_EVENT),
    }
    for name, cells in (("values", values), ("previous", previous), ("spans", spans)):
        blank = np.full((len(old), width), Signals.at_end[name])
        fields[name] = np.concatenate([blank, cells])[order]
    return fields | {name: np.asarray(getattr(events, name)[0])[owner] for name in events.varying()}
