"""Rolling windows as the series of a job. The data are held once, and a window is indices."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

import jfilter as jf
from calibration.data.cells import count
from calibration.data.clock import Clock, dates_from, show
from calibration.data.dataset import Collection, Dataset, Scatter
from calibration.jobs import plan
from calibration.jobs.edges import MOST_WINDOWS, Rolling, in_twelfths
from calibration.jobs.intake import Intake, natural_order
from calibration.keywords import worded
from jfilter.core.arrays import take
from jfilter.core.status import RowError
from jfilter.core.steps import Cuts, Observations

_RECENT = 8  # gaps that say when the next sample would have come
_SAMPLE, _CHUNK_UNIT = 128, 64
_CLOSE = 1e-12  # relative; times that differ by less are one


class Store(NamedTuple):
    """Whole series in a few `batches`; and for each window its batch, and its place in that."""

    batches: list[Observations]
    owner: np.ndarray
    cuts: Cuts

    def build(self, windows: np.ndarray, rng: Scatter = None) -> Observations:
        owner, cuts = take((self.owner, self.cuts), windows)
        steps = plan.rounded(int(cuts.steps.max()))
        parts = [self.batches[i].cut(take(cuts, owner == i), steps) for i in np.unique(owner)]
        if len(parts) == 1:
            return parts[0]
        return jf.concatenate(parts)[np.argsort(np.argsort(owner, kind="stable"))]


@dataclass(kw_only=True)
class Windows(Intake):
    """An intake whose series are the windows of another's, under ids that name both.

    Attributes:
        series: the whole series, in a few batches.
        labels: by those ids, each window's own `id`, `start` and `end`, and any `note`.
        fewest: observations that a window needs; if `pooled`, over all its series.
    """

    series: list[Dataset]
    labels: pd.DataFrame = field(repr=False)
    fewest: int = 1
    pooled: bool = False

    noun: ClassVar[str] = "windows"

    def buckets(self) -> list[plan.Bucket]:
        return plan.tight_buckets(self.order, self.collection.sizes)

    def chunk_size(self, wanted: int, most: int) -> int:
        """Even shares, since a last chunk of a few windows is filled up and filtered whole."""
        share = -(-wanted // -(-wanted // most))
        return min(-(-share // _CHUNK_UNIT) * _CHUNK_UNIT, most)

    def too_little(self, found: int, noun: str) -> str:
        seen = count(found, noun.removesuffix("s"))
        return worded(
            f"Too little data: {seen}, and a fit needs {self.fewest} (see --min-observations)."
        )

    def sound(
        self, series: np.ndarray, model: jf.Model | None
    ) -> tuple[Dataset | None, dict[str, str]]:
        data = self.collection.select(series)
        scarce = data.counts < (0 if self.pooled else self.fewest)
        faults = {
            self.ids[i]: self.too_little(n, data.observations.noun)
            for i, n in zip(series[scarce], data.counts[scarce].tolist(), strict=True)
        }
        if scarce.all():
            return None, faults
        if faults:
            ids = [self.ids[i] for i in series[~scarce]]
            data = replace(data, observations=data.observations[~scarce], ids=ids)
        try:
            if model is not None:
                model.check(data.observations)
        except RowError:
            rest, more = super().sound(series[~scarce], model)
            return rest, faults | more
        return data, faults

    def wholes(self) -> list[Dataset]:
        return self.series

    def sample(self) -> Dataset | None:
        """Some windows from all over the job, the same in every run."""
        chosen = np.random.default_rng(0).permutation(self.order)[:_SAMPLE]
        return self.sound(chosen, None)[0]

    def labelled(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Rows by their series' id and their window. A refused series has no window."""
        rows = rows.reset_index(drop=True)
        own = self.labels.reindex(rows["id"]).set_axis(rows.index)
        reason = (rows["reason"] + " " + own["note"].fillna("")).str.strip()
        rows = rows.assign(id=own["id"].fillna(rows["id"]), reason=reason)
        last = ["observations", "steps", "reason"]
        middle = rows.drop(columns=["id", *last])
        rows = pd.concat([rows["id"], own[["start", "end"]], middle, rows[last]], axis=1)
        rank = pd.Index(sorted(rows["id"].unique(), key=natural_order)).get_indexer(rows["id"])
        return rows.iloc[np.lexsort((rows["start"].to_numpy(), rank))].reset_index(drop=True)


def roll(intake: Intake, rolling: Rolling, open_ended: bool) -> Windows:
    """Each series in each window that it overlaps. `open_ended` if the data set their own end."""
    about, refused, pieces = intake.collection.about, dict(intake.refused), []
    for series in intake.portions():
        data, faults = intake.sound(series, None)
        refused |= faults
        pieces += [] if data is None else [data]
    if not pieces:
        raise jf.InputError(next(iter(refused.values())))
    batches = [data.observations for data in pieces]
    clock = Clock(None if about.origin is None else np.datetime64(about.origin, "us"))
    edges, times = _grid(rolling, clock, batches, open_ended)

    found = [_overlaps(batch, times) for batch in batches]
    if (total := sum(int(number.sum()) for _, number in found)) > MOST_WINDOWS:
        raise jf.InputError(
            f"--every {rolling.every} makes {total:,} windows, and a job takes {MOST_WINDOWS:,}"
        )
    places, tables = [], []
    for data, (first, number) in zip(pieces, found, strict=True):
        names = np.array(data.ids, object)
        series = np.arange(len(names)).repeat(number)
        window = np.arange(len(series)) + (first - number.cumsum() + number)[series]
        places.append(data.observations.locate(series, *times[:, window]))
        own = np.stack([data.observations.start, data.observations.end])[:, series]
        notes = _partial(own, times[:, window], about.origin)
        tables.append(pd.DataFrame({"id": names[series], "window": window, "note": notes}))
        refused |= dict.fromkeys(names[number == 0], "Too little data: it lies in no window.")
    labels = pd.concat(tables)
    window = labels.pop("window").to_numpy()
    starts, ends = _shown(edges)
    ids = (labels["id"].to_numpy(object) + (", " + starts + " to " + ends)[window]).tolist()
    labels = labels.assign(start=edges[0, window], end=edges[1, window]).set_axis(ids)

    cuts = Cuts._make(map(np.concatenate, zip(*places, strict=True)))
    store = Store(batches, np.arange(len(places)).repeat([len(x.series) for x in places]), cuts)
    note = (
        f"Rolling: {count(len(starts), 'window')} of {rolling.length}, one every {rolling.every}, "
        f"from {starts[0]} to {ends[-1]}."
    )
    overhang = (cuts.end > times[1, window] + 1e-9 * rolling.length.size).any()
    warnings = about.warnings + _warnings(rolling, about, bool(overhang))
    about = replace(about, ids=ids, notes=[*about.notes, note], warnings=warnings)
    collection = Collection(about, cuts.steps, store.build)
    return Windows(collection, intake.digests, refused, series=pieces, labels=labels)


def _grid(
    rolling: Rolling, clock: Clock, batches: list[Observations], open_ended: bool
) -> tuple[np.ndarray, np.ndarray]:
    """[2, K] the starts and ends that all series share, as dates or numbers and in model time."""
    first = min(float(x.start.min()) for x in batches)
    latest = max(batches, key=lambda x: float(x.end.max()))
    last = float(latest.end.max())
    edges = rolling.edges(clock, first, last)
    times = clock.years(edges)
    if clock.origin is not None and all(map(_is_monthly, batches)):
        times = in_twelfths(clock.origin, edges)
    slack = _CLOSE * max(abs(first), abs(last))
    number = int(np.sum(times[1] <= last + slack))
    if open_ended and isinstance(latest, jf.Signals):
        # Prices up to Friday 29 December are a whole year's: no sample was due before it ended.
        sampled = np.asarray(~np.isnan(latest.values).all(axis=2))
        one = np.where(sampled, latest.times, -np.inf).max(axis=1).argmax()
        dates = np.asarray(latest.times[one][sampled[one]][-_RECENT - 1 :])
        if len(dates) > 1 and not (times[1, :number] > dates[-1] + slack).any():
            number += times[1, number] <= dates[-1] + np.diff(dates).max() + 2 * slack
    if not number:
        span = np.array([first, last])
        span = span if clock.origin is None else dates_from(str(clock.label()), span)
        raise jf.InputError(
            f"--rolling {rolling.length} is longer than the data, which run from {show(span[0])} "
            f"to {show(span[1])}"
        )
    return edges[:, :number], times[:, :number]


def _is_monthly(batch: Observations) -> bool:
    """Whether these are periods whose reader has counted each month as a twelfth of a year."""
    if not isinstance(batch, jf.Counts):
        return False
    months = 12 * np.asarray(batch.times - batch.spans)[batch.spans > 0]
    return bool(np.abs(months - np.round(months)).max(initial=0) < 1e-6)


def _overlaps(batch: Observations, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[B] the first window that each series overlaps, and how many it does."""
    start, end = np.asarray(batch.start), np.asarray(batch.end)
    first = np.searchsorted(times[1], start + _CLOSE * np.abs(start), "right")
    return first, np.maximum(np.searchsorted(times[0], end - _CLOSE * np.abs(end)) - first, 0)


def _partial(own: np.ndarray, times: np.ndarray, origin: str | None) -> np.ndarray:
    """[W] a note for the windows that a series, whose `own` limits are [2, W], does not fill."""
    short = np.array([[1], [-1]]) * (own - times) > _CLOSE * np.abs(times)
    own = own if origin is None else dates_from(origin, own)
    notes = np.full(own.shape[1], "", object)
    notes[short[0]] += "The series begins only at " + _shown(own[0, short[0]]) + ". "
    notes[short[1]] += "The series ends at " + _shown(own[1, short[1]]) + "; the state is for then."
    return notes


def _shown(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind != "M":
        return np.char.mod("%.15g", times).astype(object)
    whole_days = (times - times.astype("datetime64[D]") <= np.timedelta64(1, "s")).all()
    return np.datetime_as_string(times, "D" if whole_days else "s").astype(object)


def _warnings(rolling: Rolling, about: Dataset, overhang: bool) -> list[str]:
    dated, warnings = about.origin is not None, []
    if not dated and not (rolling.length.number and rolling.every.number):
        warnings.append(
            "The times are numbers, and were taken to be years. If they are not, give --rolling "
            "and --every as plain numbers in their unit."
        )
    if about.resolution is not None and rolling.splits(about.resolution, dated):
        warnings.append(
            "Windows begin or end inside the bins that events are spread over, so an event near "
            "an edge can fall on its other side. Make --rolling and --every multiples of "
            "--resolution."
        )
    if overhang:
        warnings.append(
            "Some windows end inside a period. They hold all of it, and their state is at its end. "
            "Make --rolling and --every multiples of the period."
        )
    return [*map(worded, warnings)]
