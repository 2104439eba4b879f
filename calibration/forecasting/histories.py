"""A data set as a backtest sees it: what was known at an origin, and what came after."""

import dataclasses
from functools import cached_property

import numpy as np

import jfilter as jf
from calibration.data.at_risk import final_at_risk
from calibration.data.clock import DAYS_A_YEAR, Bins, Clock, When, boundary, dates_from
from calibration.data.dataset import Dataset
from calibration.forecasting import dates, inputs, panels
from calibration.forecasting.book import Book
from jfilter.core.arrays import replace, trailing
from jfilter.core.steps import Observations

MOST_ORIGINS = 2000
_SLACK = 4 / DAYS_A_YEAR  # between a calendar's period and a twelfth or the whole of a year


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Dated events. Times `cuts` [B] give each series its own origin."""

    data: Dataset

    def spans(
        self, first: When, every: float, horizon: float
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The beginning and end [B] of each forecast that ends within the data."""
        origin, last = self.data.origin, float(np.max(self.data.observations.end))
        clock = Clock(None if origin is None else np.datetime64(origin, "us"))
        start = boundary(first, origin is not None, "--from", None)
        found: list[tuple[np.ndarray, np.ndarray]] = []
        for k in range(MOST_ORIGINS + 1):
            times = dates.later(start, k * every), dates.later(start, k * every + horizon)
            begin, end = (float(clock.years(x)) for x in times)
            if end > last + self.slack:
                return found
            cuts, ends = self.edges(begin), self.edges(end)
            if (ends > cuts).any() and not (found and np.array_equal(cuts, found[-1][0])):
                found.append((cuts, ends))
        raise jf.InputError(f"there are over {MOST_ORIGINS:,} origins; give a longer --every")

    @property
    def slack(self) -> float:
        return 1e-9

    def edges(self, time: float) -> np.ndarray:
        """[B] the last edge of a bin up to this time, since an event's place in one is made up."""
        starts, width, origin = self.data.observations.start, self.data.resolution, self.data.origin
        if width is None:
            return np.full(len(starts), time)
        distinct, index = np.unique(starts, return_inverse=True)
        if origin is None:
            low = [Bins("", width).locate(np.array(time), x)[0] for x in distinct]
            return np.minimum(low, time)[index]
        months = round(12 * width) if width in (1 / 12, 1 / 4, 1) else 0
        bins, clock = Bins("", width, months), Clock(np.datetime64(origin, "us"))
        date, firsts = (
            dates_from(origin, x).astype("datetime64[us]") for x in (np.array([time]), distinct)
        )
        low = [bins.locate(np.maximum(date, x), x)[0][0] for x in firsts]
        return np.minimum(clock.years(np.array(low)), time)[index]

    def before(self, cuts: np.ndarray) -> Observations:
        """Each series up to its cut. The closing step holds what is at risk from then on."""
        return events_before(self.data.observations, cuts)

    def live(self, cuts: np.ndarray) -> np.ndarray:
        """[B] which series are being observed at their cut."""
        observations = self.data.observations
        return np.asarray((observations.start <= cuts) & (cuts < observations.end))

    def books(self, past: Observations, cuts: np.ndarray) -> list[Book]:
        return inputs.books_from(final_at_risk(past, self.data.closed))

    @cached_property
    def defaults(self) -> jf.Events:
        """All defaults as events of one type, with the total exposure."""
        x = self.data.observations
        exposure = x.exposure.sum(axis=2, keepdims=True)
        return jf.Events(x.start, x.gaps, x.times, np.minimum(x.marks, 0), exposure)

    def outcomes(self, cuts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """[B] defaults from the cuts up to the ends."""
        times = self.defaults.times
        return np.sum(
            (self.defaults.marks >= 0) & (times >= cuts[:, None]) & (times < ends[:, None]), 1
        )

    def scored(self, cuts: np.ndarray, ends: np.ndarray) -> list[np.ndarray] | None:
        """For each series, which obligors of its book default by the end; if the data say."""
        return None

    def totals(self, past: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Defaults and time at risk [J]."""
        assert isinstance(past, jf.Events)
        seen = np.bincount(past.marks[past.marks >= 0], minlength=past.types)
        return seen, np.sum(past.gaps[..., None] * past.exposure, axis=(0, 1))


class RatingHistory(History):
    @cached_property
    def defaults(self) -> jf.Events:
        x = self.data.observations
        marks = ((x.marks >= 0) & (x.marks % x.grades == x.grades - 1)) - 1
        # A default that is spread over its bin may come after the last obligor has left.
        exposure = np.maximum(x.exposure.sum(axis=2), marks >= 0)[..., None]
        return jf.Events(x.start, x.gaps, x.times, marks.astype(np.int32), exposure)

    def totals(self, past: Observations) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(past, jf.RatingHistories)
        moves, at_risk = past.totals()
        return moves[..., -1].sum(axis=0), at_risk.sum(axis=0)


class CountHistory(History):
    """Counts by period. Origins are ends of periods, where the next one's obligors are known."""

    @property
    def slack(self) -> float:
        shortest = float(np.min(np.where(self._spans > 0, self._spans, np.inf)))
        return 1e-9 if self.data.origin is None else min(_SLACK, shortest / 4)

    @property
    def _spans(self) -> np.ndarray:
        return np.asarray(self.data.observations.spans)

    def edges(self, time: float) -> np.ndarray:
        x = self.data.observations
        last = np.where(x.times <= time + self.slack, x.times, -np.inf).max(axis=1)
        return np.where(last > -np.inf, last, np.where(x.start <= time + self.slack, x.start, time))

    def before(self, cuts: np.ndarray) -> Observations:
        x = self.data.observations
        return _cut(x, x.times > cuts[:, None], cuts)

    def books(self, past: Observations, cuts: np.ndarray) -> list[Book]:
        x = self.data.observations
        following = np.arange(len(x)), (x.times > cuts[:, None]).argmax(axis=1)
        at_risk = {"sizes": x.obligors[following], "period": x.spans[following], "closed": True}
        return inputs.books_from(at_risk)

    @cached_property
    def defaults(self) -> jf.Events:
        x = self.data.observations
        parts = x.times - x.spans, x.spans, x.obligors.sum(axis=2), x.defaults.sum(axis=2)
        return jf.concatenate(
            [spread(*(y[i, x.spans[i] > 0] for y in parts)) for i in range(len(x))]
        )

    def totals(self, past: Observations) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(past, jf.Counts)
        at_risk = (past.obligors - past.defaults / 2) * past.spans[..., None]
        return np.sum(past.defaults, axis=(0, 1)), np.sum(at_risk, axis=(0, 1))


class PanelHistory(CountHistory):
    """Rows of obligors, by period or with dates. An outcome counts only those of the book."""

    @property
    def slack(self) -> float:
        return 1e-9 if self.data.observations.dated else super().slack

    @property
    def _spans(self) -> np.ndarray:
        return np.asarray(self.data.observations.gaps)

    def edges(self, time: float) -> np.ndarray:
        return History.edges(self, time) if self.data.observations.dated else super().edges(time)

    def before(self, cuts: np.ndarray) -> Observations:
        return self.data.observations.until(cuts)

    def books(self, past: Observations, cuts: np.ndarray) -> list[Book]:
        books = panels.books_at(self.data.observations, cuts)
        return [dataclasses.replace(x, losses=None) for x in books]

    def scored(self, cuts: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
        rows = zip(self.data.observations, cuts.tolist(), ends, strict=True)
        return [one.book(cut).default_times <= end + 1e-9 for one, cut, end in rows]

    @cached_property
    def defaults(self) -> jf.Events:
        x = self.data.observations
        if x.dated:
            marks = (x.defaults > 0).astype(np.int32) - 1
            return jf.Events(x.start, x.gaps, x.times, marks, x.at_risk[..., None].astype(float))
        parts = x.times - x.gaps, x.gaps, x.at_risk, x.defaults
        return jf.concatenate(
            [spread(*(y[i, x.gaps[i] > 0] for y in parts)) for i in range(len(x))]
        )

    def totals(self, past: Observations) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(past, jf.Panel)
        at_risk = (past.at_risk - past.defaults * (not past.dated) / 2) * past.gaps
        return np.sum(past.defaults)[None], np.sum(at_risk)[None]


def spread(
    starts: np.ndarray, spans: np.ndarray, obligors: np.ndarray, defaults: np.ndarray
) -> jf.Events:
    """Each period's defaults at even times within it, as a reader places events in bins."""
    counts = defaults.astype(int)
    period = np.repeat(np.arange(len(counts)), counts)
    shares = (np.arange(len(period)) - (counts.cumsum() - counts)[period] + 0.5) / counts[period]
    ends = starts + spans
    gaps = np.flatnonzero(starts[1:] > ends[:-1] + 1e-9 * spans[1:])
    changes = np.insert(starts, gaps + 1, ends[gaps]), np.insert(obligors, gaps + 1, 0)
    times = starts[period] + shares * spans[period]
    return jf.Events.from_times(
        [times], start=starts[0], end=ends[-1], exposure=jf.Schedule(*changes)
    )


def events_before(whole: Observations, cuts: np.ndarray) -> Observations:
    data = whole.padded(whole.steps + 1)
    times, marks = np.asarray(data.times), vars(data)["marks"]
    later = times >= cuts[:, None]
    ahead = (times > cuts[:, None]) | (later & (marks >= 0))
    ahead[:, -1] = True
    after, current = later.cumsum(axis=1) > 1, (np.arange(len(data)), ahead.argmax(axis=1))
    held = {name: getattr(data, name) for name in data.varying()}
    held = {k: np.where(trailing(after, x.ndim), x[current][:, None], x) for k, x in held.items()}
    return replace(_cut(data, later, cuts), **held)


def _cut(data: Observations, later: np.ndarray, cuts: np.ndarray) -> Observations:
    """With the `later` steps [B, S] seeing nothing, and ending at the cuts."""
    times = np.where(later, np.maximum(cuts, data.start)[:, None], data.times)
    gaps = np.where(later, np.diff(times, axis=1, prepend=data.start[:, None]), data.gaps)
    seen = {name: getattr(data, name) for name in data.at_end}
    for name, value in seen.items():
        seen[name] = np.where(trailing(later, value.ndim), data.at_end[name], value).astype(
            value.dtype
        )
    return replace(data, times=times, gaps=gaps, **seen)


def history_of(data: Dataset) -> History:
    kinds = {
        jf.Panel: PanelHistory,
        jf.Counts: CountHistory,
        jf.RatingHistories: RatingHistory,
        jf.Events: History,
    }
    for kind, history in kinds.items():
        if isinstance(data.observations, kind):
            return history(data)
    raise jf.InputError("a backtest needs events, counts, rating histories or a panel")
