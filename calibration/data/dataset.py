"""Observations together with what a reader knows about them."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, wraps
from typing import Any, Generic, TypeVar

import numpy as np

from calibration.data.at_risk import final_at_risk
from calibration.keywords import Options, Result, worded, words_errors
from jfilter import InputError
from jfilter.core.status import RowError
from jfilter.core.steps import Observations

Sheet = TypeVar("Sheet")
Scatter = np.random.Generator | None  # puts events at random in their bins; None spreads them
MAX_CELLS = 400_000_000  # series times steps, once padded


@dataclass(frozen=True, eq=False)
class Dataset:
    """What a reader returns. `calibration.fit` takes it in place of bare observations.

    Attributes:
        observations: the batch, for `jfilter.filter` and the rest.
        ids: name of each series, or None.
        origin: the date of time zero, if times are years from a date.
        resolution: width of the bins that events were spread over, or None if times are exact.
        labels: names of the event types or grades.
        notes: what the reader chose, assumed or dropped.
        warnings: what may make a fit misleading.
        scattered: the same events at random times within their bins. Residuals are taken from
            these, since evenly spread events would fail any test of their spacing.
        locating: a context in which a model's complaint about a sample names the file's line.
        columns, unused: what each column of the file was taken for, and the other columns.
        units: the unit that each column of rates or spreads was read in.
        terms: settings of the model that come with the data: a `recovery`, `maturity` or `rate`,
            and for a bond's prices its `face`.
        closed: whether names leave as they default; None leaves it to the exposure to show.
        covariates: their names.
    """

    observations: Any
    ids: list[str] | None = None
    origin: str | None = None
    resolution: float | None = None
    labels: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    scattered: Any = None
    locating: Callable[[], AbstractContextManager[object]] = nullcontext
    columns: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    terms: dict[str, Any] = field(default_factory=dict)
    closed: bool | None = None
    covariates: list[str] | None = None

    @cached_property
    def at_risk(self) -> dict[str, Any]:
        return final_at_risk(self.observations, self.closed, self.resolution)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.asarray(self.observations.counts)

    @cached_property
    def fingerprint(self) -> str:
        """Of the windows and all that is seen, to float32's digits, in any order of the series."""
        data, digests = self.observations, []
        fields = [getattr(data, name) for name in ("times", *data.at_end, *data.during[:1])]
        fields = [np.asarray(x, np.float32) for x in fields if x is not None]
        fields = [np.nan_to_num(x, nan=np.inf) for x in fields]
        starts = np.asarray(data.start, np.float32)
        for i, (start, length) in enumerate(zip(starts, data.lengths(), strict=True)):
            cells = [start, *(x[i, :length] for x in fields)]
            digests.append(hashlib.sha256(b"".join(x.tobytes() for x in cells)).digest())
        return hashlib.sha256(b"".join(sorted(digests))).hexdigest()

    def is_that_of(self, about: dict[str, Any]) -> bool:
        """Whether a result's `data` may describe these observations."""
        return about.get("fingerprint") in (None, self.fingerprint)

    def name(self, series: int | np.integer) -> str:
        return str(series) if self.ids is None else self.ids[series]

    def describe(self, series: Sequence[int] | np.ndarray) -> dict[str, Any]:
        """What a saved result records about these series."""
        whole = self.observations is not None and len(series) == len(self.observations)
        at_risk = self.at_risk if len(series) else {}
        at_risk = {k: x[series].tolist() if np.ndim(x) else x for k, x in at_risk.items()}
        return {
            **({"fingerprint": self.fingerprint} if whole else {}),
            **({"at_risk": at_risk} if at_risk else {}),
            **({"covariates": self.covariates} if self.covariates else {}),
            "ids": None if self.ids is None else [self.ids[i] for i in series],
            "origin": self.origin,
            "resolution": self.resolution,
            "labels": self.labels,
            "notes": self.notes,
        }


@dataclass(frozen=True, eq=False)
class Collection:
    """Series that have been read but not yet padded, so that a job can take a few at a time.

    Attributes:
        about: all that a `Dataset` has but its observations.
        sizes: steps that each series needs at most.
        build: the observations of some series; given a random generator, their `scattered` form.
        locating: `Dataset.locating` for some series.
    """

    about: Dataset
    sizes: np.ndarray
    build: Callable[[np.ndarray, Scatter], Observations]
    locating: Callable[[np.ndarray], AbstractContextManager[object]] = nullcontext

    def select(self, series: np.ndarray) -> Dataset:
        if len(series) * int(self.sizes[series].max()) > MAX_CELLS:
            raise InputError(
                f"{len(series):,} series padded to {self.sizes[series].max():,} steps pass the "
                f"limit of {MAX_CELLS:,} in one batch; use `jfilter batch`, which can pool too"
            )
        ids = None if self.about.ids is None else [self.about.ids[i] for i in series]
        observations, locating = self.build(series, None), partial(self.locating, series)
        return replace(self.about, observations=observations, ids=ids, locating=locating)

    def knowing(self, **facts: Any) -> "Collection":
        """With these fields of `about` replaced."""
        return replace(self, about=replace(self.about, **facts))

    def worded(self) -> "Collection":
        """With notes that name options as the caller knows them."""
        notes, warnings = ([*map(worded, x)] for x in (self.about.notes, self.about.warnings))
        return self.knowing(notes=notes, warnings=warnings)

    def whole(self) -> Dataset:
        series = np.arange(len(self.sizes))
        data = self.select(series)
        if data.resolution is not None:
            with suppress(RowError, SeriesError):  # a random time can fall where nothing is at risk
                return replace(data, scattered=self.build(series, np.random.default_rng(0)))
        return data


class SeriesError(InputError):
    """A fault in some rows of a table. `faults` says what is wrong with each series they are in."""

    def __init__(self, faults: dict[str, str]) -> None:
        super().__init__(next(iter(faults.values())))
        self.faults = faults


class Ambiguity(InputError):
    """A table that can be read in two ways, until an option says which."""


class SeveralSheets(InputError, Generic[Sheet]):
    """A workbook in which more than one sheet holds a table."""

    def __init__(self, name: str, tables: dict[str, Sheet]) -> None:
        super().__init__(f"{name} has the sheets {', '.join(map(repr, tables))}; give --sheet")
        self.name, self.tables = name, tables

    def first(self) -> Sheet:
        return next(iter(self.tables.values()))

    def choose(self, read: Callable[[Sheet], Result]) -> Result:
        """Read the one sheet that fits. One with a bad cell fits too, and is not passed over."""
        fitting: dict[str, Result | InputError] = {}
        causes = []
        for title, table in self.tables.items():
            try:
                fitting[title] = read(table)
            except (SeriesError, Ambiguity) as error:
                fitting[title] = error
            except InputError as error:
                causes.append(f"In {title!r}: {error}")
        if not fitting:
            raise InputError(f"no sheet of {self.name} fits (see --sheet). {'. '.join(causes)}")
        if len(fitting) > 1:
            raise SeveralSheets(self.name, {x: self.tables[x] for x in fitting}) from None
        (result,) = fitting.values()
        if isinstance(result, InputError):
            raise result from None
        return result


def reader(scan: Callable[Options, Collection]) -> Callable[Options, Dataset]:
    """A function that reads all series at once. Jobs call the `scan` that it wraps."""

    @wraps(scan, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
    def read(*arguments: Options.args, **options: Options.kwargs) -> Dataset:
        try:
            collection = scan(*arguments, **options)
        except SeveralSheets as book:
            again: Callable[..., Collection] = scan
            collection = book.choose(lambda table: again(**options | {"source": table}))
        return collection.worded().whole()

    return words_errors(read)


def as_dataset(data: object) -> Dataset:
    if isinstance(data, Observations):
        return Dataset(data)
    if not isinstance(data, Dataset):
        raise InputError(f"expected observations or a Dataset, got {type(data).__name__}")
    return data
