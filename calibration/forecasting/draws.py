"""Draws of a fit's parameters, for forecasts and prices to average over."""

import warnings
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from scipy.special import ndtri

from calibration.data.dataset import Dataset
from calibration.data.table import listed
from calibration.forecasting.coordinates import normal_law, square_root, undetermined_in
from calibration.forecasting.fitted import Fitted, Source, fitted
from calibration.forecasting.sampling import sample
from calibration.keywords import worded, words_errors
from calibration.results.fit import Fit
from calibration.results.sample import Sample
from jfilter import InputError, Model
from jfilter.core.layout import Layout
from jfilter.core.steps import Observations

Uncertainty: TypeAlias = str | Sample  # "normal", "posterior", or draws already made
Data: TypeAlias = Dataset | Observations | str | Path | None

_VAGUE = 1.5  # standard error of a logarithm, past which a quadratic says little
_SPARE = 8  # candidates for each draw, where a constraint can reject some


class UncertaintyWarning(UserWarning):
    """The draws may misstate how uncertain the parameters are."""


class Draws(NamedTuple):
    """`model` has a row of parameters for each draw. `method` is `normal` or `posterior`."""

    model: Model
    method: str
    source: str  # completes "draws from ..."
    warnings: list[str]


def parameter_draws(
    fit: Source, uncertainty: Uncertainty, count: int, seed: int = 0, *, data: Data = None
) -> Model:
    """The fit's model with a leading axis of `count` draws on every parameter, in float64.

    Fixed parameters keep their values. Anything doubtful raises an `UncertaintyWarning`.

    Args:
        fit: a `Fit`, or the folder of a saved one.
        uncertainty: `"normal"` for the fit's normal approximation on the unconstrained scale, which
            holds parameters without a standard error at their estimates. `"posterior"` for the
            sample saved beside the fit, or else a fresh one with the default priors. Or a `Sample`.
        data: for a fresh sample, unless the fit is saved and names its file.
    """
    draws = described_draws(fit, uncertainty, count, seed, data=data)
    for text in draws.warnings:
        warnings.warn(text, UncertaintyWarning, stacklevel=2)
    return draws.model


@words_errors
def described_draws(
    fit: Source | Fitted, uncertainty: Uncertainty, count: int, seed: int = 0, *, data: Data = None
) -> Draws:
    """`parameter_draws`, with what a result should say about them in place of warnings."""
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"the number of draws must be a whole number from 1, got {count!r}")
    if not isinstance(uncertainty, Sample) and uncertainty not in ("normal", "posterior"):
        raise InputError(f"--uncertainty must be normal or posterior, got {uncertainty!r}")
    source, rng = fit if isinstance(fit, Fitted) else fitted(fit), np.random.default_rng(seed)
    if uncertainty == "normal":
        draws = _normal(source.fit, count, rng)
    elif isinstance(uncertainty, Sample):
        if not source.owns(uncertainty):
            raise InputError("the sample was drawn for another fit")
        draws = _posterior(source.fit, uncertainty, "the given sample", count, rng)
    elif (saved := source.saved_sample()) is not None:
        draws = _posterior(source.fit, saved, "the saved sample", count, rng)
    else:
        fresh = sample(source.fit, source.data(data), seed=seed)
        draws = _posterior(source.fit, fresh, "a fresh sample with default priors", count, rng)
    return draws._replace(warnings=[worded(text) for text in draws.warnings])


def _normal(fit: Fit, count: int, rng: np.random.Generator) -> Draws:
    """Scrambled Sobol points: each has the normal law, and together they cover it evenly."""
    from scipy.stats import qmc  # slow to import

    coordinates, mean, covariance = normal_law(fit)
    if not coordinates.entries:
        raise InputError("no parameter of this fit has a standard error; use the posterior")
    layout = coordinates.layout
    uniforms = qmc.Sobol(len(mean), seed=rng).random_base2(int(_SPARE * count - 1).bit_length())
    positions = mean + ndtri(uniforms + 2.0**-31) @ square_root(covariance).T
    with jax.enable_x64(True):
        natural = np.asarray(coordinates.naturals(positions, layout.flatten(fit.model)))
    valid = np.flatnonzero(layout.entrywise(lambda rule, x: rule.holds(x), natural).all(axis=1))
    if len(valid) < count:
        raise InputError("most normal draws break the model's constraints; use the posterior")
    notes = []
    if held := undetermined_in(fit):
        notes.append(
            f"Held at the estimate, for want of a standard error: {listed(held)}. That understates "
            "the uncertainty; the posterior does not need one."
        )
    rules = layout.rules()
    vague = (np.diag(covariance) > _VAGUE**2) & [rules[i].logarithmic for i in coordinates.entries]
    if vague.any():
        names = listed(np.array(coordinates.labels())[vague].tolist())
        notes.append(
            f"The 95% interval of {names} spans several orders of magnitude, where a normal "
            "approximation is poor; prefer the posterior."
        )
    if rejected := valid[count - 1] + 1 - count:
        notes.append(f"{rejected} normal draws broke the model's constraints, and were replaced.")
    model = layout.build(fit.model, natural[valid[:count]])
    return Draws(model, "normal", "the fit's normal approximation", notes)


def _posterior(fit: Fit, drawn: Sample, origin: str, count: int, rng: np.random.Generator) -> Draws:
    """Evenly spaced along the chains, so that they are as nearly independent as can be."""
    values = drawn.values.reshape(-1, drawn.values.shape[-1])
    rows = ((np.arange(count) + rng.random()) * len(values) / count).astype(int)
    notes = list(drawn.warnings)
    if drawn.status != "converged":
        notes.insert(0, "The sample has not converged, so do not rely on this result.")
    if count > len(values):
        notes.append(f"The sample has only {len(values):,} draws, so some are repeated.")
    model = Layout.of(fit.model).build(fit.model, values[rng.permutation(rows)])
    return Draws(model, "posterior", f"the posterior ({origin})", notes)
