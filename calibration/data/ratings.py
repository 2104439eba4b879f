"""Rows of `id, date, rating`, as `RatingHistories`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibration.data import columns, scales
from calibration.data.cells import count, normalise
from calibration.data.clock import choose_bins, is_date
from calibration.data.dataset import Collection, Dataset, SeriesError, reader
from calibration.data.files import read_table
from calibration.data.table import Table, listed
from calibration.data.window import read_window, window_columns
from jfilter import InputError, RatingHistories, concatenate
from jfilter.observations.ratings import DEFAULT, WITHDRAWN

_ID = re.compile(r"(^id|id$|^(obligor|issuer|name|company|firm|country|entity|cusip|isin|ticker))")


@reader
def read_ratings(
    source: Any,
    *,
    id: str | None = None,
    population: str | None = None,
    time: str | None = None,
    value: str | None = None,
    start: Any = None,
    end: Any = None,
    where: Any = None,
    resolution: Any = "auto",
    notches: bool = False,
    scale: str | Sequence[str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Collection:
    """Read rating actions. The options are those of `read_events`, and:

    Args:
        id, value: the columns of obligors and of ratings.
        population: a column that divides the rows into series, each with an economy of its own.
        notches: keep A+, A and A- apart. By default they merge, and CC and C join CCC.
        scale: the grades from best to worst, as a list or with commas, for a scale of your own.
    """
    table = read_table(source, decimal, date_order, encoding)
    table.keep(where)
    if not len(table.cells):
        raise InputError(f"{table.name} has no ratings: there are no rows under its header")
    limits = window_columns(table, start, end)
    population = population and table.column(population, "--id")
    id, time, value = _columns(table, id, time, value, (*limits, population))
    _one_agency(table, [id, population] if population else [id])
    warnings = []
    if (blank := table.missing(time)).any():
        warnings.append(table.dropped(blank, f"with no time in {time!r}"))
        table.cells = table.cells[~blank]
    names = [name.strip() for name in scale.split(",")] if isinstance(scale, str) else scale
    meaning, order = scales.translate(table.cells[value].unique(), notches, names)
    if (unknown := table.cells[value].map(meaning).isna().to_numpy()).any():
        which = f"with an unknown grade ({listed(table.cells[value][unknown].unique(), 8)})"
        if unknown.all():
            raise InputError(f"{table.name}: every row is one {which}; list your own with --scale")
        warnings.append(f"{table.dropped(unknown, which)} The rating before it stays in force.")
        table.cells = table.cells[~unknown]

    times = columns.read_times(table, time, expect_dates=is_date(start) or is_date(end))
    series, ids = columns.read_ids(table, population)
    obligors = columns.read_ids(table, id)[0] * len(ids or [0]) + series
    rows = pd.DataFrame({"id": obligors, "series": series, "time": times.values})
    rows = _one_a_time(rows.assign(grade=table.cells[value].map(meaning).to_numpy()), table.notes)
    before = rows.groupby("id")["grade"].shift(fill_value=WITHDRAWN)
    rated = ~before.isin([DEFAULT, WITHDRAWN])
    moved = (rated & (rows["grade"] != before) & (rows["grade"] != WITHDRAWN)).to_numpy()
    when = rows["time"].to_numpy()
    bins, reason, more = choose_bins(resolution, times._replace(values=when[moved]))
    window = read_window(table, times.values, series, len(ids or [0]), start, end, bins)
    series, clock = rows["series"].to_numpy(), window.clock
    first, last = window.start[series], window.end[series]
    inside = (when >= first) & (when < last)
    present = set(rows["grade"][when < last])
    labels = order if scale is not None else [x for x in order if x in present]
    if DEFAULT not in labels and DEFAULT in present:
        raise InputError(
            f"{table.name} has defaults, so the scale needs {DEFAULT!r} as its last grade"
        )
    if not (when < last).any() or len(labels) < 2:
        raise InputError(f"{table.name} has fewer than two grades before the window's end")

    groups = columns.group_rows(series, when, len(window.end), repeats=when < last)
    changes, empty = moved & inside, f"{table.name} has no ratings in the window"

    def history(i: int, rng: Any) -> RatingHistories:
        own, start, end = np.sort(groups[i]), window.start[i], window.end[i]
        if not len(own):
            raise SeriesError({(ids or [""])[i]: empty})
        dates = np.sort(when[own[changes[own]]])
        return RatingHistories.from_rows(
            rows["id"].iloc[own],
            clock.years(when[own]),
            list(rows["grade"].iloc[own]),
            scale=labels,
            start=clock.years(start),
            end=clock.years(end),
            place=(lambda _: bins.spread(dates, start, end, clock, rng)) if bins else None,
        )

    grade, earlier = rows["grade"], rows["id"].duplicated()
    tallies = {
        "migration": moved,
        "default among them": moved & (grade == DEFAULT),
        "affirmation or move within a grade": rated & (grade == before),
        "withdrawal": rated & (grade == WITHDRAWN),
        "new spell after a default or withdrawal": earlier
        & ~rated
        & ~grade.isin([DEFAULT, WITHDRAWN]),
        "default of an unrated obligor, not counted": (before == WITHDRAWN) & (grade == DEFAULT),
    }
    notes = [
        *window.notes,
        reason,
        f"Grades: {', '.join(labels)}; {count(rows['id'].nunique(), 'obligor')}.",
        "Rows by kind: "
        + "; ".join(f"{name}: {np.sum(x & inside):,}" for name, x in tallies.items())
        + ".",
    ]
    if not inside.all():
        notes.append(
            f"{count(int((when < first).sum()), 'row')} before the window set the grades at its "
            f"start, and {count(int((when >= last).sum()), 'row')} after it were dropped."
        )
    width, warnings = bins.width if bins else None, warnings + window.warnings + more
    return Collection(
        Dataset(None, ids, clock.label(), width, labels, table.notes + notes, warnings),
        np.array([changes[x].sum() + len(np.unique(when[x])) + 1 for x in groups]),
        lambda chosen, rng: concatenate([history(i, rng) for i in chosen]),
    )


def _columns(table: Table, id: Any, time: Any, value: Any, limits: tuple) -> tuple[str, str, str]:
    """`limits` are the columns of the window and, last, of the populations."""
    id, value = id and table.column(id, "--id"), value and table.column(value, "--value")
    if not value:
        graded = [
            column
            for column in table.columns
            if column != id and table.cells[column].head(500).map(scales.is_rating).mean() > 0.5
        ]
        named = [c for c in table.columns if normalise(c) in ("rating", "grade", "value")]
        both = [column for column in named if column in graded]
        graded = [column for column in graded if not _ID.search(normalise(column))]
        value = table.choose(both or graded or named, "the ratings", "--value")
    named = [c for c in table.columns if _ID.search(normalise(c)) and c not in (value, *limits)]
    time = columns.time_column(table, time, "--time", (id, value, *limits, *named))
    rest = [column for column in table.columns if column not in (time, value, *limits)]
    exact = [column for column in named if normalise(column) == "id"]
    option = "--obligor" if limits[-1] else "--id"
    id = id or table.choose(exact or named or rest, "the obligors", option)
    table.notes.append(f"Columns: obligors {id!r}, times {time!r}, ratings {value!r}.")
    return id, time, value


def _one_agency(table: Table, id: list[str]) -> None:
    """Two agencies' views of one obligor would read as a stream of migrations."""
    column = table.find("agency", "rating agency", "rating agency name")
    if column is None or table.cells.groupby(id)[column].nunique().max() < 2:
        return
    raise InputError(
        f"{table.name} mixes the ratings of {listed(table.cells[column].unique())}; choose one "
        f"with --where {column}=NAME"
    )


def _one_a_time(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Sort, and keep each obligor's last action at each time. A default is always kept."""
    steps = rows.groupby("id")["time"].diff().dropna().to_numpy().astype(float)
    newest_first = (steps < 0).sum() > (steps > 0).sum()
    rows = (rows[::-1] if newest_first else rows).sort_values(["id", "time"], kind="stable")
    distinct = rows.drop_duplicates(keep="last")
    kept = distinct[
        ~distinct.duplicated(["id", "time"], keep="last") | (distinct["grade"] == DEFAULT)
    ]
    notes.append(
        f"Dropped {count(len(rows) - len(distinct), 'duplicate')}, and "
        f"{count(len(distinct) - len(kept), 'same-day repeat')} where the "
        f"{'first row stands (newest first)' if newest_first else 'last row stands'}."
    )
    return kept.reset_index(drop=True)
