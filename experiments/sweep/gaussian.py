"""Draws of the Kalman models. They are exact, so the finer run is the most careful route."""

import numpy as np

import jfilter as jf
from experiments.sweep import draws
from experiments.sweep.draws import Draw, Drawer, log_uniform
from jfilter.core.arrays import replace

DATES = 40


def _draw(rng: np.random.Generator, model: jf.Model, truth: jf.Model, at: np.ndarray) -> Draw:
    """Data from `truth`, with a few holes, and at times a jump of many typical changes."""
    simulated = jf.simulate(truth, draws.key(rng), end=at[-1], at=at).observations
    values = np.array(simulated.values[0, : len(at)])
    if draws.has_outlier(rng):
        column = rng.integers(values.shape[1])
        values[rng.integers(len(at)), column] += 15 * np.diff(values[:, column]).std()
    values[rng.random(values.shape) < 0.05] = np.nan
    return Draw(model, jf.Signals.from_samples(at, values), replace(model, diffuse=True))


def _correlation(rng: np.random.Generator, size: int) -> np.ndarray:
    matrix = np.corrcoef(rng.normal(size=(size, size + 2)))
    return np.where(np.eye(size), 1, (matrix + matrix.T) / 2)


def yields(rng: np.random.Generator) -> Draw:
    """From nearly a unit root to a half-life of a month, and errors from 0.1 to 30 basis points."""
    kappa = np.sort(log_uniform(rng, [1e-4, 0.05, 0.3], [0.2, 1.5, 8.0]))
    model = jf.GaussianYields(
        (1 / 12, 0.5, 2, 5, 10, 30),
        kappa,
        log_uniform(rng, 1e-3, 0.04, 3),
        kappa[0] * rng.uniform(-0.01, 0.12),
        log_uniform(rng, 1e-5, 1e-3) * rng.uniform(1, 3, 6),
        _correlation(rng, 3),
        rng.normal(0, 0.3, 3) * np.minimum(10 * kappa, 1),
    )
    return _draw(rng, model, model, draws.dates(rng, DATES))


def linear(rng: np.random.Generator) -> Draw:
    """Trends, cycles and reverting states, in any units, from starts as vague as 1e9 of them."""
    columns, cumulative = ((1, False), (3, False), (1, True))[rng.integers(3)]
    at, unit = draws.dates(rng, DATES), log_uniform(rng, 1e-3, 100)
    slow, fast = log_uniform(rng, 0.01, 5, 2)
    drifts = [[0, 1], [0, 0]], [[-slow, fast], [-fast, -slow]], [[-slow, 0], [fast, -fast]]
    truth = jf.LinearGaussian(
        np.array(drifts[rng.integers(3)], float),
        unit * log_uniform(rng, 0.01, 1, 2),
        rng.normal(size=(columns, 2)),
        unit * log_uniform(rng, 1e-3, 1, columns),
        unit * rng.normal(0, 0.1, 2),
        unit * rng.normal(size=columns),
        initial_mean=unit * rng.normal(size=2),
        initial_sd=np.full(2, unit),
        cumulative=cumulative,
    )
    vague = {"initial_mean": np.zeros(2), "initial_sd": unit * log_uniform(rng, 1, 1e9, 2)}
    terms = truth.parameters() | (vague if rng.random() < 0.7 else {})
    model = jf.LinearGaussian(**terms, cumulative=cumulative)
    return _draw(rng, model, replace(truth, diffuse=False), at)


def bridge_factor(rng: np.random.Generator) -> Draw:
    maturity = draws.maturity(rng)
    model = jf.BridgeFactor(
        log_uniform(rng, 0.05, 20) / maturity**0.5,
        log_uniform(rng, 0.02, 5),
        log_uniform(rng, 0.1, 3),
        log_uniform(rng, 0.05, 3),
        maturity,
        draws.default_probability(rng),
    )
    at = draws.dates(rng, DATES)
    # Dates that would pass the maturity close up, and end at it.
    return _draw(rng, model, model, np.minimum(at * min(maturity / at[-1], 1), maturity))


DRAWERS: dict[str, Drawer] = {"yields": yields, "linear": linear, "bridge-factor": bridge_factor}
