"""The column that says which rows end in an event, and which do not."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.data import scales, splitting
from calibration.data.cells import MISSING, count, is_value, number, words
from calibration.data.dataset import Ambiguity
from calibration.data.table import Table, listed
from jfilter import InputError

_FILLER = re.compile(
    r"\b(is|has|was|in|loan|firm|company|account|obligor|flag|flg|ind|indicator|dummy|label|yn|"
    r"y|n|0|1)\b"
)
_FAILURE = (
    r"default(ed)?|dflt|def|fail|failed|failure|bankrupt(cy)?|insolven(t|cy)|charged? ?off|"
    r"writ(e|ten) ?off|dead|death|died|bad|credit event"
)
_CAUSES = (
    r"chgoff|distressed exchange|missed (interest |principal )?payment|failure to pay|"
    r"chapter (7|11)|liquidat(ed|ion)|receivership|foreclos(ed|ure)"
)
_SURVIVAL = r"censored|alive|survived|active|performing"
# From the most to the least telling.
_HEADERS = [
    re.compile(rf"({_FAILURE})( (status|event))?"),
    re.compile(r"event( (observed|occurred|status))?|e"),
    re.compile(rf"status|outcome|delta|{_SURVIVAL}"),
]
_FAILED = re.compile(rf"(in )?({_FAILURE}|{_CAUSES}|event)")
_SURVIVED = re.compile(
    rf"{_SURVIVAL}|current|live|solvent|good|ok|healthy|(fully |pre ?|re)?paid( off| in full)?|"
    rf"matured|withdrawn|(no|non|not) ?({_FAILURE}|event)"
)
# Spreadsheets write truth values in their user's language.
_YES = {"true", "t", "yes", "y", "x", "ja", "oui", "si", "sí", "wahr", "vrai", "verdadero", "vero"}
_NO = {"false", "f", "no", "n", "nein", "nee", "non", "falsch", "faux", "falso"}
# Two-valued columns that describe a name or an event, and so cannot be meant as flags.
_ATTRIBUTE = re.compile(
    r"\b(id|type|kind|mark|hidden|regime|grade|class|group|sector|region|insured|secured|listed|"
    r"public|private|rated|senior|foreign|domestic|sex|gender|exposure|weight)\b"
)
_TYPE = re.compile(r"\b(type|kind|mark|hidden|regime)\b")
_SAMPLE, _PANEL = 200, 20_000  # rows that are looked at


class Flag(NamedTuple):
    column: str
    marked: np.ndarray

    @property
    def recurs(self) -> bool:
        """Whether marks in a row are several events, and not one state that lasts."""
        return bool(_HEADERS[1].fullmatch(_core(self.column)))


def _core(column: str) -> str:
    return " ".join(_FILLER.sub("", words(column)).split())


def rank(column: str) -> int | None:
    """How surely a header names a flag, from 0; None if it does not."""
    return next((i for i, x in enumerate(_HEADERS) if x.fullmatch(_core(column))), None)


def _answer(cell: str) -> bool | None:
    if (value := number(cell)) in (0, 1):
        return bool(value)
    return True if cell.casefold() in _YES else False if cell.casefold() in _NO else None


def _state(cell: str) -> bool | None:
    text = words(cell)
    return True if _FAILED.fullmatch(text) else False if _SURVIVED.fullmatch(text) else None


def _distinct(table: Table, column: str, most: int | None = None) -> list[str]:
    return [x for x in table.cells[column].iloc[:most].unique() if x.casefold() not in MISSING]


def is_flag(table: Table, column: str) -> bool:
    """Whether every cell is a yes or a no, in any of their spellings."""
    return all(
        all(_answer(x) is not None or _state(x) is not None for x in _distinct(table, column, most))
        for most in (_SAMPLE, None)
    )


def read_flag(table: Table, column: str) -> Flag:
    """Blank cells are a no."""
    inverse, meaning = bool(re.fullmatch(_SURVIVAL, _core(column))), {}
    for cell in _distinct(table, column):
        answer = _answer(cell)
        meaning[cell] = _state(cell) if answer is None else answer != inverse
    if unknown := [cell for cell, x in meaning.items() if x is None]:
        table.fail(
            table.cells[column].isin(unknown).to_numpy(),
            column,
            f"is not 0 or 1, nor a known word; say which of {listed(meaning, 10)} mark an event, "
            f"as --default {splitting.typed(column)}, or name the column in --ignore",
        )
    if not all(meaning.values()) and (unsaid := int(table.missing(column).sum())):
        table.note(f"Taken to have no event: {count(unsaid, 'row')} with nothing in {column!r}.")
    return _flag(table, column, [cell for cell, x in meaning.items() if x])


def _flag(table: Table, column: str, marks: list[str]) -> Flag:
    marked = table.cells[column].isin(marks).to_numpy()
    table.use("marks events", column)
    rows = count(int(marked.sum()), "row")
    table.note(f"Events: {rows} where {column!r} is {listed(marks) or 'set'}.")
    return Flag(column, marked)


def chosen_flag(table: Table, chosen: str) -> Flag:
    """From `COLUMN`, or `COLUMN=VALUE,VALUE`."""
    name, sign, values = chosen.partition("=")
    column = table.column(name, "--default")
    if not sign:
        return read_flag(table, column)
    cells, marks = _distinct(table, column), []
    for value in values.split(","):
        if not (found := [x for x in cells if x.casefold() == value.strip().casefold()]):
            raise InputError(f"--default: no row has {column}={value}; there are {listed(cells)}")
        marks += found
    return _flag(table, column, marks)


def find_flag(table: Table, *taken: str | None) -> Flag | None:
    """The flag that a header or its own words announce."""
    ranks = {}
    for column in (c for c in table.unused() if c not in taken):
        cells, level = _distinct(table, column, _SAMPLE), rank(column)
        if level is None:
            if cells and all(_state(x) is not None for x in cells) and is_flag(table, column):
                ranks[column] = len(_HEADERS)
            elif {True, False} <= {*map(_state, cells)} or _are_ratings(column, cells):
                ranks[column] = 2 * len(_HEADERS) + 1
        elif is_flag(table, column):
            ranks |= {column: level} if level == 0 or _distinct(table, column) else {}
        elif _may_be_flag(_distinct(table, column), level):
            ranks[column] = len(_HEADERS) + 1 + level
    best = [column for column, level in ranks.items() if level == min(ranks.values())]
    if not best:
        return None
    return read_flag(table, table.choose(best, "the flag of an event", "--default"))


def _are_ratings(column: str, cells: list[str]) -> bool:
    """Ratings of which only some are defaults."""
    if not ("rating" in words(column) and all(map(scales.is_rating, cells))):
        return False
    return 0 < len(scales.meaning_default(cells, ["D"], True)) < len(cells)


def _may_be_flag(cells: list[str], level: int) -> bool:
    """Not if it holds the dates of events, or their kinds, unless one kind is the default."""
    if any(_answer(x) is False or _state(x) is not None for x in cells):
        return True
    return level == 2 and len(cells) > 1 and not (len(cells) > 9 and all(map(is_value, cells)))


def refuse_other_flags(table: Table, series: np.ndarray | None) -> None:
    """Without a flag every row is an event, which an unused yes and no would put in doubt."""
    for column in table.unused():
        if _ATTRIBUTE.search(words(column)) or not is_flag(table, column):
            continue
        cells = _distinct(table, column)
        answers = {_answer(x) for x in cells}
        if not (answers == {True, False} or (answers == {True} and table.missing(column).any())):
            continue
        repeated = series is not None and np.bincount(series).max() > 1
        if series is None or not repeated or splitting.varies(table, column, series).any():
            raise Ambiguity(
                f"{table.name}: {column!r} holds {listed(cells)}, and may say which rows are "
                "events. If so, name it as --default; if every row is one, name it in --ignore"
            )


def refuse_panel(table: Table, id: str | None, times: np.ndarray) -> None:
    """A row for most names at most dates is a record of the names, and no list of events."""
    for column in [*splitting.name_columns(table), *[id] * bool(id and table.unused())]:
        head = pd.DataFrame({"name": table.cells[column].array[:_PANEL], "time": times[:_PANEL]})
        names, dates = head.nunique()
        if len(head) < max(1.5 * dates, 0.3 * names * dates) or head.duplicated().any():
            continue
        _refuse_last_states(table, head.sort_values(["name", "time"]))
        if len(head) < 2.5 * names:
            continue
        problem = (
            f"{table.name} has a row for most of {column!r} at each time, and no flag of an event. "
            "Say which rows are events with --default COLUMN"
        )
        if column != id:
            raise Ambiguity(f"{problem}; or if every row is one, name {column!r} in --ignore")
        table.warnings.append(f"{problem}; for now, every row is one.")


def _refuse_last_states(table: Table, rows: pd.DataFrame) -> None:
    """Whatever its words, a state in which names never begin, and then stay, may be the default."""
    later = rows["name"].duplicated().to_numpy()
    for column in table.unused():
        codes, states = pd.factorize(table.cells[column].array[:_PANEL][rows.index])
        if len(states) != 2 or _TYPE.search(words(column)):
            continue
        if codes.all(where=later & (np.roll(codes, 1) > 0)) and not codes[~later].any():
            raise Ambiguity(
                f"{table.name}: {column!r} turns from {states[0]!r} to {states[1]!r} in the last "
                "rows of some names. If that is the event, say so as --default "
                f"{splitting.typed(column)}; if every row is one, name the column in --ignore"
            )
