"""`fit`: maximum likelihood for any model."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias, overload

import jax
import numpy as np
from jax.typing import DTypeLike

import jfilter as jf
from calibration.data.dataset import Dataset, as_dataset
from calibration.fitting.method import Method, Optimizer, Term
from calibration.fitting.residuals import diagnosed
from calibration.fitting.search import Progress, Setting
from calibration.fitting.solver import solve
from calibration.results.fit import Fit, Fits
from jfilter.core.steps import Observations
from jfilter.inference import check

Data: TypeAlias = Dataset | Observations


@overload
def fit(
    model: jf.Model, data: Data, *, per_series: Literal[False] = ..., **options: Any
) -> Fit: ...
@overload
def fit(model: jf.Model, data: Data, *, per_series: Literal[True], **options: Any) -> Fits: ...


def fit(  # type: ignore[misc]
    model: jf.Model,
    data: Data,
    *,
    per_series: bool = False,
    fixed: str | Iterable[str] = (),
    starts: int = 4,
    optimizer: Optimizer = None,
    priors: Mapping[str, Term] | None = None,
    penalty: Term | None = None,
    max_steps: int = 1000,
    dtype: DTypeLike = np.float64,
    polish: bool = False,
    diagnose: bool = True,
    progress: Progress | None = None,
) -> Fit | Fits:
    """Maximise the likelihood, from the model's own values and from starts that the data suggest.

    Args:
        model: the first start. It also sets the form: optional parameters left at None stay so,
            and rates of exactly zero stay zero.
        data: observations, or a `Dataset` from a reader.
        per_series: one fit per series, all in one compiled program, instead of one pooled fit.
        fixed: parameters to hold at the model's values: `"kappa"`, or `"generator[0][1]"`.
        starts: number of starts, which run side by side; 1 uses the model's values alone.
        optimizer: any optax optimiser, or `"em"` for a regime or Kalman model. The default is
            L-BFGS with a Wolfe line search.
        priors: log-densities by parameter name, for a maximum a posteriori estimate.
        penalty: a function of the model, subtracted from the log-likelihood.
        max_steps: per start.
        dtype: float64, whatever JAX's default, or float32.
        polish: finish a float32 search in float64, which also gives the standard errors.
        diagnose: also run the filter at the estimate, for its posterior and residual test.
        progress: called now and then with a line of text.
    """
    data = as_dataset(data)
    check(model, data.observations)
    if not per_series and not data.counts.sum():
        raise jf.InputError("there are no events or other observations in the window to fit")
    method = Method(fixed, starts, optimizer, priors, penalty, max_steps, dtype, polish)
    setting = Setting(progress)
    with jax.enable_x64(True):
        fits = maximise(model, data, per_series, method, setting)
        if diagnose:
            setting.say("residuals")
            members = _members(data, per_series)
            fits = diagnosed(fits, data, members, np.float64 if polish else dtype)
    return Fits(fits, [data.name(i) for i in range(len(fits))]) if per_series else fits[0]


def maximise(
    model: jf.Model,
    data: Dataset,
    per_series: bool,
    method: Method,
    setting: Setting,
    guide: Observations | None = None,
) -> list[Fit]:
    """The fits without their diagnostics. Starting values come from `guide`, if given."""
    verdicts = solve(model, [data], per_series, method, setting, guide)
    if not per_series and not verdicts.started[0]:
        raise jf.InputError(f"no start has a finite likelihood: {verdicts.warnings[0][0]}")
    return [
        verdicts.fit(i, data, series, int(data.counts[series].sum()), method.term is not None)
        for i, series in enumerate(_members(data, per_series))
    ]


def _members(data: Dataset, per_series: bool) -> np.ndarray:
    series = np.arange(len(data.observations))
    return series[:, None] if per_series else series[None]
