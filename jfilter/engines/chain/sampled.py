"""What the chain models of sampled values have in common."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.numerics.moments import Moments
from jfilter.observations.signals import Signals


def gaussian_factors(values: Array, moments: Moments) -> Array:
    """[B, S, N] log-density of `values` [B, S, D], NaN if missing, given moments [B, S, N, D]."""
    seen = ~jnp.isnan(values[:, :, None])
    miss = jnp.where(seen, values[:, :, None], 0) - moments.mean
    variances = jnp.where(seen, moments.variance, 1)
    return -jnp.where(seen, miss**2 / variances + jnp.log(2 * np.pi * variances), 0).sum(-1) / 2


def extreme_slopes(signals: Signals, pooled: bool) -> tuple[np.ndarray, list[np.ndarray]]:
    """The mean gap between samples [N], and the change per unit of time [N, D] over two steps:
    the sharpest fall of any column, and the sharpest rise. N is one if `pooled`.
    """
    shape = 1 if pooled else len(signals), -1, signals.values.shape[-1]
    changes, spans = (
        np.reshape(signals.values - signals.previous, shape),
        np.reshape(signals.spans, shape),
    )
    seen = ~np.isnan(changes) & (spans > 0)
    changes, spans = np.where(seen, changes, 0), np.where(seen, spans, 1)
    shocks = changes / np.sqrt(spans)
    shocks /= shocks.std(axis=1, keepdims=True) + 1e-300
    steps = shocks.min(axis=2).argmin(axis=1), shocks.max(axis=2).argmax(axis=1)
    gap = np.maximum((spans * seen).sum(axis=(1, 2)), 1e-6) / np.maximum(seen.sum(axis=(1, 2)), 1)
    return gap, [(changes / spans)[np.arange(len(gap)), step] for step in steps]
