"""The columns of a table of rating actions, and those that split an obligor's history."""

import re

import numpy as np
import pandas as pd

from calibration.data import columns, flags, scales, spells, splitting
from calibration.data.cells import normalise, words
from calibration.data.clock import DAY
from calibration.data.columns import Roles
from calibration.data.table import Table
from calibration.data.window import Limits
from jfilter import InputError
from jfilter.observations.ratings import DEFAULT, WITHDRAWN

_ID = re.compile(
    r"(^id|id$|^(obligor|issuer|borrower|customer|counterparty|name|company|firm|country|entity|"
    r"cusip|isin|ticker))"
)
_ABOUT_ID = re.compile(r"schema|scheme|category|industry|sector|group|type|paid|valid")
_SHORT, _LONG = re.compile(r"\b(st|short)\b"), re.compile(r"\b(lt|long)\b")
_SPLITS = re.compile(
    r"\b(term|horizon|scale|source|provider|rater|issue|debt|security|class|type)\b"
)
_SPLITTING_WORDS = re.compile(
    r"\b(foreign|local|domestic|fc|lc|senior|subordinated|secured|unsecured|national|moody s|"
    r"global|regional|moodys|fitch|s p|dbrs|standard poors?)\b"
)
_WITHDRAWS = re.compile(r"(rating )?(withdraw\w*|discontinued|w[deor])( \w+)*")
# What is said about an action, and changes with it.
_REMARKS = re.compile(
    r"\b(outlook|watch|creditwatch|trend|review|action|announcement|reason|comments?|notes?|"
    r"analyst|direction|change|previous|prior|old|score|num|numeric|rank|notch|grade|year|"
    r"quarter|month|day|weekday|hidden)\b"
)
_REMARKING_WORDS = re.compile(
    r"|new( rating)?|initial|(up|down)grade[ds]?|(affirm|confirm|assign)\w*|stable|positive|"
    r"negative|developing|ig|hy|junk|high yield|(non )?(investment|speculative)( grade)?"
)


def choose(
    table: Table, roles: Roles, limits: Limits, population: str | None
) -> tuple[str, str, str]:
    """The columns of obligors, times and ratings."""
    time, id, value = roles
    id, value = id and table.column(id, "--id"), value and table.column(value, "--value")
    filled = [c for c in table.columns if (table.cells[c] != "").any()]
    if not value:
        heads = {c: table.cells[c].head(500) for c in filled if c != id}
        graded = [c for c, head in heads.items() if head.map(scales.is_rating).mean() > 0.5]
        named = [c for c in filled if normalise(c) in ("rating", "grade", "value")]
        both = [column for column in named if column in graded]
        graded = [column for column in graded if not _ID.search(normalise(column))]
        value = table.choose(both or graded or named, "the ratings", "--value")
    free = [c for c in filled if c not in (value, *limits, population)]
    named = [c for c in free if _ID.search(normalise(c)) and not _ABOUT_ID.search(words(c))]
    time = time or table.find("rating action date", "rating date", "action date")
    taken = id, value, *limits, population, *named, table.find("default date"), _ending(table)
    time = columns.time_column(table, time, "--time", taken)
    if not id:
        candidates = [c for c in named if normalise(c) == "id"] or _different(table, named)
        option = "--obligor" if table.key else "--id"
        id = table.choose(candidates or [c for c in free if c != time], "the obligors", option)
    for role, column in (("populations", population), ("obligors", id), ("times", time)):
        table.use(role, column)
    table.use("ratings", value)
    table.notes.append(f"Columns: obligors {id!r}, times {time!r}, ratings {value!r}.")
    return id, time, value


def _different(table: Table, names: list[str]) -> list[str]:
    """Of columns that name the same obligors in different ways, the first."""
    names = [c for c in names if (table.cells[c] != "").all()] or names
    if len(names) < 2:
        return names
    codes = [pd.factorize(table.cells[column])[0] for column in names]
    return names[:1] if all(np.array_equal(codes[0], x) for x in codes) else names


def keep_long_term(table: Table) -> None:
    """Short-term ratings are on a scale of their own, though some symbols are the same."""
    for column in table.unused():
        if not (
            _SPLITS.search(words(column)) or re.search("term", table.cells[column].iloc[0], re.I)
        ):
            continue
        kinds = table.cells[column].unique()[:200]
        short = [x for x in kinds if _SHORT.search(words(x)) and not _LONG.search(words(x))]
        if short and any(_LONG.search(words(x)) for x in kinds):
            table.drop(table.cells[column].isin(short).to_numpy(), f"short-term by {column!r}")
            if table.cells[column].nunique() == 1:
                table.use("selects rows", column)


def add_defaults(table: Table, id: str, time: str, value: str) -> None:
    """A flag of default, or its date, says what the grade beside it may not."""
    named = [c for c in table.unused() if flags.rank(c) == 0 and flags.is_flag(table, c)]
    if column := table.find("default date"):
        table.use("dates of default", column)
        rows = table.cells[~table.missing(column)].drop_duplicates([id, column], keep="last")
        table.cells = pd.concat([table.cells, rows.assign(**{time: rows[column], value: DEFAULT})])
        table.notes.append(f"Defaults: also at the dates in {column!r}.")
    elif named:
        flag = flags.read_flag(table, table.choose(named, "the defaults", "--ignore"))
        obligors = pd.factorize(table.cells[id])[0]
        if not splitting.varies(table, flag.column, obligors).any():
            again = flag.marked & table.cells[id].duplicated().to_numpy()
            problem = "is the same in all of an obligor's rows, and dates no default; see --ignore"
            columns.require(table, flag.column, ~again, problem)
        table.cells = table.cells.assign(**{value: table.cells[value].mask(flag.marked, DEFAULT)})


def _ending(table: Table) -> str | None:
    """A column like `valid_to`, beside one like `valid_from`."""
    return spells.limit_columns(table, "start", "end")[1]


def add_withdrawals(table: Table, id: str, time: str, value: str) -> None:
    """A rating ends with an action that withdraws it, or at its own end if no other follows."""
    for column in [c for c in table.unused() if re.search(r"\b(action|status)\b", words(c))]:
        kinds = [x for x in table.cells[column].unique()[:200] if _WITHDRAWS.fullmatch(words(x))]
        if kinds:
            failed = scales.meaning_default(table.cells[value].unique(), [DEFAULT], True)
            gone = table.cells[column].isin(kinds) & ~table.cells[value].isin(failed)
            table.cells = table.cells.assign(**{value: table.cells[value].mask(gone, WITHDRAWN)})
            table.use("marks withdrawals", column)
    if ending := _ending(table):
        _add_lapses(table, id, time, value, ending)


def _add_lapses(table: Table, id: str, time: str, value: str, column: str) -> None:
    table.use("ends of ratings", column)
    begins, ends = (columns.read_times(table, x) for x in (time, column))
    if begins.dated != ends.dated:
        raise InputError(f"{table.name}: {column!r} and the times must both be dates or numbers")
    rows = pd.DataFrame({"id": table.cells[id].array, "begin": begins.values})
    following = rows.sort_values("begin").groupby("id")["begin"].shift(-1).sort_index().to_numpy()
    slack, latest = (DAY, np.datetime64("today")) if ends.dated else (0, np.inf)
    ended = (ends.values > begins.values) & (ends.values < latest)
    added = table.cells[ended & ~(following <= ends.values + slack)]
    table.cells = pd.concat([table.cells, added.assign(**{time: added[column], value: WITHDRAWN})])
    table.notes.append(f"Withdrawn at {column!r}, as no rating follows: {len(added):,}.")


def check_histories(table: Table, obligors: np.ndarray, times: np.ndarray, value: str) -> None:
    """Two views of one obligor, such as two agencies', would read as a stream of migrations."""
    for column in table.unused():
        head = table.cells[column].head(200)
        if _REMARKS.search(words(column)) or head.str.contains(r"\d[.,:/-]\d").mean() > 0.5:
            continue
        if not (mixed := splitting.varies(table, column, obligors)).any():
            continue
        codes, kinds = pd.factorize(table.cells[column])
        if all(_REMARKING_WORDS.fullmatch(words(x)) for x in kinds) or _is_amount(table, column):
            continue
        known = splitting.is_kind(column) or _SPLITS.search(words(column))
        if known or all(_SPLITTING_WORDS.search(words(x)) for x in kinds[:50]):
            splitting.refuse(table, column, mixed, "several histories of one obligor")
        if len(kinds) > 0.7 * len(codes) or _follows_from(table, column, value):
            continue
        if _interleaved(obligors, times, codes):
            splitting.refuse(table, column, mixed, "several histories of one obligor")
        table.warnings.append(
            f"The column {column!r} changes within an obligor, whose rows were read as one "
            "history. If they are not, choose with --where."
        )


def _is_amount(table: Table, column: str) -> bool:
    """Such as employees or debt: whole numbers that are too large and too many for codes."""
    head = table.cells[column].head(200)
    sizes = pd.to_numeric(head, errors="coerce").dropna()
    coded = splitting.is_kind(column) or re.search(r"\b(id|code|no|number|key)\b", words(column))
    return not coded and len(sizes) > len(head) / 2 and sizes.nunique() > 2 and sizes.max() > 20


def _follows_from(table: Table, column: str, value: str) -> bool:
    """Whether a column only restates the rating: as a number, or in enough rows to tell."""
    pairs = table.cells[[value, column]].drop_duplicates()
    numeric = columns.share(table, column, "number") > 0.5 and pairs[column].nunique() > 2
    return pairs[value].is_unique and (numeric or len(table.cells) >= 3 * len(pairs))


def _interleaved(obligors: np.ndarray, times: np.ndarray, codes: np.ndarray) -> bool:
    """Whether some obligor has two values at one time, or returns to a value that it had left."""
    rows = pd.DataFrame({"obligor": obligors, "time": times, "code": codes}).drop_duplicates()
    rows = rows.sort_values(["obligor", "time"])
    pairs = rows[["obligor", "code"]]
    runs = pairs[(pairs != pairs.shift()).any(axis=1)]
    return bool(rows.duplicated(["obligor", "time"]).any() or runs.duplicated().any())
