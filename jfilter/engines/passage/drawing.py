"""Exact paths of firms' distances to default, with the times of any crossings between dates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.dates import generator_from
from jfilter.engines.passage.claim import Claim, implied
from jfilter.engines.passage.description import Assets, slack
from jfilter.engines.passage.engine import PassageModel
from jfilter.numerics.periods import Periods
from jfilter.observations.events import Events
from jfilter.observations.signals import Signals


class Paths(NamedTuple):
    """[B, M] at the start and then at each date."""

    times: np.ndarray  # [M]
    distances: np.ndarray  # zero after a default
    reports: np.ndarray  # or log prices
    defaults: np.ndarray  # [B], infinite for a survivor
    rng: np.random.Generator

    def observed(self, columns: list[np.ndarray], end: float) -> Simulation:
        values, alive = np.stack(columns, axis=-1), self.times[None] < self.defaults[:, None]
        alive &= ~np.isnan(values).all(axis=-1)
        struck = [[time] if time < np.inf else [] for time in self.defaults]
        events = Events.from_times(struck, start=self.times[0], end=end)
        tables = [rows[kept] for rows, kept in zip(values, alive, strict=True)]
        data = Signals.from_samples([self.times[kept] for kept in alive], tables, events=events)
        return Simulation(data, HiddenPath(self.times[1:], self.distances[:, 1:]))


def draw(
    model: PassageModel,
    key: Array,
    start: float,
    dates: np.ndarray,
    end: float,
    first: ArrayLike | None,
    rate: float = 0.0,
) -> Paths:
    """`first` is the assets in the first report or price, for a model that starts from one."""
    rng, motion = generator_from(key), jax.device_get(jax.vmap(type(model).motion)(model))
    if first is not None and motion.start is not None:
        raise InputError("this model has its own `assets` at the start")
    times = np.append(start, dates)
    stops, dated = _stops(times, end, Periods.of(model).changes)
    terms = jax.device_get(_terms(motion, stops))
    barrier, rows = terms.log_barrier[:, 0], np.arange(len(motion.barrier))
    noise = np.nan * barrier if motion.noise is None else motion.noise
    if motion.start is None:
        opening = barrier + np.log(2) if first is None else np.log(first) + 0 * barrier
        if motion.equity is None or (opening <= barrier).any():
            distance = _start(rng, opening - barrier, noise)
        else:
            opening = np.asarray(_log_prices(motion.equity, (opening - barrier)[:, None], rate))[
                :, 0
            ]
            distance = np.asarray(_implied(motion.equity, rng.normal(opening, noise), rate))
    else:
        opening, spread = np.nan * barrier, 0 if motion.spread is None else motion.spread
        distance = _start(rng, np.log(motion.start) - barrier, spread + 0 * barrier)
    regime, defaults = _choose(rng, motion.initial), np.full(len(rows), np.inf)
    distances, errors = [distance], [0 * distance]
    for i, (time, gap) in enumerate(zip(stops, np.diff(stops), strict=False)):
        variance = terms.variance[rows, i, regime] * gap
        moved = rng.normal(distance + terms.drift[rows, i, regime] * gap, np.sqrt(variance))
        hit = rng.exponential(size=len(rows)) > 2 * distance * moved / variance
        # A bridge's time to its first hit, over its time after, is inverse Gaussian.
        mean, shape = distance / abs(moved), distance**2 / variance
        odds = rng.wald(np.maximum(mean, 1e-100), np.maximum(shape, 1e-100))
        defaults = np.where(hit & (distance > 0), time + gap * odds / (1 + odds), defaults)
        moved -= terms.level[:, i + 1] - terms.level[:, i]
        defaults = np.where((moved <= 0) & (defaults == np.inf), stops[i + 1], defaults)
        distance = np.where(defaults < np.inf, 0, moved)
        distances.append(distance)
        errors.append(motion.bias[rows, regime] + noise * rng.normal(size=len(rows)))
        if motion.transition is not None and dated[i + 1]:
            regime = _choose(rng, motion.transition[rows, regime])
    path, misses = (np.stack(x, axis=1)[:, dated] for x in (distances, errors))
    if motion.equity is None:
        reports = path + terms.log_barrier[:, dated] + misses
    else:
        reports = np.asarray(_log_prices(motion.equity, path, rate)) + misses
    reports[:, 0] = opening
    return Paths(times, path, reports, defaults, rng)


def _stops(
    times: np.ndarray, end: float, changes: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The `times`, the end and the changes between, in order; and which are the `times`."""
    given = np.append(times, end)
    inside = [x for x in changes if times[0] < x < end]
    stops = np.union1d(given, [x for x in inside if abs(given - x).min() > slack(jnp.asarray(x))])
    return stops, np.isin(stops, times)


_terms = jax.jit(jax.vmap(Assets.at, (0, None)))


@jax.jit
def _log_prices(claims: Claim, distances: np.ndarray, rate: float) -> Array:
    return jax.vmap(lambda claim, x: claim.log_value(x, rate + 0 * x)[0])(claims, distances)


@jax.jit
def _implied(claims: Claim, logs: np.ndarray, rate: float) -> Array:
    return jax.vmap(lambda claim, x: implied(claim, x, rate + 0 * x, None))(claims, logs)


def _choose(rng: np.random.Generator, chances: np.ndarray) -> np.ndarray:
    return (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)


def _start(rng: np.random.Generator, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """From the density `x N(x; mean, spread^2)` above zero, by rejection."""
    if (mean <= 0).any():
        raise InputError("the assets must be above the barrier")
    values, left = np.empty_like(mean), np.arange(len(mean))
    while len(left):
        values[left] = rng.normal(mean[left], spread[left])
        left = left[rng.random(len(left)) * (mean + 9 * spread)[left] >= values[left]]
    return values
