"""Tables by maturity: CDS quotes and zero rates."""

import re
from typing import Any

import numpy as np

from calibration.data import columns
from calibration.data.cells import normalise, numbers
from calibration.data.clock import DAYS_A_YEAR
from calibration.data.files import read_table
from calibration.data.table import Table
from jfilter import DiscountCurve, InputError

_UNITS = {"d": 1 / DAYS_A_YEAR, "w": 7 / DAYS_A_YEAR, "m": 1 / 12, "y": 1.0, "": 1.0}


def tenor(text: str) -> float | None:
    """Years, from `5`, `5Y`, `6M` or `3 Mo`."""
    text = re.sub(r"[\d.]+[eE][+-]?\d+", lambda x: f"{numbers(x[0])[0] or 0:.12f}", text)
    found = re.fullmatch(
        r"([\d.,]+)\s*(d(?:ays?)?|w(?:k|eeks?)?|m(?:o|onths?)?|y(?:rs?|ears?)?)?",
        text.strip().lower(),
    )
    if found is None:
        return None
    value = next((x for x in numbers(found[1]) if x is not None), None)
    return value * _UNITS[(found[2] or "")[:1]] if value else None


def tenor_label(years: float) -> str:
    """What `tenor` reads back."""
    return f"{years * 12:.10g}M" if years < 1 else f"{years:.10g}Y"


def read_quotes(
    source: Any,
    *,
    time: str | None = None,
    value: str | None = None,
    where: Any = None,
    decimal: str | None = None,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Maturities, par spreads as fractions, and notes. Plain numbers are basis points."""
    table, maturities, column = _by_maturity(source, time, value, where, decimal, "spread")
    spreads, unit = _scaled(table, column, 1e-4, "basis points")
    columns.require(table, column, spreads > 0, "is not a positive spread")
    if spreads.max() < 1e-4 and unit == "basis points":
        raise InputError(f"{table.name}: spreads are in basis points, but these are all below 1")
    order = np.argsort(maturities)
    return maturities[order], spreads[order], [*table.notes, f"Spreads: {column!r}, in {unit}."]


def read_discount(source: Any) -> tuple[DiscountCurve, list[str]]:
    """Continuously compounded zero rates, as fractions unless marked as percent."""
    table, maturities, column = _by_maturity(source, None, None, None, None, "rate")
    rates, unit = _scaled(table, column, 1.0, "fractions")
    columns.require(table, column, abs(rates) < 1, "is 100% or more; write 3% as 0.03 or as 3%")
    order = np.argsort(maturities)
    note = f"Discounting: continuously compounded zero rates from {column!r}, in {unit}."
    return DiscountCurve(tuple(maturities[order]), rates[order]), [*table.notes, note]


def _by_maturity(
    source: Any, time: str | None, value: str | None, where: Any, decimal: str | None, role: str
) -> tuple[Table, np.ndarray, str]:
    table = read_table(source, decimal)
    table.keep(where)
    if not len(table.cells):
        raise InputError(f"{table.name} has no rows")
    named = [c for c in table.columns if re.match("maturit|tenor|term|time|years", normalise(c))]
    time = table.column(time, "--time") if time else table.choose(named, "maturities", "--time")
    numeric = columns.numeric_columns(table, time)
    named = [c for c in numeric if role in normalise(c)]
    value = (
        table.column(value, "--value")
        if value
        else table.choose(named or numeric, f"the {role}s", "--value")
    )
    table.drop(table.missing(value), f"with no {role}")
    years = np.array([tenor(cell) for cell in table.cells[time]], dtype=float)
    columns.require(table, time, years > 0, "is not a maturity such as 5, 5Y or 6M")
    if columns.share(table, time, "number") == 1:
        years = columns.read_numbers(table, time) / (12 if "month" in normalise(time) else 1)
    first = np.unique(years, return_index=True)[1]
    columns.require(
        table, time, np.isin(np.arange(len(years)), first), "appears twice; see --where"
    )
    return table, years, value


def _scaled(table: Table, column: str, plain: float, unit: str) -> tuple[np.ndarray, str]:
    values, marked = columns.read_numbers(table, column), table.cells[column].str.endswith("%")
    if marked.any():
        columns.require(table, column, marked.to_numpy(), "lacks the percent sign of the others")
        return values, "percent"
    if re.search("%|percent|pct", column, re.I):
        return values / 100, "percent"
    if re.search(r"(?<![a-z])bps?\b", column, re.I):
        return values / 1e4, "basis points"
    return values * plain, unit
