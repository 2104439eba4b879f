"""Obligors with their own features: a row for each period or spell that one is at risk."""

from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jfilter.core.arrays import replace
from jfilter.core.status import InputError, RowError
from jfilter.core.steps import Observations
from jfilter.observations import base

NOBODY = -1
MAX_PERIODS = 100_000
_TILE = 32  # rows in a run that share a period, so that a period's sum is mostly a dense one
_SLACK = 1e-6  # of a period, within which a time counts as its edge


class Book(NamedTuple):
    """The n obligors at risk just after some time."""

    rows: np.ndarray  # [n] the number of each, which is its place among a reader's `obligors`
    features: np.ndarray  # [n, F] as they were known then
    amounts: np.ndarray | None  # [n] at risk
    default_times: np.ndarray  # [n] inf if none is seen; it was not known then, and is for scoring


class _Rows(NamedTuple):
    """A caller's columns, checked."""

    failed: np.ndarray
    features: np.ndarray
    obligors: np.ndarray
    amounts: np.ndarray | None
    members: Sequence[np.ndarray | slice]  # the rows of each series


class _Placed(NamedTuple):
    """One series: its steps, and where its rows go."""

    start: float
    times: np.ndarray
    first: np.ndarray  # [T]
    last: np.ndarray  # [T]
    places: np.ndarray  # of each row
    default_steps: np.ndarray  # of each row that failed


class Panel(Observations):
    """B economies, each with R rows of obligors. Build one with `from_periods` or `from_spells`.

    A step is a period, or if `dated` the time between one entry, exit or default and the next.
    Rows come in T tiles of equal length, and those of a tile are at risk in the same steps.

    Attributes:
        at_risk, defaults: [B, S] number of rows at risk in each step, and of those that fail.
        features: [B, F, R].
        obligors: [B, R] whose row it is; -1 for padding.
        failed: [B, R] whether the row ends in default.
        amounts: [B, R] at risk, or None. The likelihood does not use them.
        first, last: [B, T] the steps in which each tile is at risk.
        default_rows, default_steps: [B, D] the row of each default, or -1; and its step.
        dated: whether defaults have times, and not only periods.
    """

    at_risk: Int[Array, "B S"]
    defaults: Int[Array, "B S"]
    features: Float[Array, "B F R"]
    obligors: Int[Array, "B R"]
    failed: Bool[Array, "B R"]
    amounts: Float[Array, "B R"] | None
    first: Int[Array, "B T"]
    last: Int[Array, "B T"]
    default_rows: Int[Array, "B D"]
    default_steps: Int[Array, "B D"]
    dated: bool = field(metadata={"static": True})

    noun: ClassVar[str] = "rows"
    at_end: ClassVar[Mapping[str, float]] = {"at_risk": 0, "defaults": 0}

    @classmethod
    def from_periods(
        cls,
        times: ArrayLike,
        defaults: ArrayLike,
        features: ArrayLike | None = None,
        *,
        period: float = 1.0,
        obligors: ArrayLike | None = None,
        amounts: ArrayLike | None = None,
        series: ArrayLike | None = None,
    ) -> Self:
        """From a row for each obligor and period, in any order.

        Args:
            times: [rows] when each row's period begins; whole periods apart.
            defaults: [rows] 1 if the obligor defaults within the period, else 0.
            features: [rows, F] as known when the period begins.
            period: the length of each, in the unit of `times`.
            obligors: [rows] their numbers, from 0. By default each row is another obligor.
            amounts: [rows] at risk.
            series: [rows] numbers from 0 of economies, each with a frailty of its own.
        """
        begins = _column(times, "times")
        rows = _checked(len(begins), defaults, features, obligors, amounts, series)
        if not 0 < period < np.inf:
            raise InputError(f"period must be positive, got {period}")
        placed = [_by_period(begins[x], rows.failed[x], float(period)) for x in rows.members]
        panel = cls._assembled(rows, placed, False)
        # Differences of times such as 2024.25 would lose digits.
        return replace(panel, gaps=np.where(panel.gaps > 0, float(period), 0.0))

    @classmethod
    def from_spells(
        cls,
        starts: ArrayLike,
        stops: ArrayLike,
        defaults: ArrayLike,
        features: ArrayLike | None = None,
        *,
        obligors: ArrayLike | None = None,
        amounts: ArrayLike | None = None,
        series: ArrayLike | None = None,
    ) -> Self:
        """From rows at risk between `starts` and `stops` [rows], with any default at the stop.

        The other arguments are those of `from_periods`.
        """
        begins = _column(starts, "starts")
        ends = _column(stops, "stops", len(begins))
        _require(ends > begins, "the stop must be after the start")
        rows = _checked(len(begins), defaults, features, obligors, amounts, series)
        placed = [_by_date(begins[x], ends[x], rows.failed[x]) for x in rows.members]
        return cls._assembled(rows, placed, True)

    @classmethod
    def _assembled(cls, rows: _Rows, placed: list[_Placed], dated: bool) -> Self:
        steps = base.timeline([x.start for x in placed], [x.times for x in placed])
        count, length = steps["gaps"].shape
        tiles = _rounded_up(max(len(x.first) for x in placed))
        size = tiles * (1 if dated else _TILE)
        most = _rounded_up(max(len(x.default_steps) for x in placed))

        def blank(*shape: int, fill: int = 0) -> np.ndarray:
            return np.full((count, *shape), fill, np.int32)

        at_risk, defaults, first, last = blank(length), blank(length), blank(tiles), blank(tiles)
        obligors, failed = blank(size, fill=NOBODY), np.zeros((count, size), bool)
        features = np.zeros((count, rows.features.shape[1], size))
        amounts = None if rows.amounts is None else np.zeros((count, size))
        default_rows, default_steps = blank(most, fill=NOBODY), blank(most)
        for i, (own, x) in enumerate(zip(rows.members, placed, strict=True)):
            obligors[i, x.places], failed[i, x.places] = rows.obligors[own], rows.failed[own]
            for target, column in zip(features[i], rows.features.T, strict=True):
                target[x.places] = column[own]
            if amounts is not None and rows.amounts is not None:
                amounts[i, x.places] = rows.amounts[own]
            first[i, : len(x.first)], last[i, : len(x.last)] = x.first, x.last
            default_rows[i, : len(x.default_steps)] = x.places[rows.failed[own]]
            default_steps[i, : len(x.default_steps)] = x.default_steps
            filled = (obligors[i] != NOBODY).reshape(tiles, -1).sum(axis=1)
            changes = (np.bincount(at, filled, length + 1) for at in (first[i], last[i] + 1))
            at_risk[i] = np.subtract(*changes).cumsum()[:-1]
            defaults[i] = np.bincount(x.default_steps, minlength=length)
        steps |= {"at_risk": at_risk, "defaults": defaults, "first": first, "last": last}
        steps |= {"features": features, "obligors": obligors, "failed": failed, "amounts": amounts}
        steps |= {"default_rows": default_rows, "default_steps": default_steps}
        return cls(**steps, dated=dated)

    @property
    def counts(self) -> Array:
        """[B] number of rows."""
        return (self.obligors != NOBODY).sum(axis=-1) if self.dated else self.at_risk.sum(axis=-1)

    def time_at_risk(self) -> np.ndarray:
        """[B] summed over obligors, on the host."""
        return np.sum(np.asarray(self.gaps, float) * np.asarray(self.at_risk), axis=1)

    def spells(self, series: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """[R] when each row of a series begins and ends, on the host."""
        edges = np.append(self.start[series], self.times[series])
        first, last = (self._by_row(x[series]) for x in (self.first, self.last))
        return edges[first], edges[last + 1]

    def until(self, times: ArrayLike) -> Self:
        """What was known at `times`, a number or [B], in the same shapes and on the host.

        The rest becomes padding. A period counts only if it has ended by then.
        """
        start, ends, gaps = (np.asarray(x) for x in (self.start, self.times, self.gaps))
        limit = np.maximum(np.reshape(times, (-1, 1)), start[:, None]).astype(ends.dtype)
        past = ends <= limit + self._slack()[:, None]
        if self.dated:
            begins = np.concatenate([start[:, None], ends[:, :-1]], axis=1)
            kept = past | (begins < limit)
            ends, gaps = np.minimum(ends, limit), np.where(past, gaps, limit - begins)
        else:
            kept = past
            ends = np.minimum(ends, np.where(past, ends, start[:, None]).max(axis=1, keepdims=True))
        count, ended = (x.sum(axis=1, keepdims=True, dtype=np.int32) for x in (kept, past))
        begun = np.asarray(self.first) < count
        known = self._by_row(begun)
        seen = (np.asarray(self.default_steps) < ended) & (np.asarray(self.default_rows) != NOBODY)
        default_rows = np.where(seen, self.default_rows, NOBODY)
        failed = np.zeros(known.shape, bool)
        failed[np.nonzero(seen)[0], default_rows[seen]] = True
        return replace(
            self,
            times=ends,
            gaps=np.where(kept, gaps, 0),
            at_risk=np.where(kept, self.at_risk, 0),
            defaults=np.where(past, self.defaults, 0),
            features=np.where(known[:, None], self.features, 0),
            obligors=np.where(known, self.obligors, NOBODY),
            failed=failed,
            amounts=None if self.amounts is None else np.where(known, self.amounts, 0),
            first=np.where(begun, self.first, 0),
            last=np.where(begun, np.minimum(self.last, count - 1), 0),
            default_rows=default_rows,
            default_steps=np.where(seen, self.default_steps, 0),
        )

    def book(self, time: float | None = None) -> Book:
        """The obligors of a single series that are at risk just after `time`, by their numbers.

        Each has the features of its row that begins at that time or runs through it. At the
        window's end, which is the default, they are the survivors with their last features.
        """
        if len(self) != 1:
            raise InputError(f"a book is of one series, and these are {len(self)}; select one")
        (begins, ends), end = self.spells(), float(self.end[0])
        obligors, failed = np.asarray(self.obligors[0]), np.asarray(self.failed[0])
        just_after = end if time is None else time + self._slack()[0]
        if just_after >= end:
            alive = (ends == end) & ~failed
        else:
            alive = (begins <= just_after) & (just_after < ends)
        rows = np.flatnonzero(alive & (obligors != NOBODY))
        rows = rows[np.argsort(obligors[rows], kind="stable")]
        later, default_times = failed & (ends > just_after), np.full(obligors.max() + 1, np.inf)
        np.minimum.at(default_times, obligors[later], ends[later])
        amounts = None if self.amounts is None else np.asarray(self.amounts[0])[rows]
        features = np.asarray(self.features[0])[:, rows].T
        return Book(obligors[rows], features, amounts, default_times[obligors[rows]])

    def _slack(self) -> np.ndarray:
        return np.asarray(self.gaps)[:, 0] * (0.0 if self.dated else _SLACK)

    def _by_row(self, tiles: ArrayLike) -> np.ndarray:
        return np.repeat(np.asarray(tiles), self.obligors.shape[-1] // self.first.shape[-1], -1)


def _by_period(begins: np.ndarray, failed: np.ndarray, period: float) -> _Placed:
    start = float(begins.min())
    exact = (begins - start) / period
    if exact.max() >= MAX_PERIODS:
        raise InputError(f"the times span more than {MAX_PERIODS:,} periods of length {period:g}")
    step = np.rint(exact).astype(np.min_scalar_type(int(exact.max()) + 1))  # small ones sort fast
    if (apart := np.abs(exact - step) > 1e3 * _SLACK).any():
        time = begins[apart.argmax()]
        raise InputError(f"the time {time:g} is not whole periods of {period:g} from {start:g}")
    sizes = np.bincount(step)
    tiles = -(-sizes // _TILE)
    padding = tiles * _TILE - sizes
    places = np.empty(len(step), np.int32)
    places[np.argsort(step, kind="stable")] = np.arange(len(step), dtype=np.int32)
    places += (padding.cumsum() - padding).astype(np.int32)[step]
    owners = np.repeat(np.arange(len(sizes)), tiles)
    times = start + period * np.arange(1, len(sizes) + 1)
    return _Placed(start, times, owners, owners, places, step[failed])


def _by_date(begins: np.ndarray, ends: np.ndarray, failed: np.ndarray) -> _Placed:
    """Each default ends a step of its own, even if it is tied with another."""
    start, struck = float(begins.min()), ends[failed]
    changes = np.setdiff1d(np.append(begins[begins > start], ends), struck)
    times = np.append(struck, changes)
    order = np.argsort(times, kind="stable")
    times, default_steps = times[order], np.argsort(order)[: len(struck)]
    first, after = (np.searchsorted(times, x, side="right") for x in (begins, ends))
    return _Placed(start, times, first, after - 1, np.arange(len(begins)), default_steps)


def _rounded_up(size: int) -> int:
    """To five binary digits and a multiple of four, so that like panels share a program."""
    unit = 1 << max(size.bit_length() - 5, 2)
    return max(-(-size // unit), 1) * unit


def _column(values: ArrayLike, name: str, count: int | None = None) -> np.ndarray:
    base.refuse_masks(**{name: values})
    column = np.asarray(values)
    if column.dtype.kind not in "biuf" or column.shape != (count or max(column.size, 1),):
        raise InputError(f"{name} must hold one number for each row, got shape {column.shape}")
    _require(np.isfinite(column), f"{name} must be finite")
    return column


def _numbers(values: ArrayLike, name: str, count: int) -> np.ndarray:
    column = _column(values, name, count)
    if column.dtype.kind not in "iu" or column.min() < 0 or column.max() >= 2**31 - 1:
        raise InputError(
            f"{name} must be whole numbers from 0, such as those of `pandas.factorize`"
        )
    return column


def _require(holds: np.ndarray, cause: str) -> None:
    if not holds.all():
        raise RowError("the panel", int(holds.argmin()), cause)


def _checked(
    count: int,
    defaults: ArrayLike,
    features: ArrayLike | None,
    obligors: ArrayLike | None,
    amounts: ArrayLike | None,
    series: ArrayLike | None,
) -> _Rows:
    flags = _column(defaults, "defaults", count)
    _require((flags == 0) | (flags == 1), "defaults must be 0 or 1")
    base.refuse_masks(features=features)
    table = np.zeros((count, 0)) if features is None else np.asarray(features)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or len(table) != count or table.dtype.kind not in "biuf":
        raise InputError(f"features must be numbers [{count}, F], got shape {table.shape}")
    for i, column in enumerate(table.T):
        _require(np.isfinite(column), f"feature {i} must be finite")
    if amounts is not None:
        amounts = _column(amounts, "amounts", count)
        _require(amounts >= 0, "amounts cannot be negative")
    members: Sequence[np.ndarray | slice] = [slice(None)]
    if series is not None:
        sizes = np.bincount(series := _numbers(series, "series", count))
        if not sizes.all():
            raise InputError(f"series {sizes.argmin()} has no rows")
        members = np.split(np.argsort(series, kind="stable"), sizes.cumsum()[:-1])
    names = np.arange(count) if obligors is None else _numbers(obligors, "obligors", count)
    return _Rows(flags.astype(bool), table, names, amounts, members)
