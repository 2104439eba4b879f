"""What to show of each kind of posterior: arrays by name, with the posterior's leading axes."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.catalogue.panels import panel_frailty as panel_frailty
from jfilter.core.arrays import replace
from jfilter.core.results import Posterior
from jfilter.engines.chain.regimes import RegimeModel

Columns = dict[str, ArrayLike]


def moments(name: str, model: jf.Model, posterior: Any) -> Columns:
    """The mean under this name, with its standard deviation and a 90% band if it has quantiles."""
    if not isinstance(posterior, _HasQuantiles):
        return {name: posterior.mean}
    low, high = np.moveaxis(np.asarray(posterior.quantile([0.05, 0.95])), -1, 0)
    spread = np.sqrt(posterior.variance)
    return {name: posterior.mean, f"{name}_sd": spread, f"{name}_q05": low, f"{name}_q95": high}


@runtime_checkable
class _HasQuantiles(Posterior, Protocol):
    @property
    def variance(self) -> Array: ...
    def quantile(self, probability: ArrayLike) -> Array: ...


def regimes(model: jf.Model, posterior: jf.StateProbabilities) -> Columns:
    return {"probabilities": posterior.probabilities}


def event_regimes(model: RegimeModel, posterior: jf.StateProbabilities) -> Columns:
    return ({"intensity": posterior.mean} if model.has_events() else {}) | regimes(model, posterior)


def cash_flow(model: jf.Model, posterior: jf.CashFlowLaw) -> Columns:
    return {"cash_flow": posterior.mean, "probabilities": posterior.probabilities}


def default(model: jf.Model, posterior: jf.OccupationLaw) -> Columns:
    return {"default_probability": posterior.default_probability, "survival": posterior.survival}


def bridge_factor(model: jf.BridgeFactor, posterior: jf.Gaussian) -> Columns:
    factor = {k: np.asarray(x)[..., 0] for k, x in moments("factor", model, posterior).items()}
    return {**factor, "default_probability": model.default_probabilities(posterior)}


def beliefs(model: jf.Model, posterior: jf.Particles) -> Columns:
    return moments("intensity", model, posterior) | {"probabilities": posterior.state_mean}


def regime_distance(model: jf.Model, posterior: jf.DistanceLaw) -> Columns:
    return moments("distance", model, posterior) | {"probabilities": posterior.regimes}


def assets(model: jf.Merton, posterior: jf.AssetLaw) -> Columns:
    owed = np.asarray(posterior.liabilities)[..., None]
    worth = replace(posterior, values=owed * np.exp(posterior.values))
    return {
        **moments("assets", model, worth),
        "distance_to_default": model.distance_to_default(posterior),
        "default_probability": model.default_probability(posterior),
        "risk_neutral_probability": model.default_probability(posterior, risk_neutral=True),
    }


def libor(model: jf.HJMLibor, posterior: jf.Particles) -> Columns:
    return moments("short_rate", model, posterior) | {"risk_price": model.risk_price(posterior)}
