"""A rough fit of a panel, to start from.

A large panel pins its coefficients down so sharply that zero is thousands of standard errors away,
and a search from there drags the frailty's parameters off to where the likelihood is flat.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jfilter.models.panels import features
from jfilter.observations.panel import NOBODY, Panel

_BINS, _ROUNDS = 24, 6
_SHARES = 1.0, 0.3, 0.1, 0.0  # of the sample's coefficients, to try in turn
_PULLS, _DEVIATIONS = (0.3, 0.9), (0.3, 2.0)  # limits of a first guess


class Rough(NamedTuple):
    intercept: float
    coefficients: np.ndarray
    kappa: float
    sd: float
    span: float  # of a window


def rough_fit(panel: Panel, logarithmic: bool) -> Rough:
    """Of all series together. The frailty has the mean one, or if `logarithmic` the median."""
    struck, at_risk = features.defaulters(panel), max(panel.time_at_risk().sum(), 1e-12)
    coefficients, count = (
        _case_control(struck, features.some_rows(panel), panel.dated),
        struck.shape[1],
    )
    # A row outside the sample can have so extreme a feature that smaller coefficients fit better.
    level = 0.0
    for share in _SHARES if coefficients.any() else ():
        level = _log_mean_hazard(panel, share * coefficients) if share else 0.0
        if not share or share * (coefficients @ struck).mean() > level:
            coefficients = share * coefficients
            break
    span = max(float(np.sum(panel.gaps, axis=1).mean()), 1e-6)
    shift, kappa, sd = _swings(panel, count / at_risk, span)
    intercept = np.log(max(count, 0.5) / at_risk) - level + shift * logarithmic
    return Rough(float(intercept), coefficients, kappa, sd, span)


def _log_mean_hazard(panel: Panel, coefficients: np.ndarray) -> float:
    totals = []
    for values, obligors in zip(
        np.asarray(panel.features), np.asarray(panel.obligors), strict=True
    ):
        for first in range(0, len(obligors), features.BLOCK):
            rows = slice(first, first + features.BLOCK)
            if len(scores := (coefficients @ values[:, rows])[obligors[rows] != NOBODY]):
                totals.append(scores.max() + np.log(np.exp(scores - scores.max()).sum()))
    return float(np.logaddexp.reduce(totals) - np.log(np.sum(panel.counts)))


def _case_control(struck: np.ndarray, others: np.ndarray, dated: bool) -> np.ndarray:
    """[F] slopes of a logistic regression of defaulters against other rows, by Newton's method.

    They are near the log hazard ratios if defaults are rare. A feature that has no estimate gets
    zero, which is where a fit then holds it.
    """
    coefficients = np.zeros(len(struck))
    if not struck.size or not others.size:
        return coefficients
    faulty = features.faults_among(struck, [others], [""] * len(struck), dated)
    sound = [i for i in range(len(struck)) if i not in faulty]
    rows = np.hstack([struck, others])[sound]
    rows -= rows.mean(axis=1, keepdims=True)
    sizes, failed = rows.std(axis=1), np.arange(rows.shape[1]) < struck.shape[1]
    design = np.vstack([np.ones(len(failed)), rows / sizes[:, None]])
    slopes = np.append(np.log(failed.sum() / others.shape[1]), np.zeros(len(sound)))
    for _ in range(_ROUNDS):
        chances = expit(slopes @ design)
        information = design * (chances * (1 - chances)) @ design.T + np.eye(len(design))
        step = np.linalg.solve(information, design @ (failed - chances) - slopes)
        slopes += step / max(np.std(step @ design), 1)
    coefficients[sound] = slopes[1:] / sizes
    return coefficients


def _swings(panel: Panel, rate: float, span: float) -> tuple[float, float, float]:
    """The mean, speed and deviation of the log of the default rate over its long-run level."""
    bins = int(np.clip(np.sum(np.asarray(panel.gaps) > 0, axis=1).max(), 1, _BINS))
    gaps = np.asarray(panel.gaps, float)
    place = np.minimum((gaps.cumsum(axis=1) - gaps / 2) * bins / span, bins - 1).astype(int)
    place += bins * np.arange(len(gaps))[:, None]
    seen, expected = (
        np.bincount(place.ravel(), np.ravel(x), bins * len(gaps)).reshape(-1, bins) + 0.5
        for x in (panel.defaults, rate * gaps * np.asarray(panel.at_risk))
    )
    logs = np.log(seen / expected)
    variance = np.clip(logs.var() - np.mean(0.5 / expected), *np.square(_DEVIATIONS))
    centred = logs - logs.mean()
    pull = np.clip((centred[:, 1:] * centred[:, :-1]).sum() / logs.size / variance, *_PULLS)
    return float(logs.mean()), float(-np.log(pull) * bins / span), float(np.sqrt(variance))
