"""Starting values for models of firms."""

import numpy as np

from jfilter.core.protocols import Starts
from jfilter.observations.signals import Signals


def column_moments(observations: Signals, column: int, pooled: bool) -> tuple[np.ndarray, ...]:
    """Drift and variance of a column's changes per unit of time, and their mean span."""
    changes = np.asarray(observations.values - observations.previous, float)[..., column]
    spans = np.where(np.isnan(changes), 0, observations.spans[..., column])
    axis = None if pooled else 1
    total, count = (np.atleast_1d(x.sum(axis=axis)) for x in (spans, spans > 0))
    mean = np.nansum(changes, axis=axis) / np.maximum(total, 1e-300)
    variance = np.nansum(changes**2, axis=axis) / np.maximum(total, 1e-300)
    span = np.where(count > 0, total, 1) / np.maximum(count, 1)
    return mean, np.where(variance > 0, variance, 0.06), span


def report_starts(observations: Signals, pooled: bool, count: int) -> Starts:
    """The reports' variance is split between assets and noise, and the barrier lies below most."""
    mean, variance, span = column_moments(observations, 0, pooled)
    reports = np.ma.masked_invalid(np.asarray(observations.values[..., 0], float))
    reports = reports.reshape(1, -1) if pooled else reports
    middle, lowest = reports.mean(axis=1).filled(np.log(2)), reports.min(axis=1).filled(0.25)
    starts = []
    for i in range(count):
        share, room = 0.2 + 0.6 * ((0.5 + 0.618 * i) % 1), 0.25 * 4 ** ((0.414 * i) % 1 - 0.25)
        start = {
            "drift": np.clip(mean, -0.3, 0.3) + share * variance / 2,
            "volatility": np.sqrt(share * variance),
            "noise": np.sqrt((1 - share) * variance * span / 2),
            "barrier": np.exp(lowest - room),
            "assets": np.exp(middle),
            "spread": (middle - lowest + room) / 2,
        }
        starts.append(start)
    return starts


def equity_starts(observations: Signals, column: int, pooled: bool, count: int) -> Starts:
    """For a `column` of log(equity / liabilities), with the assets taken as the sum of the two.

    Noise makes successive returns undo each other: their covariance is minus its variance.
    """
    logs, before = (
        np.asarray(x, float)[..., column] for x in (observations.values, observations.previous)
    )
    assets = np.log1p(np.exp(logs))
    returns, moves = logs - before, assets - np.log1p(np.exp(before))
    spans = np.where(np.isnan(returns), 0, observations.spans[..., column])
    packed = np.take_along_axis(returns, np.argsort(np.isnan(returns), axis=1, kind="stable"), 1)

    def total(values: np.ndarray) -> np.ndarray:
        return np.atleast_1d(np.nansum(values, axis=None if pooled else 1))

    time, size = np.maximum(total(spans), 1e-300), np.maximum(total(spans > 0), 1)
    square, variance = total(returns**2) / size, total(moves**2) / time
    square, variance = np.where(square > 0, square, 1e-3), np.where(variance > 0, variance, 0.01)
    share = np.clip(-2 * total(packed[:, 1:] * packed[:, :-1]) / size / square, 0.02, 0.9)
    distance = total(assets) / np.maximum(total(~np.isnan(logs)), 1) + 1e-3
    return [
        {
            "drift": np.clip(total(moves) / time, -0.3, 0.3) + (1 - part) * variance / 2,
            "volatility": np.sqrt((1 - part) * variance),
            "equity_noise": np.sqrt(part * square / 2),
            "barrier": np.ones_like(time),
            "assets": np.exp(distance),
            "spread": distance / 2,
        }
        for part in (share, (1 + share) / 3)[:count]
    ]
