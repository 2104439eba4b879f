"""`jit` for the programs of a fit, where compiling takes much of the time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

# XLA's older CPU code generator takes half as long, and its scans are no slower.
_QUICKER: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@cache
def _options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(_QUICKER)
    except (RuntimeError, ValueError):  # this XLA no longer has it
        return None
    return _QUICKER


@cache
def compiled(function: Callable[..., Any], static: int = 0) -> Any:
    """`jit` with the first `static` arguments static. It cannot be nested in another."""
    return jax.jit(function, static_argnums=range(static), compiler_options=_options())
