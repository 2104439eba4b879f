"""Published tables of rating transitions: a row for each grade, and a block for each horizon."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from calibration.data import scales, text, workbook
from calibration.data.cells import MISSING, count, normalise, number, numbers
from calibration.data.dataset import Ambiguity
from calibration.data.files import Source, read_bytes, read_table
from calibration.data.table import listed
from calibration.data.tenors import tenor, tenor_label
from calibration.data.text import Row
from calibration.keywords import worded, words_errors
from jfilter import InputError
from jfilter.observations.ratings import DEFAULT, WITHDRAWN

_UNITS = {"percent": 100.0, "fraction": 1.0, "count": np.inf}
_SLACK = 0.01  # by which rounded figures may pass a whole
_ROUNDING = 0.002  # a shortfall that is no sign of withdrawals
_BLANKS = MISSING | {"\u2013", "\u2014", "--"}
_NUMERALS = "one two three four five six seven eight nine ten".split()  # noqa: SIM905
_SPAN = re.compile(
    rf"(?<![\w.])(\d\d?(?:\.\d+)?|{'|'.join(_NUMERALS)})[- ]?(y|yrs?|years?|m|months?)\b"
)
_LOWEST = re.compile(r"^(CCC|Caa)\s*(/|-|\u2013|to)\s*C+$")
Names = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Matrices:
    """What `read_matrix` returns, for H horizons and R grades that are not default.

    Attributes:
        grades: best first.
        horizons: [H] in years, shortest first.
        shares: [H, R, R + 1] fractions that end in each grade, and last in default.
        withdrawn: [H, R] the rest, whose rating was withdrawn.
    """

    name: str
    grades: tuple[str, ...]
    horizons: np.ndarray
    shares: np.ndarray
    withdrawn: np.ndarray
    notes: list[str]
    warnings: list[str]


@dataclass
class _Block:
    above: list[Row]  # titles, and perhaps a header
    horizon: str  # from a column of horizons
    rows: dict[str, Row] = field(default_factory=dict)  # each grade's line and values


@words_errors
def read_matrix(
    source: Source,
    *,
    horizons: str | Sequence[float | str] | float | None = None,
    unit: str | None = None,
    columns: Names = None,
    ignore: Names = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Matrices:
    """Read one transition matrix, or several for different horizons, one below the other.

    Each row begins with its grade. A header, if there is one, names the columns in any order.
    Without one they follow the rows, and one more column is default. What a row lacks of a whole
    counts as withdrawn.

    Args:
        horizons: of each matrix, as `"1Y,3Y"`. By default from its title or from a first column of
            horizons; a lone matrix without either is for one year.
        unit: `percent`, `fraction` or `count`; by default from the rows' sums.
        columns: without a header, what follows the grades, as `"D,NR"`.
        ignore: columns to leave out, such as the number of issuers.
    """
    if unit not in (None, *_UNITS):
        raise InputError(f"--unit must be {', '.join(_UNITS)}; got {unit!r}")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', got {decimal!r}")
    name, rows, notes = _cells(source, sheet, encoding)
    blocks, warnings, header = _blocks(name, rows, notes), list[str](), None
    tables, said = [], []
    for block in blocks:
        header, titles = _header(name, block, header)
        names = header or _unheaded(name, block, _names(columns), notes)
        if header and columns:
            raise InputError(f"{name} has a header, so leave out --columns")
        frame = _frame(name, block, names, _names(ignore), decimal, notes)
        tables.append(_shares(name, block, frame, unit, notes, warnings))
        said.append(_stated_horizon(block, titles))
    if any(list(x.index) != list(tables[0].index) for x in tables):
        raise InputError(f"the matrices of {name} have different grades")
    times, values = _by_horizon(name, [x.to_numpy() for x in tables], said, horizons, notes)
    grades = tuple(tables[0].index)
    notes.append(f"Grades: {', '.join(grades)}; horizons: {', '.join(map(tenor_label, times))}.")
    notes, warnings = ([*dict.fromkeys(map(worded, x))] for x in (notes, warnings))
    return Matrices(name, grades, times, values[..., :-1], values[..., -1], notes, warnings)


def _names(given: Names) -> list[str]:
    return [x.strip() for x in (given.split(",") if isinstance(given, str) else given or ())]


def _cells(
    source: Source, sheet: str | int | None, encoding: str | None
) -> tuple[str, list[Row], list[str]]:
    """The name, the rows as written, and notes. A matrix has no one header for `read_table`."""
    data = read_bytes(source) if isinstance(source, str | Path) else b""
    name = "standard input" if data and source == "-" else Path(str(source)).name
    if data.startswith(b"PK\x03\x04"):
        sheets = workbook.read_sheets(data, name, sheet)
        if len(sheets) > 1:
            raise Ambiguity(
                f"{name} has the sheets {listed(x.title for x in sheets)}; give --sheet"
            )
        return name, [row for one in sheets for row in one.rows], []
    if isinstance(source, str | Path) and not data.startswith((b"PAR1", b"\xd0\xcf\x11\xe0")):
        if sheet is not None:
            raise InputError(f"--sheet is for xlsx workbooks, and {name} is not one")
        content, notes = text.decode(data, name, encoding)
        return name, text.split(content, name)[0], notes
    if isinstance(source, pd.DataFrame) and not isinstance(source.index, pd.RangeIndex):
        source = source.rename_axis([x or "from" for x in source.index.names])
    table = read_table(source, sheet=sheet)
    return table.name, list(enumerate([table.columns, *table.cells.to_numpy().tolist()])), []


def _is_figure(cell: str) -> bool:
    return cell.lower() in _BLANKS or number(cell) is not None


def _meaning(label: str) -> str:
    """Default and withdrawn under one name each, and `CCC/C` as its best letter."""
    label = re.sub(r"\s*\(?%\)?$", "", label.strip())
    if (end := scales.translate([label], True, None)[0][label]) in (DEFAULT, WITHDRAWN):
        return str(end)
    return _LOWEST.sub(r"\1", label.replace("\u2212", "-")).replace("\u2013", "-")


def _blocks(name: str, rows: list[Row], notes: list[str]) -> list[_Block]:
    """A new matrix begins at a new horizon, or where a grade comes again."""
    rows = [row for row in rows if any(row[1])]
    margin = min((next(i for i, x in enumerate(cells) if x) for _, cells in rows), default=0)
    blocks: list[_Block] = []
    above: list[Row] = []
    for line, cells in rows:
        cells = cells[margin : max(i for i, x in enumerate(cells) if x) + 1]
        if all(re.fullmatch(r"(\(.*\))?", x) for x in cells):
            notes.append(f"{name}: skipped the lines in brackets, such as standard deviations.")
            continue
        dated = len(cells) > 2 and not _is_figure(cells[1]) and (tenor(cells[0]) or not cells[0])
        horizon, label, *values = cells if dated else ["", *cells]
        junk = [x for x in values if not _is_figure(x)]
        if not label or len(values) < 2 or junk:
            plain = label and junk and all(_meaning(x) not in (DEFAULT, WITHDRAWN) for x in junk)
            if plain and len(values) >= 3 * len(junk) and scales.is_rating(_meaning(label)):
                raise InputError(f"{name}, line {line}: {junk[0]!r} is not a number")
            above.append((line, cells))
            continue
        last = blocks[-1] if blocks else None
        if last is None or _meaning(label) in last.rows or horizon not in ("", last.horizon):
            blocks.append(_Block(above, horizon))
        elif above:
            notes.append(f"{name}: skipped the text on line {above[0][0]}.")
        blocks[-1].rows[_meaning(label)], above = (line, values), []
    if not blocks:
        raise InputError(f"{name} has no row of a grade and its transition rates")
    if above:
        notes.append(f"{name}: skipped a footer from line {above[0][0]} on.")
    return blocks


def _header(
    name: str, block: _Block, earlier: list[str] | None
) -> tuple[list[str] | None, list[Row]]:
    """The names of the columns of values, which a later matrix may inherit; and the titles."""
    width = max(len(values) for _, values in block.rows.values())
    for row in reversed(block.above):
        line, names = row[0], [_meaning(x) for x in row[1]]
        if len(set(names) & set(block.rows)) >= min(2, len(block.rows)):
            corner = 0 if names[0] in block.rows else 1 + bool(block.horizon)
            return names[corner:], [x for x in block.above if x is not row] + [
                (line, row[1][:corner])
            ]
        if sum(map(scales.is_rating, names)) > max(width / 2, 2):
            raise InputError(f"{name}, line {line}: the columns are not the grades of the rows")
    return earlier, block.above


def _unheaded(name: str, block: _Block, extra: list[str], notes: list[str]) -> list[str]:
    grades, (line, first) = list(block.rows), next(iter(block.rows.values()))
    for other, values in block.rows.values():
        if len(values) != len(first):
            raise InputError(
                f"{name}, line {other}: {len(values)} values, but line {line} has {len(first)}"
            )
    more = len(first) - len(grades)
    if not extra and more == 1:
        extra = [WITHDRAWN if DEFAULT in grades else DEFAULT]
    if more < 0:
        raise InputError(f"{name} has {len(grades)} grades but only {len(first)} columns of values")
    if more != len(extra):
        raise Ambiguity(
            f"{name} has no header, and {count(more, 'column')} beyond its {len(grades)} grades; "
            "name them in order with --columns, such as D,NR"
        )
    then = f", and then {', '.join(extra)}" * bool(extra)
    notes.append(f"{name} has no header; its columns are the rows' grades{then} (see --columns).")
    return grades + [_meaning(x) for x in extra]


def _frame(
    name: str,
    block: _Block,
    names: list[str],
    ignore: list[str],
    decimal: str | None,
    notes: list[str],
) -> pd.DataFrame:
    """The figures as written, with a column for each grade, default and withdrawn."""
    for line, values in block.rows.values():
        if len(values) > len(names):
            raise InputError(f"{name}, line {line}: {len(values)} values under {len(names)} names")
    unwanted = {*map(normalise, ignore), "total", "sum"}
    known = [x in (*block.rows, DEFAULT, WITHDRAWN) for x in names]
    unused = [x for x, used in zip(names, known, strict=True) if not used]
    if strange := [x for x in unused if normalise(x) not in unwanted]:
        raise InputError(
            f"{name}: the column {strange[0]!r} is no row's grade, nor default or withdrawn; add "
            "its row, or name it in --ignore"
        )
    notes += [f"Unused columns of {name}: {listed(unused)}."] * bool(unused)
    grades = [x for x in block.rows if x not in (DEFAULT, WITHDRAWN)]
    if wrong := [x for x in grades if names.count(x) != 1]:
        raise InputError(f"{name} needs exactly one column for the grade {wrong[0]!r}")
    cells = np.array([x + [""] * (len(names) - len(x)) for _, x in block.rows.values()])[:, known]
    blank = np.isin(np.char.lower(cells), list(_BLANKS))
    notes += [f"{name}: blank cells and dashes count as zero."] * bool(blank.any())
    pairs = [numbers(x.removesuffix("%")) for x in np.where(blank, "0", cells).ravel().tolist()]
    point, comma = np.array(pairs, float).T
    # One cell such as 87,05 or 0,125 settles it; commas that all could mark thousands do so.
    commas = decimal == "," or (decimal is None and np.isnan(point).any())
    values = (comma if commas else point).reshape(cells.shape)
    if (bad := ~(values >= 0)).any():
        row, column = np.argwhere(bad)[0]
        line, cell = list(block.rows.values())[row][0], str(cells[row, column])
        raise InputError(f"{name}, line {line}: {cell!r} is not a rate or a count (see --decimal)")
    frame = (
        pd.DataFrame(values, list(block.rows), np.array(names)[known]).T.groupby(level=0).sum().T
    )
    if DEFAULT not in frame:
        raise InputError(f"{name} has no column of defaults, such as 'D'")
    frame = frame.reindex(columns=[*grades, DEFAULT, WITHDRAWN], fill_value=0.0)
    frame.attrs["percent"] = any(x.endswith("%") for x in cells.ravel().tolist())
    return frame


def _shares(
    name: str,
    block: _Block,
    frame: pd.DataFrame,
    unit: str | None,
    notes: list[str],
    warnings: list[str],
) -> pd.DataFrame:
    """Rows that sum to one, for the grades that are not default, best first."""
    signed = frame.attrs["percent"]
    if DEFAULT in frame.index and frame.loc[DEFAULT].drop([DEFAULT, WITHDRAWN]).any():
        warnings.append(f"{name} has moves out of default. They are left out: default is final.")
    notes += [f"{name}: skipped the row of withdrawn ratings."] * (WITHDRAWN in frame.index)
    grades = list(frame.columns[:-2])
    if not grades:
        raise InputError(f"{name} has no grade but default")
    grades = sorted(grades, key=scales.rank) if all(map(scales.is_rating, grades)) else grades
    frame = frame.loc[grades, [*grades, DEFAULT, WITHDRAWN]]
    sums, whole_numbers = frame.sum(axis=1), not (frame.to_numpy() % 1).any()
    if unit is None:
        counts = whole_numbers and not signed and not sums.between(50, 100 + len(grades) / 2).all()
        unit = "count" if counts else "percent" if signed or sums.median() > 1.5 else "fraction"
    whole = _UNITS[unit]
    slack = _SLACK * whole + whole_numbers * len(grades) / 2 * (unit == "percent")
    if (wrong := (sums > whole + slack) | (sums <= (0 if unit == "count" else whole / 20))).any():
        grade = wrong.idxmax()
        raise InputError(
            f"{name}, line {block.rows[grade][0]}: the row of {grade} sums to {sums[grade]:.6g}, "
            f"read as {unit} (see --unit). A row must hold the moves out of its grade"
        )
    notes.append(f"{name}, from line {next(iter(block.rows.values()))[0]}: {unit} (see --unit).")
    lacking = 0 * sums if unit == "count" else 1 - sums / whole
    if lacking.max() > _ROUNDING:
        gap = f"The rows lack up to {lacking.max():.1%} of a whole"
        if frame[WITHDRAWN].any():
            warnings.append(f"{gap}, beside the withdrawn ratings. That counts as withdrawn too.")
        else:
            notes.append(f"{gap}, which counts as withdrawn ratings.")
        frame[WITHDRAWN] += lacking.clip(lower=0) * whole
    return frame.div(frame.sum(axis=1), axis=0)


def _stated_horizon(block: _Block, titles: list[Row]) -> set[float]:
    if block.horizon:
        return {tenor(block.horizon) or 0.0}
    found = _SPAN.findall(" ".join(x for _, cells in titles for x in cells).lower())
    sizes = ((_NUMERALS.index(x) + 1 if x in _NUMERALS else x, unit) for x, unit in found)
    return {tenor(f"{size}{unit[0]}") or 0.0 for size, unit in sizes} - {0.0}


def _by_horizon(
    name: str,
    tables: list[np.ndarray],
    said: list[set[float]],
    given: str | Sequence[float | str] | float | None,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The horizons in order, each with its matrix. One that is only repeated is dropped."""
    kept = [
        i
        for i, x in enumerate(tables)
        if not any(said[i] <= said[j] and np.allclose(x, tables[j], 0, 1e-6) for j in range(i))
    ]
    if len(kept) < len(tables):
        notes.append(f"{name}: dropped {count(len(tables) - len(kept), 'repeat')} of a matrix.")
    if given is not None:
        words = _names(given) if isinstance(given, str) else [str(x) for x in np.ravel(given)]
        times = [tenor(x) or 0.0 for x in words]
        if len(times) != len(kept) or min(times) <= 0:
            raise InputError(
                f"--horizons needs a length, such as 1Y or 6M, for each of the {len(kept)} in "
                f"{name}; got {given!r}"
            )
    elif all(len(said[i]) == 1 for i in kept):
        times = [min(said[i]) for i in kept]
    elif len(kept) == 1 and not said[0]:
        times = [1.0]
        notes.append(f"{name} states no horizon; taken as one year (see --horizons).")
    else:
        raise Ambiguity(
            f"{name} does not state one horizon for each matrix, and it has {len(kept)}; give them "
            "in order as --horizons, such as 1Y,3Y"
        )
    if len(set(times)) < len(times):
        raise InputError(f"{name} has different matrices for one horizon; keep one of them")
    return np.sort(times), np.array([tables[kept[i]] for i in np.argsort(times)])
