"""Rows of `id, date, rating`, as `RatingHistories`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibration.data import columns, rating_columns, scales, wide
from calibration.data.cells import count
from calibration.data.clock import When, choose_bins, is_date
from calibration.data.dataset import Collection, Scatter, SeriesError, reader
from calibration.data.files import Source, open_table
from calibration.data.table import Table, Where, listed
from calibration.data.window import just_after, read_window, window_columns
from jfilter import InputError, RatingHistories, concatenate
from jfilter.observations.ratings import DEFAULT, WITHDRAWN


@reader
def read_ratings(
    source: Source,
    *,
    id: str | None = None,
    population: str | None = None,
    time: str | None = None,
    value: str | None = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    resolution: str | float = "auto",
    notches: bool = False,
    scale: str | Sequence[str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    default_grades: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read rating actions. The options are those of `read_events`, and:

    Args:
        id, value: the columns of obligors and of ratings.
        population: a column that divides the rows into series, each with an economy of its own.
        notches: keep A+, A and A- apart. By default they merge, and CC and C join CCC.
        scale: the grades from best to worst, as a list or with commas, for a scale of your own.
        default_grades: grades that count as default, such as `"Ca,C"` on Moody's scale.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    if not len(table.cells):
        raise InputError(f"{table.name} has no ratings: there are no rows under its header")
    table, id, value = wide.lengthen(table, time, id, value, "rating", False)
    limits = window_columns(table, (start, end))
    population = population and table.column(population, "--id")
    id, time, value = rating_columns.choose(table, (time, id, value), limits, population)
    rating_columns.keep_long_term(table)
    rating_columns.add_withdrawals(table, id, time, value)
    rating_columns.add_defaults(table, id, time, value)
    warnings = []
    if (blank := table.missing(time)).any():
        warnings.append(table.dropped(blank, f"with no time in {time!r}"))
        table.cells = table.cells[~blank]
    meaning, order = _meanings(table, value, notches, _listed(scale), _listed(default_grades))
    if (unknown := table.cells[value].map(meaning).isna().to_numpy()).any():
        which = f"with an unknown grade ({listed(table.cells[value][unknown].unique(), 8)})"
        if unknown.all():
            raise InputError(f"{table.name}: every row is one {which}; list your own with --scale")
        warnings.append(f"{table.dropped(unknown, which)} The rating before it stays in force.")
        table.cells = table.cells[~unknown]

    times = columns.read_times(table, time, expect_dates=is_date(start) or is_date(end))
    series, ids = columns.read_ids(table, population)
    obligors = columns.read_ids(table, id)[0] * len(ids or [0]) + series
    rating_columns.check_histories(table, obligors, times.values, value)
    rows = pd.DataFrame({"id": obligors, "series": series, "time": times.values})
    rows = _one_a_time(rows.assign(grade=table.cells[value].map(meaning).to_numpy()), table.notes)
    before = rows.groupby("id")["grade"].shift(fill_value=WITHDRAWN)
    rated = ~before.isin([DEFAULT, WITHDRAWN])
    moved = (rated & (rows["grade"] != before) & (rows["grade"] != WITHDRAWN)).to_numpy()
    when = rows["time"].to_numpy()
    bins, reason, more = choose_bins(resolution, times._replace(values=when[moved]))
    window = read_window(table, times.values, series, (start, end), bins)
    if window.closed is not None:  # an action on a population's own last day counts
        own = series[window.holds(times.values, series) & (times.values == window.end[series])]
        window.end[own] = just_after(window.end[own])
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

    def history(i: int, rng: Scatter) -> RatingHistories:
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
    graded = ~grade.isin([DEFAULT, WITHDRAWN])
    tallies = {
        "migration": moved,
        "default among them": moved & (grade == DEFAULT),
        "affirmation or move within a grade": rated & (grade == before),
        "withdrawal": rated & (grade == WITHDRAWN),
        "new spell after a default or withdrawal": earlier & ~rated & graded,
        "default of an unrated obligor, not counted": (before == WITHDRAWN) & (grade == DEFAULT),
    }
    kinds = "; ".join(f"{name}: {np.sum(x & inside):,}" for name, x in tallies.items())
    grades = f"Grades: {', '.join(labels)}; {count(rows['id'].nunique(), 'obligor')}."
    notes = [*window.notes, reason, grades, f"Rows by kind: {kinds}."]
    if not inside.all():
        notes.append(
            f"{count(int((when < first).sum()), 'row')} before the window set the grades at its "
            f"start, and {count(int((when >= last).sum()), 'row')} after it were dropped."
        )
    if DEFAULT not in labels:
        warnings.append(
            f"No grade here is a default, so a fit gives migrations but no prices. If "
            f"{labels[-1]!r} or some of its notches are, name them as --default-grades."
        )
    warnings += window.warnings + more
    width, origin = bins.width if bins else None, clock.label()
    about = table.about(notes, warnings, ids=ids, origin=origin, resolution=width, labels=labels)
    sizes = np.array([changes[x].sum() + len(np.unique(when[x])) + 1 for x in groups])
    return Collection(about, sizes, lambda some, rng: concatenate([history(i, rng) for i in some]))


def _listed(grades: str | Sequence[str] | None) -> list[str] | None:
    if grades is None:
        return None
    return [name.strip() for name in (grades.split(",") if isinstance(grades, str) else grades)]


def _meanings(
    table: Table, column: str, notches: bool, scale: list[str] | None, failing: list[str] | None
) -> tuple[dict[str, str | None], list[str]]:
    """Each cell's grade, and all grades from best to worst."""
    cells = table.cells[column].unique()
    if not failing:
        meaning, order = scales.translate(cells, notches, scale)
        if DEFAULT in {*meaning.values(), *(scale or ())} and "Ca" in cells:
            table.notes.append("Moody's 'Ca' and 'C' are no defaults here (see --default-grades).")
        return meaning, order
    if scale is not None:
        gone = scales.meaning_default(scale, [*failing, DEFAULT], True)
        scale = [*(name for name in scale if name not in gone), DEFAULT]
    meaning, order = scales.translate(cells, notches, scale)
    failed = scales.meaning_default(cells, failing, scale is not None)
    table.notes.append(f"Counted as default: {listed(failed) or 'none of ' + listed(failing)}.")
    return meaning | dict.fromkeys(failed, DEFAULT), order


def _one_a_time(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Sort, and keep each obligor's last action at each time. A default is always kept."""
    steps = rows.groupby("id")["time"].diff().dropna().to_numpy().astype(float)
    newest_first = (steps < 0).sum() > (steps > 0).sum()
    rows = (rows[::-1] if newest_first else rows).sort_values(["id", "time"], kind="stable")
    distinct = rows.drop_duplicates(keep="last")
    latest = ~distinct.duplicated(["id", "time"], keep="last")
    kept = distinct[latest | (distinct["grade"] == DEFAULT)]
    notes.append(
        f"Dropped {count(len(rows) - len(distinct), 'duplicate')}, and "
        f"{count(len(distinct) - len(kept), 'same-day repeat')} where the "
        f"{'first row stands (newest first)' if newest_first else 'last row stands'}."
    )
    return kept.reset_index(drop=True)
