"""Simulation of observations together with the hidden state behind them."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jfilter.core.arrays import cast
from jfilter.core.model import Model, require
from jfilter.core.protocols import Simulates
from jfilter.core.results import Simulation
from jfilter.core.status import InputError
from jfilter.engines.events import MAX_PATHS
from jfilter.observations.base import check_window


def simulate(
    model: Model, key: Array, *, end: float, paths: int = 1, start: float = 0.0, **design: Any
) -> Simulation:
    """Draw `paths` independent series on the window from `start` to `end`.

    Event models take `exposure` (a number, `Schedule` or `Pool`), `covariates`, and `at`, the
    times at which to record the hidden state (by default 21, evenly spaced). The draws run compiled
    and in float64. The result is ragged, so call this outside `jit`.
    """
    check_window("the simulation", start, end)
    if not isinstance(paths, int | np.integer) or not 1 <= paths <= MAX_PATHS:
        raise InputError(f"paths must be a whole number from 1 to {MAX_PATHS:,}: {paths}")
    with jax.enable_x64(True):
        model = cast(model, np.float64).broadcast(paths)
        drawer = require(model, Simulates, "cannot be simulated")
        return drawer.sample(key, float(start), float(end), paths, **design)
