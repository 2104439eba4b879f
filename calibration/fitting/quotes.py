"""Calibration to a quoted CDS curve."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.catalogue.quoted import Outline, check_has_curve, recipe_for
from calibration.catalogue.registry import name_of
from calibration.data.dataset import Dataset
from calibration.data.upfront import flat_legs
from calibration.fitting.method import Method
from calibration.fitting.quote_search import NOTABLE, Searcher
from calibration.fitting.quote_terms import Market, Name
from calibration.fitting.search import Setting
from calibration.fitting.shift import shift_report, shifted
from calibration.keywords import words_errors
from calibration.results.fit import Fit
from jfilter.core.arrays import as_floats, replace
from jfilter.core.checks import fraction
from jfilter.core.engine import Resolution
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import ExplainsBoundary, Matures, is_contagious
from jfilter.pricing.curves import grade_index, pool_sizes
from jfilter.pricing.discount import Discount, as_discount, discount_record
from jfilter.pricing.legs import Swaps, horizons_of

_WIDE = 100.0  # the ratio of an interval's ends from which an estimate says little


@words_errors
def fit_cds(
    model: jf.Model,
    maturities: Swaps,
    spreads: ArrayLike,
    discount: Discount = 0.0,
    *,
    recovery: float = 0.4,
    frequency: int = 4,
    noise: Parameter | None = None,
    upfronts: ArrayLike | None = None,
    shift: bool = False,
    grade: str | int | None = None,
    pool: ArrayLike | None = None,
    **options: Any,
) -> Fit:
    """Fit any model that has a survival curve to one name's CDS quotes, by weighted least squares.

    Today's hidden state has the model's initial law, so give `initial_rate`, `initial` or a firm's
    `spread` to let it differ from the long run. The parameters are risk-neutral. Those that no
    curve can give are held, with a warning. A grid is refined at the optimum.

    Args:
        maturities: [M] in years, or a `StandardCDS`.
        spreads: [M] par spreads, as fractions (0.01 is 100 basis points).
        noise: standard deviation of each quote as a spread, which sets the weights and the
            standard errors. The default is 1% of the spread, and at least one basis point.
        upfronts: [M] what the buyer pays at once, before any accrued premium. The `spreads` are
            then the fixed coupons.
        shift: then add to the hazard the function of time that reprices each quote exactly.
            `fitted_curve` and `price` apply it. With it, every parameter may be fixed.
        grade, pool: as in `CreditCurve`.
        options: `fixed`, `starts`, `optimizer`, `priors`, `penalty`, `max_steps` and `progress`,
            as in `fit`.

    The fit's `residuals` are the model's spreads minus the quotes, after any shift. An upfront's
    is divided by the annuity.
    """
    check_has_curve(model)
    if not fraction(recovery, "recovery") < 1:
        raise jf.InputError("recovery must be below 1")
    standard = maturities if isinstance(maturities, jf.StandardCDS) else None
    swaps = standard or np.ravel(as_floats(maturities, "a quote")).astype(float)
    times, rates = np.ravel(horizons_of(swaps)), as_discount(discount)
    running, paid, quoted = _checked(swaps, spreads, upfronts, rates, float(recovery))
    noise = np.maximum(quoted / 100, 1e-4) if noise is None else as_floats(noise, "noise")
    if noise.shape not in ((), quoted.shape) or not (noise > 0).all():
        raise jf.InputError("noise must be positive: one number, or one for each quote")
    if shift and (np.diff(times) <= 0).any():
        raise jf.InputError("--shift needs maturities that increase")
    if isinstance(model, Matures) and times.max() > model.maturity:
        raise jf.InputError(
            f"the model matures in {model.maturity:g} years, before the quote at {times.max():.4g}"
        )
    recipe, name = recipe_for(type(model)), _name(model, grade, pool)
    terms = rates, float(recovery), frequency, name, recipe.seen(model)
    market = Market(swaps, running, paid, np.asarray(noise) + 0 * quoted, *terms)
    setting = Setting(options.pop("progress", None))
    method, outline = Method(likelihood=name, **options), outline_of(times, quoted, recovery)
    for unknown in {*(method.priors or {})} - {*model.parameters()}:
        known = ", ".join(model.parameters())
        raise jf.InputError(f"a prior for {unknown!r}; this model has {known}")
    model = model.engine.rescaled(Resolution.INITIAL, market.seen)
    with jax.enable_x64(True):
        fit, held = Searcher(market, outline, recipe, method, setting).fit(model)
        if fit is None and not shift:
            raise jf.InputError("every parameter is fixed or held, so there is nothing to fit")
        curve = name.curve(model if fit is None else fit.model, market.seen)
        misses = market.misses(curve)
        fit = _unfitted(model, market, misses) if fit is None else fit
        warnings = _identification(fit, held) + _accuracy(market, misses, curve, shift)
        saved = _terms(market, quoted, upfronts is not None)
        if shift:
            setting.say("the shift")
            whole = shifted(curve, market)
            (saved["shift"], more), misses = (
                shift_report(curve, whole, market),
                market.misses(whole),
            )
            warnings += more
    return replace(
        fit,
        fitted_to="quotes",
        posterior=jax.device_get(curve.posterior),
        residuals=misses,
        warnings=warnings,
        data=fit.data | {"quotes": saved, "fingerprint": None},
    )


def outline_of(maturities: np.ndarray, spreads: np.ndarray, recovery: float) -> Outline:
    return Outline(maturities, float(spreads.mean()) / (1 - recovery))


def _checked(
    swaps: Swaps,
    spreads: ArrayLike,
    upfronts: ArrayLike | None,
    discount: jf.DiscountCurve,
    recovery: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[M] what each swap pays a year, what it pays at once, and the two as one quoted spread."""
    count, running = horizons_of(swaps).size, np.ravel(as_floats(spreads, "a quote")).astype(float)
    if upfronts is None:
        if not count == len(running) > 0 or not ((running > 0) & (running < np.inf)).all():
            raise jf.InputError("give one positive spread for each maturity")
        return running, 0 * running, running
    paid = np.ravel(as_floats(upfronts, "upfronts")).astype(float)
    if len(paid) != count or len(running) not in (1, count) or not (running >= 0).all():
        raise jf.InputError("give an upfront for each maturity, and one coupon or one for each")
    running = np.resize(running, count)
    quoted = np.divide(*flat_legs(swaps, paid, running, discount, recovery))
    if np.isnan(quoted).any():
        raise jf.InputError(
            f"no default rate gives the upfront {paid[np.isnan(quoted).argmax()]:g}; it is a "
            "fraction of the notional, and protection is worth 1 - recovery at most"
        )
    return running, paid, quoted


def _name(model: jf.Model, grade: str | int | None, pool: ArrayLike | None) -> Name:
    if grade is None and model.event_types() > 1:
        raise jf.InputError("the model has several grades or types, so give this name's as --grade")
    if (pool is None) == is_contagious(model):
        raise jf.InputError(
            "defaults move this model's state, so give the number of names alive as --pool"
            if pool is None
            else "--pool has no effect on this model's curve, since defaults do not move its state"
        )
    index = grade_index(model, grade)
    return Name(index, None if pool is None else pool_sizes(model, pool, index))


def _unfitted(model: jf.Model, market: Market, misses: np.ndarray) -> Fit:
    """The model as it was given, for the shift alone to fit."""
    return Fit(
        model=model,
        status="converged",
        log_likelihood=market.log_likelihood(misses),
        stderr={name: np.zeros(np.shape(x))[()] for name, x in model.parameters().items()},
        labels=[],
        covariance=np.zeros((0, 0)),
        n_parameters=0,
        n_series=1,
        n_observations=len(misses),
        steps=0,
        warnings=[],
        name=name_of(model),
        data=Dataset(market.seen).describe([0]),
    )


def _identification(fit: Fit, held: dict[str, str]) -> list[str]:
    """The search's own warnings, and which parameters the curve does not give."""
    layout = Layout.of(fit.model)
    values = dict(zip(layout.labels(), layout.flatten(fit.model).ravel(), strict=True))
    warnings = []
    for why in dict.fromkeys(held.values()):
        labels = (f"{x} at {values[x]:.4g}" for x, reason in held.items() if reason == why)
        warnings.append(f"Held {', '.join(labels)}, since {why}.")
    # What a model says of a boundary is about histories.
    explained = capability(fit.model, ExplainsBoundary)
    open_names = {name for name, error in fit.stderr.items() if np.isinf(error).any()}
    aside = explained and explained.degenerate(open_names)
    warnings += [text for text in fit.warnings if text != aside]
    if fit.n_parameters > fit.n_observations and not fit.penalised:
        warnings.append(
            f"{fit.n_observations} quotes cannot identify {fit.n_parameters} parameters, so other "
            "values fit as well, and may give other prices between and beyond them. See --fix."
        )
    table = fit.table()[[rule.logarithmic for rule in layout.rules()]]
    loose = table[np.isfinite(table["stderr"]) & (table["high"] > _WIDE * table["low"].abs())]
    if len(loose := loose[loose["estimate"] > 0]):
        warnings.append(
            f"The quotes say little of {', '.join(loose['parameter'])}: the 95% interval spans a "
            f"factor of over {_WIDE:g}."
        )
    return warnings


def _accuracy(market: Market, misses: np.ndarray, curve: jf.CreditCurve, shift: bool) -> list[str]:
    warnings, worst = [], np.abs(misses / market.noise)
    if not shift and worst.max() > 3:
        i = worst.argmax()
        warnings.append(
            f"The model misses the {market.horizons[i]:.3g}-year quote by "
            f"{abs(misses[i]) * 1e4:.1f} basis points; it may lack the freedom for this curve, or "
            "the curve may allow arbitrage. With --shift it reprices every quote."
        )
    if ((errors := market.errors(curve.model)) > NOTABLE * market.noise).any():
        warnings.append(
            f"The model's own spreads may be off by {errors.max() * 1e4:,.1f} basis points, from "
            "its grid or sampling; give it more states or particles."
        )
    return warnings


def _terms(market: Market, quoted: np.ndarray, upfront: bool) -> dict[str, Any]:
    """What `price` needs to know of the quotes."""
    swaps, name = market.swaps, market.name
    terms = {
        "maturities": market.horizons.tolist(),
        "spreads": quoted.tolist(),
        "recovery": market.recovery,
        "frequency": market.frequency,
        "discount": discount_record(market.discount),
        "standard": swaps.terms() if isinstance(swaps, jf.StandardCDS) else None,
        "upfronts": market.upfronts.tolist() if upfront else None,
        "coupons": market.running.tolist() if upfront else None,
        "grade": name.grade,
        "pool": name.pool and list(name.pool),
    }
    return {key: x for key, x in terms.items() if x is not None}
