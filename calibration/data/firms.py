"""Dated reports, news, prices, accounts and events of firms, as `Signals`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from calibration.data import columns, flags, scales, splitting, units, wide
from calibration.data.cells import is_value, normalise
from calibration.data.clock import Span, When, boundary, is_date
from calibration.data.columns import Roles
from calibration.data.dataset import Collection, reader
from calibration.data.files import Source, open_table, read_beside
from calibration.data.firm_rows import merge_firms
from calibration.data.table import Table, Where, listed
from calibration.data.window import window_columns
from jfilter import InputError

_CLOSES = "adj close", "adjusted close", "close", "close*", "close/last"
_NAMES = {
    "assets": ("assets", "total assets", "report", "asset value", "firm value", "value"),
    "logs": ("log assets", "log report"),
    "equity": ("market cap", "market capitalization", "market capitalisation", "market value"),
    "debt": ("liabilities", "total liabilities", "debt"),
    "news": ("news", "rating", "recommendation"),
    "signal": ("signal",),
    "price": (*_CLOSES, "stock price", "price", "px last"),
    "factor": ("factor", "theta"),
    "jump": ("jump", "event"),
}
# In accounts, a bare `equity` is a book value, so it is taken only where shares are asked for.
_SHARES = (*_NAMES["equity"], "market equity", "market value of equity", "equity value", "equity")
_RATES = "rate", "risk free rate", "riskfree rate", "interest rate", "rf"
_UNIT = re.compile(r"[\s_(\[]+(%|pct|percent|bps?)[)\]]?$", re.I)
_STAND_IN = (
    "{} stands in for the assets{}. The volatility is then the equity's, which is far too high for "
    "the assets of a firm with debt: by the ratio of assets to equity, about 10 for a bank. "
    "The barrier is only a level of that price, so distances to default, default probabilities and "
    "spreads say little about the firm's debt. To value equity as a claim on the assets, give the "
    "model structural the columns market_cap and liabilities."
)
_WHICH = "--id columns if each is a firm, or with --value"
_OPINIONS = "strongsell sell underperform hold neutral outperform buy strongbuy".split()  # noqa: SIM905


@reader
def read_reports(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    scale: str | Sequence[str] | None = None,
    categories: int = 0,
    equity: bool | None = False,
    rate: float | str | None = None,
    unit: str | None = None,
    default: Source | When = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read firms' `assets` (or `log assets`) or equity, `news` and `signal`, for `NoisyAssets`.

    Assets are divided by any column `liabilities`. A window runs by default from a firm's first
    row to its last. The options are those of `read_signals`, and:

    Args:
        value: the column of reports. Without one, the assets are `market cap` plus `liabilities`,
            or else a stock price stands in for them, with a warning.
        equity: read `market cap` (or `value`), `liabilities` and any `rate`, for a model with
            `equity_noise`. None does so if the table has those columns, and none of assets.
        rate: the risk-free rate for equity, as 0.03 or "3%", in place of a column; by default zero.
        unit: of the column of rates: "percent", "bp" or "fraction".
        scale: the kinds of news, from best to worst. Ratings, analysts' words and numbers have
            their own order. The result's `labels` run from worst to best.
        categories: how many kinds of news a model has. Numbers then count from 0.
        default: the date of default, a column of such dates, or a table of them. A column `default`
            may instead mark the row of a default with 1.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    table, id, time, value = _opened(table, (time, id, value), (start, end), default)
    value = table.column(value, "--value") if value else None
    if shares := _shares(table, value, equity):
        reports, prices = _numbers(table, None), _prices(table, shares, rate, unit)
    elif rate is not None or unit is not None:
        raise InputError(
            "--rate and --unit are for equity as a claim on the assets, which needs the columns "
            "market_cap and liabilities and a model with equity_noise; or for a fit to --quotes"
        )
    else:
        reports, prices = _log_assets(table, _reports(table, value, id, time)), []
    news, labels = _news(table, scale, categories)
    table.use("signal", _find(table, "signal"))
    values = [reports, news, _numbers(table, _find(table, "signal")), *prices]
    rows = [_rows(table, id, time, values, start, end)]
    rows.append(read_defaults(table, id, default, rows[0]))
    if not len(rows[-1]) and (event := table.find("event")) in table.unused():
        table.warnings.append(f"{event!r} is not used. If it marks defaults, name it as --default.")
    return merge_firms(table, id, rows, (start, end), [1.0]).knowing(labels=labels)


@reader
def read_accounts(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    accounts: Source | None = None,
    events: Source | None = None,
    default: Source | When = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read stock prices, jumps, and accounts with `assets` and `factor`, for `LinearAccounts`.

    The options are those of `read_reports`, and:

    Args:
        value: the column of prices; by default the adjusted close.
        accounts: a table of accounts, each at the date it is about, if `source` lacks them.
        events: a table of the jumps' dates, in place of a column `event` that marks them with 1.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    table, id, time, value = _opened(table, (time, id, value), (start, end), default)
    price = table.column(value, "--value") if value else _find(table, "price")
    if price is None and accounts is None and not _find(table, "assets"):
        table.choose([], "the prices", _WHICH)
    table.notes += [f"Prices: column {price!r}."] * bool(price)
    table.use("prices", price)

    def read(one: Table, key: str | None, when: str, price: str | None) -> pd.DataFrame:
        assets, factor = _log_assets(one, _find(one, "assets")), _numbers(one, _find(one, "factor"))
        one.use("factor", _find(one, "factor"))
        return _rows(one, key, when, [_logs(one, price), assets, factor], start, end)

    rows, flag = [read(table, id, time, price)], _find(table, "jump")
    if flag:
        jumps = rows[0][flags.read_flag(table, flag).marked]
        rows.append(jumps[["id", "time", "place"]].assign(mark=0))
    if accounts is not None:
        beside = _beside(accounts, table, id)
        rows.append(read(*beside, None))
        beside[0].account()
    if events is not None:
        rows.append(_dates_beside(events, table, id, start, end).assign(mark=0))
    rows.append(read_defaults(table, id, default, rows[0]).assign(mark=1))
    watched = bool(flag) or events is not None  # else jumps are never at risk
    return merge_firms(table, id, rows, (start, end), [float(watched), 1.0])


def _shares(table: Table, value: str | None, equity: bool | None) -> str | None:
    """The column of the equity's market value, if it is to be read as a claim on the assets."""
    if equity is False:
        return None
    if not equity and not value and (_find(table, "assets") or _find(table, "logs")):
        return None
    found, debt = value or table.find(*_SHARES), _find(table, "debt")
    if equity and not (found and debt):
        raise InputError(
            f"equity as a claim on the assets needs the columns market_cap (see --value) and "
            f"liabilities, but {table.name} has {listed(table.columns)}"
        )
    return found if debt and found and (equity or _is_named(found, _SHARES)) else None


def _is_named(column: str, names: Sequence[str]) -> bool:
    return normalise(column) in map(normalise, names)


def _prices(
    table: Table, shares: str, rate: float | str | None, unit: str | None
) -> list[np.ndarray]:
    """The logarithm of equity over liabilities, and the rate beside each."""
    debt, amounts = str(_find(table, "debt")), []
    for role, column in (("equity", shares), ("liabilities", debt)):
        amounts.append(_numbers(table, column))
        columns.require(table, column, ~(amounts[-1] <= 0), "is not positive")
        table.use(role, column)
    priced = ~np.isnan(amounts[0])
    columns.require(table, debt, ~(priced & np.isnan(amounts[1])), "is missing")
    table.notes.append(
        f"Equity: column {shares!r}, as the market value of a call on the assets that is struck at "
        f"{debt!r}. Assets and the barrier are shares of {debt!r}."
    )
    ratios = amounts[0] / amounts[1]
    if priced.any() and not 2e-3 < (usual := np.median(ratios[priced])) < 500:
        table.warnings.append(
            f"{shares!r} is typically {usual:.2g} times {debt!r}. Check that it is the value of "
            "all the shares, and that the two are in the same unit."
        )
    return [np.log(ratios), np.where(priced, _rates(table, priced, rate, unit), np.nan)]


def _rates(
    table: Table, priced: np.ndarray, rate: float | str | None, unit: str | None
) -> np.ndarray | float:
    named = [c for c in table.columns if _is_named(_UNIT.sub("", c), _RATES)]
    if rate is None and named:
        column = table.choose(named, "the risk-free rate", "--ignore")
        table.use("risk-free rate", column)
        table.notes.append(f"Risk-free rate: column {column!r}, continuously compounded.")
        rates = units.read_fractions(table, [column], unit, units.of_rates)[:, 0]
        columns.require(table, column, ~(priced & np.isnan(rates)), "is missing")
        columns.require(table, column, ~(abs(rates) >= 1), "is 100% or more; see --unit")
        return rates
    if unit is not None:
        raise InputError("--unit is that of a column of rates, and none is read")
    flat = 0.0 if rate is None else columns.rate_option(rate)
    why = "as asked" if rate is not None else "since there is no column 'rate' (see --rate)"
    table.notes.append(f"Risk-free rate: {flat:.2%}, {why}.")
    return flat


def _reports(table: Table, value: str | None, *taken: str | None) -> str | None:
    """The column that gives the assets, with a warning if it is only a price."""
    value, debt = value or _find(table, "assets"), _find(table, "debt")
    if not (value or _find(table, "logs")) and debt:
        value = _find(table, "equity")
    guessed = not (value or any(_find(table, role) for role in ("logs", "news", "signal")))
    if guessed:
        numeric = columns.numeric_columns(table, *taken, default_flag(table))
        value = _find(table, "price") or _find(table, "equity")
        value = value or table.choose(numeric, "the reports", _WHICH)
        table.notes.append(f"There is no column of assets, so {value!r} stands in for them.")
    if debt and value and value == _find(table, "equity"):
        table.notes.append(
            "Debt is taken at its face value. The model structural with equity_noise values equity "
            "as a claim on the assets instead."
        )
    elif value and _is_named(value, (*_NAMES["price"], *_SHARES, "open", "high", "low")):
        table.warnings.append(_STAND_IN.format(f"The share price or equity in {value!r}", ""))
    elif guessed:
        table.warnings.append(
            _STAND_IN.format(repr(value), ", which misleads if it is a share price")
        )
    return value


def _opened(
    table: Table, roles: Roles, span: Span, default: Source | When
) -> tuple[Table, str | None, str, str | None]:
    """The table with a row for each firm and date, and its columns of firms, times and values."""
    if not len(table.cells):
        raise InputError(f"{table.name} has no rows under its header")
    time, id, value = roles
    likely = not id and wide.has_tickers(table, time, value)
    table, id, value = wide.lengthen(table, time, id, value, "price", likely)
    id = splitting.series_column(table, id, "firm", "series", "ticker", "symbol")
    named = table.find(default) if isinstance(default, str) else None
    taken = id, named, table.find("default date"), *window_columns(table, span)
    time = columns.time_column(table, time, "--time", (*taken, default_flag(table)))
    table.drop(table.missing(time), f"with no time in {time!r}")
    table.use("firms", id)
    table.use("times", time)
    table.notes.append(f"Times: column {time!r}.")
    return table, id, time, value


def _beside(source: Source, main: Table, id: str | None) -> tuple[Table, str | None, str]:
    table = read_beside(source, main)
    table.key = key = id and table.find(id)
    if id and not key and main.cells[id].nunique() > 1:
        raise InputError(f"{table.name} needs the column {id!r}, to say which firm a row is of")
    if id and key:
        known = main.ids(id).unique().tolist()
        table.cells = table.cells.assign(**{key: table.ids(key, known)})
        table.drop(~table.cells[key].isin(known).to_numpy(), f"of {table.name}, for other firms")
    elif id:
        table.cells, key = table.cells.assign(**{id: main.cells[id].iloc[0]}), id
    time = columns.time_column(table, None, "a column named date", (key,))
    table.drop(table.missing(time), f"of {table.name} with no time")
    table.use("times and firms", time, key)
    main.notes += table.notes
    table.notes, table.warnings = main.notes, main.warnings
    return table, key, time


def _dates_beside(source: Source, main: Table, id: str | None, *window: When) -> pd.DataFrame:
    """The dates in a table of events: all of them, or those that its flag marks."""
    table, key, time = _beside(source, main, id)
    rows, flag = _rows(table, key, time, [], *window), flags.find_flag(table)
    table.account()
    return rows[flag.marked] if flag else rows


def default_flag(table: Table) -> str | None:
    """The column `default`, under any of its usual names."""
    named = [c for c in table.columns if flags.rank(c) == 0]
    named = named or [c for c in table.columns if flags.rank(c) == 2 and flags.is_flag(table, c)]
    return table.choose(named, "the defaults", "--default") if named else None


def _find(table: Table, role: str) -> str | None:
    return table.find(*_NAMES[role])


def _numbers(table: Table, column: str | None) -> np.ndarray:
    if column is None:
        return np.full(len(table.cells), np.nan)
    return columns.read_numbers(table, column)


def _logs(table: Table, column: str | None) -> np.ndarray:
    values = _numbers(table, column)
    problem = "is not positive; name logarithms 'log assets'"
    columns.require(table, column or "", ~(values <= 0), problem)
    return np.log(values)


def _log_assets(table: Table, column: str | None) -> np.ndarray:
    logs, debt = _find(table, "logs"), _find(table, "debt")
    values = _numbers(table, logs) if column in (None, logs) else _logs(table, column)
    equity = debt and column and column == _find(table, "equity")
    if column or logs:
        table.use("equity" if equity else "assets", column or logs)
        table.use("liabilities", debt)
        over = f"{f' plus {debt!r}' if equity else ''}, over {debt!r}" if debt else ""
        table.notes.append(f"Assets: column {column or logs!r}{over}.")
    if debt:
        columns.require(table, debt, np.isnan(values) | ~table.missing(debt), "is missing")
    ratio = values - (_logs(table, debt) if debt else 0)
    return np.log1p(np.exp(ratio)) if equity else ratio


def _news(
    table: Table, scale: str | Sequence[str] | None, categories: int
) -> tuple[np.ndarray, list[str] | None]:
    if (column := _find(table, "news")) is None:
        return _numbers(table, None), None
    table.use("news", column)
    given = ~table.missing(column)
    words = table.cells[column].where(given, "")
    found = list(dict.fromkeys(words[given]))
    keys: Mapping[str, str | None] = {word: normalise(word) for word in found}
    if scale is None and all(re.fullmatch(r"\d{1,2}(\.0+)?", word) for word in found):
        keys = {word: str(int(float(word))) for word in found}
        numbers = [0, categories - 1] if categories else [int(float(x)) for x in found] or [0]
        labels = [str(i) for i in range(min(numbers), max(numbers) + 1)]
    elif scale is None and all(key in _OPINIONS for key in keys.values()):
        labels = [word for word in _OPINIONS if word in keys.values()]
    else:
        own = [name.strip() for name in scale.split(",")] if isinstance(scale, str) else scale
        keys, order = scales.translate(found, False, own)
        labels = [x for x in order[::-1] if own is not None or x in keys.values()]
    if categories not in (0, len(labels)):
        raise InputError(
            f"the model has {categories} kinds of news, not {listed(labels)}; see --scale"
        )
    codes = words.map({word: labels.index(key) for word, key in keys.items() if key in labels})
    problem = "has no place among the news; list them from best to worst as --scale"
    columns.require(table, column, ~given | codes.notna().to_numpy(), problem)
    table.notes.append(f"News in {column!r}, from worst to best: {', '.join(labels)}.")
    return codes.to_numpy(float), labels


def _rows(
    table: Table, id: str | None, time: str, values: list[np.ndarray], *window: When
) -> pd.DataFrame:
    times = columns.read_times(table, time, expect_dates=any(map(is_date, window)))
    codes, ids = columns.read_ids(table, id)
    names, places = np.array(ids or [""], object)[codes], table.cells.index.to_flat_index()
    frame = {"id": names, "time": times.utc, "place": places}
    return pd.DataFrame(frame | {str(i): x for i, x in enumerate(values)})


def read_defaults(
    table: Table, id: str | None, default: Source | When, rows: pd.DataFrame
) -> pd.DataFrame:
    column = table.find(default) if isinstance(default, str) else None
    if default is None:
        column = table.find("default date") or default_flag(table)
    rows, dated = rows[["id", "time", "place"]], rows["time"].dtype.kind == "M"
    if column and (not columns.holds_times(table, column) or flags.is_flag(table, column)):
        rows = rows[flags.read_flag(table, column).marked]
    elif column:
        table.use("dates of default", column)
        rows = rows.assign(time=columns.read_times(table, column, dated).values).dropna()
    elif isinstance(default, str) and "=" in default and table.find(default.partition("=")[0]):
        rows = rows[flags.chosen_flag(table, default).marked]
    elif default is None:
        rows = rows[:0]
    elif hasattr(default, "columns") or isinstance(default, Table) or not is_value(str(default)):
        rows = _dates_beside(default, table, id)
    elif rows["id"].nunique() > 1:
        raise InputError("--default is one firm's date; for several, give a column or a table")
    else:
        rows = rows[:1].assign(time=boundary(default, dated, "--default", table.date_order))
    return rows.sort_values("time").drop_duplicates("id").assign(mark=0)
