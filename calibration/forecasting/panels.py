"""The future of a panel: obligors with their own hazards, which share a frailty."""

from dataclasses import replace
from typing import Protocol, runtime_checkable

import jax
import numpy as np
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.forecasting.book import Book, Question, Scenario
from calibration.forecasting.futures import Future, Mixture
from jfilter.core import arrays
from jfilter.core.model import capability
from jfilter.core.protocols import Audits
from jfilter.core.results import Posterior

_FEWEST_NODES, _MOST_NODES = 100, 1500  # of a frailty's integral that has a density


@runtime_checkable
class HasObligors(Protocol):
    @property
    def period(self) -> float: ...

    def feature_names(self) -> list[str]: ...

    def relative_hazards(self, features: ArrayLike) -> np.ndarray: ...

    def integrated_frailty(
        self, posterior: Posterior, horizon: float, weights: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]: ...


def books_at(panel: jf.Panel, times: np.ndarray) -> list[Book]:
    """Each series' obligors just after its time, with their amounts in place of losses."""
    books = []
    for i, time in enumerate(times.tolist()):
        rows, features, amounts, _ = (panel[i] if len(panel) > 1 else panel).book(time)
        period = None if panel.dated else float(np.max(panel.gaps[i]))
        own = Book(np.array([float(len(rows))]), True, period, features=features, obligors=rows)
        books.append(replace(own, losses=None if amounts is None else [amounts]))
    return books


def future(model: HasObligors, posterior: Posterior, book: Book, question: Question) -> Future:
    assert isinstance(model, jf.Model)
    found = _mixture(model, posterior, book, question)
    if capability(model, Audits) and isinstance(posterior, jf.StateProbabilities):  # on a grid
        return replace(found, coarser=_mixture(model, _halved(posterior), book, question))
    return found


_halved = jax.jit(jf.StateProbabilities.halved)


def _mixture(model: HasObligors, posterior: Posterior, book: Book, question: Question) -> Future:
    assert isinstance(model, jf.Model)
    scenario, regimes = question.scenario, model.size_of("regimes")
    if scenario.stay:
        raise jf.InputError("a panel's regime can be set for today, but --stay cannot keep it")
    if scenario.regime is not None:
        posterior = arrays.replace(posterior, probabilities=scenario.certain(regimes))
    hazards, factors = _hazards(model, book, scenario)
    states, errors = [], []
    for horizon in question.horizons.tolist():
        weights = _by_period(scenario.starts, factors, horizon, model.period)
        values, chances = model.integrated_frailty(posterior, horizon, weights)
        error = 0.0
        if len(values) > _FEWEST_NODES and not regimes:
            values, chances, error = _resolved(values, chances, hazards)
        states.append((chances, values[:, None]))
        errors.append(error)
    method = "independent obligors" + ", mixed over the frailty's integral" * (len(values) > 1)
    return Mixture(replace(book, hazards=hazards), method, states, error=max(errors))


def _hazards(model: HasObligors, book: Book, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Each obligor's hazard as the scenario begins, and the factor on all of them in each row."""
    assert book.features is not None
    if scenario.values is None:
        return model.relative_hazards(book.features), np.ones(1)
    later = np.isnan(scenario.values[0]) & ~np.isnan(scenario.values[-1])
    if (own := later & (np.ptp(book.features, axis=0) > 0) & ~np.array(scenario.added)).any():
        name = model.feature_names()[own.argmax()]
        raise jf.InputError(
            f"--scenario: {name!r} differs between obligors, so set it from horizon 0, or add to "
            f"it under the header '{name}+'"
        )
    path = model.relative_hazards(scenario.covariates(book.features[0], scenario.starts))
    return model.relative_hazards(scenario.covariates(book.features, np.zeros(1))), path / path[0]


def _by_period(
    starts: np.ndarray, factors: np.ndarray, horizon: float, period: float
) -> np.ndarray:
    """The mean of a step function over each period, or its part within the horizon."""
    edges = np.minimum(period * np.arange(np.ceil(horizon / period - 1e-9) + 1), horizon)
    spent = np.clip(edges[:, None] - starts, 0, np.diff(starts, append=np.inf))
    return np.diff(spent @ factors) / np.diff(edges)


def _resolved(
    values: np.ndarray, chances: np.ndarray, hazards: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Nodes that are close enough for this book, and the error of its cumulative probabilities.

    A count of about n tells the integral to one part in the root of n, so with wider gaps its law
    would have a bump at each node. More nodes then come from a smooth curve through the cumulative
    probabilities, which cannot be off by more than a node's own.
    """
    gaps = np.diff(np.sqrt(values * hazards.sum())) * 2  # in standard deviations of a count
    masses = np.maximum(chances[1:], chances[:-1])
    ripple = float(np.max(masses * np.exp(-2 * (np.pi / np.maximum(gaps, 0.1)) ** 2)))
    if ripple < 1e-3:
        return values, chances, ripple + 1e-5
    from scipy.interpolate import PchipInterpolator  # slow to import

    values, index = np.unique(values, return_inverse=True)
    chances, roots = np.bincount(index, chances), np.sqrt(values * hazards.sum())
    parts = np.diff(roots) * 2 * (np.maximum(chances[1:], chances[:-1]) > 1e-6)
    parts = np.maximum(np.ceil(parts * min(_MOST_NODES / parts.sum(), 1)), 1)
    places = np.append(0, parts.cumsum())
    edges = np.interp(np.arange(places[-1] + 1), places, values)
    below = PchipInterpolator(values, chances.cumsum() - chances / 2)(edges)
    nodes = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    weights = np.maximum(np.diff(below, prepend=0, append=1), 0)
    return nodes * (chances @ values) / (weights @ nodes), weights, float(chances.max()) / 2


def auc(scores: np.ndarray, failed: np.ndarray) -> float | None:
    """The chance that one that failed outranks one that did not, with ties counting half."""
    if not 0 < (count := int(failed.sum())) < len(failed):
        return None
    others = np.sort(scores[~failed])
    below = sum(np.searchsorted(others, scores[failed], x).sum() for x in ("left", "right"))
    return float(below / 2 / count / len(others))
