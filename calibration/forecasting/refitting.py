"""A fit at each origin of a backtest, from the data and the starting values of its past alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.fitting.driver import maximise
from calibration.fitting.method import Method
from calibration.fitting.search import Setting
from calibration.forecasting.averaging import filtered
from calibration.results.fit import Fit
from jfilter.core.arrays import take
from jfilter.core.model import capability
from jfilter.core.protocols import HoldsParameters

_USELESS = "failed", "runaway"


class Refit(NamedTuple):
    """A fit with its posterior; or else why there is none."""

    fit: Fit | None
    failure: str = ""


def refit(
    first: Callable[[Dataset], jf.Model], pasts: Sequence[Dataset], method: Method, setting: Setting
) -> list[Refit]:
    """The pasts of one series are fitted side by side, as the series of one batch.

    Those whose free parameters differ, as when a migration has not been seen yet, form batches of
    their own. Pasts of several series are pooled, and take turns.
    """
    models = [first(x) for x in pasts]
    groups: dict[object, list[int]] = {}
    for i, (model, past) in enumerate(zip(models, pasts, strict=True)):
        layout = method.layout(model, past.observations)[0]
        alike = jax.tree.structure((model, past.observations)), layout
        shapes = tuple(np.shape(x) for x in jax.tree.leaves(past.observations))
        groups.setdefault((alike, shapes) if len(past.observations) == 1 else i, []).append(i)
    found: dict[int, Refit] = {}
    for members in groups.values():
        some = [models[i] for i in members], [pasts[i] for i in members]
        found |= zip(members, _together(*some, method, setting), strict=True)
    return [found[i] for i in range(len(pasts))]


def _stacked(models: Sequence[jf.Model]) -> jf.Model:
    return jax.tree.map(lambda *rows: np.stack(rows), *models)


def _together(
    models: list[jf.Model], pasts: list[Dataset], method: Method, setting: Setting
) -> list[Refit]:
    data, model, several = pasts[0], models[0], len(pasts) > 1
    if holding := capability(model, HoldsParameters):  # judged on one past, and not on them all
        method = replace(method, fixed=[*method.fixed, *holding.unidentified(data.observations)])
    if several:
        batch = jax.tree.map(lambda *x: np.concatenate(x), *(x.observations for x in pasts))
        data, model = replace(data, observations=batch, ids=None), _stacked(models)
    fits = maximise(model, data, several, method, setting)
    found = [Refit(None, f"its fit ended as {x.status}") for x in fits]
    if not (usable := [i for i, x in enumerate(fits) if x.status not in _USELESS]):
        return found
    # A fit that went astray could ask the filter for any resolution; a sound one stands in for it.
    rows = [i if i in usable else usable[0] for i in range(len(fits))]
    if several:
        result = filtered(
            _stacked([fits[i].model for i in rows]), data.observations[np.array(rows)]
        )
    else:
        result = filtered(fits[0].model, data.observations)
    for i in usable:
        own = take(result, slice(i, i + 1)) if several else result
        found[i] = Refit(replace(fits[i], posterior=own.posterior))
        if own.status.any():
            found[i] = Refit(None, jf.Status(int(own.status.max())).message)
    return found
