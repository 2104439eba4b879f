"""What a fit to one CDS curve needs to know of each registered model."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.special import ndtri

import jfilter as jf
from calibration.catalogue import shapes
from calibration.catalogue.form import Form
from calibration.catalogue.registry import FORMS
from calibration.data.dataset import Dataset
from jfilter.core.arrays import replace
from jfilter.core.model import capability
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import HasSurvival, starts_of
from jfilter.core.steps import Observations
from jfilter.engines.chain.accounts.engine import AccountsModel
from jfilter.engines.particle.drawing import HasDynamics

_EVENTS = 12
_VOLATILITY, _JUST_SOLVENT = 0.25, 1.001


class Outline(NamedTuple):
    """A quoted curve, as far as starting values need it."""

    maturities: np.ndarray
    hazard: float  # the mean spread over the loss at default

    @property
    def span(self) -> float:
        return float(self.maturities.max())

    @property
    def life(self) -> float:
        """For a model that matures: whole years, with room for a standard contract's last days."""
        return float(np.ceil(self.span + 0.55))

    def failing(self, years: float) -> float:
        return float(np.clip(-np.expm1(-self.hazard * years), 1e-4, 0.95))

    def deviations(self) -> float:
        """From a barrier, over unit time, at which Brownian motion fails as often by mid-life."""
        return float(-ndtri(self.failing(self.span / 2) / 2) * (self.span / 2) ** 0.5)

    def history(self, kind: type[Observations] = jf.Events) -> Observations:
        """Defaults at the quotes' mean hazard, for a model to take its starting values from."""
        span, exposure = self.span, _EVENTS / self.hazard / self.span
        if kind is jf.Counts:
            names = np.full(_EVENTS, np.ceil(exposure))
            return jf.Counts.from_periods(names, np.ones(_EVENTS), length=span / _EVENTS)
        events = jf.Events.from_times(np.linspace(0, span, _EVENTS), end=span, exposure=exposure)
        if kind is jf.Signals:
            return jf.Signals.from_samples([span / 2, span], [0.0, 1.0], events=events)
        return events


class Scale(NamedTuple):
    """A parameter that a curve cannot tell from others. Fixing all of any `unless` frees it."""

    label: str
    why: str
    unless: tuple[tuple[str, ...], ...]


def nothing_seen(model: jf.Model) -> Observations:
    """One window of no length, at whose end the posterior is the model's initial law."""
    types = model.event_types()
    steps: Parameter = np.zeros((1, 1))
    nobody: Parameter = np.zeros((1, 1, types))
    if model.observes is jf.Counts:
        return jf.Counts(steps[0], steps, steps, nobody, nobody, steps)
    if model.observes is jf.RatingHistories:
        unmoved = (steps - 1).astype(np.int32)
        return jf.RatingHistories(steps[0], steps, steps, unmoved, steps + 1, nobody)
    if not issubclass(model.observes, jf.Events):
        raise jf.InputError(f"a model of {model.observes.__name__} cannot be fitted to CDS quotes")
    events = jf.Events.from_times([[]], end=0.0, types=types)
    width = len(model.column_names) or model.size_of("columns")
    width = model.columns() if isinstance(model, HasDynamics) else width
    if model.observes is jf.Events and not width:
        return events
    return jf.Signals.from_samples([[0.0]], [np.full((1, max(width, 1)), np.nan)], events=events)


class Recipe(NamedTuple):
    """Attributes:
    start: from an `Outline`, and perhaps `states`, to a model. By default it is the model's guess
        at a history of defaults.
    scales: parameters to hold.
    seen: the observations that give today's posterior.
    limit: given a fitted model and what is fixed, values to hold since the fit has passed them.
    """

    start: Callable[..., jf.Model] | None = None
    scales: tuple[Scale, ...] = ()
    seen: Callable[..., Observations] = nothing_seen
    limit: Callable[[jf.Model, Collection[str]], dict[str, float]] = lambda model, fixed: {}


def _guessed(model: jf.Model, outline: Outline) -> jf.Model:
    values = starts_of(model, outline.history(), True, 1)[0]
    return replace(model, **{k: x[0] for k, x in values.items() if k in model.parameters()})


def _piecewise_cir(outline: Outline) -> jf.Model:
    middle = (float(np.median(outline.maturities)),)
    return _guessed(jf.PiecewiseCIR(middle, [1.0, 1.0], [1.0, 1.0], 1.0, 1.0), outline)


def _grid_cir(outline: Outline) -> jf.Model:
    return _guessed(jf.GridCIR((float(np.median(outline.maturities)),), *np.ones((3, 2))), outline)


def _spreads(outline: Outline) -> jf.Model:
    """The speed in history sets today's law apart from the long run."""
    cir, noise = _guessed(jf.CoxCIR(1.0, 1.0, 1.0), outline).parameters(), np.full(1, 1e-4)
    return jf.CIRSpreads((outline.span,), **cir, noise=noise, physical_kappa=cir["kappa"])


def _beliefs(outline: Outline, states: int = 2) -> jf.Model:
    chain = _guessed(shapes.markov(Dataset(outline.history()), states), outline).parameters()
    rates, even = chain["intensities"][:, None], np.full(states, 1 / states)
    return jf.MarketBeliefs(chain["generator"], rates, np.linspace(0, 1, states), initial=even)


def _firm(outline: Outline) -> jf.NoisyAssets:
    distance = _VOLATILITY * outline.deviations()
    today = {"assets": np.exp(distance), "spread": distance / 3}
    return jf.NoisyAssets(_VOLATILITY**2 / 2, _VOLATILITY, 1.0, **today)


def _merton(outline: Outline) -> jf.Model:
    return jf.Merton(_VOLATILITY**2 / 2, _VOLATILITY, assets=_firm(outline).assets)


def _regime_firm(outline: Outline, states: int = 2) -> jf.Model:
    if states < 1:
        raise jf.InputError(f"--states must be at least 1, got {states}")
    one, staying = _firm(outline), 0.9 * np.eye(states) + 0.1 / states
    volatility = _VOLATILITY * np.exp(np.linspace(0, 0.5, states))
    today: dict[str, Any] = {"assets": one.assets, "spread": one.spread}
    return jf.RegimeAssets(staying, volatility**2 / 2, volatility, 1.0, 0.1, **today)


def _solvent(model: jf.Model, fixed: Collection[str]) -> dict[str, float]:
    assets, barrier = (float(model.parameters()[name]) for name in ("assets", "barrier"))
    if assets > barrier:
        return {}
    if "assets" in fixed:
        return {"barrier": assets / _JUST_SOLVENT}
    return {"assets": barrier * _JUST_SOLVENT}


def _known_firm(model: jf.Model) -> Observations:
    if "assets" not in model.parameters():
        raise jf.InputError(
            "a curve is about the firm today, so give the model its `assets`, and any `spread` "
            "of them for short spreads above zero"
        )
    return nothing_seen(model)


def _accounts(outline: Outline) -> jf.Model:
    barrier = np.exp(-_VOLATILITY * outline.deviations())
    return jf.LinearAccounts(1.0, _VOLATILITY**2, 0.7, [0.0, 0.0], 0.3, [1.0, 1.0], 0.5, barrier)


def _last_accounts(model: AccountsModel) -> Observations:
    """They are published today, show assets of one, and leave the factor at its long-run law."""
    dated, values = -model.delay, [[np.nan, 0.0, np.nan]]
    return jf.Signals.from_samples([dated], values, start=dated, end=0.0)


def _bridge_terms(outline: Outline) -> dict[str, Any]:
    soonest, chance = float(outline.maturities.min()), outline.failing(outline.life)
    return {"maturity": outline.life, "threshold": soonest / 8, "default_probability": chance}


def _clrb(outline: Outline) -> jf.Model:
    return jf.BrownianCLRB(1.0, band=[None, -0.5], **_bridge_terms(outline))


def _gamma_clrb(outline: Outline) -> jf.Model:
    return jf.GammaCLRB(1 / outline.span, 1.0, band=[1.0, None], **_bridge_terms(outline))


def _local_time_clrb(outline: Outline) -> jf.Model:
    terms: dict[str, Any] = _bridge_terms(outline) | {"threshold": 0.5}
    return jf.LocalTimeCLRB(1.0, 0.0, **terms)


_PATH = "a curve does not show the scale of the information"
_MONEY = Scale("barrier", "only the ratio of the assets to it matters", (("assets",),))
_DISTANCE = "a curve shows the distance to default only in standard deviations"
_LEVERAGE = ("assets", "barrier"), ("spread",)

_RECIPES = {
    "piecewise-cir": Recipe(_piecewise_cir),
    "grid-cir": Recipe(_grid_cir),
    "cds": Recipe(_spreads),
    "beliefs": Recipe(_beliefs),
    "merton": Recipe(
        _merton, (Scale("volatility", _DISTANCE, (("assets",), ("drift",))),), _known_firm
    ),
    "structural": Recipe(
        _firm, (_MONEY, Scale("volatility", _DISTANCE, _LEVERAGE)), _known_firm, _solvent
    ),
    "structural-regimes": Recipe(
        _regime_firm, (_MONEY, Scale("volatility[0]", _DISTANCE, _LEVERAGE)), _known_firm, _solvent
    ),
    "structural-delayed": Recipe(
        _accounts,
        (
            Scale("kappa", "only its ratio to the square of sigma matters", (("sigma",),)),
            Scale("mean", _DISTANCE, (("barrier",),)),
        ),
        _last_accounts,
    ),
    "delayed-accounts": Recipe(seen=_last_accounts),
    "clrb": Recipe(_clrb, (Scale("volatility", _PATH, (("band",), ("band[0]",), ("band[1]",))),)),
    "gamma-clrb": Recipe(_gamma_clrb, (Scale("scale", _PATH, (("band",), ("band[0]",))),)),
    "local-time-clrb": Recipe(
        _local_time_clrb,
        (
            Scale("volatility", _PATH, (("threshold",),)),
            Scale("level", "only its distance plus the threshold matters", ()),
        ),
    ),
}


def recipe_for(kind: type[jf.Model]) -> Recipe:
    """That of the nearest registered base that has one."""
    known = {FORMS[name].model: recipe for name, recipe in _RECIPES.items()}
    return next((known[base] for base in kind.__mro__ if base in known), Recipe())


@runtime_checkable
class _MayLackEvents(Protocol):
    def has_events(self) -> bool: ...


def check_has_curve(model: jf.Model) -> None:
    """An engine can give survival curves, and still have a model of samples without defaults."""
    sampled = model.observes is jf.Signals and recipe_for(type(model)).seen is nothing_seen
    eventless = sampled and isinstance(model, _MayLackEvents) and not model.has_events()
    if eventless or capability(model, HasSurvival) is None:
        raise jf.InputError(
            "CDS quotes need a model in which default can come at any time, such as cir, clrb or "
            f"structural; this {type(model).__name__} has no survival curve"
        )


def first_model(form: Form, outline: Outline, states: int | None = None) -> jf.Model:
    """Where a fit begins without --params."""
    if (start := recipe_for(form.model).start) is not None and form.name in _RECIPES:
        return start(outline, **form.accepted(start, {"states": states}))
    # A subclass may have parameters that its base's start lacks.
    if start is not None or form.model.observes is jf.RatingHistories:
        raise jf.InputError(f"one curve cannot give {form.name!r} its shape, so give --params")
    data = Dataset(outline.history(form.model.observes))
    model = form.guess(data, **form.shape(states))
    # A curve's short end is about today's state, so that must be free.
    values = next(iter(starts_of(model, data.observations, True, 1)), {})
    today = form.today or "initial"
    return replace(model, **{today: values[today][0]}) if today in values else model
