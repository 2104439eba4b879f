"""The models by name: how each is read, started, described and simulated to a file."""

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

import jfilter as jf
from calibration import blanks
from calibration.data import samples
from calibration.data.counts import read_counts
from calibration.data.dataset import Dataset
from calibration.data.events import read_events
from calibration.data.paths import read_paths
from calibration.data.ratings import read_ratings
from calibration.data.signals import read_signals
from jfilter.arrays import replace


@dataclass(frozen=True)
class Form:
    """A model's command-line form."""

    name: str
    model: type[jf.Model]
    # What a posterior says, as arrays with the posterior's leading axes.
    state: Callable[[Any, Any], dict[str, Any]]
    # A model of the right shape for the data; None if the user must give --params.
    blank: Callable[..., jf.Model] | None = None
    read: Callable[..., Dataset] | None = read_events
    draw: Callable[..., Any] | None = samples.event_rows

    def guess(self, data: Dataset, **shape: Any) -> jf.Model:
        """The model at the data's best starting values."""
        if self.blank is None:
            raise jf.InputError(f"the model {self.name!r} needs starting values in --params")
        model = self.blank(data, **shape)
        model.check(data.observations)
        for values in model.starts(data.observations, True, 1)[:1]:
            model = replace(
                model, **{k: x[0] for k, x in values.items() if k in model.parameters()}
            )
        return model


def _continuous(name: str) -> Callable[[Any, Any], dict[str, Any]]:
    def state(model: Any, posterior: Any) -> dict[str, Any]:
        low, high = np.moveaxis(np.asarray(posterior.quantile([0.05, 0.95])), -1, 0)
        spread = np.sqrt(posterior.variance)
        return {name: posterior.mean, f"{name}_sd": spread, f"{name}_q05": low, f"{name}_q95": high}

    return state


def _regimes(model: Any, posterior: Any) -> dict[str, Any]:
    mean = (
        {"intensity": posterior.mean}
        if getattr(model, "by_type", None) is not None and model.has_events()
        else {}
    )
    return mean | {"probabilities": posterior.probabilities}


def _cash_flow(model: Any, posterior: Any) -> dict[str, Any]:
    return {"cash_flow": posterior.mean, "probabilities": posterior.probabilities}


def _default(model: Any, posterior: Any) -> dict[str, Any]:
    return {"default_probability": posterior.default_probability, "survival": posterior.survival}


_PATHS = None, read_paths, samples.path_rows
_INTENSITY = _continuous("intensity")
_RATINGS = read_ratings, samples.rating_rows
_COUNTS = read_counts, samples.count_rows
_SIGNALS = read_signals, samples.signal_rows

FORMS = {
    form.name: form
    for form in (
        Form("cir", jf.CoxCIR, _INTENSITY, lambda data: jf.CoxCIR(1.0, 1.0, 1.0)),
        Form("piecewise-cir", jf.PiecewiseCIR, _INTENSITY),
        Form("grid-cir", jf.GridCIR, _INTENSITY),
        Form("frailty", jf.GammaFrailty, _INTENSITY, lambda data: jf.GammaFrailty(1.0, 1.0)),
        Form("markov", jf.MarkovPoisson, _regimes, blanks.markov),
        Form("infectious", jf.InfectiousDefaults, _regimes, blanks.infectious),
        Form("ratings", jf.MarkovRatings, _regimes, blanks.ratings, *_RATINGS),
        Form("factor-ratings", jf.FactorRatings, _regimes, blanks.factor_ratings, *_RATINGS),
        Form("counts", jf.MarkovCounts, _regimes, blanks.counts, *_COUNTS),
        Form("cir-counts", jf.CIRCounts, _continuous("factor"), blanks.cir_counts, *_COUNTS),
        Form("signal", jf.MarkovSignal, _regimes, blanks.signal, *_SIGNALS),
        Form("short-rate", jf.RegimeShortRate, _regimes, blanks.short_rate, *_SIGNALS),
        Form("categories", jf.MarkovCategories, _regimes, blanks.categories, *_SIGNALS),
        Form("diffusion", jf.GridDiffusion, _continuous("state"), None, None, None),
        Form("bridge", jf.BrownianInformation, _cash_flow, *_PATHS),
        Form("gamma-bridge", jf.GammaInformation, _cash_flow, *_PATHS),
        Form("stable-bridge", jf.StableInformation, _cash_flow, *_PATHS),
        Form("nig-bridge", jf.NIGInformation, _cash_flow, *_PATHS),
        Form("levy-bridge", jf.LevyInformation, _cash_flow, None, None, None),
        Form("clrb", jf.BrownianCLRB, _default, *_PATHS),
        Form("gamma-clrb", jf.GammaCLRB, _default, *_PATHS),
        Form("local-time-clrb", jf.LocalTimeCLRB, _default, *_PATHS),
    )
}
POSTERIORS = {
    "gamma_mixture": jf.GammaMixture,
    "states": jf.StateProbabilities,
    "cash_flow": jf.CashFlowLaw,
    "occupation": jf.OccupationLaw,
}


def form_named(name: str) -> Form:
    if name not in FORMS:
        raise jf.InputError(f"no model {name!r}{hint(name, FORMS)}; there are {', '.join(FORMS)}")
    return FORMS[name]


def name_of(model: jf.Model) -> str:
    """The catalogue's name for a model, or its class name if it is the user's own."""
    names = (form.name for form in FORMS.values() if form.model is type(model))
    return next(names, type(model).__name__)


def hint(word: str, known: Any) -> str:
    close = get_close_matches(word.lower(), list(known), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
