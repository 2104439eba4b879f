"""The unit of rates and spreads: from the file, then from --unit, then from what is plausible."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from calibration.data import columns
from calibration.data.cells import words
from calibration.data.dataset import Ambiguity
from calibration.data.table import Table, listed
from jfilter import InputError

SCALES = {"percent": 1e-2, "bp": 1e-4, "fraction": 1.0}
_WORDS = {
    "percent": re.compile(r"%|\b(per ?cent(age)?s?|pct|pcpa|prozent)\b"),
    "bp": re.compile(r"(?<![a-z])bps?\b|\bbasis ?points?\b"),
    "fraction": re.compile(r"\b(fractions?|(?<!\d )decimals?(?! (place|mark|point|comma)))\b"),
}
# A share such as "recovery 40%" or "a coupon of 100 bp" is no unit.
_AMOUNT = re.compile(r"(?<![\w.])\d+([.,]\d+)? ?(%|bps?\b|percent\b|basis points\b)", re.I)

Guess = Callable[[Table, np.ndarray], str]
Units = Mapping[str, str | None]  # by column


def named_in(*texts: str) -> str | None:
    """The one unit that some headers or titles name."""
    text = " ".join(words(_AMOUNT.sub("", x)) for x in texts)
    found = [unit for unit, pattern in _WORDS.items() if pattern.search(text)]
    return found[0] if len(found) == 1 else None


def _of_table(table: Table) -> tuple[str | None, str]:
    """The unit of a whole table, and where it says so."""
    column = table.find("unit", "units", "unit measure")
    cells = table.cells[column].unique() if column else []
    # Statistical offices write PC for percent, and PA for percent a year.
    if len(cells) == 1 and (unit := "percent" if cells[0] in ("PC", "PA") else named_in(cells[0])):
        table.use("unit", column)
        return unit, f"as the column {column!r} says"
    return named_in(*table.titles), "as the title says"


def read_fractions(
    table: Table, names: list[str], unit: str | None, guess: Guess, known: Units | None = None
) -> np.ndarray:
    """[rows, columns] as fractions. `known` has the units that follow from series' names."""
    if unit not in (None, *SCALES):
        raise InputError(f"--unit must be {', '.join(SCALES)}; got {unit!r}")
    values = np.stack([columns.read_numbers(table, name) for name in names], axis=1)
    marked = np.stack([table.cells[name].str.endswith("%") for name in names], axis=1)
    whole, found = _of_table(table), {}
    for name, signs in zip(names, marked.T, strict=True):
        sources = (
            ("percent" if signs.any() else None, "as the cells say"),
            (named_in(name), "as the header says"),
            whole,
            ((known or {}).get(name), "as that series is published"),
        )
        found[name] = next((x for x in sources if x[0]), (None, ""))
    silent = np.array([found[name][0] is None for name in names])
    stated = {x for x, _ in found.values() if x}
    if unit is not None and not silent.any() and stated != {unit}:
        table.warnings.append(
            f"{table.name} gives its unit as {listed(sorted(stated))}, but --unit says {unit}, "
            "and was followed."
        )
        silent[:] = True
    if silent.any():
        rest = values[:, silent][~np.isnan(values[:, silent])]
        if unit is None and marked.any():
            other = "percent", "as the other cells say"
        else:
            other = (unit, "as asked") if unit else (guess(table, rest), "to judge by their size")
        found |= {name: other for name, x in zip(names, silent, strict=True) if x}
    for own, why in dict.fromkeys(found.values()):
        some = [name for name in names if found[name] == (own, why)]
        which = "" if len(some) == len(names) and not table.units else f" of {listed(some, 6)}"
        table.notes.append(f"Unit{which}: {own}, {why} (see --unit).")
    table.units |= {name: str(own) for name, (own, _) in found.items()}
    scales = np.array([SCALES[table.units[name]] for name in names])
    return np.multiply(values, scales, out=values, where=~marked)


def _refusal(table: Table, values: np.ndarray, readings: str) -> Ambiguity:
    return Ambiguity(
        f"{table.name} does not give its unit, and values from {values.min():g} to "
        f"{values.max():g} could be {readings}; say which with --unit percent, bp or fraction"
    )


def _digits_beyond(values: np.ndarray, places: int) -> bool:
    return bool((np.abs(values - values.round(places)) > 1e-12).any())


def of_rates(table: Table, values: np.ndarray) -> str:
    """Interest rates have stayed above -2%, and percentages are quoted to three places at most."""
    if not len(values):
        return "percent"
    low, middle, size = values.min(), np.median(values), np.abs(values).max()
    if middle > 50 or low < -10:
        raise _refusal(table, values, "percent or basis points")
    computed = _digits_beyond(values, 3)
    if size > 0.25 and not (size < 1 and _digits_beyond(values, 8) and abs(middle) < 0.15):
        return "percent"
    if middle < -0.02 or (low < -0.02 and not computed):
        return "percent"
    if low < -0.1 or size > (0.25 if computed else 0.1):
        raise _refusal(table, values, "percent or fractions")
    if size > (0.1 if computed else 0.01) and not _digits_beyond(values, 8):
        table.warnings.append(
            f"The rates were read as fractions, so that {size:g} is {size:.1%}. If they are "
            "percentages near zero, give --unit percent."
        )
    return "fraction"


def of_spreads(table: Table, values: np.ndarray) -> str:
    """Spreads lie between a few basis points and some thousands."""
    if not len(values) or _plainly_bp(values):
        return "bp"
    if np.median(values) > 0.1 or values.max() > 1:
        raise _refusal(table, values, "basis points, percent or fractions")
    if np.median(values) > 0.05:
        table.warnings.append(
            f"The spreads were read as fractions, so that {values.max():g} is "
            f"{1e4 * values.max():,.0f} bp. If they are percentages, give --unit percent."
        )
    return "fraction"


def of_quotes(table: Table, values: np.ndarray) -> str:
    """One curve has too few values to show that they are fractions."""
    if not _plainly_bp(values):
        raise _refusal(table, values, "basis points, percent or fractions")
    return "bp"


def _plainly_bp(values: np.ndarray) -> bool:
    return bool(values.max() >= 10 and np.median(values) >= 3)
