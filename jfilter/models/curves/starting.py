"""Starting values for models of yields and spreads."""

import numpy as np

from jfilter.core.protocols import Starts
from jfilter.observations.signals import Signals

USUAL_TAIL = 5.0  # degrees of freedom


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


def quote_noise(observations: Signals, pooled: bool) -> np.ndarray:
    """[N, D] what the columns' common move leaves of each, or else a part of its steps."""
    axes = (0, 1) if pooled else (1,)
    values = np.ma.masked_invalid(np.asarray(observations.values, float))
    steps = np.ma.sqrt((np.ma.masked_invalid(values - observations.previous) ** 2).mean(axes))
    values = values - values.mean(axes, keepdims=True)
    common = values.mean(axis=-1, keepdims=True) + 0 * values
    slope = (values * common).sum(axes, keepdims=True) / (common**2).sum(axes, keepdims=True)
    noise = np.ma.maximum((values - slope * common).std(axes), 0.3 * steps)
    return np.maximum(noise.filled(5e-4).reshape(-1, values.shape[-1]), 1e-6)


def square_root_starts(
    observations: Signals, pooled: bool, count: int, maturities: tuple[float, ...], unit: float = 1
) -> Starts:
    """For one square-root factor, from columns that follow its level times `unit`."""
    mean, _, volatility = (x / unit for x in yield_moments(observations, pooled))
    level = np.maximum(mean[:, np.argmax(maturities)], 1e-4)
    sigma = volatility.mean(axis=1) / np.sqrt(np.maximum(mean.mean(axis=1), 1e-4))
    values = {"theta": level, "sigma": sigma, "noise": quote_noise(observations, pooled)}
    values |= {"tail": 0 * level + USUAL_TAIL, "level": 0 * level}
    return [
        values | dict.fromkeys(("kappa", "physical_kappa"), 0 * level + kappa)
        for kappa in 0.05 * 10 ** ((0.4 + 0.618 * np.arange(count)) % 1)
    ]
