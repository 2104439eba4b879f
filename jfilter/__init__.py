"""Batched, differentiable filters for credit risk."""

from jfilter.engines.chain.posterior import StateProbabilities
from jfilter.engines.cir.posterior import GammaMixture
from jfilter.inference import filter, grid_error, log_likelihood, most_likely_path, smooth
from jfilter.model import Model
from jfilter.models.cir_counts import CIRCounts
from jfilter.models.cox_cir import CoxCIR
from jfilter.models.factor_ratings import FactorRatings
from jfilter.models.gamma_frailty import GammaFrailty
from jfilter.models.grid_cir import GridCIR
from jfilter.models.grid_diffusion import GridDiffusion
from jfilter.models.infectious_defaults import InfectiousDefaults
from jfilter.models.markov_categories import MarkovCategories
from jfilter.models.markov_counts import MarkovCounts
from jfilter.models.markov_poisson import MarkovPoisson
from jfilter.models.markov_ratings import MarkovRatings
from jfilter.models.markov_signal import MarkovSignal
from jfilter.models.piecewise_cir import PiecewiseCIR
from jfilter.models.regime_short_rate import RegimeShortRate
from jfilter.observations.base import concatenate
from jfilter.observations.counts import Counts
from jfilter.observations.events import Events
from jfilter.observations.exposure import Pool, Schedule
from jfilter.observations.ratings import RatingHistories
from jfilter.observations.signals import Signals
from jfilter.pricing.curves import CreditCurve
from jfilter.pricing.discount import DiscountCurve
from jfilter.pricing.instruments import bond_price, cds_legs
from jfilter.pricing.portfolio import default_distribution, tranche_loss
from jfilter.pricing.ratings import rating_bond_price, transition_matrix
from jfilter.results import FilterResult
from jfilter.simulation import Simulation, simulate
from jfilter.status import FilterWarning, InputError, Status

__version__ = "0.1.0"

__all__ = [
    "CIRCounts",
    "Counts",
    "CoxCIR",
    "CreditCurve",
    "DiscountCurve",
    "Events",
    "FactorRatings",
    "FilterResult",
    "FilterWarning",
    "GammaFrailty",
    "GammaMixture",
    "GridCIR",
    "GridDiffusion",
    "InfectiousDefaults",
    "InputError",
    "MarkovCategories",
    "MarkovCounts",
    "MarkovPoisson",
    "MarkovRatings",
    "MarkovSignal",
    "Model",
    "PiecewiseCIR",
    "Pool",
    "RatingHistories",
    "RegimeShortRate",
    "Schedule",
    "Signals",
    "Simulation",
    "StateProbabilities",
    "Status",
    "bond_price",
    "cds_legs",
    "concatenate",
    "default_distribution",
    "filter",
    "grid_error",
    "log_likelihood",
    "most_likely_path",
    "rating_bond_price",
    "simulate",
    "smooth",
    "tranche_loss",
    "transition_matrix",
]
