"""Finds a table's quotes by maturity: in a column each, in rows, or with one maturity for all."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calibration.data import columns, quote_kinds, splitting, tenors, upfront, wide
from calibration.data.cells import stamp, words
from calibration.data.columns import Roles
from calibration.data.headers import BASES, OTHERS, Header, read_header, stem
from calibration.data.table import Table, listed
from jfilter import InputError

_ACROSS = re.compile(r"(time to )?(maturity|tenor|term)( in)?( (days?|months?|years?|yrs))?")
_QUOTE = re.compile(r"\b(spreads?|cds|yields?|rates?|value|mid|last|close|quote)\b")
_FIELD_WORDS = re.compile(rf"{_QUOTE.pattern}|%|\b(bps?|pct|percent|in|par|px|obs|\d+[my])\b")
_NOT_QUOTES = re.compile(r"\b(recovery|event|exposure|start|end|hidden)\b")

Found = dict[str, Header]


def one_maturity(maturity: str | float | None, tenor_unit: str | None) -> float | None:
    """--maturity in years."""
    if maturity is None:
        return None
    text = str(maturity).strip()
    if stamp(text):
        raise InputError(
            f"--maturity {text} is a date, but a history of quotes keeps its time to maturity; "
            "give that, such as 5Y"
        )
    if not (years := tenors.tenor(text + (tenor_unit or "") * tenors.is_bare(text))):
        raise InputError(f"--maturity must be like 5Y or 6M; got {maturity!r}")
    return years


def has_a_column_for_each_name(table: Table, time: str | None, value: str | None) -> bool:
    """Given one maturity for all quotes."""
    if _across(table) or table.find("id", "series") or splitting.name_columns(table):
        return False
    names = _named(table, value) or _numeric(table, columns.time_column(table, time, "--time"))
    headers = [read_header(name) for name in names]
    if len({x.years for x in headers if x.years and not x.bare}) > 1:
        return False
    quotes = [name for name in names if not _FIELD_WORDS.sub("", words(name)).strip()]
    # A unit alone, in capitals, is more likely a ticker: BP, PCT.
    quotes = [x for x in quotes if not (x.isupper() and x.isalpha()) or _QUOTE.search(words(x))]
    sides = sum(bool(re.search(r"\b(bid|ask|offer|high|low)\b", words(x))) for x in names) > 1
    described = len(names) == 1 and headers[0] != Header()
    return not (sides or described or len(quotes) == 1 or any(map(upfront.is_upfront, names)))


def _named(table: Table, value: str | None) -> list[str]:
    if value and (whole := table.find(value)):  # a name may hold a comma
        return [whole]
    return [table.column(x, "--value") for x in value.split(",")] if value else []


def _numeric(table: Table, *taken: str | None) -> list[str]:
    found = columns.numeric_columns(table, *taken, *table.used)
    return [column for column in found if not _NOT_QUOTES.search(words(column))]


def _one_value(table: Table, asked: list[str], spreads: bool, *taken: str | None) -> str:
    numeric = _numeric(table, *taken)
    numeric = [c for c in numeric if not upfront.is_coupon(c)] or numeric
    best = r"spread|cds" if spreads else r"yield|rate"
    named = [c for c in numeric if re.search(best, c, re.I)]
    named = named or [c for c in numeric if _QUOTE.search(words(c))]
    column = table.choose(asked or named or numeric, "the values", "--value")
    if spreads:
        _check_par(table, column)
    return column


def by_maturity(
    table: Table, roles: Roles, maturity: float | None, tenor_unit: str | None, kinds: Sequence[str]
) -> tuple[Table, str | None, Found]:
    """The table with a column for each maturity, its column of series, and those in order.

    `kinds` are what the model takes for quotes, beside columns that do not say what they are.
    """
    tenors.check_tenor_unit(tenor_unit)
    time, id, value = roles
    likely = maturity is not None and not id and has_a_column_for_each_name(table, time, value)
    table, id, value = wide.lengthen(table, time, id, value, "value", likely)
    across = _across(table)
    id = splitting.series_column(table, id, *["series"] * (across != table.find("series")))
    table.use("series", id)
    spreads, asked = "spread" in kinds, _named(table, value)
    quote_kinds.read_column(table, across)
    if not asked:
        quote_kinds.check_titles(table, kinds)
    if across:
        table, found = _widened(table, across, (time, id, value), tenor_unit, spreads)
        asked = []
    else:
        found = {name: x for name in asked or table.unused() if (x := read_header(name)).years}
        found = _in_years(table, found, table.columns[0], tenor_unit, spreads)
    if maturity is not None and not found:
        time = columns.time_column(table, time, "--time", (id, *asked))
        name = _one_value(table, asked, spreads, id, time)
        found = {name: read_header(name)._replace(years=maturity, bare=False)}
    elif not found or any(name not in found for name in asked):
        raise InputError(
            f"{table.name} needs columns named by maturity, such as '3 Mo', '10Y' or 'DGS10'; it "
            f"has {listed(x for x in asked or table.columns if x not in found)}. If all its quotes "
            "have one maturity, give that as --maturity"
        )
    found = _distinct(table, _of_kind(table, found, kinds, bool(asked)))
    for name in found if spreads and not across else ():
        if table.cells[name].head(200).nunique() == 1:  # as a coupon would be
            _check_par(table, name)
    stems = {stem(name) for name, x in found.items() if not (x.unit or across)} - {""}
    if len(stems) > 1 and not asked:
        table.warnings.append(
            f"{listed(found, 6)} were read as one curve. If they are of several names, choose "
            "with --value."
        )
    if maturity is not None:
        kept = {k: x for k, x in found.items() if np.isclose(x.years or 0, maturity, 1e-2)}
        if not kept:
            raise InputError(
                f"--maturity: {table.name} has only {listed(found)}. If each column is a name of "
                "its own, give --id columns"
            )
        found = kept
    return table, id, dict(sorted(found.items(), key=lambda item: item[1].years or 0))


def _in_years(
    table: Table, found: Found, label: str, tenor_unit: str | None, spreads: bool
) -> Found:
    bare = {name: x.years for name, x in found.items() if x.bare and x.years}
    unit = tenors.bare_unit(table, bare.values(), label, tenor_unit, spreads) if bare else 1.0
    return found | {name: found[name]._replace(years=x * unit) for name, x in bare.items()}


def _across(table: Table) -> str | None:
    """The column of maturities or of series' codes, in a table with a row for each quote."""
    # Above dates in the first column, `maturity` is the label of the headers beside it.
    corner = columns.share(table, table.columns[0], "date") > 0.5
    if named := [c for c in table.columns[corner:] if _ACROSS.fullmatch(words(c))]:
        return named[0]
    coded = []
    for column in table.columns:
        if column not in table.made and not columns.share(table, column, "number"):
            headers = [read_header(x) for x in table.cells[column].head(200).unique()]
            coded += [column] * all(x.years and x.unit for x in headers) * bool(headers)
    return coded[-1] if coded else None


def _widened(
    table: Table, across: str, roles: Roles, tenor_unit: str | None, spreads: bool
) -> tuple[Table, Found]:
    time, id, value = roles
    asked = _named(table, value)
    table.use("maturities", across)
    time = columns.time_column(table, time, "--time", (id, across, *asked))
    value = _one_value(table, asked, spreads, id, time)
    table.use("values", value)
    table.use("times", time)
    codes, labels = pd.factorize(table.cells[across])
    found = {label: read_header(label) for label in labels}
    known = np.array([bool(x.years) for x in found.values()])
    columns.require(table, across, known[codes], "is not a maturity such as 5Y or 6M")
    found, own = _in_years(table, found, across, tenor_unit, spreads), read_header(value)
    # Two spellings of one maturity are one column.
    names = {
        label: f"{label if x.kind else tenors.tenor_label(x.years or 0)} {value}"
        for label, x in found.items()
    }
    found = {names[k]: x._replace(kind=x.kind or own.kind) for k, x in found.items()}
    slots, kept = pd.factorize(np.array(list(names.values())))
    dates = table.cells.groupby([time, *filter(None, [id])], sort=False).ngroup().to_numpy()
    splitting.check_series(table, columns.read_ids(table, id)[0], dates * len(kept) + slots[codes])
    pairs = pd.DataFrame({"date": dates, "slot": slots[codes], "value": table.cells[value].array})
    columns.require(table, across, ~pairs.duplicated(["date", "slot"]).to_numpy(), "appears twice")
    quotes = pairs.pivot(index="date", columns="slot", values="value").fillna("")
    rest = table.cells[~pairs["date"].duplicated().to_numpy()].drop(columns=[across, value])
    cells = rest.assign(**{str(name): quotes[i].array for i, name in enumerate(kept)})
    return replace(table, cells=cells, made=table.made | set(found)), found


def _check_par(table: Table, column: str) -> None:
    if not upfront.is_par(table, column):
        raise InputError(
            f"{table.name} quotes upfront payments beside a fixed coupon, so {column!r} holds no "
            "par spreads. Name a column of those as --value, or fit one date's curve with --quotes"
        )


def _of_kind(table: Table, found: Found, kinds: Sequence[str], asked: bool) -> Found:
    """Without the columns that have a maturity, but are not the quotes that the model takes."""
    spreads = "spread" in kinds
    unwanted = OTHERS.keys() - kinds
    wrong = {k: OTHERS[x.kind] for k, x in found.items() if x.kind and x.kind in unwanted}
    if spreads:
        wrong |= {k: "a coupon" for k in found if k not in table.made and upfront.is_coupon(k)}
    said = "; ".join(f"{name!r} is {what}" for name, what in list(wrong.items())[:8])
    said += f"; and {len(wrong) - 8} more" * (len(wrong) > 8)
    alike = {x.kind for x in found.values()} in ({"real"}, {"average"})  # a curve of their own
    if not wrong or (len(wrong) == len(found) and alike):
        return found
    if asked and not (spreads and {"a coupon", OTHERS["upfront"]} & {*wrong.values()}):
        table.warnings.append(f"Taken as --value asks, although {said}.")
        return found
    if asked or len(wrong) == len(found):
        raise InputError(
            f"{table.name} has no {'par spreads' if spreads else 'yields'} there: {said}. Name the "
            "columns to use as --value"
        )
    table.notes.append(f"Left out: {said}.")
    return {name: x for name, x in found.items() if name not in wrong}


def _distinct(table: Table, found: Found) -> Found:
    """One column with values for each maturity: the mid, or the one nearest to a zero yield."""
    empty = [name for name in found if table.missing(name).all()][: len(found) - 1]
    table.notes += [f"The column {name!r} is empty." for name in empty]
    rivals: dict[float, dict[str, tuple[bool, int]]] = {}
    for name, x in found.items():
        if name not in empty:
            order = (*BASES, "spread").index(x.kind) if x.kind in (*BASES, "spread") else -1
            order += len(BASES) * ("coupon equivalent" in words(name))  # derived from the discount
            rank = "mid" not in words(name).split(), order
            rivals.setdefault(round(x.years or 0, 9), {})[name] = rank
    kept = {}
    for ranks in rivals.values():
        best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
        unclear = len(ranks) > 1 and min(ranks.values()) == (True, -1)
        if len(best) > 1 or unclear:
            raise InputError(
                f"{table.name} has a maturity twice; choose from {listed(ranks)} by --value, or if "
                "each column is a name of its own, give their --maturity"
            )
        kept[best[0]] = found[best[0]]
    return kept
