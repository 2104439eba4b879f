"""Prices averaged over draws of a fit's parameters, each with its own filtered state."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

import jfilter as jf
from calibration.catalogue.loading import Kind
from calibration.forecasting.draws import Data, Uncertainty, described_draws
from calibration.forecasting.fitted import Source, fitted
from calibration.pricing.pricer import Record
from calibration.results.fit import Fit
from calibration.results.params import plain, to_params
from jfilter.core.arrays import take
from jfilter.core.steps import Observations

# Expectations, whose average is the price under the mixture of the draws.
_LINEAR = {"survival", "zero_bond", "coupon_bond", "cds_protection", "cds_annuity", "rating_bond"}
_LINEAR |= {"bond", "call", "put", "upfront", "cash_settlement"}
# Ratios of two expectations, each with its denominator.
_RATIOS: dict[str, Callable[[dict[str, np.ndarray]], np.ndarray]] = {
    "hazard": lambda x: x["survival"],
    "cds_spread": lambda x: x["cds_annuity"],
    "par_yield": lambda x: (1 - x["zero_bond"]) / x["par_yield"],
}
_YIELDS = {"credit_spread", "zero_yield"}  # of a zero-coupon bond
_BANDED = {"survival", "cds_spread", "zero_yield", "bond"}


def averaged(
    price: Callable[..., Any],
    result: Source,
    uncertainty: Uncertainty,
    draws: int,
    seed: int,
    data: Data,
    model: Kind,
    **terms: Any,
) -> Record:
    """The record of `price` under the mixture of `draws` sets of parameters."""
    if terms.get("sensitivities"):
        raise jf.InputError("--sensitivities are at one set of parameters; leave out --uncertainty")
    if draws < 2:
        raise jf.InputError(f"--draws must be at least 2, got {draws}")
    source = fitted(result, model)
    dataset, record = source.data(data), price(source.fit, **terms).record
    drawn = described_draws(source, uncertainty, draws, seed, data=dataset)
    with jax.enable_x64(True):
        fits = _filtered(source.fit, drawn.model, draws, dataset.observations)
        sheets = [price(fit, **terms).record for fit in fits]
    times = np.array(record["maturities"])
    curves = [_curve(same, times) for same in zip(*(x["curves"] for x in sheets), strict=True)]
    if "transition_matrices" in record:
        record["transition_matrices"] = _mean([x["transition_matrices"] for x in sheets])
    numbers = {key for key, x in record["curves"][0].items() if isinstance(x, list)}
    others = {x for x in numbers - {*_LINEAR, *_RATIOS, *_YIELDS} if not x.endswith("_error")}
    notes = [f"Plain means over the draws, and not prices: {', '.join(sorted(others))}."]
    sentence = f" Averaged over {draws:,} draws of the parameters from {drawn.source}."
    return record | {
        "source": record["source"] + sentence,
        "uncertainty": {"method": drawn.method, "draws": draws, "seed": seed},
        "curves": curves,
        "warnings": record["warnings"] + drawn.warnings + notes * bool(others),
    }


def _filtered(fit: Fit, draws: jf.Model, count: int, observations: Observations) -> Iterator[Fit]:
    """The fit at each draw. Leaving one out would bias the average, so a failure is an error."""
    for i in range(count):
        model = take(draws, i)
        with warnings.catch_warnings(action="ignore", category=jf.FilterWarning):
            result = jax.device_get(jf.filter(model, observations))
        if status := int(result.status.max()):
            raise jf.InputError(
                f"the filter fails at the drawn parameters {to_params(model)[0]}: "
                f"{jf.Status(status).message}. Use the posterior, with tighter priors"
            )
        yield replace(fit, model=model, posterior=result.posterior)


def _curve(entries: tuple[Record, ...], times: np.ndarray) -> Record:
    """One series and grade. Each `_error` gains the standard error of independent draws."""
    first = entries[0]
    keys = [key for key, x in first.items() if isinstance(x, list)]
    values = {key: np.array([x[key] for x in entries], float) for key in keys}
    found: Record = {}
    with np.errstate(all="ignore"):
        for key, x in values.items():
            if key in _RATIOS:
                weights = _RATIOS[key](values)
                found[key] = np.where(weights == 0, 0, weights * x).sum(axis=0) / weights.sum(
                    axis=0
                )
            elif key in _YIELDS:
                found[key] = -np.log(np.exp(-x * times[None]).mean(axis=0)) / times
            else:
                found[key] = x.mean(axis=0)
        for key, x in values.items():
            if f"{key}_error" in found:
                found[f"{key}_error"] += x.std(axis=0, ddof=1) / len(x) ** 0.5
            if key in _BANDED:
                found[f"{key}_q05"], found[f"{key}_q95"] = np.quantile(x, [0.05, 0.95], axis=0)
    if "pool" in first:
        pools = [x["pool"] for x in entries]
        means = {k: _mean([x[k] for x in pools]) for k in ("expected_defaults", "distribution")}
        losses = [x["tranche_losses"] for x in pools]
        means["tranche_losses"] = {name: _mean([x[name] for x in losses]) for name in losses[0]}
        found["pool"] = first["pool"] | means | {"method": f"{pools[0]['method']}, for each draw"}
    return first | plain(found)


def _mean(values: list[object]) -> Any:
    return plain(np.array(values, float).mean(axis=0))
