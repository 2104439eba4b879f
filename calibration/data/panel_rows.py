"""Which rows of a panel count. Every rule that removes or changes one says how many."""

from dataclasses import dataclass, fields

import numpy as np

from calibration.data.cells import count
from calibration.data.table import Table

_FEW_CONFLICTS, _CONFLICTING = 10, 0.1  # more rows, and a larger share, are a misreading


@dataclass
class Rows:
    """A table's rows, in order of obligor and time."""

    places: np.ndarray  # in the table
    names: np.ndarray  # differ between obligors, and between series
    begins: np.ndarray
    ends: np.ndarray | None
    failed: np.ndarray

    def keep(self, chosen: np.ndarray) -> None:
        for name in (x.name for x in fields(self)):
            if (values := getattr(self, name)) is not None:
                setattr(self, name, values[chosen])

    def drop(self, table: Table, unwanted: np.ndarray, reason: str) -> None:
        if unwanted.any():
            first = table.place(int(self.places[unwanted].min()))
            table.note(f"Dropped {count(int(unwanted.sum()), 'row')} {reason} (first: {first}).")
            self.keep(~unwanted)

    def in_table(self, table: Table, chosen: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(table.cells)), self.places[chosen])

    @property
    def first(self) -> np.ndarray:
        """Whether each row is its obligor's first."""
        return np.append(True, self.names[1:] != self.names[:-1])

    @property
    def last(self) -> np.ndarray:
        return np.roll(self.first, -1)


def in_order(
    names: np.ndarray, begins: np.ndarray, ends: np.ndarray | None, failed: np.ndarray
) -> Rows:
    rows = Rows(np.arange(len(names), dtype=np.int32), names, begins, ends, failed.copy())
    steps = np.diff(names)
    if not ((steps > 0) | ((steps == 0) & (begins[1:] >= begins[:-1]))).all():
        rows.keep(np.lexsort((begins, names)))
    return rows


def drop_empty(table: Table, rows: Rows, column: str) -> None:
    """Rows that stop when they start. The default of one ends the row that leads up to it."""
    if rows.ends is None or not (empty := rows.ends == rows.begins).any():
        return
    joined = ~rows.first & (np.roll(rows.ends, 1) == rows.begins) & ~np.roll(empty, 1)
    if (stranded := empty & rows.failed & ~joined).any():
        problem = "is also the stop of this row, which has a default but no time at risk"
        table.fail(rows.in_table(table, stranded), column, problem)
    rows.failed |= np.roll(empty & rows.failed, -1)
    rows.drop(table, empty, "with no time at risk")


def drop_duplicates(table: Table, rows: Rows, column: str) -> None:
    """Of an obligor's rows for one time the last in the file stands, with the default of any."""
    repeated = np.flatnonzero(~rows.first[1:] & (rows.begins[1:] == rows.begins[:-1]))
    if not len(repeated):
        return
    cells = table.cells[[c for c in table.used if c in table.columns]]
    earlier, later = (cells.iloc[rows.places[x]].to_numpy() for x in (repeated, repeated + 1))
    differs = np.zeros(len(rows.places), bool)
    differs[repeated] = (earlier != later).any(axis=1)
    if differs.sum() > max(_FEW_CONFLICTS, _CONFLICTING * len(differs)):
        problem = (
            f"is one of {differs.sum():,} rows that differ from another of the same obligor and "
            "period; check the columns of obligors and times, and --period"
        )
        table.fail(rows.in_table(table, differs), column, problem)
    superseded = np.isin(np.arange(len(differs)), repeated)
    groups = np.append(0, ~superseded[:-1]).cumsum()
    rows.failed = np.bincount(groups, rows.failed)[groups] > 0
    if differs.any():
        table.warnings.append(
            f"Dropped {count(int(differs.sum()), 'row')} for which a later one has the same obligor "
            f"and time but other values (first: {table.place(int(rows.places[differs].min()))}). "
            "A default in either counts."
        )
        rows.keep(~differs)
    rows.drop(table, superseded[~differs], "as exact duplicates")


def settle_defaults(table: Table, rows: Rows, column: str) -> None:
    """An obligor defaults once: in its first flagged row, unless the flag is its final fate."""
    first = np.flatnonzero(rows.first)
    sizes = np.diff(first, append=len(rows.names))
    flagged = np.add.reduceat(rows.failed, first, dtype=np.int64)
    telling = (sizes > 1) & (flagged > 0)
    if 2 * (throughout := telling & (flagged == sizes)).sum() > telling.sum():
        table.warnings.append(
            f"{column!r} is set on every row of {count(int(throughout.sum()), 'obligor')}, out of "
            f"{telling.sum():,} that fail and have several rows. It says who will fail, not when, "
            "and so leaks the future. The default was put in the last row of each; check that "
            "this is right."
        )
        rows.failed &= rows.last | ~np.repeat(throughout, sizes)
    before = rows.failed.cumsum() - rows.failed
    rows.drop(table, before > np.repeat(before[first], sizes), "after their obligor's default")


def trim_overlaps(table: Table, rows: Rows) -> None:
    if rows.ends is None:
        return
    following = np.roll(rows.begins, -1)
    if (overlaps := ~rows.last & (rows.ends > following)).any():
        rows.ends = np.where(overlaps, following, rows.ends)
        table.note(f"Cut short where the next one starts: {count(int(overlaps.sum()), 'row')}.")


def census(rows: Rows, ends: np.ndarray, series: np.ndarray, slack: float) -> list[str]:
    """Notes on who enters and leaves. Times are in model time."""
    opening, closing = np.full(series.max() + 1, np.inf), np.full(series.max() + 1, -np.inf)
    first, last = rows.first, rows.last
    np.minimum.at(opening, series[first], rows.begins[first])
    np.maximum.at(closing, series[last], ends[last])
    late = int((rows.begins[first] > opening[series[first]] + slack).sum())
    gone = int(((ends[last] < closing[series[last]] - slack) & ~rows.failed[last]).sum())
    gaps = int((~first[1:] & (rows.begins[1:] > ends[:-1] + slack)).sum())
    sizes = {"row": len(first), "obligor": first.sum(), "default": rows.failed.sum()}
    notes = {
        f"Late entry: {count(late, 'obligor')}, each at risk only from its first row.": late,
        f"Gaps between an obligor's rows: {gaps:,}; it is not at risk in them.": gaps,
        f"Other exits: {count(gone, 'obligor')} whose rows end early, without a default.": gone,
    }
    total = f"Panel: {', '.join(count(int(x), noun) for noun, x in sizes.items())}."
    return [total, *(text for text, found in notes.items() if found)]
