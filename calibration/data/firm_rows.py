"""Rows about firms, from one table or several, merged into their histories."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from calibration.data import columns, splitting
from calibration.data.cells import count
from calibration.data.clock import Span, show
from calibration.data.dataset import Collection, Scatter, SeriesError
from calibration.data.table import Table, listed
from calibration.data.window import read_window, window_columns
from jfilter import Events, InputError, Signals
from jfilter.core.status import RowError


def merge_firms(
    table: Table, id: str | None, frames: list[pd.DataFrame], span: Span, at_risk: list[float]
) -> Collection:
    """`frames` have an id, a time and a place, and either values "0", "1"... or an event's mark.

    `at_risk` is the exposure to each type of event, of which the last is the default.
    """
    (start, end), types = span, len(at_risk)
    frames = [frames[0], *(x for x in frames[1:] if len(x))]
    if len({x["time"].dtype.kind for x in frames}) > 1:
        raise InputError("the times must all be dates, or all be numbers")
    (codes, ids), rows = columns.read_ids(table, id), pd.concat(frames, ignore_index=True)
    names = [name for name in frames[0].columns if name.isdecimal()]
    rows = rows.reindex(columns=["id", "time", "place", "mark", *names])
    series, when = pd.Index(ids or [""]).get_indexer(pd.Index(rows["id"])), rows["time"].to_numpy()
    window = read_window(table, when, codes, span)
    splitting.check_series(table, codes)
    spans, given = rows.groupby(series)["time"], window_columns(table, span)
    first = spans.min().to_numpy() if start is None and not given[0] else window.start
    open_ended = end is None and not given[1]
    last = spans.max().to_numpy() if open_ended else window.end
    failed = rows["time"].where(rows["mark"] == types - 1).groupby(series).min().to_numpy()
    inside = (when >= first[series]) & (open_ended | window.holds(when, series))
    filled = rows[[*names, "mark"]].notna().any(axis=1).to_numpy()
    late = (when >= failed[series]) & (rows["mark"] != types - 1).to_numpy()
    notes = ["Each firm's window ends at its last row (see --end)."] if open_ended else window.notes
    unwanted = {"outside the window": ~inside, "at or after a default": late & inside}
    for reason, dropped in unwanted.items():
        if number := np.sum(dropped & filled):
            notes.append(f"Dropped {count(int(number), 'row')} {reason}.")
    rows = rows.assign(series=series, years=window.clock.years(when))[inside & ~late & filled]
    struck = rows[rows["mark"].notna()].sort_values(["years", "mark"])
    samples = rows[rows["mark"].isna()].groupby(["series", "years"])
    if len(twice := samples[names].nunique().max(axis=1).loc[lambda x: x > 1]):
        clashing = rows.set_index(["series", "years"]).loc[twice.index]
        faults = {
            str(x.id): f"{table.name}, {table.unit} {x.place}: a second value for "
            f"{show(np.array(x.time, when.dtype).flat[0])}"
            for x in clashing.drop_duplicates("id", keep="last").itertuples()
        }
        raise SeriesError(faults)
    merged = samples[names].first().reset_index()
    times, values = merged["years"].to_numpy(), merged[names].to_numpy(float)
    moments, marks = struck["years"].to_numpy(), struck["mark"].to_numpy()
    groups = columns.group_rows(merged["series"].to_numpy(), times, len(first))
    happened = columns.group_rows(struck["series"].to_numpy(), moments, len(first))
    begins, ends = window.clock.years(first), window.clock.years(last)
    source = table.name  # the functions below outlive the table

    def build(chosen: np.ndarray, rng: Scatter) -> Signals:
        events = Events.from_times(
            [moments[happened[i]] for i in chosen],
            marks=[marks[happened[i]] for i in chosen],
            types=types,
            start=begins[chosen],
            end=np.maximum(ends, begins)[chosen],
            exposure=[at_risk],
        )
        sampled = ([x[groups[i]] for i in chosen] for x in (times, values))
        return Signals.from_samples(*sampled, events=events)

    @contextmanager
    def locating(chosen: np.ndarray) -> Iterator[None]:
        try:
            yield
        except RowError as error:
            i = chosen[int(error.series.split()[-1])]
            name, place = (ids or [""])[i], f"its value number {error.index + 1}"
            firm = f", firm {name}" if name else ""
            raise SeriesError({name: f"{source}{firm}: {place} is {error.cause}"}) from None

    defaults, jumps = int(np.sum(marks == types - 1)), int(np.sum(marks < types - 1))
    seen = f"{count(defaults, 'default')} and {count(jumps, 'jump')}"
    notes.append(f"Read {count(len(times), 'date')}, {seen} of {count(len(first), 'firm')}.")
    if open_ended and (early := (failed != failed) & (last < np.nanmax(last))).any():
        notes.append(
            f"Taken to be alive, though their rows end early: {listed(np.array(ids)[early], 6)} "
            "(see --default)."
        )
    sizes = np.array([len(a) + len(b) + 1 for a, b in zip(groups, happened, strict=True)])
    about = table.about(notes, [], ids=ids, origin=window.clock.label())
    return Collection(about, sizes, build, locating)
