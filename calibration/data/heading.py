"""Headers that are not one row of words: maturities, dates, units, or two levels of names."""

import re
from itertools import accumulate, chain, pairwise

from calibration.data.cells import is_value, normalise, number, stamp

LEVELS = "\0"  # joins the two names of a column; no text file holds it
_DEPTH = 100  # rows that may stand above the data
_TIME = re.compile(r"(observation|as ?of)?(dates?|datetime|time|timestamp|timeperiod|period)")
_CORNER = re.compile(r"maturit|tenor|term|month|year|day|date|time")
_UNIT = re.compile(r"[(\[]?(in )?(%|percent|pct|bps?|basis points)( ?p\.?a\.?)?[)\]]?", re.I)
_LEVEL_NAMES = {"price", "ticker", "tickers", "symbol", "symbols", "attributes"}

Cells = list[str]


def unusual_header(rows: list[Cells]) -> tuple[int, int, Cells] | None:
    """The first row of such a header, the first row after it, and a name for each column."""
    rows = rows[:_DEPTH]
    first = _first_data_row(rows)
    if first and (found := _two_rows(rows, first) or _one_row(rows, first)):
        return found
    return _with_a_stray_value(rows)


def _first_data_row(rows: list[Cells]) -> int | None:
    """In a table whose first column holds the times."""
    timed = [is_value(row[0]) and len(row) > 1 for row in rows]
    return next((i for i in range(len(rows)) if all(timed[i : i + 2])), None)


def _worded(row: Cells) -> bool:
    return any(row[1:]) and not any(map(is_value, row))


def _two_rows(rows: list[Cells], first: int) -> tuple[int, int, Cells] | None:
    """As pandas writes two levels of columns; or a row of names, and then one of units."""
    # pandas gives the name of the times a row of its own.
    own = not any(rows[first - 1][1:]) and _TIME.fullmatch(normalise(rows[first - 1][0]))
    top = first - 2 - bool(own)
    if top < 0:
        return None
    upper, lower = rows[top], rows[top + 1]
    upper = upper + [""] * (len(lower) - len(upper))
    if len(upper) != len(lower) or len(lower) < 2:
        return None
    said = [x.strip("-") for x in lower[1:]]  # a dash stands for no unit
    if any(lower[1:]) and all(_UNIT.fullmatch(x) for x in said if x) and all(upper[1:]):
        units = zip(upper[1:], said, strict=True)
        return top, first, [upper[0], *(f"{name} {unit}".strip() for name, unit in units)]
    # Of cells that a spreadsheet has merged, only the first holds the name.
    names = list(accumulate(upper[1:], lambda left, name: name or left, initial=""))[1:]
    pairs = list(zip(names, lower[1:], strict=True))
    labelled = {normalise(upper[0]), normalise(lower[0])} <= _LEVEL_NAMES
    repeats = len(set(lower[1:])) < len(pairs)
    if not (own or labelled or (repeats and _worded(lower) and len(set(names)) > 1)):
        return None
    if not all(map(all, pairs)) or len(set(pairs)) < len(pairs):
        return None
    time = rows[first - 1][0] if _TIME.fullmatch(normalise(rows[first - 1][0])) else "Date"
    return top, first, [time, *map(LEVELS.join, pairs)]


def _one_row(rows: list[Cells], first: int) -> tuple[int, int, Cells] | None:
    """The row just above the times, if it lists maturities or names the times."""
    corner, *names = header = rows[first - 1]
    while names and not names[-1]:
        names.pop()
    if not names or any(rows[first][len(names) + 1 :]):
        return None
    if _TIME.fullmatch(normalise(corner)) and _worded(header):
        return first - 1, first, header
    values = [number(name) or 0.0 for name in names]
    steps = [b - a for a, b in pairwise(values)]
    ordered = min(values) > 0 and (all(x > 0 for x in steps) or all(x < 0 for x in steps))
    # Under a row of words, numbers are more likely data whose time is missing or misspelt.
    rival = any(sum(map(bool, row)) > len(names) and _worded(row) for row in rows[: first - 1])
    labelled = bool(_CORNER.search(corner.casefold()))
    if ordered and (labelled or not (rival or (len(names) == 1 and not stamp(rows[first][0])))):
        return first - 1, first, header
    return None


def _with_a_stray_value(rows: list[Cells]) -> tuple[int, int, Cells] | None:
    """Words above values make a header, if its own values stand above nothing of their kind."""

    def kind(cell: str) -> str:
        return "date" if stamp(cell) else "number" if is_value(cell) else "word" * bool(cell)

    width = max(sum(map(bool, row)) for row in rows)
    top = next(i for i, row in enumerate(rows) if sum(map(bool, row)) == width)
    if not any(map(is_value, rows[top])) or any(map(is_value, chain(*rows[:top]))):
        return None
    if any(sum(map(bool, row)) > max(width / 2, 1) for row in rows[:top]):
        return None
    own = [kind(cell) for cell in rows[top]]
    sample = rows[top + 1 : top + 21]
    below = [{kind(row[i]) for row in sample if i < len(row)} - {""} for i in range(len(own))]
    pairs = list(zip(own, below, strict=True))
    names_values = any(x == "word" and under and "word" not in under for x, under in pairs)
    if names_values and not any(x in under for x, under in pairs if x != "word"):
        return top, top + 1, rows[top]
    return None
