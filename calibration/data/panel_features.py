"""A panel's features as numbers: categories become indicators, and holes are filled or dropped."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.data import columns, splitting
from calibration.data.cells import count, normalise
from calibration.data.table import Table, listed
from jfilter import InputError

_MOST_CATEGORIES = 100
_INDICATOR = re.compile(r"(.+?)=(.+) vs (.+)")  # the name of one: column, category and reference
Names = str | Sequence[str] | None


class Feature(NamedTuple):
    column: str
    values: np.ndarray  # of each row; for text, the number of its category. NaN where missing
    categories: list[str] | None


def chosen_columns(table: Table, features: Names, labels: Sequence[str] | None) -> list[str] | None:
    """The columns that were asked for, or that a model's `labels` name; None if neither says."""
    expected = None
    if labels is not None:
        names = (x if table.find(x) else _INDICATOR.sub(r"\1", x) for x in labels)
        expected = list(dict.fromkeys(table.column(x, "the model's features") for x in names))
    if isinstance(features, str):
        nothing = not normalise(features) or (normalise(features) == "none")
        features = [features] if table.find(features) else [] if nothing else features.split(",")
    if features is None:
        return expected
    found = [table.column(x.strip(), "--features") for x in features]
    if twice := [x for i, x in enumerate(found) if x in found[:i]]:
        raise InputError(f"--features names {twice[0]!r} twice")
    if expected is not None and not set(expected) <= set(found) <= {
        *expected,
        *(x for x in found if table.cells[x].nunique() == 1),
    }:
        raise InputError(f"the model has the features {listed(expected)}; leave out --features")
    return found if expected is None else expected


def other_numbers(table: Table) -> list[str]:
    """Without --features: the numbers that are left, but for names and a simulation's truth."""
    left = [c for c in table.unused() if c not in ("hidden", *splitting.name_columns(table))]
    numeric = [c for c in left if columns.share(table, c, "number") > 0.5]
    found = [c for c in numeric if not re.fullmatch(r"column\d+|Unnamed: \d+|index", c)]
    if found:
        table.note("Without --features, every other column of numbers was taken for one.")
    return found


def read_feature(table: Table, column: str, rows: np.ndarray) -> Feature:
    if table.missing(column).all():
        raise InputError(f"{table.name}: the feature {column!r} has no values")
    if columns.share(table, column, "number") > 0.5:
        return Feature(column, columns.read_numbers(table, column)[rows], None)
    codes, written = pd.factorize(table.cells[column])
    merged = pd.factorize(written.str.casefold())[0]
    categories = written[np.unique(merged, return_index=True)[1]].tolist()
    if len(categories) > min(_MOST_CATEGORIES, max(len(codes) // 2, 10)):
        raise InputError(
            f"{table.name}: the feature {column!r} is text with {len(categories):,} different "
            f"values, such as {listed(categories[:3])}; make it numbers, or fewer categories"
        )
    values = np.where(table.missing(column), np.nan, merged[codes])
    return Feature(column, values[rows], categories)


def carry_forward(table: Table, column: str, values: np.ndarray, first: np.ndarray) -> None:
    """Fill holes in place from the obligor's last value; `first` marks where each one's begin."""
    if not (holes := np.isnan(values)).any():
        return
    source = np.maximum.accumulate(np.where(first | ~holes, np.arange(len(values)), 0))
    values[holes] = values[source[holes]]
    if filled := int(holes.sum() - np.isnan(values).sum()):
        table.note(
            f"Missing in {column!r}, so taken from an earlier row: {count(filled, 'value')}."
        )


def encoded(
    table: Table,
    features: list[Feature],
    kept: np.ndarray,
    failed: np.ndarray,
    labels: Sequence[str] | None,
) -> tuple[np.ndarray, list[str]]:
    """[F, rows] for the `kept` rows, and the F names. The list of `features` is used up."""
    made: dict[str, np.ndarray] = {}
    while features:
        column, values, categories = features.pop(0)
        if categories is None:
            made[column] = values[kept]
            continue
        codes = values[kept].astype(int)
        if labels is None:
            made |= _indicators(table, column, codes, categories, failed)
        else:
            made |= _as_labelled(table, column, codes, categories, labels)
    names = list(made)
    if labels is not None and [*map(normalise, labels)] != [*map(normalise, names)]:
        raise InputError(f"the model has the features {listed(labels)}, the data {listed(names)}")
    matrix = np.empty((len(names), len(failed)))
    for row, name in zip(matrix, names, strict=True):
        row[:] = made.pop(name)
    return matrix, names if labels is None else list(labels)


def _indicators(
    table: Table, column: str, codes: np.ndarray, categories: list[str], failed: np.ndarray
) -> dict[str, np.ndarray]:
    """The reference is the category with the most defaults, which has the surest hazard."""
    sizes, defaults = (np.bincount(x, minlength=len(categories)) for x in (codes, codes[failed]))
    present = sorted(np.flatnonzero(sizes).tolist(), key=categories.__getitem__)
    base = max(present, key=lambda i: (defaults[i], sizes[i]))
    if len(present) == 1:
        table.warnings.append(f"Left out {column!r}, which is constant, at {categories[base]!r}.")
    else:
        table.note(
            f"{column!r} has {len(present)} categories; the reference is {categories[base]!r}."
        )
    others = (i for i in present if i != base)
    return {f"{column}={categories[i]} vs {categories[base]}": codes == i for i in others}


def _as_labelled(
    table: Table, column: str, codes: np.ndarray, categories: list[str], labels: Sequence[str]
) -> dict[str, np.ndarray]:
    parts = [x for x in map(_INDICATOR.fullmatch, labels) if x and table.find(x[1]) == column]
    if not parts:
        raise InputError(f"{table.name}: {column!r} is text, but the model has it as a number")
    known, written = [parts[0][3], *(x[2] for x in parts)], pd.Index(categories).str.casefold()
    strange = ~written.isin([x.casefold() for x in known])[codes]
    if strange.any():
        raise InputError(
            f"{table.name}: {column!r} has {categories[codes[strange.argmax()]]!r}, but the model "
            f"knows only {listed(known)}"
        )
    return {x[0]: (written == x[2].casefold())[codes] for x in parts}
