"""Tables of obligors with their features, by period or from start to stop, as a `Panel`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from calibration.data import columns, flags, panel_features, panel_rows, panel_times, splitting
from calibration.data.cells import count
from calibration.data.clock import Clock, When, boundary
from calibration.data.dataset import Collection, Dataset, reader
from calibration.data.files import Source, open_table
from calibration.data.panel_features import Feature, Names
from calibration.data.panel_rows import Rows
from calibration.data.panel_times import Timing
from calibration.data.table import Table, Where, listed
from jfilter import InputError, Panel
from jfilter.models.panels.panel_hazards import FRAILTIES


@dataclass(frozen=True, eq=False)
class PanelData(Dataset):
    """A `Dataset` whose `labels` name the features, and `obligors` the obligors by their numbers."""

    obligors: list[str] = field(default_factory=list)

    def time_of(self, when: When) -> float:
        """A date or a number as a time of the panel, for `until` and `book`."""
        time = boundary(when, self.origin is not None, "the time", None)
        clock = Clock(None if self.origin is None else np.datetime64(self.origin, "us"))
        if self.origin is None or self.terms["dated"]:
            return float(clock.years(time))
        return panel_times.on_calendar(clock, time, float(self.terms["period"]))


@reader
def read_panel(
    source: Source,
    *,
    features: Names = None,
    id: str | None = None,
    time: str | None = None,
    default: str | None = None,
    amount: str | None = None,
    start: When = None,
    end: When = None,
    period: float | None = None,
    resolution: str | float | None = None,
    missing: str = "carry",
    frailty: str | None = None,
    population: str | None = None,
    labels: Sequence[str] | None = None,
    where: Where = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read a row for each obligor and period, or rows with a start and a stop.

    The result is a `PanelData`. Its notes count the rows that each rule dropped or changed.

    Args:
        features: columns of numbers or of text; `"none"` for none. By default all other numbers.
        id: the column of obligors.
        time: the column of the periods' beginnings.
        default: the column that flags defaults, or `"COLUMN=VALUE,VALUE"`.
        amount: the column of amounts at risk.
        start, end: the columns of starts and stops; or times, which limit the window.
        period: the length of each period, in years for dates. By default an obligor's usual step.
        resolution: the bins over which defaults with dates are spread, as in `read_events`.
        missing: `carry` takes a missing feature from the obligor's latest earlier row, and drops
            the row if there is none. `drop` always drops it.
        frailty: the one that `fit_panel` and jobs use, unless they are told.
        population: a column that divides the rows into economies, each with its own frailty.
        labels: the `features` of a model, to read the same columns and categories.
    """
    if missing not in ("carry", "drop"):
        raise InputError(f"--missing must be carry or drop, got {missing!r}")
    if frailty not in (None, *FRAILTIES):
        raise InputError(f"--frailty must be one of {', '.join(FRAILTIES)}; got {frailty!r}")
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    if not len(table.cells):
        raise InputError(f"{table.name} has no rows")
    chosen = panel_features.chosen_columns(table, features, labels)
    amount = amount and table.column(amount, "--amount")
    population = population and table.column(population, "--id")
    table.use("amounts at risk", amount)
    table.use("features", *chosen or ())
    table.use("series", population)
    id = _obligor_column(table, id, population)
    first, last = panel_times.find_columns(table, time, (start, end))
    flag = _flag(table, default, chosen, first, last)
    series, ids = columns.read_ids(table, population)
    obligors, names = columns.read_ids(table, id) if id else _anonymous(table)
    keys = obligors if ids is None else series * (obligors.max() + 1) + obligors
    if (period if last else resolution) is not None:
        flags_ = ("--period", "by period") if last else ("--resolution", "with a start and a stop")
        raise InputError(
            f"{flags_[0]} is for rows {flags_[1]}, and {table.name} has the other kind"
        )
    if last is None:
        timing = panel_times.by_period(table, first, keys, period, (start, end))
    else:
        timing = panel_times.by_date(table, (first, last), keys, (start, end), resolution is None)
    chosen = panel_features.other_numbers(table) if chosen is None else chosen
    table.use("features", *chosen)

    rows = panel_rows.in_order(keys, timing.begins, timing.ends, flag.marked)
    panel_rows.drop_empty(table, rows, timing.column)
    if not len(rows.places):
        raise InputError(f"{table.name} has no time at risk")
    panel_rows.drop_duplicates(table, rows, timing.column)
    panel_rows.settle_defaults(table, rows, flag.column)
    panel_rows.trim_overlaps(table, rows)
    found = [panel_features.read_feature(table, column, rows.places) for column in chosen]
    amounts = _amounts(table, amount, rows) if amount else None
    kept = _usable(table, rows, found, timing, missing == "carry")
    matrix, labels = panel_features.encoded(table, found, kept, rows.failed, labels)
    amounts = None if amounts is None else amounts[kept]
    series, obligors = series[rows.places], obligors[rows.places].astype(np.int32)
    if ids is not None:
        present, series = np.unique(series, return_inverse=True)
        ids = [ids[i] for i in present]
    ends = _in_model_time(table, rows, timing, series, (obligors, names or []), resolution)

    notes = panel_rows.census(rows, ends, series, 1e-6 * (timing.period or 0))
    notes.append(f"Features: {listed(labels, 40) or 'none'}.")
    terms: dict[str, float | str] = {"period": timing.period or 1.0, "dated": not timing.period}
    terms |= {"frailty": frailty} if frailty else {}
    about = table.about(notes, [], ids=ids, origin=timing.clock.label(), labels=labels, terms=terms)
    known = {x.name: getattr(about, x.name) for x in fields(about)}
    edges = np.searchsorted(series, np.arange(series[-1] + 2))  # the rows are in order of series
    columns_ = _Columns(rows, timing.period, matrix, obligors, amounts, edges)
    sizes = [columns_.steps(i) for i in range(len(edges) - 1)]
    return Collection(PanelData(**known, obligors=names or []), np.array(sizes), columns_.build)


@dataclass(frozen=True)
class _Columns:
    """All that is kept of the table. Series i has the rows from `edges[i]` to `edges[i + 1]`."""

    rows: Rows
    period: float | None
    features: np.ndarray  # [F, rows]
    obligors: np.ndarray
    amounts: np.ndarray | None
    edges: np.ndarray

    def steps(self, series: int) -> int:
        rows, own = self.rows, slice(*self.edges[series : series + 2])
        if rows.ends is None:
            return round(float(np.ptp(rows.begins[own])) / (self.period or 1)) + 1
        return len(np.union1d(rows.begins[own], rows.ends[own])) + int(rows.failed[own].sum())

    def build(self, series: np.ndarray, scatter: object) -> Panel:
        own: slice | np.ndarray = slice(*self.edges[series[0] : series[0] + 2])
        rows, numbers = self.rows, None
        if len(series) > 1:
            own = np.concatenate([np.arange(*self.edges[i : i + 2]) for i in series])
            numbers = np.repeat(np.arange(len(series)), np.diff(self.edges)[series])
        seen = rows.failed[own], self.features[:, own].T
        amounts = None if self.amounts is None else self.amounts[own]
        more = {"obligors": self.obligors[own], "amounts": amounts, "series": numbers}
        if rows.ends is None:
            return Panel.from_periods(rows.begins[own], *seen, period=self.period or 1, **more)
        return Panel.from_spells(rows.begins[own], rows.ends[own], *seen, **more)


def _obligor_column(table: Table, chosen: str | None, population: str | None) -> str | None:
    named = splitting.name_columns(table)
    found = table.column(chosen, "--id") if chosen else table.find("id", "obligor")
    if not chosen and (found is None or found == population):
        found = max(named, key=lambda column: table.cells[column].nunique(), default=None)
    elif not chosen and named and table.cells[found].is_unique:  # it only numbers the rows
        found = min([*named, str(found)], key=lambda column: table.cells[column].is_unique)
    if population and found in (None, population):
        raise InputError(
            f"a job fits one panel for each value of {population!r}, and needs another column for "
            "the obligors; give the economies as --id and the obligors as --obligor"
        )
    table.use("obligors", found)
    if found and not chosen:
        table.note(f"Obligors: column {found!r}.")
    return found


def _anonymous(table: Table) -> tuple[np.ndarray, list[str]]:
    table.warnings.append(
        "No column names the obligors, so each row is taken for another one, and none can be "
        "checked for duplicates or for rows after a default. Name it with --id."
    )
    return np.arange(len(table.cells)), [table.place(i) for i in range(len(table.cells))]


def _flag(
    table: Table, chosen: str | None, features: list[str] | None, *taken: str | None
) -> flags.Flag:
    flag = flags.chosen_flag(table, chosen) if chosen else flags.find_flag(table, *taken)
    if flag is None:
        raise InputError(
            f"{table.name} has no column that flags defaults; choose with --default from "
            f"{listed([c for c in table.unused() if c not in taken] or table.columns)}"
        )
    if flag.column in (features or ()):
        raise InputError(f"{flag.column!r} flags the defaults, and so cannot be a feature")
    return flag


def _amounts(table: Table, column: str, rows: Rows) -> np.ndarray:
    values = columns.read_numbers(table, column)
    columns.require(table, column, ~(values < 0), "is negative, but is an amount at risk")
    panel_features.carry_forward(table, column, values := values[rows.places], rows.first)
    if (holes := np.isnan(values)).any():
        table.fail(rows.in_table(table, holes), column, "is missing, and so are all before it")
    return values


def _usable(
    table: Table, rows: Rows, features: list[Feature], timing: Timing, carry: bool
) -> np.ndarray:
    """Keep the rows within the window that have every feature, and return which those were."""
    for feature in features if carry else ():
        panel_features.carry_forward(table, feature.column, feature.values, rows.first)
    inside, (start, end) = np.ones(len(rows.places), bool), timing.window
    slack = 1e-6 * (timing.period or 0)
    if start is not None:
        inside &= rows.begins + slack >= start if rows.ends is None else rows.ends > start
        rows.begins = rows.begins if rows.ends is None else np.maximum(rows.begins, start)
    if end is not None:
        inside &= rows.begins + slack < end if rows.ends is None else rows.begins < end
        if rows.ends is not None:
            rows.failed, rows.ends = rows.failed & (rows.ends <= end), np.minimum(rows.ends, end)
    holes = {x.column: found for x in features if (found := np.isnan(x.values) & inside).any()}
    lacking = np.any([*holes.values(), np.zeros_like(inside)], axis=0)
    if lost := int((lacking & rows.failed).sum()):
        table.warnings.append(
            f"Lost with the rows that lack a feature: {count(lost, 'default')}. If features go "
            "missing as obligors near default, the hazards are too low."
        )
    rows.drop(table, ~inside, "outside the window")
    rows.drop(table, lacking[inside], f"with nothing in {listed(holes)}")
    if not len(rows.places):
        raise InputError(f"{table.name} has no rows in the window that have every feature")
    return inside & ~lacking


def _in_model_time(
    table: Table,
    rows: Rows,
    timing: Timing,
    series: np.ndarray,
    obligors: tuple[np.ndarray, list[str]],
    resolution: str | float | None,
) -> np.ndarray:
    """Put the rows in model time, and return when each ends."""
    if rows.ends is None:
        return rows.begins + timing.period
    if (failed := rows.failed).any():
        # Ties go by name, so that the order of the file does not matter.
        ranks = np.array([obligors[1][i] for i in obligors[0][failed]]).argsort().argsort()
        spell, groups = (rows.begins[failed], rows.ends[failed]), (series[failed], ranks)
        edges, rows.ends = (rows.begins, rows.ends), rows.ends.copy()
        moved = panel_times.spread_defaults(table, *spell, groups, edges, resolution or "auto")
        rows.ends[failed] = moved
    rows.begins, ends = timing.clock.years(rows.begins), timing.clock.years(rows.ends)
    rows.ends = ends
    unit = f", in years from {timing.clock.label()}" * (timing.clock.origin is not None)
    table.note(f"Times: each row is at risk from its start to its stop{unit}.")
    return ends
