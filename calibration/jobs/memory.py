"""Handing freed memory back, since reading, compiling and fitting do not reuse one another's."""

import ctypes
import sys

import pyarrow as pa

# Only glibc has it. It keeps a heap for each thread, and seldom shrinks one unasked.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release() -> None:
    pa.default_memory_pool().release_unused()
    if _TRIM is not None:
        _TRIM(ctypes.c_size_t(0))
