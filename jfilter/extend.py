"""What someone needs to write a model, and to check it. The manual's "Extending" explains them."""

from jfilter.contract import ContractError, check_contract
from jfilter.core import constraints, protocols
from jfilter.core.engine import Engine, Resolution
from jfilter.core.model import Model, capability
from jfilter.core.parameters import Parameter, Scalar, parameter, setting
from jfilter.core.results import Evidence, FilterResult, HiddenPath, Posterior, Simulation
from jfilter.engines.bridge.information import InformationModel
from jfilter.engines.bridge.levy import Levy
from jfilter.engines.chain.grid import GridModel
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.engines.cir.engine import CIRModel
from jfilter.engines.kalman.engine import KalmanModel
from jfilter.engines.particle.engine import ParticleModel
from jfilter.engines.passage.engine import PassageModel

__all__ = [
    "CIRModel",
    "ContractError",
    "Engine",
    "Evidence",
    "FilterResult",
    "GridModel",
    "HiddenPath",
    "InformationModel",
    "KalmanModel",
    "Levy",
    "Model",
    "Parameter",
    "ParticleModel",
    "PassageModel",
    "Posterior",
    "RegimeModel",
    "Resolution",
    "Scalar",
    "Simulation",
    "capability",
    "check_contract",
    "constraints",
    "parameter",
    "protocols",
    "setting",
]
