"""Batched, differentiable filters for credit risk."""

from jfilter.engines.bridge.posterior import CashFlowLaw, OccupationLaw
from jfilter.engines.chain.passage.accounts import FactorLaw
from jfilter.engines.chain.passage.posterior import DistanceLaw
from jfilter.engines.chain.posterior import StateProbabilities
from jfilter.engines.cir.posterior import GammaMixture
from jfilter.engines.kalman.posterior import Gaussian
from jfilter.engines.particle.posterior import Particles
from jfilter.inference import filter, grid_error, log_likelihood, most_likely_path, smooth
from jfilter.model import Model
from jfilter.models.affine_jump_diffusion import AffineJumpDiffusion
from jfilter.models.bridge_factor import BridgeFactor
from jfilter.models.brownian_clrb import BrownianCLRB
from jfilter.models.brownian_information import BrownianInformation
from jfilter.models.cir_counts import CIRCounts
from jfilter.models.cir_spreads import CIRSpreads
from jfilter.models.cox_cir import CoxCIR
from jfilter.models.delayed_accounts import DelayedAccounts
from jfilter.models.factor_ratings import FactorRatings
from jfilter.models.gamma_clrb import GammaCLRB
from jfilter.models.gamma_frailty import GammaFrailty
from jfilter.models.gamma_information import GammaInformation
from jfilter.models.gaussian_yields import GaussianYields
from jfilter.models.grid_cir import GridCIR
from jfilter.models.grid_diffusion import GridDiffusion
from jfilter.models.hjm_libor import HJMLibor
from jfilter.models.infectious_defaults import InfectiousDefaults
from jfilter.models.jump_diffusion import JumpDiffusion
from jfilter.models.levy_information import LevyInformation
from jfilter.models.linear_accounts import LinearAccounts
from jfilter.models.linear_gaussian import LinearGaussian
from jfilter.models.local_time_clrb import LocalTimeCLRB
from jfilter.models.market_beliefs import MarketBeliefs
from jfilter.models.markov_categories import MarkovCategories
from jfilter.models.markov_counts import MarkovCounts
from jfilter.models.markov_poisson import MarkovPoisson
from jfilter.models.markov_ratings import MarkovRatings
from jfilter.models.markov_signal import MarkovSignal
from jfilter.models.multi_factor_cir import MultiFactorCIR
from jfilter.models.nig_information import NIGInformation
from jfilter.models.noisy_assets import NoisyAssets
from jfilter.models.ou_frailty import OUFrailty
from jfilter.models.piecewise_cir import PiecewiseCIR
from jfilter.models.quadratic_yields import QuadraticYields
from jfilter.models.regime_assets import RegimeAssets
from jfilter.models.regime_short_rate import RegimeShortRate
from jfilter.models.square_root_yields import SquareRootYields
from jfilter.models.stable_information import StableInformation
from jfilter.models.state_space import StateSpace
from jfilter.observations.base import concatenate
from jfilter.observations.counts import Counts
from jfilter.observations.events import Events
from jfilter.observations.exposure import Pool, Schedule
from jfilter.observations.ratings import RatingHistories
from jfilter.observations.signals import Signals
from jfilter.pricing.copula import copula_distribution
from jfilter.pricing.curves import CreditCurve
from jfilter.pricing.discount import DiscountCurve
from jfilter.pricing.firms import BlackCox, black_cox_bond, merton_bond
from jfilter.pricing.information import cash_flow_price, option_price
from jfilter.pricing.instruments import bond_price, cds_legs
from jfilter.pricing.occupation import claim_price, corridor_price
from jfilter.pricing.portfolio import default_distribution, tranche_loss
from jfilter.pricing.ratings import rating_bond_price, transition_matrix
from jfilter.pricing.switching import SwitchingFirm
from jfilter.results import FilterResult
from jfilter.simulation import Simulation, simulate
from jfilter.status import FilterWarning, InputError, Status

__version__ = "0.1.0"

__all__ = [
    "AffineJumpDiffusion",
    "BlackCox",
    "BridgeFactor",
    "BrownianCLRB",
    "BrownianInformation",
    "CIRCounts",
    "CIRSpreads",
    "CashFlowLaw",
    "Counts",
    "CoxCIR",
    "CreditCurve",
    "DelayedAccounts",
    "DiscountCurve",
    "DistanceLaw",
    "Events",
    "FactorLaw",
    "FactorRatings",
    "FilterResult",
    "FilterWarning",
    "GammaCLRB",
    "GammaFrailty",
    "GammaInformation",
    "GammaMixture",
    "Gaussian",
    "GaussianYields",
    "GridCIR",
    "GridDiffusion",
    "HJMLibor",
    "InfectiousDefaults",
    "InputError",
    "JumpDiffusion",
    "LevyInformation",
    "LinearAccounts",
    "LinearGaussian",
    "LocalTimeCLRB",
    "MarketBeliefs",
    "MarkovCategories",
    "MarkovCounts",
    "MarkovPoisson",
    "MarkovRatings",
    "MarkovSignal",
    "Model",
    "MultiFactorCIR",
    "NIGInformation",
    "NoisyAssets",
    "OUFrailty",
    "OccupationLaw",
    "Particles",
    "PiecewiseCIR",
    "Pool",
    "QuadraticYields",
    "RatingHistories",
    "RegimeAssets",
    "RegimeShortRate",
    "Schedule",
    "Signals",
    "Simulation",
    "SquareRootYields",
    "StableInformation",
    "StateProbabilities",
    "StateSpace",
    "Status",
    "SwitchingFirm",
    "black_cox_bond",
    "bond_price",
    "cash_flow_price",
    "cds_legs",
    "claim_price",
    "concatenate",
    "copula_distribution",
    "corridor_price",
    "default_distribution",
    "filter",
    "grid_error",
    "log_likelihood",
    "merton_bond",
    "most_likely_path",
    "option_price",
    "rating_bond_price",
    "simulate",
    "smooth",
    "tranche_loss",
    "transition_matrix",
]
