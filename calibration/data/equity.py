"""A firm's market value beside its liabilities, as `Signals`."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibration.data import columns, splitting, units
from calibration.data.cells import count, words
from calibration.data.clock import When
from calibration.data.dataset import Collection, reader
from calibration.data.files import Source, open_table
from calibration.data.signals import signals_from
from calibration.data.table import Table, Where, listed
from jfilter import InputError

_EQUITY = r"(market|mkt|mk) ?(cap\w*|val(ue)?|equity)|mcap|mve|(market value of )?equity( value)?"
_DEBT = r"(total |book )?(liabilit(y|ies)|debt)|default point|lt"
_RATE = r"(risk ?free|interest|short)( rate)?|rate|rf|r"
_UNIT = (
    r"( \(?(in )?(%|percent|pct|bps?|usd|eur|gbp|\$|m|mn|bn|millions?|billions?|thousands?)\)?)*"
)
_SIZES = {"m": 6, "mn": 6, "million": 6, "bn": 9, "billion": 9, "thousand": 3}
_USUAL = 1e-3, 1e3  # range of a firm's median equity over liabilities
_SPLIT = 1.8  # a day's change in equity by this factor


@reader
def read_equity(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    rate: float | str | None = None,
    unit: str | None = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read the columns `market_cap`, `liabilities` and optionally `rate`, for `Merton`.

    `value` names other columns in that order, with commas. Blank liabilities and rates repeat the
    series' last ones, and equity before the first of those is left out. A flat `rate` takes the
    place of the column, and `unit` is that column's. The other options are those of `read_signals`.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    equity, debt, interest = _columns(table, value, rate is None)
    id = splitting.series_column(table, id, "series", "firm")
    time = columns.time_column(table, time, "--time", (id, equity, debt, interest))
    values = np.stack([columns.read_numbers(table, name) for name in (equity, debt, debt)], axis=1)
    for name, cells in zip((equity, debt), values.T, strict=False):
        columns.require(table, name, ~(cells <= 0), "is not positive; leave it blank if unknown")
    if interest is not None:
        values[:, 2] = units.read_fractions(table, [interest], unit, units.of_rates)[:, 0]
    else:
        values[:, 2] = flat = 0.0 if rate is None else columns.rate_option(rate)
        table.notes.append(f"Rate: a flat {flat:.2%}, continuously compounded (see --rate).")
    values = _carried(table, values, time, id)
    names = [equity, debt, *filter(None, [interest])]
    data = signals_from(table, time, id, names, (start, end), values=values, with_events=False)
    roles = dict(zip(names, ("equity", "liabilities", "rate"), strict=False))
    return data.knowing(columns=data.about.columns | roles)


def _columns(table: Table, value: str | None, with_rate: bool) -> tuple[str, str, str | None]:
    given = [table.column(name, "--value") for name in value.split(",")] if value else []
    if len(given) > 2 + with_rate:
        raise InputError("--value names equity, liabilities and, without --rate, a rate")

    def named(pattern: str) -> list[str]:
        found = [c for c in table.columns if re.fullmatch(f"({pattern}){_UNIT}", words(c))]
        return [c for c in found if c not in given]

    # Beside a market value, plain `equity` is the book's.
    market = [c for c in named(_EQUITY) if not words(c).startswith("equity")] or named(_EQUITY)
    wanted = ("the market value of equity", market), ("the liabilities", named(_DEBT))
    for role, found in wanted[len(given) :]:
        if len(found) != 1:
            raise InputError(
                f"{table.name} has {'several columns' if found else 'no column'} for {role}. Head "
                "them market_cap and liabilities, or give --value EQUITY,LIABILITIES from "
                f"{listed(table.columns)}. A share's price needs the number of shares"
            )
        given += found
    sizes = [[_SIZES.get(x.rstrip("s")) for x in re.findall(r"\w+", words(c))] for c in given[:2]]
    if len({x for found in sizes for x in found if x}) > 1:
        raise InputError(f"{given[0]!r} and {given[1]!r} must be in the same units")
    if len(given) == 2 and with_rate and (rates := named(_RATE)):
        given.append(table.choose(rates, "the rate", "--value EQUITY,LIABILITIES,RATE"))
    return given[0], given[1], given[2] if len(given) > 2 else None


def _carried(table: Table, values: np.ndarray, time: str, id: str | None) -> np.ndarray:
    """Rows that have equity and all that it needs; the others are blank."""
    dated = ~table.missing(time)
    columns.require(table, time, dated | np.isnan(values[:, 0]), "is missing")
    table.drop(~dated, f"with no time in {time!r}")
    series, names = columns.read_ids(table, id)
    order = np.lexsort((np.isnan(values[dated, 1]), columns.read_times(table, time).utc, series))
    rows, firms = pd.DataFrame(values[dated][order]), series[order]
    blank = rows[0].notna() & rows[[1, 2]].isna().any(axis=1)
    rows[[1, 2]] = rows[[1, 2]].groupby(firms).ffill()
    usable = rows.notna().all(axis=1)
    if not usable.any():
        raise InputError(f"{table.name} has no equity on or after a date with liabilities")
    for some, what in (
        (blank & usable, "took the last liabilities or rate before them"),
        (blank & ~usable, "came before any liabilities or rate, and were left out"),
    ):
        table.notes += [f"Equity in {count(int(some.sum()), 'row')} {what}."] * bool(some.any())
    _doubt(table, rows[usable], firms[usable], order[usable], names)
    return rows.where(usable, np.nan, axis=0).to_numpy()[np.argsort(order)]


def _doubt(
    table: Table, rows: pd.DataFrame, firms: np.ndarray, places: np.ndarray, names: list[str] | None
) -> None:
    ratios = (rows[0] / rows[1]).groupby(firms).median()
    for firm, ratio in ratios[~ratios.between(*_USUAL)].head(1).items():
        whose = f" for {names[firm]}" if names else ""
        table.warnings.append(
            f"Equity is typically {ratio:.2g} times the liabilities{whose}. Check that both are in "
            "the same units, and that equity is the whole firm's, not one share's."
        )
    leaps = abs(np.log(rows[0] / rows[1]).groupby(firms).diff()).to_numpy() > np.log(_SPLIT)
    if leaps.any():
        table.notes.append(
            f"Equity over liabilities changes by a factor of {_SPLIT:g} or more in "
            f"{count(int(leaps.sum()), 'row')} (first: {table.place(int(places[leaps][0]))}). The "
            "model takes that for a move of the assets, even if it is a merger or a share issue."
        )
