"""The models by name: how each is read, started, described and simulated to a file."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

import numpy as np

import jfilter as jf
from calibration import blanks
from calibration.data import samples, wide
from calibration.data.counts import read_counts
from calibration.data.curve_columns import has_a_column_for_each_name
from calibration.data.dataset import Dataset
from calibration.data.events import read_events
from calibration.data.firms import read_accounts, read_reports
from calibration.data.paths import read_paths
from calibration.data.ratings import read_ratings
from calibration.data.signals import read_rates, read_signals
from calibration.data.table import Table
from calibration.data.yields import read_spreads, read_yields
from calibration.keywords import words_errors
from jfilter.core.arrays import replace


def set_options(options: dict[str, Any]) -> dict[str, Any]:
    """Without those that a command line leaves unset."""
    given = {k: x for k, x in options.items() if x is not None and x is not False}
    return {k: x for k, x in given.items() if not isinstance(x, list) or x}


def _reads_events(model: Any) -> bool:
    """A model of events takes samples too if it has a `noise` for them."""
    return model.observes is jf.Events and getattr(model, "noise", None) is None


def _event_types(options: dict[str, Any], model: Any, labels: Any) -> dict[str, Any]:
    typed = _reads_events(model) and model.event_types() > 1
    return {"type": "type", "labels": labels or model.event_types()} if typed else {}


def _own_scale(options: dict[str, Any], model: Any, labels: Any) -> dict[str, Any]:
    if "scale" in options or "notches" in options:
        raise jf.InputError("--params sets the grades, so leave out --scale and --notches")
    return {"scale": model.grade_labels()}


def _saved_grades(options: dict[str, Any], model: Any, labels: Any) -> dict[str, Any]:
    return {"labels": labels}


def _prices(options: dict[str, Any], model: Any, labels: Any) -> dict[str, Any]:
    return {"prices": getattr(model, "price_rate", None) is not None}


def _saved_news(options: dict[str, Any], model: Any, labels: Any) -> dict[str, Any]:
    """A model's news keep their numbers, whichever of them a file has."""
    count = model.categories() if isinstance(model, jf.NoisyAssets) else 0
    return {"scale": labels[::-1]} if labels else {"categories": count}


def _maturities(options: dict[str, Any], model: Any, labels: Any) -> dict[str, Any]:
    return {"maturities": model.maturities}


def _swap_terms(options: dict[str, Any], model: Any, labels: Any) -> dict[str, Any]:
    return {"maturities": model.maturities, "recovery": model.recovery}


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
    # The reader's options that follow from a given model.
    expecting: Callable[[dict[str, Any], Any, Any], dict[str, Any]] = _event_types
    # And those that hold without one.
    implied: dict[str, Any] = field(default_factory=dict, hash=False)

    def accepted(self, function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
        """The options that were given, all of which `function` must take."""
        given = set_options(options)
        for name in given.keys() - inspect.signature(function).parameters.keys():
            flag = name.replace("_", "-")
            raise jf.InputError(f"--{flag} does not apply to the model {self.name!r}")
        return given

    def reader(self, model: Any) -> Callable[..., Dataset]:
        if self.read is None:
            raise jf.InputError(f"the model {self.name!r} has no file format; use it from Python")
        sampled = self.read is read_events and model is not None and not _reads_events(model)
        return read_signals if sampled else self.read

    def options(self, given: dict[str, Any], model: Any, labels: Any = None) -> dict[str, Any]:
        """The reader's options. A `model`, and the `labels` saved with it, say what to expect."""
        options = self.accepted(self.reader(model), given)
        expected = {} if model is None else self.expecting(options, model, labels)
        return self.implied | expected | options

    def lengthened(self, table: Table, options: dict[str, Any]) -> tuple[Table, dict[str, Any]]:
        """A table with a series in each column as a long one, and the options that then apply."""
        time, id, value = (options.get(name) for name in ("time", "id", "value"))
        firms, curves = self.read in (read_reports, read_accounts), self.read in _CURVE_READERS
        likely = not id and (
            wide.has_tickers(table, time, value)
            if firms
            else curves and "maturity" in options and has_a_column_for_each_name(table, time, value)
        )
        table, id, value = wide.lengthen(
            table, time, id, value, "price" if firms else "value", likely
        )
        return table, options | set_options({"id": id, "value": value})

    def shape(self, states: int | None) -> dict[str, Any]:
        return self.accepted(self.blank, {"states": states}) if self.blank else {}

    @words_errors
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


def with_terms(model: jf.Model, data: Dataset) -> jf.Model:
    """The model with the recovery or the maturity that came with its data."""
    if data.terms:
        model = replace(model, **{k: _like(getattr(model, k), x) for k, x in data.terms.items()})
        model.__post_init__()
    return model


def _like(old: Any, new: float) -> Any:
    return np.full_like(old, new) if isinstance(old, np.ndarray) else new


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


def _bridge_factor(model: Any, posterior: Any) -> dict[str, Any]:
    factor = {name: x[..., 0] for name, x in _FACTORS(model, posterior).items()}
    return factor | {"default_probability": model.default_probabilities(posterior)}


def _beliefs(model: Any, posterior: Any) -> dict[str, Any]:
    return _INTENSITY(model, posterior) | {"probabilities": posterior.state_mean}


def _regime_distance(model: Any, posterior: Any) -> dict[str, Any]:
    return _DISTANCE(model, posterior) | {"probabilities": posterior.regimes}


def _libor(model: Any, posterior: Any) -> dict[str, Any]:
    return _SHORT_RATE(model, posterior) | {"risk_price": model.risk_price(posterior)}


_CURVE_READERS = read_yields, read_spreads
_PATHS = None, read_paths, samples.path_rows, _prices, {"prices": None}
_INTENSITY = _continuous("intensity")
_RATINGS = read_ratings, samples.rating_rows, _own_scale
_COUNTS = read_counts, samples.count_rows, _saved_grades
_SIGNALS = read_signals, samples.signal_rows
_YIELDS = read_yields, samples.curve_rows, _maturities
_SPREADS = read_spreads, samples.curve_rows, _swap_terms
_REPORTS = read_reports, samples.firm_rows, _saved_news
_ACCOUNTS = read_accounts, samples.firm_rows
_FACTORS, _SHORT_RATE, _STATE, _DISTANCE = map(
    _continuous, ("factor", "short_rate", "state", "distance")
)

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
        Form("cir-counts", jf.CIRCounts, _FACTORS, blanks.cir_counts, *_COUNTS),
        Form("signal", jf.MarkovSignal, _regimes, blanks.signal, *_SIGNALS),
        Form(
            "short-rate",
            jf.RegimeShortRate,
            _regimes,
            blanks.short_rate,
            read_rates,
            samples.rate_rows,
        ),
        Form("categories", jf.MarkovCategories, _regimes, blanks.categories, *_SIGNALS),
        Form("diffusion", jf.GridDiffusion, _STATE, None, None, None),
        Form("bridge", jf.BrownianInformation, _cash_flow, *_PATHS),
        Form("gamma-bridge", jf.GammaInformation, _cash_flow, *_PATHS),
        Form("stable-bridge", jf.StableInformation, _cash_flow, *_PATHS),
        Form("nig-bridge", jf.NIGInformation, _cash_flow, *_PATHS),
        Form("levy-bridge", jf.LevyInformation, _cash_flow, None, None, None),
        Form("clrb", jf.BrownianCLRB, _default, *_PATHS),
        Form("gamma-clrb", jf.GammaCLRB, _default, *_PATHS),
        Form("local-time-clrb", jf.LocalTimeCLRB, _default, *_PATHS),
        Form("yields", jf.GaussianYields, _FACTORS, blanks.yields, *_YIELDS),
        Form("linear", jf.LinearGaussian, _STATE, None, *_SIGNALS),
        Form("bridge-factor", jf.BridgeFactor, _bridge_factor, *_PATHS),
        Form("multi-cir", jf.MultiFactorCIR, _INTENSITY, blanks.multi_cir),
        Form("affine", jf.AffineJumpDiffusion, _INTENSITY, blanks.affine),
        Form("ou-frailty", jf.OUFrailty, _INTENSITY, blanks.ou_frailty),
        Form("beliefs", jf.MarketBeliefs, _beliefs),
        Form("cds", jf.CIRSpreads, _INTENSITY, blanks.spreads, *_SPREADS),
        Form(
            "quadratic-yields", jf.QuadraticYields, _SHORT_RATE, blanks.quadratic_yields, *_YIELDS
        ),
        Form("sqrt-yields", jf.SquareRootYields, _SHORT_RATE, blanks.square_root_yields, *_YIELDS),
        Form("libor", jf.HJMLibor, _libor, None, *_YIELDS, {"simple": True}),
        Form("structural", jf.NoisyAssets, _DISTANCE, blanks.structural, *_REPORTS),
        Form(
            "structural-regimes", jf.RegimeAssets, _regime_distance, blanks.regime_assets, *_REPORTS
        ),
        Form("structural-delayed", jf.LinearAccounts, _FACTORS, blanks.delayed, *_ACCOUNTS),
        Form("delayed-accounts", jf.DelayedAccounts, _FACTORS, None, None, None),
        Form("jump-diffusion", jf.JumpDiffusion, _INTENSITY, None, None, None),
        Form("state-space", jf.StateSpace, _STATE, None, None, None),
    )
}
POSTERIORS = {
    "gamma_mixture": jf.GammaMixture,
    "states": jf.StateProbabilities,
    "cash_flow": jf.CashFlowLaw,
    "occupation": jf.OccupationLaw,
    "distance": jf.DistanceLaw,
    "factor": jf.FactorLaw,
    "gaussian": jf.Gaussian,
    "particles": jf.Particles,
}


def form_named(name: str) -> Form:
    if name not in FORMS:
        raise jf.InputError(f"no model {name!r}{hint(name, FORMS)}; there are {', '.join(FORMS)}")
    return FORMS[name]


def form_of(model: jf.Model) -> Form | None:
    return next((form for form in FORMS.values() if form.model is type(model)), None)


def name_of(model: jf.Model) -> str:
    """The catalogue's name for a model, or its class name if it is the user's own."""
    return form.name if (form := form_of(model)) else type(model).__name__


def hint(word: str, known: Any) -> str:
    close = get_close_matches(word.lower(), list(known), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
