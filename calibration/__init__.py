"""Calibration for jfilter's models, and the files around it.

Names load on first use, so that the command line can print its help without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calibration.data.dataset import Dataset
    from calibration.data.events import read_events
    from calibration.fitting.driver import fit
    from calibration.fitting.profile import profile_interval
    from calibration.fitting.result import Fit, Fits
    from calibration.storage import load

_HOMES = {
    "Dataset": "data.dataset",
    "Fit": "fitting.result",
    "Fits": "fitting.result",
    "fit": "fitting.driver",
    "load": "storage",
    "profile_interval": "fitting.profile",
    "read_events": "data.events",
}

__all__ = ["Dataset", "Fit", "Fits", "fit", "load", "profile_interval", "read_events"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'calibration' has no attribute {name!r}")
    return getattr(import_module(f"calibration.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
