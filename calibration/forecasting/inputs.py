"""A forecast's options: horizons, what is at risk, the amounts, and a scenario."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.data import columns
from calibration.data.cells import number
from calibration.data.clock import Clock
from calibration.data.files import Source, read_beside
from calibration.data.table import Table, listed
from calibration.data.tenors import tenor
from calibration.forecasting.book import Book, Scenario
from calibration.forecasting.routes import is_one_name
from jfilter.core.model import capability
from jfilter.core.protocols import RiskNeutral, grade_labels

Numbers: TypeAlias = ArrayLike | str  # in a string, apart by commas
Amounts: TypeAlias = Source | ArrayLike
Paths: TypeAlias = Source | Mapping[str, float | str]

LGD = 0.6  # one less the usual recovery of `price`
_AMOUNTS = "amount", "amount at risk", "ead", "exposure", "balance", "notional", "principal"


def _words(values: Numbers) -> list[str]:
    return values.split(",") if isinstance(values, str) else [str(x) for x in np.ravel(values)]


def numbers(values: Numbers, option: str) -> np.ndarray:
    return np.array([columns.number_option(x, option) for x in _words(values)])


def lengths(values: Numbers, option: str) -> np.ndarray:
    """Positive lengths of time, in increasing order."""
    times = np.array([tenor(x) for x in _words(values)], dtype=float)
    if not len(times) or not (times > 0).all():
        raise jf.InputError(f"{option} must be positive, like 1 or 6M or 2Y; got {values!r}")
    return np.unique(times)


def length(value: float | str, option: str) -> float:
    if len(times := lengths(value, option)) > 1:
        raise jf.InputError(f"{option} takes one length of time; got {value!r}")
    return float(times[0])


def type_names(model: jf.Model, about: Mapping[str, Any]) -> list[str]:
    count = model.event_types()
    labels = list(grade_labels(model) or about.get("labels") or ())
    return labels if len(labels) == count else [str(i) for i in range(count)]


def is_quoted(model: jf.Model, about: Mapping[str, Any]) -> bool:
    """Whether its intensity is that of one name, as the market prices it."""
    return capability(model, RiskNeutral) is not None or "quotes" in about


def books_from(at_risk: Mapping[str, Any]) -> list[Book]:
    """From what `final_at_risk` gave."""
    covariates, periods = at_risk.get("covariates"), at_risk.get("period")
    return [
        Book(
            np.array(sizes, float),
            at_risk["closed"],
            None if periods is None else float(periods[i]),
            None if covariates is None else np.array(covariates[i], float),
        )
        for i, sizes in enumerate(at_risk["sizes"])
    ]


def own_books(model: jf.Model, about: Mapping[str, Any], count: int) -> list[Book] | None:
    """What was at risk as each series ended, if a result says."""
    if is_one_name(model) or is_quoted(model, about):
        return [Book(np.ones(1 if is_one_name(model) else model.event_types()), True)] * count
    return books_from(about["at_risk"]) if "at_risk" in about else None


def resized(
    books: list[Book], model: jf.Model, exposure: Numbers | None, pool: Numbers | None
) -> list[Book]:
    """With the size that an option gives to each series."""
    columns.check_at_risk(pool, exposure)
    if (given := exposure if pool is None else pool) is None:
        return books
    option, rated = "--exposure" if pool is None else "--pool", bool(grade_labels(model))
    if is_one_name(model):
        raise jf.InputError(f"each series is one name, so {option} does not apply")
    if pool is None and (rated or books[0].period):
        raise jf.InputError("this model follows obligors by grade, so give their numbers as --pool")
    sizes, count = numbers(given, option), model.event_types() - rated
    if len(sizes) != count:
        raise jf.InputError(f"{option} needs {count} number(s), one for each type or living grade")
    if (sizes < 0).any() or not sizes.any() or (pool is not None and (sizes % 1).any()):
        whole = "whole numbers, " * (pool is not None)
        raise jf.InputError(f"{option} must be {whole}not negative and not all zero; got {given!r}")
    return [replace(x, sizes=np.append(sizes, [0] * rated), closed=pool is not None) for x in books]


def share(lgd: float | str | None) -> float:
    if not 0 <= (value := LGD if lgd is None else columns.number_option(lgd, "--lgd")) <= 1:
        raise jf.InputError(f"--lgd must be from 0 to 1, as 0.45 or 45%; got {lgd!r}")
    return value


def is_table(source: object) -> bool:
    if isinstance(source, str):
        return number(source.strip()) is None
    return isinstance(source, os.PathLike) or hasattr(source, "columns")


def read_losses(table: Table, lgd: float | str | None, column: str | None = None) -> np.ndarray:
    """Each row's amount times its loss given default."""
    named = [x for name in _AMOUNTS if (x := table.find(name))]
    column = column or table.choose(named, "the amounts", "the header 'amount'")
    amounts, own = columns.read_numbers(table, column), table.find("lgd", "loss given default")
    columns.require(table, column, (amounts >= 0) & (amounts < np.inf), "is missing or negative")
    table.use("amounts", column)
    if own is None or lgd is not None:
        table.note(f"Amounts: {column!r} of {table.name}, of which {share(lgd):.4g} is lost.")
        return amounts * share(lgd)
    shares = columns.read_numbers(table, own)
    columns.require(table, own, (shares >= 0) & (shares <= 1), "is not a share from 0 to 1")
    table.use("loss given default", own)
    table.note(f"Amounts: {column!r} of {table.name}, of which {own!r} is lost.")
    return amounts * shares


def plain_losses(amounts: Any, lgd: float | str | None) -> tuple[np.ndarray, str]:
    """From one number or an array, with a note."""
    values = (
        numbers(1.0 if amounts is None else amounts, "--amounts") if np.ndim(amounts) == 0 else None
    )
    values = np.asarray(amounts, float) if values is None else values
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values < np.inf)).all():
        raise jf.InputError("--amounts must be finite and not negative")
    each = f"{values[0]:,.10g} on each name" if len(values) == 1 else "as given"
    return values * share(lgd), f"Amounts: {each}, of which {share(lgd):.4g} is lost."


def with_losses(
    books: list[Book],
    amounts: Amounts | None,
    lgd: float | str | None,
    types: Sequence[str],
    ids: Sequence[str],
    one_name: bool,
) -> tuple[list[Book], list[str]]:
    """The books with what each default loses, and notes.

    The rows of a table are the names of a closed pool. An open population draws from them.
    """
    if amounts is None and lgd is None:
        return books, []
    if not is_table(amounts):
        values, note = plain_losses(amounts, lgd)
        if len(values) == 1:
            return [replace(x, losses=[values] * len(x.sizes)) for x in books], [note]
        if len(books[0].sizes) > 1 or (len(books) > 1 and not one_name):
            raise jf.InputError("with several types or series, --amounts is a number or a table")
        kinds, notes = np.zeros(len(values), int), [note]
        series: np.ndarray | None = np.arange(len(values)) if one_name else None
    else:
        source: Any = amounts
        table = read_beside(source)
        values, kinds = read_losses(table, lgd), _kinds(table, types, len(books[0].sizes))
        series = _series(table, ids, books[0].closed) if len(books) > 1 else None
        table.account()
        notes = table.notes
    if one_name and (series is None or len(values) != len(books)) and len(values) != 1:
        raise jf.InputError(f"--amounts needs one for each of the {len(books):,} names")
    found = []
    for i, book in enumerate(books):
        own = np.ones(len(values), bool) if series is None else series == i
        losses = [values[own & (kinds == k)] for k in range(len(book.sizes))]
        rows = np.array([len(x) for x in losses], float)
        if not rows.any() or (not book.closed and (book.sizes * (rows == 0)).any()):
            raise jf.InputError(
                f"--amounts lacks rows for series {ids[i]}, or for one of its types"
            )
        found.append(replace(book, losses=losses, sizes=rows if book.closed else book.sizes))
    if not one_name:
        notes.append(
            "Each amount is one name of the pool."
            if books[0].closed
            else "Each default loses one of those amounts, drawn at random."
        )
    return found, notes


def _kinds(table: Table, types: Sequence[str], count: int) -> np.ndarray:
    if count == 1:
        return np.zeros(len(table.cells), int)
    if (column := table.find("grade", "rating", "type")) is None:
        raise jf.InputError(f"{table.name} needs a column 'grade' or 'type', of {listed(types)}")
    table.use("types", column)
    return columns.read_types(table, column, types)[0]


def _series(table: Table, ids: Sequence[str], needed: bool) -> np.ndarray | None:
    if (column := table.find("series", "id")) is None:
        if needed:
            raise jf.InputError(f"{table.name} needs a column 'series' or 'id', of {listed(ids)}")
        return None
    places = table.ids(column, ids).map({name: i for i, name in enumerate(ids)})
    columns.require(table, column, places.notna().to_numpy(), "is not a series of the fit")
    table.use("series", column)
    return places.to_numpy(int)


def read_scenario(
    source: Paths | None, names: Sequence[str], origin: str | None, now: float
) -> tuple[Scenario, list[str]]:
    """Covariates' values as `NAME=VALUE,...` or a mapping, or their paths as a table; and notes.

    A table's rows hold from their `horizon` ahead, or from their date or time. A name that ends in
    `+` gives a change from today's value.
    """
    if source is None:
        return Scenario(), ["Covariates keep their last values."] * bool(names)
    if not names:
        raise jf.InputError("--scenario sets covariates, and this model has none; see --regime")
    if isinstance(source, str) and "=" in source and not os.path.isfile(source):
        source = {k.strip(): x for k, _, x in (x.rpartition("=") for x in source.split(","))}
    if isinstance(source, Mapping):
        keys, added = _settings(list(source), names)
        if unknown := [x for x in source if x not in keys]:
            raise jf.InputError(f"--scenario: {unknown[0]!r} is not one of {listed(names)}")
        row = {k: columns.number_option(x, f"--scenario {k}") for k, x in source.items()}
        values = np.array([[row.get(key or "", np.nan) for key in keys]])
        said = ", ".join(f"{k}={x:g}" for k, x in row.items())
        note = f"Scenario: {said}; any other covariate keeps its last value."
        return Scenario(np.zeros(1), values, added=added), [note]
    table = read_beside(source)
    found, added = _settings(table.columns, names)
    if not any(found):
        raise jf.InputError(f"--scenario: {table.name} has no column of {listed(names)}")
    time = table.find("horizon") or columns.time_column(table, None, "a header", tuple(found))
    for column in filter(None, (time, *found)):
        columns.require(table, column, ~table.missing(column), "is missing")
    if table.find("horizon"):
        starts = np.array([0 if number(x) == 0 else tenor(x) for x in table.cells[time]], float)
        columns.require(table, time, starts >= 0, "is not a horizon such as 0, 6M or 2")
    else:
        clock = Clock(None if origin is None else np.datetime64(origin, "us"))
        starts = clock.align(columns.read_times(table, time, origin is not None), table.name) - now
    columns.require(table, time, np.diff(starts, prepend=-np.inf) > 0, "is not after the row above")
    table.use("scenario", time, *found)
    if stray := columns.numeric_columns(table, *table.used):
        raise jf.InputError(f"--scenario: {stray[0]!r} is not one of {listed(names)}")
    blank = np.full(len(starts), np.nan)
    values = np.stack([columns.read_numbers(table, x) if x else blank for x in found], axis=1)
    starts, values = (
        np.append(-np.inf, starts),
        np.pad(values, ((1, 0), (0, 0)), constant_values=np.nan),
    )
    first = np.searchsorted(starts, 1e-9, side="right") - 1
    table.note(
        f"Scenario: {listed(filter(None, found))} from {table.name}, each row from its {time} "
        "until the next. Until then, and otherwise, covariates keep their last values."
    )
    table.account()
    return Scenario(np.append(0, starts[first + 1 :]), values[first:], added=added), table.notes


def _settings(
    keys: Sequence[str], names: Sequence[str]
) -> tuple[list[str | None], tuple[bool, ...]]:
    """The key that sets each covariate, if any does, and whether it adds to today's value."""
    found, added = list[str | None](), list[bool]()
    for name in names:
        own = [x for x in keys if name.casefold() in (x.casefold(), x.casefold().rstrip("+ "))]
        if len(own) > 1:
            raise jf.InputError(f"--scenario sets {name!r} twice, as {listed(own)}")
        found.append(own[0] if own else None)
        added.append(bool(own) and len(own[0]) > len(name))
    return found, tuple(added)


def with_own_losses(
    books: list[Book], amounts: Amounts | None, lgd: float | str | None, names: Sequence[str]
) -> tuple[list[Book], list[str]]:
    """`with_losses` for a panel, whose books hold any amounts of its data. `names` go by number."""
    if amounts is None and books[0].losses is not None:
        note = f"Amounts: each obligor's last in the data, of which {share(lgd):.4g} is lost."
        return [replace(x, losses=[y * share(lgd) for y in x.losses or ()]) for x in books], [note]
    if amounts is None and lgd is None:
        return books, []
    if not is_table(amounts):
        values, note = plain_losses(amounts, lgd)
        if len(values) > 1:
            raise jf.InputError(
                "for a panel --amounts is a number, a column, or a table by obligor"
            )
        return [replace(x, losses=[values]) for x in books], [note]
    source: Any = amounts
    table = read_beside(source)
    values = read_losses(table, lgd)
    column = table.find("obligor", "id") or table.choose(table.unused(), "obligors", "the header")
    keys = pd.Index(table.ids(column, names))
    columns.require(table, column, ~keys.duplicated(), "appears twice")
    table.use("obligors", column)
    found, spare = [], len(keys)
    for book in books:
        own = np.array(names, object)[book.obligors]
        if ((places := keys.get_indexer(own)) < 0).any():
            raise jf.InputError(f"{table.name} has no amount for {listed(own[places < 0], 5)}")
        found.append(replace(book, losses=[values[places]]))
        spare -= len(places)
    if spare > 0:
        table.note(f"Left out {spare:,} amounts of obligors that are not at risk in the data.")
    table.account()
    return found, table.notes


def described(books: Sequence[Book], types: Sequence[str]) -> str:
    """What is at risk, as a sentence."""
    sizes, across = sum(x.sizes for x in books), f" in {len(books):,} series" * (len(books) > 1)
    pairs = zip(types, np.ravel(sizes), strict=False)
    parts = ", ".join(f"{name} {size:,.6g}" for name, size in pairs if size)
    total = f"{np.sum(sizes):,.10g}" + f" ({parts})" * (np.size(sizes) > 1)
    if books[0].closed:
        return f"Names at risk{across}: {total}. One that defaults leaves, and none joins."
    if is_population(books):
        return f"At risk{across}: the same population as in the data, which does not shrink."
    return f"Exposure{across}: {total}, held constant."


def is_population(books: Sequence[Book]) -> bool:
    """Whether the intensity is that of everyone together, for want of an exposure."""
    return all(not x.closed and (x.sizes == 1).all() for x in books)
