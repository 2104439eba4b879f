"""A job's series: read once, built a few at a time, and with the faulty ones set aside."""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

import jfilter as jf
from calibration.catalogue.form import Form
from calibration.data.dataset import Collection, Dataset, SeriesError, SeveralSheets, as_dataset
from calibration.data.table import Table, blocks
from calibration.jobs import plan
from calibration.jobs.sources import open_beside, open_source, with_windows
from calibration.keywords import worded
from jfilter.core.status import RowError
from jfilter.core.steps import Observations

# Options that may be tables, and so part of the input.
_TABLES = ("exposure", "covariates", "accounts", "events", "default", "curve")
_PIECE_SERIES, _PIECE_STEPS = 1024, 2**20


@dataclass
class Intake:
    """Series are numbered as in `collection`. `refused` gives the reason for each id left out."""

    collection: Collection
    digests: dict[str, str]
    refused: dict[str, str] = field(default_factory=dict)

    noun: ClassVar[str] = "series"

    def __post_init__(self) -> None:
        self.ids = [self.collection.about.name(i) for i in range(len(self.collection.sizes))]
        if len(set(self.ids)) < len(self.ids):
            raise jf.InputError("two series have the same id")
        # By length and then by id, so that nothing depends on the order of the rows.
        self.order = np.lexsort((np.array(self.ids), -self.collection.sizes))

    def buckets(self) -> list[plan.Bucket]:
        return plan.buckets(self.order, self.collection.sizes)

    def chunk_size(self, wanted: int, most: int) -> int:
        """For a bucket of `wanted` series, of which memory holds `most`."""
        return most

    def sound(self, series: np.ndarray, model: jf.Model | None) -> tuple[Any, dict[str, str]]:
        """The `Dataset` of those series that can be built and suit the model; and the others."""
        try:
            data = self.collection.select(series)
            if model is not None:
                with data.locating():
                    model.check(data.observations)
        except (RowError, SeriesError) as error:
            if len(series) == 1:
                cause = f"index {error.index}: {error.cause}" if type(error) is RowError else error
                return None, {self.ids[series[0]]: worded(str(cause))}
            first, second = (self.sound(half, model)[1] for half in np.array_split(series, 2))
            rest = np.array([i for i in series if self.ids[i] not in first | second], int)
            return self.sound(rest, None)[0] if len(rest) else None, first | second
        return replace(data, ids=[self.ids[i] for i in series]), {}

    def portions(self) -> Iterator[np.ndarray]:
        """All series, as many at a time as make a batch of bounded size."""
        done = 0
        while done < len(self.order):
            longest = self.collection.sizes[self.order[done]]
            size = int(np.clip(_PIECE_STEPS // longest, 1, _PIECE_SERIES))
            yield self.order[done : done + size]
            done += size

    def pieces(self, model: jf.Model | None) -> Iterator[Dataset]:
        """The sound series of each portion."""
        for series in self.portions():
            if (data := self.sound(series, model)[0]) is not None:
                yield data

    def wholes(self) -> Iterable[Dataset]:
        """The series as they were read, for a first guess at the model."""
        return self.pieces(None)

    def labelled(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows of results as the user sees them, in order."""
        rows = rows.set_index("id")
        return rows.loc[sorted(rows.index, key=natural_order)].reset_index()


def take_in(
    form: Form,
    model: jf.Model | None,
    data: Any,
    out: Path,
    options: dict[str, Any],
    alone: bool = False,
) -> Intake:
    """With `alone`, a table without a column of ids is one series, and no error."""
    batches = data if isinstance(data, list) else [data]
    if batches and all(isinstance(x, Observations | Dataset) for x in batches):
        if options:
            raise jf.InputError(f"{', '.join(options)} only apply to tables, not to observations")
        return _from_arrays([as_dataset(x) for x in batches])
    options = dict(options)
    reading = options.get("encoding"), options.pop("sheet", None)
    found, digest = open_source(data, options.get("id"), out, *reading)
    read = partial(_from_table, form, model, out, options, alone)
    intake = found.choose(read) if isinstance(found, SeveralSheets) else read(found)
    intake.digests = {"data": digest} | intake.digests
    return intake


def _from_table(
    form: Form,
    model: jf.Model | None,
    out: Path,
    options: dict[str, Any],
    alone: bool,
    table: Table,
) -> Intake:
    table.decimal, table.date_order = options.get("decimal"), options.get("date_order")
    options, digests = dict(options), {}
    if "windows" not in options:  # else they may name its columns
        table.keep(options.pop("where", None))
        table.ignore(options.pop("ignore", None))
    table, options = form.lengthened(table, options)
    id = options.get("id")
    key = table.find("id", "series", "firm") if id is None else table.column(id, "--id")
    scan = inspect.unwrap(form.reader(model))
    takes = inspect.signature(scan).parameters
    if alone and "population" in takes and id is None and "obligor" not in options:
        key = None  # the one column of ids is the obligors'
    if key is None and (not alone or "windows" in options):
        raise jf.InputError(
            "name the column of series with --id; or a folder's files, with --id file; or make "
            "each column a series, with --id columns"
        )
    if key is not None and (source := options.pop("windows", None)) is not None:
        windows, digests["windows"] = open_beside(source, out, options.get("encoding"))
        table = with_windows(table, windows, key)
    for name in _TABLES:
        source = options.get(name)
        if hasattr(source, "columns") or (isinstance(source, str | Path) and Path(source).exists()):
            options[name], digests[name] = open_beside(source, out, options.get("encoding"))
    if "exposure" in takes and not {"exposure", "pool"} & set(options):
        options["exposure"] = table.find("exposure")
    options["id"] = key
    if "population" in takes:
        options["population"], options["id"] = key, options.pop("obligor", None)
    table.key = key
    table.keep(options.pop("where", None))
    collection, refused = _scan(scan, table, form.options(options, model))
    return Intake(collection.worded(), digests, {k: worded(x) for k, x in refused.items()})


def _scan(
    scan: Callable[..., Collection], table: Table, options: dict[str, Any]
) -> tuple[Collection, dict[str, str]]:
    """Read again without the series that a fault is in, until none is left."""
    refused: dict[str, str] = {}
    while True:
        try:
            return scan(table, **options), refused
        except SeriesError as error:
            if table.key is None:
                raise
            faulty = table.ids(str(table.key)).isin(list(error.faults)).to_numpy()
            # A fault in a table that all series share names none of them.
            if faulty.all() or not faulty.any():
                raise
            refused |= error.faults
        table.cells = table.cells[~faulty]  # here, the error no longer holds the reader's arrays


def _from_arrays(batches: list[Dataset]) -> Intake:
    arrays, digest = [jax.device_get(x.observations) for x in batches], hashlib.sha256()
    for batch in arrays:
        for leaf in jax.tree.leaves(batch):
            for rows in _runs(batch):
                digest.update(np.ascontiguousarray(leaf[rows]).data)
    owner = np.repeat(np.arange(len(arrays)), [len(x) for x in arrays])
    place = np.concatenate([np.arange(len(x)) for x in arrays])
    sizes = np.concatenate([x[rows].lengths() for x in arrays for rows in _runs(x)])
    named = all(x.ids is not None for x in batches)
    ids = [name for x in batches for name in x.ids or ()] if named else None
    digest.update(repr(ids).encode())

    def build(series: np.ndarray, rng: object) -> Any:
        runs = np.split(series, np.flatnonzero(np.diff(owner[series])) + 1)
        steps = int(sizes[series].max())
        return jf.concatenate([arrays[owner[x[0]]].trimmed(steps)[place[x]] for x in runs])

    about = replace(batches[0], observations=None, scattered=None, ids=ids)
    return Intake(Collection(about, sizes, build), {"data": digest.hexdigest()})


def _runs(batch: Observations) -> list[slice]:
    """Its series a few at a time, so that no temporary is as large as the batch."""
    return blocks(len(batch), max(_PIECE_STEPS // batch.steps, 1))


def first_guess(form: Form, intake: Intake, shape: dict[str, Any]) -> jf.Model:
    """One model that suits every series: a rate is zero only if no series needs it."""
    guesses = [form.guess(data, **shape) for data in intake.wholes()]
    if not guesses:
        raise jf.InputError(next(iter(intake.sound(intake.order[:1], None)[1].values())))
    sizes = [sum(map(np.size, jax.tree.leaves(guess))) for guess in guesses]
    largest = [guess for guess, size in zip(guesses, sizes, strict=True) if size == max(sizes)]
    return jax.tree.map(lambda *values: np.mean(values, axis=0), *largest)


def natural_order(name: str) -> str:
    """Sorts `s2` before `s10`. Thousands of lists as keys would set off the garbage collector."""
    return re.sub(r"[0-9]{1,18}", lambda number: "\1" + number[0].zfill(18), name) + "\0" + name
