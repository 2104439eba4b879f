"""Tables of obligors and defaults by period and grade, as `Counts`."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibration.data import columns, scales, splitting
from calibration.data.cells import count
from calibration.data.clock import Clock, When, boundary
from calibration.data.dataset import Collection, reader
from calibration.data.excerpt import Excerpt
from calibration.data.files import Source, open_table
from calibration.data.table import Table, Where, listed
from jfilter import Counts, InputError, concatenate
from jfilter.core.status import RowError

_ROLES = {"obligors": r"obligors?|issuers?|exposure|at[ _]?risk", "defaults": r"defaults?"}


@reader
def read_counts(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    type: str | None = None,
    labels: Sequence[str] | None = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    period: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read a panel whose times are the beginnings of periods.

    It is wide, with pairs of columns like `BBobligors` and `BBdefaults`, or long, with the columns
    `obligors`, `defaults` and a grade. The options are those of `read_events`, and:

    Args:
        type: the column of grades in a long table.
        labels: the order of the grades. The default is from best to worst.
        period: length of each period. The default is the shortest step between times.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    pairs = _pairs(table)
    if len(pairs) > 1:
        if labels is not None and set(labels) != set(pairs):
            raise InputError(f"{table.name} has the grades {listed(pairs)}, not {listed(labels)}")
        pairs = {name: pairs[name] for name in labels or sorted(pairs, key=scales.rank)}
    id = table.column(id, "--id") if id else table.find("id", "series")
    type = table.column(type, "--type") if type else table.find("grade", "rating", "type")
    taken = id, type, *(column for pair in pairs.values() for column in pair)
    time = columns.time_column(table, time, "--time", taken)
    columns.require(table, time, ~table.missing(time), "is missing")
    times = columns.read_times(table, time)
    inside = np.ones(len(table.cells), bool)
    for limit, option, holds in ((start, "--start", np.greater_equal), (end, "--end", np.less)):
        if limit is not None:
            inside &= holds(times.values, boundary(limit, times.dated, option, date_order))
    table.drop(~inside, "outside the window")
    if not inside.any():
        raise InputError(f"{table.name} has no periods in the window")
    clock = Clock(times.values[inside].min() if times.dated else None)
    series, ids = columns.read_ids(table, id)
    kinds, grades = columns.read_types(table, type if len(pairs) == 1 else None, labels)
    labels = grades or [name or "all" for name in pairs]
    cells = pd.DataFrame({"series": series, "begin": times.values[inside], "kind": kinds})
    table.use("series", id)
    table.use("beginnings of periods", time)
    table.use("grades", type if len(pairs) == 1 else None)
    for role, names in zip(_ROLES, zip(*pairs.values(), strict=True), strict=True):
        table.use(role, *names)
    splitting.check_series(table, series * len(labels) + kinds, times.values[inside])
    columns.require(table, time, ~cells.duplicated().to_numpy(), "appears twice for one grade")
    begins, length = _periods(times.values[inside], clock, period)
    numbers = np.array([[columns.read_numbers(table, c) for c in pair] for pair in pairs.values()])
    for pair, (at_risk, failed) in zip(pairs.values(), numbers, strict=True):
        columns.require(table, pair[1], np.isnan(at_risk) == np.isnan(failed), "lacks its pair")
        columns.require(table, pair[1], ~(failed > at_risk), "is more than the obligors")
    groups = columns.group_rows(series, begins, len(ids or [0]))
    excerpt = Excerpt(table, time, begins)

    def panel(rows: np.ndarray) -> Counts:
        starts, slot = np.unique(begins[rows], return_inverse=True)
        cells = np.zeros((2, len(starts), len(labels)))
        for i, pair in enumerate(np.nan_to_num(numbers[:, :, rows])):
            cells[:, slot, kinds[rows] + i] = pair
        try:
            return Counts.from_periods(*cells, starts=starts, length=length)
        except RowError as error:
            excerpt.fail(rows[slot == error.index][0], f"is wrong: {error.cause}")

    notes = [
        f"Times: column {time!r}, the beginnings of periods of length {length:g}.",
        f"Grades: {', '.join(labels)}; {count(int(np.nansum(numbers[:, 1])), 'default')}.",
    ]
    warnings = [
        f"The column {column!r} is not used: all obligors count as at risk for the whole period."
        for column in table.unused()
        if re.search("withdraw|censor|exits?$", column, re.I)
    ]
    return Collection(
        table.about(notes, warnings, ids=ids, origin=clock.label(), labels=labels),
        np.array([len(np.unique(begins[rows])) for rows in groups]),
        lambda chosen, rng: concatenate([panel(groups[i]) for i in chosen]),
    )


def _pairs(table: Table) -> dict[str, tuple[str, str]]:
    """The columns of obligors and of defaults, by what is left of their names."""
    totals = [c for c in table.columns if not re.search("rate|%", c, re.I)]
    found = [
        {role.sub("", c).strip(" _.:").upper(): c for c in totals if role.search(c)}
        for role in (re.compile(words, re.I) for words in _ROLES.values())
    ]
    if not found[0] or found[0].keys() != found[1].keys():
        raise InputError(
            f"{table.name} needs pairs of columns like 'obligors' and 'defaults', or 'BBobligors' "
            f"and 'BBdefaults'; it has {listed(table.columns)}"
        )
    return {name: (column, found[1][name]) for name, column in found[0].items()}


def _periods(times: np.ndarray, clock: Clock, period: float | None) -> tuple[np.ndarray, float]:
    """Beginnings in model time, and their length. Calendar months count as twelfths of a year."""
    begins = clock.years(times)
    if clock.origin is not None and np.abs(begins * 12 - np.round(begins * 12)).max() < 0.15:
        begins = np.round(begins * 12) / 12
    steps = np.diff(np.unique(begins))
    if period is None and not len(steps):
        raise InputError("with a single time, give the length of its period as --period")
    return begins, float(steps.min()) if period is None else period
