"""Batched, differentiable filters for credit risk."""

from jfilter.core.model import Model
from jfilter.core.results import FilterResult, Simulation
from jfilter.core.status import FilterWarning, InputError, Status
from jfilter.engines.bridge.posterior import CashFlowLaw, OccupationLaw
from jfilter.engines.chain.accounts.factor import FactorLaw
from jfilter.engines.cir.posterior import GammaMixture
from jfilter.engines.discrete import StateProbabilities
from jfilter.engines.equity.firm import AssetLaw
from jfilter.engines.kalman.posterior import Gaussian
from jfilter.engines.particle.posterior import Particles
from jfilter.engines.passage.posterior import DistanceLaw
from jfilter.engines.quadrature.posterior import NodeLaw
from jfilter.inference import filter, grid_error, log_likelihood, most_likely_path, smooth
from jfilter.models.bridges.bridge_factor import BridgeFactor
from jfilter.models.bridges.brownian_clrb import BrownianCLRB
from jfilter.models.bridges.brownian_information import BrownianInformation
from jfilter.models.bridges.gamma_clrb import GammaCLRB
from jfilter.models.bridges.gamma_information import GammaInformation
from jfilter.models.bridges.levy_clrb import LevyCLRB
from jfilter.models.bridges.levy_information import LevyInformation
from jfilter.models.bridges.local_time_clrb import LocalTimeCLRB
from jfilter.models.bridges.nig_information import NIGInformation
from jfilter.models.bridges.stable_information import StableInformation
from jfilter.models.counts.cir_counts import CIRCounts
from jfilter.models.counts.markov_counts import MarkovCounts
from jfilter.models.curves.cir_spreads import CIRSpreads
from jfilter.models.curves.gaussian_yields import GaussianYields
from jfilter.models.curves.hjm_libor import HJMLibor
from jfilter.models.curves.quadratic_yields import QuadraticYields
from jfilter.models.curves.square_root_yields import SquareRootYields
from jfilter.models.firms.delayed_accounts import DelayedAccounts
from jfilter.models.firms.linear_accounts import LinearAccounts
from jfilter.models.firms.merton import Merton
from jfilter.models.firms.noisy_assets import NoisyAssets
from jfilter.models.firms.regime_assets import RegimeAssets
from jfilter.models.general.linear_gaussian import LinearGaussian
from jfilter.models.general.state_space import StateSpace
from jfilter.models.intensities.affine_jump_diffusion import AffineJumpDiffusion
from jfilter.models.intensities.cox_cir import CoxCIR
from jfilter.models.intensities.gamma_frailty import GammaFrailty
from jfilter.models.intensities.grid_cir import GridCIR
from jfilter.models.intensities.grid_diffusion import GridDiffusion
from jfilter.models.intensities.hawkes import Hawkes
from jfilter.models.intensities.jump_diffusion import JumpDiffusion
from jfilter.models.intensities.multi_factor_cir import MultiFactorCIR
from jfilter.models.intensities.ou_frailty import OUFrailty
from jfilter.models.intensities.piecewise_cir import PiecewiseCIR
from jfilter.models.panels.panel_hazards import PanelHazards
from jfilter.models.ratings.factor_ratings import FactorRatings
from jfilter.models.ratings.markov_ratings import MarkovRatings
from jfilter.models.regimes.infectious_defaults import InfectiousDefaults
from jfilter.models.regimes.market_beliefs import MarketBeliefs
from jfilter.models.regimes.markov_categories import MarkovCategories
from jfilter.models.regimes.markov_poisson import MarkovPoisson
from jfilter.models.regimes.markov_signal import MarkovSignal
from jfilter.models.regimes.regime_short_rate import RegimeShortRate
from jfilter.observations.base import concatenate
from jfilter.observations.counts import Counts
from jfilter.observations.events import Events
from jfilter.observations.exposure import Pool, Schedule
from jfilter.observations.panel import Panel
from jfilter.observations.ratings import RatingHistories
from jfilter.observations.signals import Signals
from jfilter.pricing.copula import copula_distribution
from jfilter.pricing.curves import CreditCurve
from jfilter.pricing.discount import DiscountCurve
from jfilter.pricing.firms import BlackCox, black_cox_bond, merton_bond
from jfilter.pricing.implied import (
    FlatHazard,
    ShiftedCurve,
    shift_to_quotes,
    spread_from_upfront,
    upfront_from_spread,
)
from jfilter.pricing.information import cash_flow_price, option_price
from jfilter.pricing.instruments import bond_price, cds_legs
from jfilter.pricing.occupation import claim_price, corridor_price
from jfilter.pricing.portfolio import default_distribution, tranche_loss
from jfilter.pricing.ratings import rating_bond_price, transition_matrix
from jfilter.pricing.standard import StandardCDS
from jfilter.pricing.switching import SwitchingFirm
from jfilter.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "AffineJumpDiffusion",
    "AssetLaw",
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
    "FlatHazard",
    "GammaCLRB",
    "GammaFrailty",
    "GammaInformation",
    "GammaMixture",
    "Gaussian",
    "GaussianYields",
    "GridCIR",
    "GridDiffusion",
    "HJMLibor",
    "Hawkes",
    "InfectiousDefaults",
    "InputError",
    "JumpDiffusion",
    "LevyCLRB",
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
    "Merton",
    "Model",
    "MultiFactorCIR",
    "NIGInformation",
    "NodeLaw",
    "NoisyAssets",
    "OUFrailty",
    "OccupationLaw",
    "Panel",
    "PanelHazards",
    "Particles",
    "PiecewiseCIR",
    "Pool",
    "QuadraticYields",
    "RatingHistories",
    "RegimeAssets",
    "RegimeShortRate",
    "Schedule",
    "ShiftedCurve",
    "Signals",
    "Simulation",
    "SquareRootYields",
    "StableInformation",
    "StandardCDS",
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
    "shift_to_quotes",
    "simulate",
    "smooth",
    "spread_from_upfront",
    "tranche_loss",
    "transition_matrix",
    "upfront_from_spread",
]
