"""Tables by maturity: CDS quotes and zero rates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibration.data import columns, contracts, quote_kinds, splitting, tenors, units, upfront
from calibration.data.bases import to_zero
from calibration.data.cells import normalise, words
from calibration.data.dataset import Ambiguity, Dataset, SeveralSheets
from calibration.data.files import Source, open_table, read_beside
from calibration.data.headers import BASES, OTHERS, basis_in, kind_in
from calibration.data.recovery import read_recovery
from calibration.data.table import Table, Where
from calibration.data.tenors import tenor
from calibration.keywords import words_errors
from jfilter import DiscountCurve, InputError, StandardCDS
from jfilter.pricing.discount import as_discount
from jfilter.pricing.legs import Swaps
from jfilter.pricing.standard import Date

_IDEALISED = (
    "Contracts: idealised, with equal quarters from now. For the market's dates and ACT/360, give "
    "--trade-date."
)


class Quotes(NamedTuple):
    """One name's CDS curve, in order of maturity. Rates and upfronts are fractions.

    Attributes:
        maturities, spreads: [M] years, and par spreads.
        swaps, running, upfronts: the quotes as `fit_cds` takes them: standard contracts or else
            the maturities, what each pays a year, and what it pays at once. Without `upfronts`,
            `running` is the par spreads.
    """

    maturities: np.ndarray
    spreads: np.ndarray
    notes: list[str]
    recovery: float
    about: Dataset  # without observations
    swaps: StandardCDS | np.ndarray
    running: np.ndarray
    upfronts: np.ndarray | None


@words_errors
def read_quotes(
    source: Source,
    *,
    time: str | None = None,
    value: str | None = None,
    where: Where = None,
    unit: str | None = None,
    tenor_unit: str | None = None,
    recovery: float | None = None,
    discount: DiscountCurve | float = 0.0,
    trade_date: Date | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Quotes:
    """One name's CDS curve: par spreads, or upfronts or quoted spreads beside fixed coupons.

    Args:
        time, value: the columns of maturities and of quotes.
        recovery, discount: the terms on which upfronts and spreads are converted.
        trade_date: makes the quotes those of standard contracts. A column of one date does so too,
            beside coupons or maturity dates.
    """

    def read(source: Source) -> Quotes:
        table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
        across, given = _maturity_column(table, time), read_recovery(table, recovery)
        dates = contracts.date_columns(table)
        column, coupon = _quote_columns(table, value, dates)
        if coupon is None and value is None:
            quote_kinds.read_column(table)
            quote_kinds.check_titles(table, ())
        _one_curve(table, column)
        beside = [c for c in _numeric(table, column, *dates) if upfront.is_coupon(c)]
        dated = columns.share(table, across, "date") > 0.5
        traded = contracts.trade_date(table, trade_date, bool(coupon or beside or dated))
        if traded is None and dated:
            raise InputError(f"{table.name} has maturity dates in {across!r}, so give --trade-date")
        years = None if dated else _maturities(table, across, tenor_unit, True)
        if traded is None:
            assert years is not None
            order = np.argsort(years)
            swaps: StandardCDS | np.ndarray = years[order]
            table.notes.append(_IDEALISED)
        else:
            swaps, order = contracts.standard(table, traded, across, years, time is None)
        terms = _Terms(swaps, order, as_discount(discount), 0.4 if given is None else given)
        if coupon is not None:
            running = _coupons(table, coupon)[order]
            paid = _clean(table, column, _upfronts(table, column, unit)[order], running, swaps)
            how = f"{column!r}, which the buyer pays at once, and the coupons in {coupon!r}"
            return terms.beside_coupons(table, column, paid, running, how)
        spreads = units.read_fractions(table, [column], unit, units.of_quotes)[:, 0]
        columns.require(table, column, spreads > 0, "is not a positive spread")
        if traded is not None and beside and "par" not in words(column).split():
            table.use("quoted spreads", column)
            coupon = table.choose(beside, "the coupons", "--ignore")
            running = _coupons(table, coupon)[order]
            how = f"the quoted spreads in {column!r}, each of a flat hazard, and {coupon!r}"
            paid = terms.upfronts(spreads[order], running)
            return terms.beside_coupons(table, column, paid, running, how)
        table.use("par spreads", column)
        table.notes.append(f"Spreads: {column!r}.")
        if upfront.is_quoted(column):
            table.warnings.append(
                f"{column!r} was read as par spreads. Quoted spreads differ from those unless the "
                "curve is flat; to convert them, give a column of coupons and --trade-date."
            )
        return terms.quotes(table, spreads[order], spreads[order], None)

    try:
        return read(source)
    except SeveralSheets as book:
        return book.choose(read)


class _Terms(NamedTuple):
    """Arrays are in the `order` of maturity, and no longer in that of the rows."""

    swaps: StandardCDS | np.ndarray
    order: np.ndarray
    discount: DiscountCurve
    recovery: float

    def upfronts(self, quoted: np.ndarray, coupons: np.ndarray) -> np.ndarray:
        legs = upfront.flat_legs(self.swaps, 0 * quoted, quoted, self.discount, self.recovery)
        return legs[0] - coupons * legs[1]

    def beside_coupons(
        self, table: Table, column: str, paid: np.ndarray, coupons: np.ndarray, source: str
    ) -> Quotes:
        spreads = upfront.par_spreads(self.swaps, paid, coupons, self.discount, self.recovery)
        if (lacking := self.order[~(spreads > 0)]).size:
            problem = "is a quote that no default rate gives, at this recovery"
            table.fail(
                lacking[0], column, problem + " and after the shorter ones" * bool(spreads[0] > 0)
            )
        table.notes.append(f"Spreads: par spreads implied by {source}.")
        return self.quotes(table, spreads, coupons, paid)

    def quotes(
        self, table: Table, spreads: np.ndarray, running: np.ndarray, paid: np.ndarray | None
    ) -> Quotes:
        about, swaps = table.about([], []), self.swaps
        years = swaps.years(swaps.maturity_dates) if isinstance(swaps, StandardCDS) else swaps
        return Quotes(years, spreads, about.notes, self.recovery, about, swaps, running, paid)


def _clean(
    table: Table, column: str, paid: np.ndarray, coupons: np.ndarray, swaps: Swaps
) -> np.ndarray:
    """Upfronts without the accrued premium, which a dirty or cash amount is net of."""
    if not {"dirty", "cash"} & {*words(column).split()}:
        return paid
    if not isinstance(swaps, StandardCDS):
        raise InputError(f"{table.name}: {column!r} includes accrued premium, so give --trade-date")
    table.notes.append(f"The accrued premium was taken out of {column!r}.")
    return paid + coupons * swaps.accrued


def _numeric(table: Table, *taken: str) -> list[str]:
    found = columns.numeric_columns(table, *taken, *table.used)
    return [c for c in found if "recovery" not in words(c)]


def _quote_columns(table: Table, value: str | None, dates: list[str]) -> tuple[str, str | None]:
    """Par spreads alone; or upfronts, and the coupons that go with them."""
    numeric = _numeric(table, *dates)
    upfronts = [c for c in numeric if upfront.is_upfront(c)]
    others = [c for c in numeric if c not in upfronts]
    named = [c for c in others if "spread" in normalise(c)]
    chosen = value and table.column(value, "--value")
    par = [c for c in ([chosen] if chosen else named or others) if upfront.is_par(table, c)]
    if par or not (upfronts or chosen or any(map(upfront.is_coupon, others))):
        mids = [c for c in par if "mid" in words(c).split()]
        return table.choose(mids or par, "the spreads", "--value"), None
    coupons = [c for c in others if upfront.is_coupon(c)]
    # Beside an upfront, a spread that is one standard coupon throughout is that coupon.
    coupons = coupons or [
        c for c in named if {*columns.read_numbers(table, c)} in ({25}, {100}, {500}, {1000})
    ]
    if upfronts and not coupons:
        raise Ambiguity(
            f"{table.name}: {upfronts[0]!r} is paid up front, and is no spread. Head the coupons "
            "beside it 'coupon'; or name par spreads as --value, and this column in --ignore"
        )
    if not upfronts:  # without an upfront, what is paid as it runs is the par spread
        column = chosen or table.choose(named or others, "the spreads", "--value")
        if "coupon" in words(column) and not chosen:
            raise Ambiguity(
                f"{table.name} has the coupons {column!r}, but no upfronts. If they are par "
                "spreads, name the column as --value"
            )
        return column, None
    paid = [c for c in upfronts if "price" not in words(c)] or upfronts
    column = chosen if chosen in upfronts else table.choose(paid, "the upfronts", "--value")
    return str(column), table.choose(coupons, "the coupons", "--ignore")


def _upfronts(table: Table, column: str, unit: str | None) -> np.ndarray:
    def guess(table: Table, values: np.ndarray) -> str:
        size = np.abs(values).max()
        if size and not 1 < size <= (200 if "price" in words(column) else 100):
            raise Ambiguity(
                f"{table.name} does not give the unit of {column!r}; say which with --unit "
                "percent, bp or fraction"
            )
        return "percent"

    table.use("upfronts", column)
    table.titles = []  # a title's unit may be that of the coupons
    values = units.read_fractions(table, [column], unit, guess)[:, 0]
    return 1 - values if "price" in words(column) else values


def _coupons(table: Table, column: str) -> np.ndarray:
    def guess(table: Table, values: np.ndarray) -> str:
        return "bp" if values.max() > 10 else "percent" if values.max() >= 0.25 else "fraction"

    table.use("coupons", column)
    columns.require(table, column, columns.read_numbers(table, column) >= 0, "is not a coupon")
    return units.read_fractions(table, [column], None, guess)[:, 0]


def read_discount(source: Source) -> tuple[DiscountCurve, list[str]]:
    """Zero rates: continuously compounded fractions, unless the header or the title says else."""
    table = read_beside(source)
    across = _maturity_column(table, None)
    numeric = columns.numeric_columns(table, across)
    named = [c for c in numeric if kind_in(c) == "zero"]
    named = named or [c for c in numeric if re.search("rate|yield", c, re.I)]
    if len(named or numeric) != 1:
        raise InputError(f"--curve: {table.name} needs maturities and one column of zero rates")
    (column,) = named or numeric
    kind = kind_in(column) or basis_in(table.titles) or "zero"
    if kind not in (*BASES, "real", "average"):
        raise InputError(f"--curve: {column!r} in {table.name} is {OTHERS[kind]}, not a zero rate")
    table.use("rates", column)
    _one_curve(table, column)
    try:
        maturities = _maturities(table, across, None, False)
    except Ambiguity:  # --tenor-unit is the data's
        raise Ambiguity(
            f"--curve: the maturities in {table.name} could count months or years; write them as "
            "6M or 6Y, or head their column 'months' or 'years'"
        ) from None
    order, values = np.argsort(maturities), columns.read_numbers(table, column)
    if re.fullmatch(r"df|discount( factors?)?", words(column)):
        columns.require(table, column, (values > 0) & (values < 2), "is not a discount factor")
        rates, how = (-np.log(values) / maturities)[order], "as discount factors"
    else:
        rates = units.read_fractions(table, [column], None, lambda *_: "fraction")[:, 0]
        problem = "is 100% or more, or far below zero; write 3% as 0.03 or as 3%"
        columns.require(table, column, (rates > -0.1) & (rates < 1), problem)
        table.notes.pop()  # that note points to --unit, which is the data's
        rates = to_zero(maturities[order], rates[None, order], [kind] * len(order))[0]
        how = f"in {table.units[column]}" + f", from a {kind} basis" * (kind != "zero")
    table.account()
    note = f"Discounting: continuously compounded zero rates from {column!r}, {how}."
    return DiscountCurve(tuple(maturities[order]), rates), [*table.notes, note]


def _maturity_column(table: Table, time: str | None) -> str:
    if not len(table.cells):
        raise InputError(f"{table.name} has no rows")
    pattern = "maturit|tenor|term|time|years|months|days"
    named = [c for c in table.columns if re.match(pattern, normalise(c))]
    named = [c for c in named if columns.share(table, c, "date") < 0.5] or named
    time = table.column(time, "--time") if time else table.choose(named, "maturities", "--time")
    table.use("maturities", time)
    return time


def _one_curve(table: Table, value: str) -> None:
    """Leave the rows that have a value, which must be those of one name on one date."""
    table.drop(table.missing(value), f"with nothing in {value!r}")
    if not len(table.cells):
        raise InputError(f"{table.name} has nothing in {value!r}")
    marked = table.cells[value].str.endswith("%").to_numpy()
    columns.require(table, value, marked == marked.any(), "lacks the percent sign of the others")
    one = np.zeros(len(table.cells), int)
    unused = [c for c in table.unused() if c != value]
    kinds = filter(splitting.is_kind, unused)
    for column in [*splitting.name_columns(table), *kinds, *contracts.trade_columns(table)]:
        splitting.refuse(table, column, splitting.varies(table, column, one), "several curves")


def _maturities(table: Table, across: str, tenor_unit: str | None, swaps: bool) -> np.ndarray:
    tenors.check_tenor_unit(tenor_unit)
    years = np.array([tenor(cell) for cell in table.cells[across]], dtype=float)
    columns.require(table, across, years > 0, "is not a maturity such as 5, 5Y or 6M")
    bare = table.cells[across].map(tenors.is_bare).to_numpy(bool)
    if bare.all():
        years = columns.read_numbers(table, across)
    if bare.any():
        years[bare] *= tenors.bare_unit(table, years[bare], across, tenor_unit, swaps)
    first = np.isin(np.arange(len(years)), np.unique(years, return_index=True)[1])
    columns.require(table, across, first, "appears twice; see --where")
    return years
