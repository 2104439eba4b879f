"""The states that a forecast averages over: the data filtered at each draw of the parameters."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.forecasting.draws import Uncertainty, described_draws
from calibration.forecasting.fitted import Fitted
from calibration.results.sample import Sample
from jfilter.core.arrays import take
from jfilter.core.results import FilterResult, Posterior
from jfilter.core.steps import Observations

KNOWN = "The parameters are taken as known; --uncertainty averages over their error."
_MOST_LOST = 0.1  # share of the draws at which the filter may fail


class States(NamedTuple):
    """Models, each with its posteriors [B]; and what a result should say about them."""

    pairs: list[tuple[jf.Model, Posterior]]
    method: str = "none"
    note: str = KNOWN
    warnings: tuple[str, ...] = ()


def check(uncertainty: Uncertainty, draws: int) -> None:
    if not isinstance(uncertainty, Sample) and uncertainty not in ("none", "normal", "posterior"):
        raise jf.InputError(f"--uncertainty must be none, normal or posterior; got {uncertainty!r}")
    if not isinstance(draws, int | np.integer) or draws < 2:
        raise jf.InputError(f"--draws must be a whole number from 2, got {draws!r}")


def filtered(model: jf.Model, observations: Observations) -> FilterResult:
    """On the host. The caller looks at the statuses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.FilterWarning)
        return jax.device_get(jf.filter(model, observations))


def at_draws(fit: Fitted, data: Dataset, uncertainty: Uncertainty, count: int, seed: int) -> States:
    drawn, observations = (
        described_draws(fit, uncertainty, count, seed, data=data),
        data.observations,
    )
    models = [take(drawn.model, i) for i in range(count)]
    if len(observations) == 1:
        together = filtered(drawn.model, observations[np.zeros(count, int)])
        results = [take(together, slice(i, i + 1)) for i in range(count)]
    else:
        results = [filtered(model, observations) for model in models]
    pairs = [(x, y.posterior) for x, y in zip(models, results, strict=True) if not y.status.any()]
    notes = list(drawn.warnings)
    if lost := count - len(pairs):
        cause = jf.Status(max(int(x.status.max()) for x in results)).message
        text = f"the filter fails at {lost} of {count} draws of the parameters ({cause})"
        if lost > _MOST_LOST * count:
            raise jf.InputError(text)
        notes.append(f"Some draws are left out: {text}.")
    note = f"Averaged over {len(pairs)} draws of the parameters from {drawn.source}."
    return States(pairs, drawn.method, note, tuple(notes))
