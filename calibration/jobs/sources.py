"""A job's input as one table, from a file, a folder or a frame, and its fingerprint."""

import hashlib
from dataclasses import replace
from pathlib import Path

import pandas as pd

from calibration.data.cells import count, normalise
from calibration.data.dataset import SeveralSheets
from calibration.data.files import Source, from_bytes, read_bytes, read_table
from calibration.data.table import Table, blocks, listed
from calibration.data.units import named_in
from jfilter import InputError

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".parquet", ".pq", ".xlsx")
_FILE = "file"


def open_source(
    source: Source, id: str | None, out: Path, encoding: str | None, sheet: str | int | None = None
) -> tuple[Table | SeveralSheets, str]:
    """The table or the sheets to choose from, and the SHA-256 of what they were read from."""
    if not isinstance(source, str | Path):
        table, digest = read_table(source, sheet=sheet), hashlib.sha256()
        for rows in blocks(len(table.cells)):
            text = table.cells.iloc[rows].to_csv(index=False, header=rows.start == 0)
            digest.update(text.encode())
        return table, digest.hexdigest()
    if source != "-" and Path(source).is_dir():
        return _folder(Path(source), id, out, encoding, sheet)
    data = read_bytes(source)
    name = "standard input" if source == "-" else Path(source).name
    try:
        return from_bytes(data, name, encoding, sheet), hashlib.sha256(data).hexdigest()
    except SeveralSheets as book:
        return book, hashlib.sha256(data).hexdigest()


def open_beside(source: Source, out: Path, encoding: str | None) -> tuple[Table, str]:
    """A table that goes with the data."""
    found, digest = open_source(source, None, out, encoding)
    return found.first() if isinstance(found, SeveralSheets) else found, digest


def _folder(
    folder: Path, id: str | None, out: Path, encoding: str | None, sheet: str | int | None
) -> tuple[Table, str]:
    """Folders named `COLUMN=VALUE` give a column, and so do the files' names for `--id file`."""
    if folder.resolve() == out.resolve():
        raise InputError("--out must not be the folder of the data")
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    found = [x.relative_to(folder) for x in files if not x.resolve().is_relative_to(out.resolve())]
    found = [x for x in found if not any(part.startswith((".", "_", "~$")) for part in x.parts)]
    paths = [path for path in found if path.suffix.lower() in _SUFFIXES]
    if not paths:
        raise InputError(f"{folder} holds no table ({', '.join(_SUFFIXES)})")
    digest, tables = hashlib.sha256(), []
    for path in paths:
        data = read_bytes(folder / path)
        digest.update(path.as_posix().encode() + hashlib.sha256(data).digest())
        table = from_bytes(data, path.as_posix(), encoding, sheet)
        given = dict(part.split("=", 1) for part in path.parts[:-1] if "=" in part)
        given |= {_FILE: path.stem} if normalise(id or "") == _FILE else {}
        if not len(table.cells) and given:  # an empty file is a series without events
            table.cells = table.cells.reindex([1], fill_value="")
        table.cells = table.cells.assign(**{k: x for k, x in given.items() if not table.find(k)})
        tables.append(table)
    first = tables[0]
    for table in tables:
        names = [table.find(column) for column in first.columns]
        if None in names or len(names) != len(table.columns):
            raise InputError(
                f"{table.name} has the columns {listed(table.columns)}, but {first.name} has "
                f"{listed(first.columns)}"
            )
        table.cells = table.cells[names].set_axis(first.columns, axis=1)
    cells = pd.concat([x.cells for x in tables], keys=[(x.name, x.unit) for x in tables])
    notes = [f"Read {count(len(paths), 'file')}.", *[note for x in tables for note in x.notes][:20]]
    if others := [path for path in found if path.suffix.lower() not in _SUFFIXES]:
        notes.append(f"Skipped, as they are not tables: {listed(others, 5)}.")
    if len({named_in(*x.titles) for x in tables} - {None}) > 1:
        raise InputError(f"the titles of the files in {folder} give different units")
    whole = replace(first, cells=cells, name=folder.name, notes=notes)
    whole.epoch = first.epoch if len({x.epoch for x in tables}) == 1 else None
    whole.warnings = [warning for x in tables for warning in x.warnings][:20]
    return whole, digest.hexdigest()


def with_windows(table: Table, windows: Table, id: str) -> Table:
    """Join a table of one row per series. A series that it alone lists had no events."""
    key = windows.column(id, "--windows")
    windows.cells[key] = windows.ids(key, table.ids(id).unique().tolist())
    if (repeated := windows.cells[key].duplicated().to_numpy()).any():
        windows.fail(repeated, key, "appears twice")
    if shared := [c for c in windows.columns if c != key and table.find(c)]:
        raise InputError(f"--windows: {table.name} has the column {listed(shared)} already")
    extra, ids = windows.cells.set_index(key), table.ids(id)
    absent = ~extra.index.isin(ids.unique())
    added = windows.cells.index[absent]
    lines = pd.MultiIndex.from_product([[windows.name], [windows.unit], added])
    cells = table.cells.assign(**{id: ids})
    if cells.index.nlevels == 1:
        cells = pd.concat([cells], keys=[(table.name, table.unit)])
    cells = pd.concat([cells, pd.DataFrame({id: extra.index[absent]}, index=lines)])
    cells = cells.join(extra, on=id).fillna("").astype(str)
    note = f"Windows: {windows.name}, which adds {absent.sum():,} series without rows."
    return replace(table, cells=cells, notes=[*table.notes, *windows.notes, note])
