"""Calibration for jfilter's models, and the files around it.

Names load on first use, so that the command line can print its help without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calibration.catalogue.loading import load as load
    from calibration.catalogue.registry import register as register
    from calibration.data.counts import read_counts as read_counts
    from calibration.data.curves import read_quotes as read_quotes
    from calibration.data.dataset import Dataset as Dataset
    from calibration.data.equity import read_equity as read_equity
    from calibration.data.events import read_events as read_events
    from calibration.data.firms import read_accounts as read_accounts
    from calibration.data.firms import read_reports as read_reports
    from calibration.data.matrices import read_matrix as read_matrix
    from calibration.data.panels import read_panel as read_panel
    from calibration.data.paths import read_paths as read_paths
    from calibration.data.ratings import read_ratings as read_ratings
    from calibration.data.signals import read_rates as read_rates
    from calibration.data.signals import read_signals as read_signals
    from calibration.data.yields import read_spreads as read_spreads
    from calibration.data.yields import read_yields as read_yields
    from calibration.fitting.driver import fit as fit
    from calibration.fitting.embedding import find_generator as find_generator
    from calibration.fitting.joint import filter_parameters as filter_parameters
    from calibration.fitting.panels import fit_panel as fit_panel
    from calibration.fitting.profile import profile_interval as profile_interval
    from calibration.fitting.quotes import fit_cds as fit_cds
    from calibration.fitting.ranking import compare as compare
    from calibration.fitting.selection import compare_states as compare_states
    from calibration.forecasting.backtesting import backtest as backtest
    from calibration.forecasting.density import log_density as log_density
    from calibration.forecasting.draws import parameter_draws as parameter_draws
    from calibration.forecasting.forecast import forecast as forecast
    from calibration.forecasting.results import Backtest as Backtest
    from calibration.forecasting.results import Forecast as Forecast
    from calibration.forecasting.sampling import sample as sample
    from calibration.jobs.batch import batch as batch
    from calibration.pricing.prices import Prices as Prices
    from calibration.pricing.prices import fitted_curve as fitted_curve
    from calibration.pricing.prices import price as price
    from calibration.report.document import Report as Report
    from calibration.report.obligors import default_probabilities as default_probabilities
    from calibration.results.fit import Fit as Fit
    from calibration.results.fit import Fits as Fits
    from calibration.results.hazards import hazard_ratios as hazard_ratios
    from calibration.results.job import Job as Job
    from calibration.results.sample import Sample as Sample

_HOMES = {
    "Backtest": "forecasting.results",
    "Dataset": "data.dataset",
    "Fit": "results.fit",
    "Fits": "results.fit",
    "Forecast": "forecasting.results",
    "Job": "results.job",
    "Prices": "pricing.prices",
    "Report": "report.document",
    "Sample": "results.sample",
    "backtest": "forecasting.backtesting",
    "batch": "jobs.batch",
    "compare": "fitting.ranking",
    "compare_states": "fitting.selection",
    "default_probabilities": "report.obligors",
    "filter_parameters": "fitting.joint",
    "find_generator": "fitting.embedding",
    "fit": "fitting.driver",
    "fit_cds": "fitting.quotes",
    "fitted_curve": "pricing.prices",
    "fit_panel": "fitting.panels",
    "forecast": "forecasting.forecast",
    "hazard_ratios": "results.hazards",
    "load": "catalogue.loading",
    "log_density": "forecasting.density",
    "parameter_draws": "forecasting.draws",
    "price": "pricing.prices",
    "profile_interval": "fitting.profile",
    "read_accounts": "data.firms",
    "read_counts": "data.counts",
    "read_equity": "data.equity",
    "read_events": "data.events",
    "read_matrix": "data.matrices",
    "read_panel": "data.panels",
    "read_paths": "data.paths",
    "read_quotes": "data.curves",
    "read_rates": "data.signals",
    "read_ratings": "data.ratings",
    "read_reports": "data.firms",
    "read_signals": "data.signals",
    "read_spreads": "data.yields",
    "read_yields": "data.yields",
    "register": "catalogue.registry",
    "sample": "forecasting.sampling",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'calibration' has no attribute {name!r}")
    return getattr(import_module(f"calibration.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
