"""Regime models shaped to fit a data set. Their values are placeholders for `Model.starts`."""

import numpy as np

import jfilter as jf
from calibration.data.dataset import Dataset
from jfilter.engines.chain.regimes import MAX_REGIMES

_MOST_CATEGORIES = 100


def _generator(states: int) -> np.ndarray:
    if not 1 <= states <= MAX_REGIMES:
        raise jf.InputError(f"--states must be from 1 to {MAX_REGIMES}, got {states}")
    return np.ones((states, states)) - states * np.eye(states)


def _intensities(data: Dataset, states: int) -> np.ndarray:
    types = data.observations.types
    return np.ones((states, types) if types > 1 else states)


def _scale(data: Dataset) -> tuple[str, ...]:
    return tuple(data.labels or map(str, range(data.observations.grades)))


def markov(data: Dataset, states: int = 2) -> jf.Model:
    covariates = data.observations.covariates
    coefficients = None if covariates is None else np.zeros(covariates.shape[-1])
    return jf.MarkovPoisson(_generator(states), _intensities(data, states), None, coefficients)


def infectious(data: Dataset, states: int = 2) -> jf.Model:
    if states < 2:
        raise jf.InputError("--states must be at least 2 for an infection to spread")
    recovery, infection = _generator(states)[0, 1:], np.full(data.observations.types, 0.5)
    return jf.InfectiousDefaults(recovery, _intensities(data, states), infection)


def ratings(data: Dataset, states: int = 2) -> jf.Model:
    generator, size = _generator(states), data.observations.grades
    return jf.MarkovRatings(_scale(data), generator, np.zeros((states, size, size)))


def factor_ratings(data: Dataset, states: int = 2) -> jf.Model:
    generator, size = _generator(states), data.observations.grades
    return jf.FactorRatings(_scale(data), generator, np.zeros((size, size)), np.ones((states, 3)))


def counts(data: Dataset, states: int = 2) -> jf.Model:
    return jf.MarkovCounts(_generator(states), np.ones((states, data.observations.grades)))


def cir_counts(data: Dataset, states: int = 128) -> jf.Model:
    return jf.CIRCounts(1.0, 1.0, np.ones(data.observations.grades), states=states)


def signal(data: Dataset, states: int = 2) -> jf.Model:
    generator, width = _generator(states), data.observations.values.shape[-1]
    rates = _intensities(data, states) if np.any(data.observations.exposure) else None
    return jf.MarkovSignal(generator, np.zeros((states, width)), np.ones(width), rates)


def short_rate(data: Dataset, states: int = 2) -> jf.Model:
    return jf.RegimeShortRate(_generator(states), 1.0, np.zeros(states), 1.0)


def categories(data: Dataset, states: int = 2) -> jf.Model:
    size = int(np.clip(np.nan_to_num(data.observations.values).max() + 1, 2, _MOST_CATEGORIES))
    return jf.MarkovCategories(_generator(states), np.full((states, size), 1 / size))
