"""Starting values for models of yields and spreads."""

import numpy as np

from jfilter.core.protocols import Starts
from jfilter.observations.signals import Signals


def yield_moments(observations: Signals, pooled: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean, standard deviation and volatility [N, D]; N is one if `pooled`."""
    axes = (0, 1) if pooled else 1
    values = np.ma.masked_invalid(np.asarray(observations.values, float))
    changes = np.ma.masked_invalid(values - observations.previous)
    spans = np.ma.array(observations.spans, mask=np.ma.getmaskarray(changes))

    def filled(moment: np.ma.MaskedArray) -> np.ndarray:
        """A column without data takes the mean of the others."""
        x = moment.reshape(-1, values.shape[-1])
        return np.where(np.ma.getmaskarray(x), x.mean(axis=1, keepdims=True).filled(0), x.data)

    mean, spread = filled(values.mean(axes)), filled(values.std(axes))
    volatility = filled(np.ma.sqrt((changes**2).sum(axes) / spans.sum(axes)))
    return mean, np.maximum(spread, 1e-5), np.maximum(volatility, 1e-5)


def square_root_starts(
    moments: tuple[np.ndarray, ...], maturities: tuple[float, ...], count: int
) -> Starts:
    """For one square-root factor, from the `yield_moments` of columns that follow its level."""
    mean, spread, volatility = moments
    level = np.maximum(mean[:, np.argmax(maturities)], 1e-4)
    sigma = volatility.mean(axis=1) / np.sqrt(np.maximum(mean.mean(axis=1), 1e-4))
    return [
        {"kappa": 0 * level + kappa, "theta": level, "sigma": sigma, "noise": spread / 2}
        for kappa in 0.05 * 10 ** ((0.4 + 0.618 * np.arange(count)) % 1)
    ]
