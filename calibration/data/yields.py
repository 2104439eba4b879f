"""Histories of curves: yields or CDS spreads by date and maturity, as `Signals`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calibration.data import bases, columns, units
from calibration.data.cells import count
from calibration.data.clock import When
from calibration.data.curve_columns import Found, by_maturity, one_maturity
from calibration.data.curves import read_discount
from calibration.data.dataset import Collection, reader
from calibration.data.files import Source, open_table
from calibration.data.headers import BASES, basis_in
from calibration.data.recovery import read_recovery
from calibration.data.signals import signals_from
from calibration.data.table import Table, Where, listed
from calibration.data.tenors import tenor_label
from jfilter import DiscountCurve, InputError


@reader
def read_yields(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    maturities: Sequence[float] | None = None,
    basis: str | None = None,
    unit: str | None = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    tenor_unit: str | None = None,
    maturity: str | float | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
    simple: bool = False,
) -> Collection:
    """Read yields with a column for each maturity, or with the columns `maturity` and a value.

    The result holds continuously compounded zero yields as fractions, and its `labels` are the
    maturities. The options are those of `read_signals`, and:

    Args:
        value: the columns to use, with commas. The default is all whose names give a maturity.
        maturities: the ones to use, in years and in this order.
        basis: `par`, compounded twice a year, which is bootstrapped; `zero`, taken as it is; zero
            yields compounded `annual` or `semiannual`; bank `discount`; `simple` interest; or
            `money`, which is simple on 360 days. The default is what the file says, or else par.
        unit: `percent`, `bp` or `fraction`, where the file does not say.
        tenor_unit: `days`, `months` or `years`, for maturities that are bare numbers.
        maturity: the one maturity of all quotes, such as `"5Y"`. Without a column of series, each
            column is then a series.
        simple: give simple rates, as `HJMLibor` takes them, and take them as the default basis.
    """
    if basis not in (None, *BASES):
        raise InputError(f"--basis must be one of {', '.join(BASES)}; got {basis!r}")
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    years, kinds = one_maturity(maturity, tenor_unit), ("forward",) * simple
    table, id, found = by_maturity(table, (time, id, value), years, tenor_unit, kinds)
    known = {name: x.unit for name, x in found.items()}
    values = units.read_fractions(table, list(found), unit, units.of_rates, known)
    usual = basis_in(table.titles) or ("simple" if simple else "par")
    own = {name: basis or (x.kind if x.kind in BASES else usual) for name, x in found.items()}
    for kind in dict.fromkeys(own.values()):
        some = [name for name in own if own[name] == kind]
        which = "" if len(some) == len(own) else f" in {listed(some, 6)}"
        table.notes.append(f"Yields{which}: {bases.DESCRIPTIONS[kind]} (see --basis).")
    if not (simple and (basis == "zero" or {*own.values()} == {"simple"})):
        times = np.array([x.years for x in found.values()])
        values = bases.to_zero(times, values, list(own.values()))
        for name, column in zip(found, values.T, strict=True):
            problem = f"is no {own[name]} yield beside the others; see --unit and --tenor-unit"
            columns.require(table, name, ~np.isinf(column), problem)
        values = np.expm1(values * times) / times[None] if simple else values
    names, values, labels = _select(table, found, values, maturities)
    return signals_from(table, time, id, names, (start, end), values=values).knowing(labels=labels)


@reader
def read_spreads(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    maturities: Sequence[float] | None = None,
    unit: str | None = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    exposure: Source | float | None = None,
    pool: int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    tenor_unit: str | None = None,
    maturity: str | float | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
    recovery: float | None = None,
    rate: float | str | None = None,
    curve: DiscountCurve | Source | None = None,
) -> Collection:
    """Read CDS spreads as `read_yields` reads yields.

    A column `event` marks defaults, as in `read_signals`. The `recovery`, given or from a column of
    that name, is in the result's `terms`. So is a flat discount `rate`, or a `curve` of zero rates.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    recovery, years = read_recovery(table, recovery), one_maturity(maturity, tenor_unit)
    table, id, found = by_maturity(table, (time, id, value), years, tenor_unit, ("spread",))
    values = units.read_fractions(table, list(found), unit, units.of_spreads)
    if (free := (values <= 0).any(axis=1)).any():
        table.warnings.append(
            f"A spread is zero or less in {count(int(free.sum()), 'row')} (first: "
            f"{table.place(int(free.argmax()))}). If that stands for no quote, leave it blank."
        )
    names, values, labels = _select(table, found, values, maturities)
    terms = ({} if recovery is None else {"recovery": recovery}) | _discounting(table, rate, curve)
    data = signals_from(table, time, id, names, (start, end), exposure, pool, values=values)
    return data.knowing(labels=labels, terms=terms)


def _discounting(
    table: Table, rate: float | str | None, curve: DiscountCurve | Source | None
) -> dict[str, Any]:
    if curve is None:
        return {} if rate is None else {"rate": columns.rate_option(rate), "curve": None}
    if rate is not None:
        raise InputError("give --rate or --curve, not both")
    if not isinstance(curve, DiscountCurve):
        curve, notes = read_discount(curve)
        table.notes += notes
    return {
        "rate": 0.0,
        "curve": tuple(zip(curve.maturities, np.asarray(curve.rates).tolist(), strict=True)),
    }


def _select(
    table: Table, found: Found, values: np.ndarray, wanted: Sequence[float] | None
) -> tuple[list[str], np.ndarray, list[str]]:
    """The columns, values and labels of the `wanted` maturities."""
    years = np.array([x.years for x in found.values()])
    if wanted is not None:
        match = np.isclose(np.reshape(wanted, (-1, 1)), years, rtol=1e-3)
        if not match.any():
            raise InputError(f"{table.name} has none of the model's maturities: {listed(found)}")
        for what, which in (
            ("Not in the model", years[~match.any(axis=0)]),
            ("Not in the file", np.array(wanted)[~match.any(axis=1)]),
        ):
            table.notes += [f"{what}: {', '.join(map(tenor_label, which))}."] * bool(len(which))
        table.ignore([x for i, x in enumerate(found) if not match[:, i].any()])
        found = {name: x for name, x in found.items() if name in table.columns}
        values = np.where(match.any(axis=1), values[:, match.argmax(axis=1)], np.nan)
    return list(found), values, [tenor_label(x) for x in (years if wanted is None else wanted)]
