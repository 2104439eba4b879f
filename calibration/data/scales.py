"""The rating scales of S&P, Fitch, Moody's and DBRS."""

import re
from collections.abc import Iterable, Sequence

from calibration.data.cells import NARROW
from jfilter import InputError
from jfilter.observations.ratings import DEFAULT, WITHDRAWN

_LETTERS = "AAA AA+ AA AA- A+ A A- BBB+ BBB BBB- BB+ BB BB- B+ B B- CCC+ CCC CCC- CC C".split()  # noqa: SIM905
_MOODYS = "Aaa Aa1 Aa2 Aa3 A1 A2 A3 Baa1 Baa2 Baa3 Ba1 Ba2 Ba3 B1 B2 B3 Caa1 Caa2 Caa3 Ca C".split()  # noqa: SIM905
_LOWEST_LETTER = _LETTERS.index("CCC")
_NOTCH = {name.upper(): i for scale in (_LETTERS, _MOODYS) for i, name in enumerate(scale)}
_NOTCH |= {"BAA": _NOTCH["BBB"], "BA": _NOTCH["BB"], "CAA": _NOTCH["CCC"]}
_ENDS = dict.fromkeys(("D", "SD", "RD", "DD", "DDD", "LD", "DEFAULT", "DEFAULTED"), DEFAULT)
_ENDS |= dict.fromkeys(("NR", "WR", "WD", "WITHDRAWN", "NOTRATED", "PIF"), WITHDRAWN)
# Provisional, expected, unsolicited, hybrid and structured-finance marks do not change a grade,
# and nor do watch flags and outlooks.
_MARKS = re.compile(
    r"^\(P\)|(\((P|SF|HYB|EXP|U|CR|PI)\)|SF|U|PI|-PD|/?\*[+-]?|"
    r"[/(,]?(WATCH|CW|RW|UR-?)?(STABLE|POS(ITIVE)?|NEG(ATIVE)?|DEV(ELOPING)?)\)?)+$"
)
_DBRS = re.compile(r"(AA?|BB?B?|CC?C?)(?:\(?(H|L)(?:IGH|OW)?\)?)")
# Among labels of any kind, these are states and countries more often than DBRS's notches.
_CODES = {"AH", "AL", "BH", "BL", "CH", "CL"}


def _key(cell: str) -> str:
    text = re.sub("[\u2010-\u2015\u2212]", "-", cell.translate(NARROW))
    text = re.sub(r"\s+", "", text).upper().lstrip("'")
    if re.match(r"DISC(ONT|\b)", text):  # DBRS's "discontinued"
        return "WD"
    plain = text if text in _ENDS else _MARKS.sub("", text)
    if plain.endswith("/LD"):  # Moody's "limited default"
        return "LD"
    if found := _DBRS.fullmatch(plain):
        return found[1] + ("" if found[1] in ("CC", "C") else "+" if found[2] == "H" else "-")
    return plain if plain in _NOTCH or plain in _ENDS else text


def _name(notch: int, moodys: bool, notches: bool) -> str:
    scale = _MOODYS if moodys else _LETTERS
    return scale[notch] if notches else scale[min(notch, _LOWEST_LETTER)].rstrip("+-123")


def is_rating(cell: str) -> bool:
    return _key(cell) in _NOTCH or _key(cell) in _ENDS


def rank(label: str) -> tuple[int, int, str]:
    """Sorts ratings from best to worst, whole numbers by size, and other labels as text."""
    key = label if label.upper() in _CODES else _key(label)
    return _NOTCH.get(key, len(_NOTCH)), len(label) * label.isdecimal(), label


def meaning_default(cells: Iterable[str], grades: Sequence[str], own: bool) -> list[str]:
    """The cells that are one of `grades`. A grade without a notch stands for all of its notches."""
    keys = {_ENDS.get(_key(grade), _key(grade)) for grade in grades}
    if not own and (unknown := [x for x in grades if not is_rating(x)]):
        raise InputError(f"--default-grades: {unknown[0]!r} is on no agency's scale; see --scale")

    def matches(key: str) -> bool:
        if key in keys or key not in _NOTCH:
            return _ENDS.get(key, key) in keys
        return key.rstrip("+-123") in keys or _LETTERS[_NOTCH[key]] in keys

    return [cell for cell in cells if matches(_key(cell))]


def translate(
    cells: Iterable[str], notches: bool, scale: Sequence[str] | None
) -> tuple[dict[str, str | None], list[str]]:
    """Each cell's grade, or None if it is unknown, and all grades from best to worst."""
    keys = {cell: _key(cell) for cell in cells}
    if scale is not None:
        scale = [DEFAULT if _ENDS.get(_key(name)) == DEFAULT else name for name in scale]
        own = {_key(name): name for name in scale}
        known = {_NOTCH[key]: name for key, name in own.items() if key in _NOTCH}
        letters = {_name(notch, False, False): name for notch, name in known.items()}
        merged = not any(key[-1:] in "+-123" for key in own)

        def grade(key: str) -> str | None:
            if key in own or key not in _NOTCH:
                return own.get(key) or _ENDS.get(key)
            letter = letters.get(_name(_NOTCH[key], False, False)) if merged else None
            return known.get(_NOTCH[key]) or letter

        return {cell: grade(key) for cell, key in keys.items()}, list(scale)
    moodys = any(key in _NOTCH and key not in _LETTERS for key in keys.values())
    names = {key: _name(notch, moodys, notches) for key, notch in _NOTCH.items()} | _ENDS
    order = dict.fromkeys(_name(notch, moodys, notches) for notch in range(len(_LETTERS)))
    return {cell: names.get(key) for cell, key in keys.items()}, [*order, DEFAULT]
