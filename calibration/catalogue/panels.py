"""What the registry needs for panels: a first model, simulated rows, and the frailty's summary."""

from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import ndtri

import jfilter as jf
from calibration.data.dataset import Dataset
from jfilter.engines.chain.regimes import MAX_REGIMES


def panel(data: Dataset, states: int | None = None) -> jf.Model:
    """With the frailty among the data's terms, or else `ou`."""
    rows, frailty = data.observations, str(data.terms.get("frailty", "ou"))
    if not isinstance(rows, jf.Panel):
        raise jf.InputError(f"a panel model needs a Panel, got {type(rows).__name__}")
    if states is not None and frailty != "markov":
        raise jf.InputError("--states is the number of regimes, and so needs --frailty markov")
    if not 2 <= (states := 2 if states is None else states) <= MAX_REGIMES:
        raise jf.InputError(
            f"--states must be from 2 to {MAX_REGIMES}, got {states}; one is --frailty none"
        )
    own: dict[str, Any] = {} if frailty == "none" else {"kappa": 1.0, "sd": 1.0}
    if frailty == "markov":
        generator = np.ones((states, states)) - states * np.eye(states)
        own = {"generator": generator, "multipliers": np.ones(states)}
    width, period = rows.features.shape[1], 1.0 if rows.dated else float(np.max(rows.gaps)) or 1.0
    coefficients = np.zeros(width) if width else None
    terms = {"features": data.labels, "period": period, "dated": rows.dated}
    return jf.PanelHazards(0.0, coefficients, frailty, **own | terms)


def expecting(
    options: dict[str, Any], model: jf.PanelHazards, labels: list[str] | None
) -> dict[str, Any]:
    if options.get("frailty", model.frailty) != model.frailty:
        raise jf.InputError(f"--params has the frailty {model.frailty!r}, so leave out --frailty")
    return {"labels": model.features if model.size_of("features") else ()}


def rows(
    model: jf.PanelHazards, key: Array, end: float, paths: int, exposure: float = 500
) -> pd.DataFrame:
    """One economy, in which `paths` obligors are at risk in each period; or else `exposure`."""
    data, truth = jf.simulate(model, key, end=end, exposure=paths if paths > 1 else exposure)
    used, (begins, ends) = np.flatnonzero(data.obligors[0] >= 0), data.spells()
    used = used[np.argsort(data.obligors[0, used], kind="stable")]
    hidden = truth.values[0, np.searchsorted(truth.times, ends[used])]
    table = {
        "id": data.obligors[0, used],
        "time": begins[used],
        "default": data.failed[0, used] * 1,
    }
    features = dict(zip(model.feature_names(), data.features[0][:, used], strict=True))
    return pd.DataFrame(table | features | {"hidden": hidden})


def panel_frailty(model: jf.PanelHazards, posterior: Any) -> dict[str, ArrayLike]:
    """Its mean, standard deviation and 90% band; and any regimes' probabilities."""
    if model.frailty == "none":
        return {"frailty": posterior.mean}
    found = {"frailty": posterior.mean, "frailty_sd": np.sqrt(posterior.variance)}
    if model.frailty == "markov":
        return found | {"probabilities": posterior.probabilities}
    on_points = isinstance(posterior, jf.StateProbabilities)
    band = _between_points(posterior) if on_points else np.asarray(posterior.quantile([0.05, 0.95]))
    return found | {"frailty_q05": band[..., 0], "frailty_q95": band[..., 1]}


def _between_points(posterior: jf.StateProbabilities) -> np.ndarray:
    """[..., 2] quantiles of the density that the points sample, which may be few."""

    def band(probabilities: np.ndarray, values: np.ndarray) -> np.ndarray:
        if np.isnan(probabilities).any():
            return np.full(2, np.nan)
        probabilities, values = probabilities[probabilities > 0], values[probabilities > 0]
        # The trapezoid rule's end correction makes the sums to each point right to fourth order.
        slopes = np.gradient(np.pad(probabilities, 1))[1:-1]
        below = np.maximum.accumulate(probabilities.cumsum() - probabilities / 2 - slopes / 12)
        scores, logs = ndtri(np.clip(below, 1e-12, 1 - 1e-12)), np.log(np.maximum(values, 1e-12))
        return np.exp(np.interp(ndtri([0.05, 0.95]), scores, logs))

    arrays = (np.asarray(x, float) for x in (posterior.probabilities, posterior.values))
    return np.vectorize(band, signature="(n),(n)->(2)")(*arrays)
