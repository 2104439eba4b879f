"""Exact draws of a frailty at the ends of periods, and of a panel under it, on the host."""

import numpy as np
from scipy.linalg import expm

from jfilter.core.status import InputError
from jfilter.observations.panel import Panel

Generator = np.random.Generator
MAX_ROWS = 100_000_000
_PERSISTENCE = 0.8  # correlation of an obligor's features one unit of time apart


def lognormal(rng: Generator, decay: np.ndarray, sd: np.ndarray, count: int) -> np.ndarray:
    """[B, count], where `decay` [B] is kappa times the period."""
    logs = [sd * rng.standard_normal(len(sd))]
    for _ in range(count - 1):
        noise = sd * np.sqrt(-np.expm1(-2 * decay)) * rng.standard_normal(len(sd))
        logs.append(np.exp(-decay) * logs[-1] + noise)
    return np.exp(np.stack(logs, axis=1))


def square_root(rng: Generator, decay: np.ndarray, sd: np.ndarray, count: int) -> np.ndarray:
    shape, scale = sd**-2, -np.expm1(-decay) * sd**2
    values = [rng.gamma(shape) / shape]
    for _ in range(count - 1):
        values.append(scale * rng.gamma(shape + rng.poisson(np.exp(-decay) * values[-1] / scale)))
    return np.stack(values, axis=1)


def regimes(
    rng: Generator, rates: np.ndarray, law: np.ndarray, levels: np.ndarray, count: int
) -> np.ndarray:
    """`rates` [B, N, N] are the generator times the period."""
    matrices, series, values = expm(rates), np.arange(len(law)), []
    for _ in range(count):
        state = (law.cumsum(axis=1)[:, :-1] < rng.random((len(law), 1))).sum(axis=1)
        law = matrices[series, state]
        values.append(levels[series, state])
    return np.stack(values, axis=1)


def panel(
    rng: Generator,
    baseline: np.ndarray,
    coefficients: np.ndarray,
    obligors: int,
    start: float,
    period: float,
) -> Panel:
    """Under the hazards `baseline` [B, S]. A new obligor takes the place of each that defaults.

    Features are independent standard normals, and each drifts slowly.
    """
    (paths, count), width = baseline.shape, coefficients.shape[1]
    if paths * count * obligors > MAX_ROWS:
        raise InputError(f"the simulation would have more than {MAX_ROWS:,} rows")
    features = np.empty((count, paths, obligors, width))
    names, failed = np.empty(features.shape[:3], np.int32), np.empty(features.shape[:3], bool)
    current = np.tile(np.arange(obligors), (paths, 1))
    kept, now = np.zeros((paths, obligors, 1)), np.zeros(features.shape[1:])
    for i in range(count):
        now = kept * now + np.sqrt(1 - kept**2) * rng.standard_normal(now.shape)
        hazards = baseline[:, i, None] * np.exp(np.einsum("bnf,bf->bn", now, coefficients))
        features[i], names[i] = now, current
        failed[i] = rng.exponential(size=hazards.shape) < hazards * period
        kept = _PERSISTENCE**period * ~failed[i, ..., None]
        entrants = current.max(axis=1, keepdims=True) + failed[i].cumsum(axis=1)
        current = np.where(failed[i], entrants, current)
    return Panel.from_periods(
        np.repeat(start + period * np.arange(count), paths * obligors),
        failed.ravel(),
        features.reshape(failed.size, width),
        period=period,
        obligors=names.ravel(),
        series=np.tile(np.repeat(np.arange(paths), obligors), count) if paths > 1 else None,
    )
