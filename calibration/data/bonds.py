"""A bond's prices and any default, with the terms that the options or the file give it."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.data import columns, splitting, wide
from calibration.data.cells import count, words
from calibration.data.clock import Clock, Span, When, boundary, is_date, show
from calibration.data.curves import read_discount
from calibration.data.dataset import Collection, Scatter
from calibration.data.excerpt import Excerpt
from calibration.data.files import Source
from calibration.data.firms import default_flag, read_defaults
from calibration.data.recovery import read_recovery
from calibration.data.table import Table, listed
from calibration.data.tenors import tenor
from calibration.data.window import Window, read_window, window_columns
from jfilter import DiscountCurve, Events, InputError, Signals
from jfilter.engines.bridge.bond import RECOVERY, Bond, Rate

_PRICES = "price", "value", "mid", "mid price", "close", "last", "last price", "px last"
_CLOSES = "cierre", "fechamento", "clôture", "chiusura", "schlusskurs", "schluss"
_YEAR = 1000  # a first time of this or more is a calendar year
_TINY = 0.02  # of the face value: prices that are all below it may be in another unit


class Given(NamedTuple):
    """The options of `read_paths` that describe the bond."""

    maturity: str | float | None
    face: float | None
    recovery: float | None
    rate: float | str | None
    curve: DiscountCurve | Source | None


def options_for(bond: Bond | None, options: Mapping[str, object]) -> dict[str, object]:
    """The reader's options for a given model, whose `bond` has the terms that are not given."""
    if bond is None:
        if options.keys() & {"prices", "default"} and "face" not in options:
            raise InputError(
                "these parameters are for a path; to fit a bridge or a clrb to prices with "
                "them, give the bond's --face"
            )
        return {"prices": False}
    if not options.keys() & {"face", "recovery", "rate", "curve"}:
        return {"prices": True}
    own = {"maturity": bond.maturity, "face": bond.high, "recovery": bond.low / bond.high}
    if options.keys() & {"rate", "curve"}:
        return own
    if isinstance(bond.rate, tuple):
        return own | {"curve": DiscountCurve(*zip(*bond.rate, strict=True))}
    return own | {"rate": bond.rate}


def prices_from(
    table: Table,
    roles: columns.Roles,
    span: Span,
    default: Source | When,
    given: Given,
) -> Collection:
    """Each series' window runs from time zero to its default, or else to its last price."""
    table, id, time, value = _opened(table, roles, span, default)
    when = columns.read_times(table, time, expect_dates=any(map(is_date, span))).utc
    prices, (series, ids) = columns.read_numbers(table, value), columns.read_ids(table, id)
    window = _window(table, when, ~np.isnan(prices), series, span)
    names = pd.Index(ids or [""])
    rows = pd.DataFrame({"id": names[series], "time": when, "place": 0})
    found = read_defaults(table, id, default, rows)
    if len(found) and found["time"].dtype.kind != when.dtype.kind:
        raise InputError("the times of prices and of defaults must all be dates, or all numbers")
    years, failed = window.clock.years(when), np.full(len(names), np.inf)
    if len(found):
        owners, dates = names.get_indexer(pd.Index(found["id"])), found["time"].to_numpy()
        bounded = span[1] is not None or window_columns(table, span)[1] is not None
        counted = window.holds(dates, owners) | ((dates >= window.start[owners]) & (not bounded))
        counted |= dates < window.start[owners]  # refused below, rather than passed over
        failed[owners[counted]] = window.clock.years(dates[counted])
        if not counted.all():
            table.notes.append(f"Left out {count(int(np.sum(~counted)), 'default')} after the end.")
    begins = window.clock.years(window.start)
    if (early := (failed <= begins)[series]).any():
        table.fail(early, time, "is of a bond whose default is not after the start of its window")
    kept = _kept(table, prices, window.holds(when, series), years >= failed[series])
    terms = _terms(table, given, window.clock)
    if "face" in terms:
        _check_prices(table, (time, value), np.where(kept, years, np.nan), prices, terms)
        if (late := (np.isfinite(failed) & (failed > terms["maturity"]))[series]).any():
            table.fail(late, time, "is of a bond whose default comes after its --maturity")
    splitting.check_series(table, series, when)
    groups = columns.group_rows(series, when, len(names), repeats=kept)
    ends = window.clock.years(window.end)
    if span[1] is None and window_columns(table, span)[1] is None:
        ends = np.array([years[x].max(initial=low) for x, low in zip(groups, begins, strict=True)])
    struck = np.isfinite(failed)
    ends, excerpt = np.where(struck, failed, ends), Excerpt(table, time, years)

    def locating(chosen: np.ndarray) -> AbstractContextManager[None]:
        return excerpt.locating([groups[i] for i in chosen])

    def build(chosen: np.ndarray, rng: Scatter) -> Signals:
        events = Events.from_times(
            [failed[i : i + 1][: int(struck[i])] for i in chosen],
            start=begins[chosen],
            end=np.maximum(ends, np.nextafter(begins, np.inf))[chosen],
            exposure=float(struck.any()),
        )
        with locating(chosen):
            samples = ([x[groups[i]] for i in chosen] for x in (years, prices))
            return Signals.from_samples(*samples, events=events)

    origin = window.clock.label()
    notes = [
        f"Columns: times {time!r}, prices {value!r}.",
        f"Time zero: {origin or 0}; time is in years.",
        f"Read {count(int(kept.sum()), 'price')} and {count(int(struck.sum()), 'default')} of "
        f"{count(len(names), 'bond')}.",
    ]
    if (short := ~struck & (ends < ends.max())).any() and ids:
        notes.append(
            f"Taken to be alive where they end: {listed(names[short], 6)} (see --default)."
        )
    about = table.about(notes, [], ids=ids, origin=origin, terms=terms)
    return Collection(about, np.array([len(x) + 2 for x in groups]), build, locating)


def _opened(
    table: Table, roles: columns.Roles, span: Span, default: Source | When
) -> tuple[Table, str | None, str, str]:
    """The table with a row for each bond and date, and its columns of bonds, times and prices."""
    if not len(table.cells):
        raise InputError(f"{table.name} has no rows under its header")
    time, id, value = roles
    table, id, value = wide.lengthen(table, time, id, value, "price", False)
    id = splitting.series_column(table, id, "series", "path", "bond")
    named = table.find(default.partition("=")[0]) if isinstance(default, str) else None
    defaults = named, table.find("default date"), default_flag(table)
    others = id, *defaults, _maturity_column(table), *window_columns(table, span)
    value = table.column(value, "--value") if value else table.find(*_PRICES, *_CLOSES)
    time = columns.time_column(table, time, "--time", (*others, value))
    if value is None:
        value = table.choose(columns.numeric_columns(table, *others, time), "the prices", "--value")
    for role, column in (("series", id), ("times", time), ("prices", value)):
        table.use(role, column)
    if (lost := table.missing(time) & ~table.missing(value)).any():
        table.warnings.append(
            f"Prices without a time were left out, from {table.place(int(lost.argmax()))} on. "
            "Check that the columns line up."
        )
    table.drop(table.missing(time), f"with no time in {time!r}")
    if table.missing(value).all():
        raise InputError(f"{table.name} has no prices in {value!r}; choose a column with --value")
    return table, id, time, value


def _window(
    table: Table, when: np.ndarray, quoted: np.ndarray, series: np.ndarray, span: Span
) -> Window:
    """Time zero is 0, or for dates by default that of the first price."""
    start, end = span
    if when.dtype.kind != "M":
        if start not in (None, 0, "0"):
            raise InputError("times that are numbers count from 0, so --start is only for dates")
        if when.min() >= _YEAR:
            raise InputError(f"{table.name} needs dates, or years that count from 0")
        start = 0
    elif start is None:
        start = show(when[quoted].min())
    return read_window(table, when, series, (start, end))


def _kept(table: Table, prices: np.ndarray, inside: np.ndarray, late: np.ndarray) -> np.ndarray:
    quoted = ~np.isnan(prices)
    unwanted = {
        "outside the window": ~inside & quoted,
        "at or after a default": inside & late & quoted,
        "without a price": inside & ~late & ~quoted,
    }
    table.notes += [table.dropped(rows, why) for why, rows in unwanted.items() if rows.any()]
    return inside & quoted & ~late


def _maturity_column(table: Table) -> str | None:
    found = table.find("maturity", "maturity date")
    return found if found and columns.share(table, found, "date") > 0.5 else None


def _terms(table: Table, given: Given, clock: Clock) -> dict:
    """With a face value, all that `for_prices` takes. Without one, at most the maturity."""
    maturity, column = given.maturity, _maturity_column(table)
    if column is not None:
        dates = np.unique(columns.read_times(table, column, True).values[~table.missing(column)])
        if len(dates) > 1:
            raise InputError(
                f"{table.name} has several dates in {column!r}, and a fit has one maturity; choose "
                f"with --where {splitting.typed(column, 'DATE')}"
            )
        table.use("maturity", column)
        maturity = show(dates[0]) if maturity is None else maturity
    terms: dict[str, Rate] = {}
    if maturity is not None:
        years = terms["maturity"] = years_to(maturity, clock.label(), table.date_order)
        table.notes.append(f"Maturity: {years:.6g} from time zero.")
        if column is not None and clock.origin and abs(clock.years(dates[0]) - years) > 1e-9:
            table.warnings.append(f"--maturity is not the {show(dates[0])} of {column!r}.")
    if given.face is None:
        if any(x is not None for x in given[2:]):
            raise InputError("give the face value that the prices are quoted on: --face 100, or 1")
        return terms
    if maturity is None:
        raise InputError("give the bond's --maturity, as a date or like 5Y")
    recovery = read_recovery(table, given.recovery)
    recovery, (rate, note) = RECOVERY if recovery is None else recovery, _rate(given)
    table.notes += [
        f"Bond: pays {given.face:g} at maturity, or {recovery:.4g} of that after a "
        "default, and no coupons.",
        note,
    ]
    if coupon := next((c for c in table.unused() if "coupon" in words(c).split()), None):
        table.warnings.append(f"{coupon!r} is not used: the model's bond pays no coupons.")
    return terms | {"face": float(given.face), "recovery": float(recovery), "rate": rate}


def _rate(given: Given) -> tuple[Rate, str]:
    curve, notes = given.curve, ["Discounting: the given curve."]
    if curve is None:
        flat = 0.0 if given.rate is None else columns.rate_option(given.rate)
        how = "continuously compounded" if given.rate is not None else "since there is no --rate"
        return flat, f"Discounting: a flat {flat:.2%}, {how}."
    if given.rate is not None:
        raise InputError("give --rate or --curve, not both")
    if isinstance(curve, str | Path) and (Path(curve).is_dir() or Path(curve).suffix == ".json"):
        raise InputError("for a bond's prices, --curve is a table of zero rates at time zero")
    if not isinstance(curve, DiscountCurve):
        curve, notes = read_discount(curve)
    pairs = zip(curve.maturities, np.asarray(curve.rates).tolist(), strict=True)
    return tuple(pairs), " ".join([*notes, "Its maturities count from time zero."])


def _check_prices(
    table: Table, names: tuple[str, str], years: np.ndarray, prices: np.ndarray, terms: dict
) -> None:
    """`years` is NaN in the rows that are left out."""
    bond = Bond.of(**terms)
    if (late := years >= bond.maturity).any():
        table.fail(late, names[0], "is at or past the bond's maturity; see --maturity and --end")
    for cause, wrong in bond.faults(years, prices).items():
        table.fail(wrong, names[1], f"is {cause}")
    if np.nanmax(prices) < _TINY * bond.high:
        table.warnings.append(f"Every price is below {_TINY:.0%} of the face value; check --face.")


def years_to(maturity: str | float, origin: str | None, date_order: str | None) -> float:
    if isinstance(maturity, float):
        years = maturity
    elif is_date(maturity):
        date = boundary(maturity, origin is not None, "--maturity", date_order)
        years = float(Clock(np.datetime64(origin, "us")).years(date))
    else:
        years = tenor(str(maturity)) or 0.0
    if not years > 0:
        raise InputError(f"--maturity must be like 5Y, or a date after --start; got {maturity!r}")
    return years
