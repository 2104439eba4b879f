"""`fit`: maximum likelihood for any model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, overload

import jax
import numpy as np
from jax import Array

import jfilter as jf
from calibration.data.dataset import Dataset, as_dataset
from calibration.fitting import em
from calibration.fitting.layout import Layout
from calibration.fitting.loop import Phase
from calibration.fitting.objective import Objective
from calibration.fitting.residuals import diagnosed
from calibration.fitting.result import Fit, Fits
from calibration.fitting.search import Progress, best_runs, search
from calibration.fitting.timing import timing_warnings
from calibration.fitting.verdict import conclude
from jfilter.arrays import replace, take


@dataclass(frozen=True)
class Penalty:
    """A penalty and log-priors as one term of the loss. Equal ones share a compiled program."""

    penalty: Callable[[Any], Array] | None
    priors: tuple[tuple[str, Callable[[Any], Array]], ...]

    def __call__(self, model: jf.Model) -> Any:
        total = 0.0 if self.penalty is None else self.penalty(model)
        return total - sum(prior(getattr(model, name)).sum() for name, prior in self.priors)


@overload
def fit(model: jf.Model, data: Any, *, per_series: Literal[False] = ..., **options: Any) -> Fit: ...
@overload
def fit(model: jf.Model, data: Any, *, per_series: Literal[True], **options: Any) -> Fits: ...


def fit(  # type: ignore[misc]
    model: jf.Model,
    data: Any,
    *,
    per_series: bool = False,
    fixed: str | Iterable[str] = (),
    starts: int = 4,
    optimizer: Any = None,
    priors: Mapping[str, Callable[[Any], Array]] | None = None,
    penalty: Callable[[Any], Array] | None = None,
    max_steps: int = 1000,
    dtype: Any = np.float64,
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
        optimizer: any optax optimiser, or `"em"` for a regime model. The default is L-BFGS with
            a Wolfe line search.
        priors: log-densities by parameter name, for a maximum a posteriori estimate.
        penalty: a function of the model, subtracted from the log-likelihood.
        max_steps: per start.
        dtype: float64, whatever JAX's default, or float32.
        diagnose: also run the filter at the estimate, for its posterior and residual test.
        progress: called now and then with a line of text.
    """
    data = as_dataset(data)
    model.check(data.observations)
    if not per_series and not data.counts.sum():
        raise jf.InputError("there are no events or other observations in the window to fit")
    with jax.enable_x64(True):
        fits = maximise(
            model,
            data,
            per_series,
            fixed,
            starts,
            optimizer,
            priors,
            penalty,
            max_steps,
            dtype,
            progress,
        )
        if diagnose:
            if progress is not None:
                progress("residuals")
            fits = diagnosed(fits, data, _members(data, per_series), dtype)
    return Fits(fits, [data.name(i) for i in range(len(fits))]) if per_series else fits[0]


def maximise(
    model: jf.Model,
    data: Dataset,
    per_series: bool = False,
    fixed: str | Iterable[str] = (),
    starts: int = 4,
    optimizer: Any = None,
    priors: Any = None,
    penalty: Any = None,
    max_steps: int = 1000,
    dtype: Any = np.float64,
    progress: Progress | None = None,
    likelihood: Any = None,
    guide: Any = None,
) -> list[Fit]:
    """`fit` for any `likelihood`. Starting values come from the observations `guide`, if given."""
    if starts < 1 or max_steps < 0:
        raise jf.InputError("starts must be at least 1, and max_steps cannot be negative")
    if isinstance(optimizer, str):
        if optimizer != "em" or likelihood is not None:
            raise jf.InputError(
                f"optimizer must be an optax optimiser or, for histories, 'em'; got {optimizer!r}"
            )
        em.check(model)
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    held = {k: why for k, why in model.unidentified(data.observations).items() if k not in fixed}
    layout = Layout.of(model, [*fixed, *held])
    for name in priors or {}:
        if name not in layout.names:
            raise jf.InputError(f"a prior for {name!r}; this model has {', '.join(layout.names)}")
    term = Penalty(penalty, tuple((priors or {}).items())) if penalty or priors else None
    base = replace(
        objective_for(model, data, layout, term, per_series, dtype), likelihood=likelihood
    )
    guide = data.observations if guide is None else guide
    begin = _starts(model, guide, layout, np.asarray(base.held, np.float64), per_series, starts)
    problems = len(base.members)
    runs = base.choose(np.arange(len(begin)) % problems)
    runs, state = search(runs, layout.raw(begin), optimizer, max_steps, progress)
    best = best_runs(state, problems)
    if progress is not None:
        progress("standard errors")
    points = jax.device_get(_curvature(runs.choose(best), state.raw[best]))
    fits, caution = [], model.caution(data.observations)
    for i, (run, series) in enumerate(zip(best, np.asarray(base.members), strict=True)):
        names = [f"series {data.name(j)}" for j in series]
        fields = conclude(
            layout, runs.template, take(points, i), begin[run], state.phase[run], names
        )
        if not per_series and np.isinf(state.value.loss[run]):
            raise jf.InputError(f"no start has a finite likelihood: {fields['warnings'][0]}")
        ran_away = (state.phase[i::problems] == Phase.RUNAWAY).any()
        fields["warnings"] += [f"Held {name} at its start: {why}." for name, why in held.items()]
        fields["warnings"] += [caution] if caution else []
        fields["warnings"] += timing_warnings(fields["model"], data, series, ran_away)
        fits.append(_finish(fields, data, series, int(state.steps[run]), term is not None))
    return fits


def _members(data: Dataset, per_series: bool) -> np.ndarray:
    series = np.arange(len(data.observations), dtype=np.int32)
    return series[:, None] if per_series else series[None]


def objective_for(
    model: jf.Model, data: Dataset, layout: Layout, penalty: Any, per_series: bool, dtype: Any
) -> Objective:
    """One problem per series, or one for all."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise jf.InputError(f"dtype must be float64 or float32, got {dtype}")
    if not layout.free:
        raise jf.InputError("every parameter is fixed, so there is nothing to fit")
    members = _members(data, per_series)
    held = layout.flatten(model.broadcast(len(members))).astype(dtype)
    observations = jax.device_put(data.observations.astype(dtype))
    template = layout.build(model.sized(observations), held[0])
    moving = np.ones((len(members), len(layout.free)), bool)
    return Objective(template, observations, members, held, moving, layout, penalty)  # type: ignore[arg-type]


_curvature = jax.jit(Objective.curvature)


def _starts(
    model: jf.Model, data: Any, layout: Layout, given: np.ndarray, per_series: bool, count: int
) -> np.ndarray:
    """[starts * problems, P]: the given values, then the model's suggestions."""
    rows = [given]
    for values in model.starts(data, not per_series, count - 1)[: count - 1]:
        values = {name: value for name, value in values.items() if name in layout.names}
        suggested = layout.flatten(replace(model, **values).broadcast(len(given)))
        rows.append(given.copy())
        # A suggested rate of zero is for a transition never seen, but this one is free to move.
        lacking = layout.logarithmic() & (suggested[:, layout.index] == 0)
        rows[-1][:, layout.index] = np.where(
            lacking, given[:, layout.index], suggested[:, layout.index]
        )
    return np.concatenate(rows)


def _finish(
    fields: dict[str, Any], data: Dataset, series: np.ndarray, steps: int, penalised: bool
) -> Fit:
    return Fit(
        **{**fields, "warnings": data.warnings + fields["warnings"]},
        n_series=len(series),
        n_observations=int(data.counts[series].sum()),
        steps=steps,
        penalised=penalised,
        data=data.describe(series),
    )
