"""Where rolling windows begin and end: by the calendar for dates, and by addition for numbers."""

import re
from typing import NamedTuple, Self

import numpy as np

from calibration.data.clock import DAY, DAYS_A_YEAR, Clock
from jfilter import InputError

MOST_WINDOWS = 10_000_000
_UNITS = {"y": (12, 0), "q": (3, 0), "m": (1, 0), "w": (0, 7), "d": (0, 1)}  # months and days
_PART = re.compile(
    r"(\d+\.?\d*|\.\d+) *(y(?:ears?|rs?)?|q(?:uarters?)?|m(?:onths?|o)?|w(?:eeks?)?|d(?:ays?)?) *"
)
_LONGEST = 10_000  # years


class Length(NamedTuple):
    """Calendar `months` and `days`, or else a plain `number` in the data's own unit."""

    months: int = 0
    days: int = 0
    number: float = 0.0

    @classmethod
    def read(cls, value: str | float, option: str) -> Self:
        text = str(value).strip().lower()
        if (parts := _PART.findall(text)) and not _PART.sub("", text):
            months, days = np.array([float(n) for n, _ in parts]) @ [_UNITS[x[0]] for _, x in parts]
            if 0 < months / 12 + days / DAYS_A_YEAR <= _LONGEST and not (months % 1 or days % 1):
                return cls(int(months), int(days))
        elif re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text) and 0 < float(text) < np.inf:
            return cls(number=float(text))
        raise InputError(
            f"{option} must be whole months or days, such as 1Y, 6M, 2W or 90D, or a positive "
            f"number if the times are numbers; got {value!r}"
        )

    @property
    def size(self) -> float:
        """In model time; on average, for dates."""
        return self.number + self.months / 12 + self.days / DAYS_A_YEAR

    def __str__(self) -> str:
        """One spelling for each length, so that 12M resumes a job of 1Y."""
        parts = zip((*divmod(self.months, 12), self.days), "YMD", strict=True)
        return "".join(f"{n}{unit}" for n, unit in parts if n) or f"{self.number:.15g}"


class Rolling(NamedTuple):
    """Windows of one `length`, each of which begins a step of `every` after the last."""

    length: Length
    every: Length

    @classmethod
    def read(cls, rolling: str | float, every: str | float | None) -> Self:
        length = Length.read(rolling, "--rolling")
        return cls(length, length if every is None else Length.read(every, "--every"))

    def edges(self, clock: Clock, first: float, last: float) -> np.ndarray:
        """[2, K] starts and ends, as dates or numbers, from the time `first` until past `last`.

        Each counts from the first start, so that the 31st comes back after a shorter month.
        """
        length, every = self
        if (count := max(last - first - length.size, 0) / every.size + 8) > MOST_WINDOWS:
            raise InputError(f"--every {every} makes more than {MOST_WINDOWS:,} windows")
        k, closing = np.arange(int(count))[None], np.array([[0], [1]])
        if clock.origin is None:
            edges = first + k * every.size + closing * length.size
            # So that three steps of 0.1 end at the 0.3 of a file.
            edges = np.round(edges, 14 - int(np.ceil(np.log10(np.abs(edges).max()))))
            edges[0, 0] = first
            return edges
        for option, given in (("--rolling", length), ("--every", every)):
            if given.number:
                raise InputError(
                    f"the times are dates, so {option} {given} needs a unit, as in 1Y, 6M or 90D"
                )
        anchor = clock.origin + np.timedelta64(round(first * DAYS_A_YEAR * 86400), "s")
        dates = months_later(anchor, k * every.months + closing * length.months)
        return dates + (k * every.days + closing * length.days) * DAY

    def splits(self, width: float, dated: bool) -> bool:
        """Whether a window can begin or end inside bins of this width, from the same start."""
        months = round(12 * width) if abs(12 * width - round(12 * width)) < 1e-9 else 0

        def whole(x: Length) -> bool:
            if dated and months:
                return not (x.days or x.months % months)
            # Months differ by single days.
            sizes = [x.days / DAYS_A_YEAR, bool(x.months) / DAYS_A_YEAR] if dated else [x.size]
            return all(abs(size / width - round(size / width)) < 1e-6 for size in sizes)

        return not all(map(whole, self))


def months_later(date: np.datetime64, months: np.ndarray) -> np.ndarray:
    """The same day of those months, or their last if they are shorter."""
    month, day = date.astype("datetime64[M]"), date.astype("datetime64[D]")
    first, following = ((month + months + i).astype("datetime64[D]") for i in (0, 1))
    return np.minimum(first + (day - month), following - 1) + (date - day)


def in_twelfths(origin: np.datetime64, dates: np.ndarray) -> np.ndarray:
    """Model time of the first month from `origin` that begins on or after each date."""
    months = (dates.astype("datetime64[M]") - origin.astype("datetime64[M]")).astype(int)
    return (months + (months_later(origin, months) < dates)) / 12
