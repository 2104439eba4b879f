"""How well a model explains each sampled column."""

from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from calibration.fitting.compiling import compiled
from jfilter import Counts, Signals
from jfilter.core.arrays import cast
from jfilter.core.model import Model, capability
from jfilter.core.protocols import HasMaturities, HasResiduals
from jfilter.core.results import Residuals
from jfilter.core.steps import Observations
from jfilter.engines.batches import block_width
from jfilter.numerics.blocks import map_blocks

_LAGS = 10


def _residuals(model: Model, observations: Observations) -> Residuals | None:
    def block(model: Model, data: Observations) -> Residuals | None:
        return found.residuals(data) if (found := capability(model, HasResiduals)) else None

    width = block_width(model, observations, len(observations))
    return map_blocks(block, width, model, observations)


def residuals_of(model: Model, observations: Observations) -> Residuals | None:
    """None for data without samples, and for a model that cannot forecast them."""
    if not isinstance(observations, Signals | Counts):
        return None
    rows = cast(model, observations.dtype).broadcast(len(observations))
    return jax.device_get(compiled(_residuals)(rows, observations))


def column_names(model: Model, labels: list[str] | None, count: int) -> list[str]:
    """A reader's `labels` can be those of event types or of news instead."""
    numbers = model.maturities if isinstance(model, HasMaturities) else range(count)
    names = labels if labels and len(labels) == count else [f"{x:g}" for x in numbers]
    return list(model.column_names[:count] or names)


def by_column(residuals: Residuals, names: list[str]) -> list[dict[str, Any]]:
    """From [G, S, D]. Under the model, standardised residuals are white, of variance 1."""
    (errors, standardised), rows = residuals, []
    for i, name in enumerate(names):
        seen = np.isfinite(errors[..., i] + standardised[..., i])
        if not (count := int(seen.sum())):
            continue
        scores = np.asarray(standardised[..., i][seen], float)
        centred, lags = scores - scores.mean(), np.arange(1, min(_LAGS, count - 1) + 1)
        linked = np.array([centred[k:] @ centred[:-k] for k in lags]) / (centred @ centred or 1)
        statistic = count * (count + 2) * np.sum(linked**2 / (count - lags))
        row = {
            "column": str(name),
            "count": count,
            "rmse": float(np.sqrt(np.mean(errors[..., i][seen].astype(float) ** 2))),
            "mean": float(scores.mean()),
            "sd": float(scores.std()),
            "autocorrelation": float(linked[0]) if len(lags) else None,
            "ljung_box_p": float(chdtrc(len(lags), statistic)) if len(lags) else None,
        }
        rows.append(row)
    return rows
