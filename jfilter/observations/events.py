"""Batches of event times: defaults, failures, claims."""

from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike, DTypeLike

from jfilter.core.arrays import as_floats
from jfilter.core.status import InputError, RowError
from jfilter.core.steps import Observations
from jfilter.observations import base
from jfilter.observations.exposure import Exposure, Pool, Schedule, as_schedule

NO_EVENT = -1


class Events(Observations):
    """Event series with their windows and exposures. Build one with `from_times`.

    Attributes:
        marks: [B, S] type of the event that ends each step, or -1.
        exposure: [B, S, J] amount at risk of each of J types during each step; [B, 1, J] if it
            never changes.
        covariates: [B, S, C] or [B, 1, C] values during each step, or None.
    """

    marks: Int[Array, "B S"]
    exposure: Float[Array, "B #S J"]
    covariates: Float[Array, "B #S C"] | None = field(default=None, kw_only=True)

    noun: ClassVar[str] = "events"
    during: ClassVar[tuple[str, ...]] = ("exposure", "covariates")
    at_end: ClassVar[Mapping[str, float]] = {"marks": NO_EVENT}

    @classmethod
    def from_times(
        cls,
        times: base.Ragged,
        *,
        end: ArrayLike,
        start: ArrayLike = 0.0,
        exposure: Exposure | Sequence[Exposure] = 1.0,
        marks: base.Ragged | None = None,
        types: int | None = None,
        covariates: Schedule | Sequence[Schedule] | None = None,
        names: Sequence[object] | None = None,
        dtype: DTypeLike = np.float64,
    ) -> Self:
        """Check ragged event times and pad them into a batch.

        Args:
            times: sorted times for each series; a flat sequence is one series. Masked entries
                are no events, so that a masked array can hold series of different lengths.
            end, start: the window; one number, or one per series.
            exposure: events arrive at `exposure` times the intensity. A number, a `Schedule` of
                counts at risk or a `Pool`; or a list with one of these per series. Constants that
                differ by type are a row: `[[y0, y1]]`.
            marks: type of each event, from 0, shaped like `times`.
            types: number of types, if the highest never occurs.
            covariates: a `Schedule` with one column per covariate, or one per series.
            names: what errors call each series.
            dtype: precision that filters will compute in.
        """
        base.refuse_masks(start=start, end=end, exposure=exposure)
        rows = base.without_masked(times, base.ragged(times, "times"), "times")
        if marks is not None and base.has_mask(times):
            marks = base.without_masked(times, base.ragged(marks, "marks"), "marks")
        else:
            base.refuse_masks(marks=marks)
        count = len(rows)
        labels = base.series_labels(names, count)
        kinds, types = _marks(marks, rows, types, labels)
        starts, ends = (
            base.per_series(np.asarray(as_floats(x, name), float).tolist(), count, name)
            for x, name in ((start, "start"), (end, "end"))
        )
        exposures = base.per_series(exposure, count, "exposure")
        tables = base.per_series(covariates, count, "covariates")
        schedules: dict[int, Schedule] = {}  # most batches share one exposure: check it once
        series = []
        for i, label in enumerate(labels):
            base.check_times(label, rows[i], starts[i], ends[i])
            if id(exposures[i]) not in schedules:
                schedules[id(exposures[i])] = as_schedule(exposures[i], types, label)
            at_risk = schedules[id(exposures[i])], isinstance(exposures[i], Pool)
            series.append(_steps(label, rows[i], kinds[i], starts[i], ends[i], *at_risk, tables[i]))
        widths = {None if one.covariates is None else one.covariates.shape[1] for one in series}
        if len(widths) > 1:
            raise InputError("every series needs the same number of covariates")
        fields = base.timeline(starts, [one.times for one in series])
        fields["marks"] = base.stack_steps([one.marks for one in series], NO_EVENT)
        for name in cls.during[: 1 if None in widths else 2]:
            values = base.stack_steps([getattr(one, name) for one in series])
            fields[name] = values[:, :1].copy() if (values == values[:, :1]).all() else values
        events = cls(**fields)
        return events if np.dtype(dtype) == np.float64 else events.astype(dtype)

    @property
    def types(self) -> int:
        return self.exposure.shape[-1]

    @property
    def counts(self) -> Array:
        """[B] number of events in each series."""
        return (self.marks >= 0).sum(axis=-1)

    def event_times(self) -> list[np.ndarray]:
        """The ragged times again."""
        times, marks = np.asarray(self.times), np.asarray(self.marks)
        return [row[kinds >= 0] for row, kinds in zip(times, marks, strict=True)]

    def crude_rates(self, pooled: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Events per unit of exposure and time [N, J], events per series [N], and span [N].

        N is one if `pooled`. A type that never occurs counts as half an event.
        """
        gaps, marks = np.asarray(self.gaps, dtype=np.float64), np.asarray(self.marks)
        at_risk = (gaps[..., None] * np.asarray(self.exposure)).sum(axis=1)
        seen = np.stack([(marks == kind).sum(axis=1) for kind in range(self.types)], axis=1)
        count, span = seen.sum(axis=1), gaps.sum(axis=1)
        if pooled:
            at_risk, seen = at_risk.sum(axis=0)[None], seen.sum(axis=0)[None]
            count, span = count.mean()[None], span.mean()[None]
        rates = np.maximum(seen, 0.5) / np.where(at_risk > 0, at_risk, 1.0)
        return rates, count, np.where(span > 0, span, 1.0)


class _Steps(NamedTuple):
    times: np.ndarray
    marks: np.ndarray
    exposure: np.ndarray
    covariates: np.ndarray | None


def _marks(
    marks: base.Ragged | None, rows: list[np.ndarray], types: int | None, labels: list[str]
) -> tuple[list[np.ndarray], int]:
    if marks is None:
        if types not in (None, 1):
            raise InputError(f"with {types} event types, `marks` must say which each event is")
        return [np.zeros(len(row), np.int32) for row in rows], 1
    kinds = base.per_series(base.ragged(marks, "marks"), len(rows), "marks")
    for label, row, kind in zip(labels, rows, kinds, strict=True):
        if len(kind) != len(row):
            raise InputError(f"{label}: {len(kind)} marks for {len(row)} times")
        wrong = ~((kind >= 0) & (kind < (types or 2**15)) & (kind == kind.round()))
        if wrong.any():
            i = int(wrong.argmax())
            raise RowError(label, i, f"mark {kind[i]:g} is not an event type, counted from 0")
    highest = max(int(kind.max(initial=0)) for kind in kinds)
    return [kind.astype(np.int32) for kind in kinds], types or highest + 1


def _steps(
    label: str,
    times: np.ndarray,
    marks: np.ndarray,
    start: float,
    end: float,
    schedule: Schedule,
    closed: bool,
    covariates: Schedule | None,
) -> _Steps:
    """Merge one series' events with its changes of exposure; the last step is never an event."""
    changes = schedule.changes(start, end, f"{label}, exposure")
    if covariates is not None:
        if not isinstance(covariates, Schedule):
            raise InputError(f"{label}: covariates must be a Schedule")
        changes = np.union1d(changes, covariates.changes(start, end, f"{label}, covariates"))
    ends = np.concatenate([times, changes, [end]])
    kinds = np.concatenate([marks, np.full(len(changes) + 1, NO_EVENT, np.int32)])
    if len(changes):
        order = np.argsort(ends, kind="stable")
        ends, kinds = ends[order], kinds[order]
    exposure = schedule.before(ends, start)
    if closed:
        leaving = kinds[:, None] == np.arange(exposure.shape[1])
        exposure = exposure - (leaving.cumsum(axis=0) - leaving)
    empty = exposure[kinds >= 0, marks] <= 0
    if empty.any():
        row = int(empty.argmax())
        cause = "the pool is already empty" if closed else "the exposure is zero"
        raise RowError(label, row, f"an event, but {cause}")
    values = None if covariates is None else covariates.before(ends, start)
    return _Steps(ends, kinds, exposure, values)
