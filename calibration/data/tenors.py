"""Maturities as people write them: `5Y`, `3 Mo`, `1Y6M`, or bare numbers in some unit."""

import re
from collections.abc import Iterable

import numpy as np

from calibration.data.cells import NARROW, number, numbers, words
from calibration.data.clock import DAYS_A_YEAR
from calibration.data.dataset import Ambiguity
from calibration.data.table import Table
from jfilter import InputError

_YEARS = {"d": 1 / DAYS_A_YEAR, "w": 7 / DAYS_A_YEAR, "m": 1 / 12, "y": 1.0, "": 1.0}
_CHOICES = "days", "months", "years"
UNIT = r"d(?:ays?)?|w(?:ks?|eeks?)?|m(?:o|os|ths?|onths?)?|y(?:rs?|ears?)?"
_SAID = re.compile(r"\b(?:in|maturity|maturities|tenors?|terms?|units?) (day|month|year)s\b")


def tenor(text: str) -> float | None:
    """Years, from `5`, `5Y`, `6M`, `3 Mo` or `1Y6M`."""
    text = re.sub(r"[\d.]+[eE][+-]?\d+", lambda x: f"{numbers(x[0])[0] or 0:.12f}", text)
    text = text.translate(NARROW).strip().lower()
    if both := re.fullmatch(r"(\d+) ?y(?:rs?|ears?)? ?(\d+) ?m(?:o|onths?)?", text):
        return int(both[1]) + int(both[2]) / 12
    found = re.fullmatch(rf"([\d.,]+)\s*({UNIT})?", text)
    if found is None:
        return None
    value = number(found[1])
    return value * _YEARS[(found[2] or "")[:1]] if value else None


def tenor_label(years: float) -> str:
    """What `tenor` reads back."""
    days = years * DAYS_A_YEAR
    if abs(days - round(days)) < 1e-6 and 0 < round(days) < 1461:
        return f"{round(days) // 7}W" if round(days) % 7 == 0 else f"{round(days)}D"
    return f"{years * 12:.10g}M" if years < 1 else f"{years:.10g}Y"


def is_bare(text: str) -> bool:
    return not text.endswith("%") and number(text) is not None


def check_tenor_unit(unit: str | None) -> None:
    if unit not in (None, *_CHOICES):
        raise InputError(f"--tenor-unit must be {', '.join(_CHOICES)}; got {unit!r}")


def bare_unit(
    table: Table, bare: Iterable[float], label: str, unit: str | None, swaps: bool
) -> float:
    """Years in one unit of maturities that are bare numbers, beside the header `label`.

    Credit default `swaps` run for years, where bills and deposits run for months.
    """
    own = re.findall(r"\b(day|month|year)s\b", words(label))
    own = own or re.findall(r"(?:maturity|tenor|term) (day|month|year)\b", words(label))
    said = set(own or _SAID.findall(words(" ".join(table.titles))))
    stated = f"{said.pop()}s" if len(said) == 1 else None
    if unit and stated and unit != stated:
        table.warnings.append(
            f"{table.name} gives its maturities in {stated}, but --tenor-unit says {unit}, and was "
            "followed."
        )
    values = np.unique(list(bare))
    if not (unit or stated or _plainly_years(values) or (swaps and values.max() <= 10)):
        shown = ", ".join(f"{x:g}" for x in values[:12])
        raise Ambiguity(
            f"{table.name} does not say what its maturities ({shown}) count; say with "
            "--tenor-unit days, months or years"
        )
    unit = unit or stated or "years"
    table.note(f"Maturities that are bare numbers: {unit} (see --tenor-unit).")
    return _YEARS[unit[0]]


def _plainly_years(values: np.ndarray) -> bool:
    """Curves are quoted at 1, 2, 5 and 10 years, at 3, 6 and 12 months, or at 7, 30 and 90 days."""
    grid = set(values.tolist())
    if values.max() > 50 and not ({5, 10} <= grid and values.max() <= 100 and len(grid) < 40):
        return bool((values % 1).any()) and values.max() <= 100
    monthly = all(x in (1, 2, 3, 4, 9) or x % 3 == 0 for x in grid) and grid & {6, 9, 12, 24, 36}
    daily = grid <= {1, 7, 14, 21, 28, 30} and grid & {14, 28}
    return not (monthly or daily)
