"""A job's folder. Every file appears whole or not at all, and one job at a time writes there."""

import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from calibration.data.writing import write_atomically, write_table
from calibration.fitting.loop import State
from calibration.results import storage
from calibration.results.job import MANIFEST, RESULTS
from jfilter import InputError

_RETRY = "retry-"  # chunks that failed for the machine's sake, which the next run takes again
_ESSENTIAL = (".origin", ".raw", ".steps")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.chunks = path, path / "chunks"
        self.done: set[str] = set()
        self._read: set[Path] = set()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system lifts the lock when its process dies, however that happens."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file, not a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.path / ".lock").acquire(blocking=False)
        except Timeout:
            raise InputError(f"another job is running in {self.path}; wait for it") from None
        with lock:
            yield

    def earlier(self, identity: dict[str, Any]) -> dict[str, Any]:
        """The manifest of an earlier run, which must be of the same job."""
        if not (self.path / MANIFEST).exists():
            names = (f"{RESULTS}.csv", f"{RESULTS}.parquet", storage.FIT_FILE, self.chunks.name)
            if taken := [name for name in names if (self.path / name).exists()]:
                raise InputError(
                    f"{self.path} holds {taken[0]} but no {MANIFEST}; use another --out"
                )
            return {}
        manifest = storage.read_result(self.path / MANIFEST)
        if changes := _differences({key: manifest.get(key) for key in identity}, identity):
            raise InputError(
                f"{self.path} holds a job with other data or options, and the two cannot be mixed: "
                f"{'; '.join(changes[:4])}. Use another --out, or delete that folder."
            )
        return manifest

    def tidy(self) -> None:
        """Remove what a killed run left half written, and what deserves another try."""
        for pattern in (".*.tmp", "chunks/.*.tmp", f"chunks/{_RETRY}*"):
            for path in self.path.glob(pattern):
                path.unlink()

    def commit(self, rows: pd.DataFrame, retry: bool = False) -> None:
        name = hashlib.sha256("\0".join(rows["id"]).encode()).hexdigest()[:16]
        path = self.chunks / f"{_RETRY * retry}{name}.parquet"
        write_table(rows, path)
        self._read.add(path)
        self.done.update(rows["id"])

    def refresh(self) -> None:
        """Learn what earlier runs and other hosts have finished."""
        for path in set(self.chunks.glob("[!.]*.parquet")) - self._read:
            self.done.update(_read_chunk(path)["id"])
            self._read.add(path)

    def rows(self) -> list[pd.DataFrame]:
        return [_read_chunk(path) for path in sorted(self._read)]


def _read_chunk(path: Path) -> pd.DataFrame:
    try:
        return pd.read_parquet(path)
    except (OSError, ValueError):
        raise InputError(
            f"{path} is damaged; delete it, and its series will be fitted again"
        ) from None


def _differences(old: object, new: object, name: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        keys = sorted(old.keys() | new.keys())
        return [x for key in keys for x in _differences(old.get(key), new.get(key), key)]
    if old == new:
        return []
    if name.endswith("sha256"):
        return [f"the {name.removesuffix('sha256').strip('_') or 'data'} changed"]
    return [f"{name} was {old}, and is now {new}"]


class Checkpoint:
    """The state of a pooled search, as named arrays. Only the first host writes."""

    def __init__(self, folder: Path, writes: bool) -> None:
        self.folder, self.writes = folder, writes

    def _path(self, state: State) -> Path:
        return self.folder / f"checkpoint-{state.raw.dtype.name}.npz"

    def save(self, state: State, refinements: int) -> None:
        if self.writes:
            content = io.BytesIO()
            np.savez(content, format=storage.FORMAT, refinements=refinements, **_named(state))
            write_atomically(self._path(state), content.getvalue())

    def restore(self, fresh: State) -> tuple[State, int]:
        if not (path := self._path(fresh)).exists():
            return fresh, 0
        try:
            with np.load(path) as content:
                saved = dict(content)
            storage.check_format(saved["format"].item(), path)
            wanted = _named(fresh)
            alike = all(k in saved and saved[k].shape == x.shape for k, x in wanted.items())
            # Another version's optimiser may keep other things; the search goes on from its points.
            kept = wanted if alike else _ESSENTIAL
            wanted |= {k: saved[k].reshape(wanted[k].shape) for k in kept}
        except InputError:
            raise
        except Exception:
            raise InputError(f"{path} is damaged; delete it to start the search again") from None
        state = jax.tree.unflatten(jax.tree.structure(fresh), wanted.values())
        return state, int(saved["refinements"])

    def clear(self) -> None:
        if self.writes:
            for path in self.folder.glob("checkpoint-*.npz"):
                path.unlink()


def _named(state: State) -> dict[str, Any]:
    return {jax.tree_util.keystr(key): x for key, x in jax.tree.leaves_with_path(state)}
