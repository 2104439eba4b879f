"""Calibration for jfilter's models, and the files around it.

Names load on first use, so that the command line can print its help without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calibration.data.counts import read_counts
    from calibration.data.dataset import Dataset
    from calibration.data.events import read_events
    from calibration.data.firms import read_accounts, read_reports
    from calibration.data.paths import read_paths
    from calibration.data.ratings import read_ratings
    from calibration.data.signals import read_rates, read_signals
    from calibration.data.yields import read_spreads, read_yields
    from calibration.fitting.driver import fit
    from calibration.fitting.joint import filter_parameters
    from calibration.fitting.profile import profile_interval
    from calibration.fitting.quotes import fit_cds
    from calibration.fitting.ranking import compare
    from calibration.fitting.result import Fit, Fits
    from calibration.fitting.selection import compare_states
    from calibration.jobs.batch import batch
    from calibration.jobs.result import Job
    from calibration.report.document import Report
    from calibration.storage import load

_HOMES = {
    "Dataset": "data.dataset",
    "Fit": "fitting.result",
    "Fits": "fitting.result",
    "Job": "jobs.result",
    "Report": "report.document",
    "compare": "fitting.ranking",
    "batch": "jobs.batch",
    "read_yields": "data.yields",
    "read_spreads": "data.yields",
    "filter_parameters": "fitting.joint",
    "read_reports": "data.firms",
    "read_accounts": "data.firms",
    "fit": "fitting.driver",
    "load": "storage",
    "profile_interval": "fitting.profile",
    "read_events": "data.events",
    "read_paths": "data.paths",
    "compare_states": "fitting.selection",
    "fit_cds": "fitting.quotes",
    "read_counts": "data.counts",
    "read_ratings": "data.ratings",
    "read_rates": "data.signals",
    "read_signals": "data.signals",
}

__all__ = [
    "Dataset",
    "Fit",
    "Fits",
    "Job",
    "Report",
    "batch",
    "compare",
    "compare_states",
    "filter_parameters",
    "fit",
    "fit_cds",
    "load",
    "profile_interval",
    "read_accounts",
    "read_counts",
    "read_events",
    "read_paths",
    "read_rates",
    "read_ratings",
    "read_reports",
    "read_signals",
    "read_spreads",
    "read_yields",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'calibration' has no attribute {name!r}")
    return getattr(import_module(f"calibration.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
