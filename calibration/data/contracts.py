"""The standard contracts that a table of CDS quotes is about: their trade date and maturities."""

import re

import numpy as np

from calibration.data import clock, columns
from calibration.data.cells import words
from calibration.data.table import Table
from jfilter import InputError, StandardCDS
from jfilter.pricing.standard import Date

_TRADED = re.compile(r"((trade|quote|pricing|valuation) ?)?date|as ?of( ?date)?")
_MATURES = re.compile(r"maturity( ?date)?|(end|termination) ?date")


def trade_columns(table: Table) -> list[str]:
    return [c for c in table.unused() if _TRADED.fullmatch(words(c))]


def date_columns(table: Table) -> list[str]:
    """Those that hold no quotes, though a spreadsheet may write them as numbers."""
    return [c for c in table.unused() if _TRADED.fullmatch(words(c)) or "date" in words(c).split()]


def date_option(value: Date, option: str, date_order: str | None = None) -> np.datetime64:
    """One day, and never a month or a year."""
    if re.fullmatch(r"\d{4}(\D?\d\d?|\W?Q\d)?|[A-Za-z]+\W*\d{2,4}", str(value).strip()):
        raise InputError(f"{option} must be a day such as 2024-06-28, got {str(value)!r}")
    return np.datetime64(clock.show(clock.boundary(value, True, option, date_order))[:10])


def trade_date(table: Table, given: Date | None, wanted: bool) -> np.datetime64 | None:
    """The one that was `given`; or else, if it is `wanted`, that in the table."""
    found = sorted(trade_columns(table), key=lambda c: "trade" not in words(c))
    asked = None if given is None else date_option(given, "--trade-date", table.date_order)
    if not found or (asked is None and not wanted):
        return asked
    if asked is None:
        table.use("trade date", found[0])
        return _days(table, found[0])[0]
    try:
        own = _days(table.fresh(), found[0])[0]
    except InputError:  # the option stands in for dates that cannot be read
        return asked
    if own != asked:
        table.warnings.append(f"{found[0]!r} says {own}, but --trade-date {asked} was followed.")
    return asked


def standard(
    table: Table, traded: np.datetime64, across: str, years: np.ndarray | None, free: bool
) -> tuple[StandardCDS, np.ndarray]:
    """The contracts in order of maturity, and their rows.

    The column `across` has tenors of these `years`, or else dates. If the choice is `free`, a
    column of maturity dates overrules tenors, since a seasoned contract keeps its name.
    """
    named = [c for c in table.unused() if _MATURES.fullmatch(words(c))] * free
    named = [c for c in named if columns.share(table, c, "date") > 0.5]
    if years is not None and named:
        across, years = named[0], None
        table.use("maturity dates", across)
    given = _days(table, across) if years is None else years
    dates = np.empty(len(given), "datetime64[D]")
    for row, maturity in enumerate(given):
        try:
            dates[row] = StandardCDS(traded, maturity).maturity_dates
        except InputError as error:
            table.fail(row, across, f"is no standard maturity: {error}")
    order = np.unique(dates, return_index=True)[1]
    columns.require(table, across, np.isin(range(len(dates)), order), "appears twice; see --where")
    swaps = StandardCDS(traded, given[order])
    table.notes.append(
        f"Contracts: standard, traded on {traded} and accruing from {swaps.accrual_start}. They "
        f"mature on {', '.join(map(str, swaps.maturity_dates))}."
    )
    return swaps, order


def _days(table: Table, column: str) -> np.ndarray:
    times = columns.read_times(table, column, expect_dates=True)
    if not times.dated or times.months:
        table.fail(0, column, "is not a day such as 2024-06-28")
    columns.require(table, column, ~np.isnat(times.values), "is missing")
    return times.values.astype("datetime64[D]")
