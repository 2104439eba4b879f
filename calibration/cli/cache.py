"""The folder of compiled programs. JAX fills it, but neither mends it nor keeps it small."""

import atexit
import glob
import os
import re
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

MAX_BYTES = 2**30
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)':")


def use() -> None:
    import jax
    from platformdirs import user_cache_dir

    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder = Path(chosen or user_cache_dir("jfilter"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # a read-only home only costs compilation time
    if not os.access(folder, os.W_OK):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX's own limit reads the whole folder at each write, and fails on entries made without it.
    jax.config.update("jax_compilation_cache_max_size", -1)
    limit = int(os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", MAX_BYTES))
    if limit >= 0:
        atexit.register(trim, folder, limit)
    mend_when_unreadable(folder)


def trim(folder: Path, limit: int) -> None:
    """Remove the entries that were used longest ago, until the rest take `limit` bytes at most."""
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # another run may be trimming too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with suppress(OSError):
                path.unlink()


def mend_when_unreadable(folder: Path) -> None:
    """JAX warns of a damaged entry and compiles again, but stores nothing while the file is there.

    Its warning names the function and not the file, so all older entries of that name go.
    """
    show, began = warnings.showwarning, time.time()

    def mend(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (found := _UNREADABLE.match(str(message))):
            return show(message, *where, **more)
        for path in folder.glob(f"{glob.escape(found[1])}-*-cache"):
            with suppress(OSError):
                if path.stat().st_mtime < began:
                    path.unlink()

    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.showwarning = mend  # type: ignore[assignment]
