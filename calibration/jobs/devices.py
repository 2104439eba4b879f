"""A job's devices and their memory. A GPU that is asked for and missing is an error."""

import ctypes
import os
import re
import sys
from contextlib import suppress
from typing import Any

import jax
import pyarrow as pa

from calibration.tuning import ask_for_native_loops
from jfilter import InputError

_CPU_MEMORY = 2**31
# Only glibc has it. It keeps a heap for each thread, and seldom shrinks one unasked.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
INSTALL_GPU = (
    'For an NVIDIA GPU, install its driver and then `pip install "jfilter[cuda]"` (in a clone, '
    '".[cuda]"); check CUDA_VISIBLE_DEVICES and JAX_PLATFORMS too.'
)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prepare(kind: str = "auto", count: int | None = None) -> None:
    """Make each core a device, since XLA runs a scan on one thread. Too late once JAX computes."""
    if kind not in ("auto", "cpu", "gpu"):
        raise InputError(f"--device must be auto, cpu or gpu, got {kind!r}")
    if count is not None and not 1 <= count <= 1024:
        raise InputError(f"--devices must be from 1 to 1024, got {count}")
    ask_for_native_loops()
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if count is not None or not (chosen or "device_count" in os.environ.get("XLA_FLAGS", "")):
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count or cores())


def choose(kind: str, count: int | None) -> list[jax.Device]:
    """This host's devices of a kind."""
    try:
        found = jax.local_devices(backend=None if kind == "auto" else kind)
    except RuntimeError:
        raise InputError(f"--device {kind}: JAX finds no {kind.upper()}. {INSTALL_GPU}") from None
    if count is not None and count > len(found):
        raise InputError(
            f"--devices {count}, but JAX has {len(found)} here; CPU devices must be asked for "
            "before JAX first computes, as with JAX_NUM_CPU_DEVICES"
        )
    return found[:count]


def describe(device: jax.Device) -> dict[str, Any]:
    return {
        "id": device.id,
        "platform": device.platform,
        "kind": device.device_kind,
        "process": device.process_index,
        "memory": (device.memory_stats() or {}).get("bytes_limit"),
    }


def budget(memory: str | float | None, device: jax.Device) -> float:
    """Bytes for one device's share of a chunk: by default half of a GPU, or 2 GiB."""
    if memory is None:
        return (describe(device)["memory"] or 2 * _CPU_MEMORY) / 2
    found = re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])i?)?b?", str(memory).strip().lower())
    size = float(found[1]) * 1024 ** " kmgt".index(found[2] or " ") if found else 0
    if size < 2**10:
        raise InputError(f"--memory must be a size such as 500MB or 4GB, got {memory!r}")
    return size


def out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    exhausted = "resource_exhausted" in text or "out of memory" in text
    from_xla = isinstance(error, RuntimeError | ValueError)
    return isinstance(error, MemoryError) or (from_xla and exhausted)


def release_memory() -> None:
    """Hand back what is freed, since reading, compiling and fitting do not reuse one another's."""
    pa.default_memory_pool().release_unused()
    if _TRIM is not None:
        _TRIM(ctypes.c_size_t(0))
