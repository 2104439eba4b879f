"""What a draw is, and the realistic ranges that all families share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

import jfilter as jf
from jfilter.core.steps import Observations

SPACINGS = 1 / 250, 1 / 52, 1 / 12, 1 / 4, 1.0  # daily to yearly


@dataclass(frozen=True)
class Draw:
    """One series under one model.

    Attributes:
        model: at its default resolution, as a user would build it.
        finer: the same at a much finer resolution, or an exact model that equals it.
        horizons: of a survival curve to check, if the model has one.
        curve: keywords of that `CreditCurve`.
        sigmas: how many reported errors a result may be off: 1, or more for a standard error.
    """

    model: jf.Model
    observations: Observations
    finer: jf.Model
    horizons: np.ndarray | None = None
    curve: Mapping[str, Any] = field(default_factory=dict)
    sigmas: float = 1.0


Drawer = Callable[[np.random.Generator], Draw]


def log_uniform(rng: np.random.Generator, low: Any, high: Any, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def default_probability(rng: np.random.Generator) -> float:
    """From 0.01% to 50%."""
    return float(log_uniform(rng, 1e-4, 0.5))


def hazard(rng: np.random.Generator) -> float:
    """The intensity that gives such a probability within a year."""
    return float(-np.log1p(-default_probability(rng)))


def maturity(rng: np.random.Generator) -> float:
    """From a month to 30 years."""
    return float(log_uniform(rng, 1 / 12, 30))


def horizons(longest: float) -> np.ndarray:
    return longest * np.array([0.02, 0.1, 0.3, 0.6, 1.0])


def dates(rng: np.random.Generator, count: int) -> np.ndarray:
    """Even dates after time zero, from daily to yearly."""
    return rng.choice(SPACINGS) * np.arange(1, count + 1)


def has_outlier(rng: np.random.Generator) -> bool:
    return bool(rng.random() < 0.25)


def key(rng: np.random.Generator) -> jax.Array:
    return jax.random.key(rng.integers(2**31))
