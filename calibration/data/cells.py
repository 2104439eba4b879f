"""What one cell says: nothing, a number or a date, in the ways people write them."""

import calendar
import datetime as dt
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

MISSING = {"", ".", "-", "na", "n/a", "nd", "nan", "nat", "null", "none", "#n/a", "#n/a n/a"}
# Full-width forms alone: a whole normalisation would read 10² as 102.
NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)}

_CURRENCIES = "$€£¥"
_AMOUNT = re.compile(rf"^([-+(]?)[{_CURRENCIES}]\s?|\s?[{_CURRENCIES}]$")
_GROUPING = re.compile(r"(?<=\d)['\u2019 \u00a0\u202f\u2009](?=\d{3}(?!\d))")
_POINT = re.compile(r"[+-]?(([1-9]\d{0,2}(,\d{3})+|\d+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_COMMA = re.compile(r"[+-]?(([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d*)?|,\d+)([eE][+-]?\d+)?")
_CLOCK = re.compile(
    r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AP]M)?"
    r"\s*(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?$",
    re.I,
)
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.I)


class Stamp(NamedTuple):
    """A date as written. If `ordered` is false, `month` and `day` may be the other way round."""

    year: int
    month: int
    day: int
    ordered: bool = True
    seconds: float = 0.0
    zone: int = 0  # seconds ahead of UTC
    months: int = 0  # length of the period named, if it is a month or a quarter
    short_year: bool = False

    def read(self, day_first: bool) -> dt.datetime | None:
        swap = day_first and not self.ordered
        month, day = (self.day, self.month) if swap else (self.month, self.day)
        if not (self.year >= 1 and 1 <= month <= 12 and self.seconds <= 86400):
            return None
        if not 1 <= day <= calendar.monthrange(self.year, month)[1]:
            return None
        return dt.datetime(self.year, month, day) + dt.timedelta(seconds=self.seconds)


def normalise(name: str) -> str:
    """A name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def words(name: str) -> str:
    """A name as words in lower case: `LoanID` and `loan_id` give `loan id`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+(?:\.\d+[a-z]*)?|%", spaced.casefold()))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def is_value(cell: str) -> bool:
    return number(cell) is not None or stamp(cell) is not None


def currencies(texts: Iterable[str]) -> set[str]:
    joined = "".join(texts)
    return {sign for sign in _CURRENCIES if sign in joined}


def numbers(cell: str) -> tuple[float | None, float | None]:
    """The cell's value if the decimal mark is a point, and if it is a comma."""
    text = cell.translate(NARROW).replace("\u2212", "-").lstrip("'")
    text = _GROUPING.sub("", _AMOUNT.sub(r"\1", text, count=1))
    if text.endswith((")", "-")):  # accountants' negatives
        text = re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", text)
    scale = 0.01 if text.endswith("%") else 1.0
    text = text.removesuffix("%").strip()
    point = float(text.replace(",", "")) * scale if _POINT.fullmatch(text) else None
    if not _COMMA.fullmatch(text):
        return point, None
    return point, float(text.replace(".", "").replace(",", ".")) * scale


def number(cell: str) -> float | None:
    """The cell's value with either decimal mark; the point if both fit."""
    return next((x for x in numbers(cell) if x is not None), None)


def stamp(cell: str) -> Stamp | None:
    """The cell as a date, unless it could as well be a plain number."""
    text = _WEEKDAY.sub("", " ".join(cell.lstrip("'").split()))
    seconds, zone = 0.0, 0
    if clock := _CLOCK.search(text):
        hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups()
        hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
        if sign:
            zone = int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
        text = text[: clock.start()]
    date = _calendar_date(text)
    return None if date is None else date._replace(seconds=seconds, zone=zone)


def _calendar_date(text: str) -> Stamp | None:
    if found := re.fullmatch(r"(\d{4})([-/.]) ?(\d\d?)\2 ?(\d\d?)", text):
        return Stamp(int(found[1]), int(found[3]), int(found[4]))
    if found := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        return _dated(found[4], int(found[1]), int(found[3]))._replace(ordered=False)
    if found := re.fullmatch(r"(\d{4})[- :]?Q([1-4])|Q([1-4])[- /]?(\d{4})", text, re.I):
        return Stamp(int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1, months=3)
    if found := re.fullmatch(r"(\d{4})[-/M](\d\d)|(\d\d?)/(\d{4})", text):
        return Stamp(int(found[1] or found[4]), int(found[2] or found[3]), 1, months=1)
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    digits, names = [w for w in words if w.isdecimal()], [w for w in words if not w.isdecimal()]
    if len(names) != 1 or len(names[0]) < 3:
        return None
    month = next((i + 1 for i, name in enumerate(_MONTHS.split()) if name.startswith(names[0])), 0)
    lengths = [len(number) for number in digits]
    if month and lengths == [4]:
        return Stamp(int(digits[0]), month, 1, months=1)
    if month and lengths in ([4, 1], [4, 2]):
        return Stamp(int(digits[0]), month, int(digits[1]))
    if month and len(digits) == 2 and lengths[0] <= 2 and lengths[1] in (2, 4):
        return _dated(digits[1], month, int(digits[0]))
    return None


def _dated(year: str, month: int, day: int) -> Stamp:
    if len(year) == 4:
        return Stamp(int(year), month, day)
    latest = dt.date.today().year + 1  # histories do not run into the future
    return Stamp(latest - (latest - int(year)) % 100, month, day, short_year=True)
