"""Files that jfilter writes: whole or not at all, and safe to open in a spreadsheet."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd


def write_atomically(path: str | Path, content: bytes) -> None:
    with _replacing(Path(path)) as file:
        file.write(content)


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Replace `path` in one step, so that a crash or a full disk leaves the old file whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        with path.open("wb") as file:
            yield file
        return
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Parquet if the name says so, else CSV."""
    if Path(path).suffix.lower() == ".parquet":
        write_atomically(path, frame.to_parquet(index=False))
        return
    texts = [c for c in frame.columns if pd.api.types.is_string_dtype(frame[c])]
    frame = frame.assign(**{c: frame[c].map(_inert) for c in texts}).rename(columns=_inert)
    with _replacing(Path(path)) as file:
        frame.to_csv(file, index=False, lineterminator="\n")


def _inert(text: object) -> object:
    risky = isinstance(text, str) and text.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{text}" if risky else text
