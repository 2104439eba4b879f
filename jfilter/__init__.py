"""Batched, differentiable filters for credit risk."""

from jfilter.engines.cir.posterior import GammaMixture
from jfilter.inference import filter, log_likelihood, smooth
from jfilter.model import Model
from jfilter.models.cox_cir import CoxCIR
from jfilter.models.gamma_frailty import GammaFrailty
from jfilter.models.piecewise_cir import PiecewiseCIR
from jfilter.observations.events import Events
from jfilter.observations.exposure import Pool, Schedule
from jfilter.pricing.curves import survival
from jfilter.results import FilterResult
from jfilter.simulation import Simulation, simulate
from jfilter.status import FilterWarning, InputError, Status

__version__ = "0.1.0"

__all__ = [
    "CoxCIR",
    "Events",
    "FilterResult",
    "FilterWarning",
    "GammaFrailty",
    "GammaMixture",
    "InputError",
    "Model",
    "PiecewiseCIR",
    "Pool",
    "Schedule",
    "Simulation",
    "Status",
    "filter",
    "log_likelihood",
    "simulate",
    "smooth",
    "survival",
]
