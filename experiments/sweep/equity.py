"""Draws of Merton's model."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

import jfilter as jf
from experiments.sweep import draws
from experiments.sweep.draws import Draw, Drawer, log_uniform
from jfilter.core.arrays import replace

DATES = 24


def merton(rng: Generator) -> Draw:
    """The outlier moves one value of equity by a fifth."""
    volatility, dates = log_uniform(rng, 0.02, 0.6), draws.dates(rng, DATES)
    noise = log_uniform(rng, 1e-3, 0.05) if rng.random() < 0.7 else None
    # A firm that is seen for years must start far enough from default to keep some equity.
    distance = -ndtri(draws.default_probability(rng)) + dates[-1] ** 0.5
    drift = volatility**2 / 2 + rng.uniform(-0.02, 0.1) * volatility
    model = jf.Merton(drift, volatility, noise, np.exp(distance * volatility))
    design: dict[str, Any] = {"at": dates, "rate": rng.uniform(-0.01, 0.08), "liabilities": 1e4}
    drawn = jf.simulate(model, draws.key(rng), end=dates[-1], **design).observations
    values = np.array(drawn.values[0, :DATES])
    if draws.has_outlier(rng):
        values[rng.integers(DATES), 0] *= rng.choice([0.8, 1.2])
    data = jf.Signals.from_samples(dates, values)
    return Draw(model, data, replace(model, nodes=384), draws.horizons(draws.maturity(rng)))


DRAWERS: dict[str, Drawer] = {"merton": merton}
