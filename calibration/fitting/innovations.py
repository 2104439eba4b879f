"""How well a model explains each sampled column."""

from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from calibration.fitting.compiling import compiled
from jfilter import Counts, Signals
from jfilter.core.arrays import cast
from jfilter.engines.batches import block_width
from jfilter.numerics.blocks import map_blocks

_LAGS = 10


def _residuals(model: Any, observations: Any) -> Any:
    width = block_width(model, observations, len(observations))
    return map_blocks(type(model).residuals, width, model, observations)


def residuals_of(model: Any, observations: Any) -> Any:
    """None for data without samples, and for a model that cannot forecast them."""
    if not isinstance(observations, Signals | Counts):
        return None
    rows = cast(model, observations.dtype).broadcast(len(observations))
    return jax.device_get(compiled(_residuals)(rows, observations))


def column_names(model: Any, labels: Any, count: int) -> list[str]:
    """A reader's `labels` can be those of event types or of news instead."""
    unnamed = [f"{x:g}" for x in getattr(model, "maturities", range(count))]
    return list(model.column_names[:count] or (labels if len(labels or ()) == count else unnamed))


def by_column(residuals: Any, names: list[str]) -> list[dict[str, Any]]:
    """From [G, S, D]. Under the model, standardised residuals are white, of variance 1."""
    (errors, standardised), rows = residuals, []
    for i, name in enumerate(names):
        seen = np.isfinite(errors[..., i] + standardised[..., i])
        if not (count := int(seen.sum())):
            continue
        scores = standardised[..., i][seen].astype(float)
        centred, lags = scores - scores.mean(), np.arange(1, min(_LAGS, count - 1) + 1)
        linked = np.array([centred[k:] @ centred[:-k] for k in lags]) / (centred @ centred or 1)
        statistic = count * (count + 2) * np.sum(linked**2 / (count - lags))
        rows.append(
            {
                "column": str(name),
                "count": count,
                "rmse": float(np.sqrt(np.mean(errors[..., i][seen].astype(float) ** 2))),
                "mean": float(scores.mean()),
                "sd": float(scores.std()),
                "autocorrelation": float(linked[0]) if len(lags) else None,
                "ljung_box_p": float(chdtrc(len(lags), statistic)) if len(lags) else None,
            }
        )
    return rows


def overall_rmse(rows: list[dict[str, Any]]) -> float:
    squares, counts = zip(*((row["rmse"] ** 2, row["count"]) for row in rows), strict=True)
    return float(np.average(squares, weights=counts) ** 0.5)
