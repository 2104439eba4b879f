"""Three ways in which a model tells what may happen to one series, and the laws from each."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy.special import gammaln, xlogy

from calibration.forecasting import independent, inversion, laws
from calibration.forecasting.book import Book
from calibration.forecasting.laws import Law
from jfilter import InputError

PATHS = 20_000
_PAIRED = 128  # tallies that each random order of the names is tried with
_MOST_CLASSES = 2048
_SPACING = 0.04  # of the square roots of Poisson means; a count's own root has a spread of 0.5


@dataclass(frozen=True, eq=False)
class Future:
    """What may happen to a `book` by each of H horizons.

    Attributes:
        method: how it was found, in a few words.
        error, draws: as in `Law`.
        coarser: the same from a grid of half as many points, which shows the grid's error.
    """

    book: Book
    method: str
    _: KW_ONLY
    error: float = 0.0
    draws: float = np.inf
    coarser: "Future | None" = None

    def counts(self, reach: int | None = None) -> list[Law]:
        """The law of the count at each horizon, followed at least as far as `reach`."""
        found = self._counts(reach or 0, reach is not None)
        if self.coarser is not None:
            pairs = zip(found, self.coarser.counts(), strict=True)
            found = [replace(x, error=x.error + laws.distance(x, other)) for x, other in pairs]
        return [replace(x, error=x.error + self.error, draws=self.draws) for x in found]

    def losses(self, counts: Sequence[Law], rng: np.random.Generator) -> list[Law]:
        """The law of the loss at each horizon, given those of the count."""
        amounts = self.book.every_loss()
        if not len(amounts) or not amounts.any():
            return [laws.NOTHING] * len(counts)
        if amounts.min() == amounts.max():
            return [x.times(float(amounts[0])) for x in counts]
        if not self.book.closed and len(self.book.sizes) == 1:
            return [inversion.compound(x, amounts) for x in counts]
        pairs = zip(self._losses(counts, rng), counts, strict=True)
        return [replace(x, error=x.error + count.error) for x, count in pairs]

    def chances(self) -> np.ndarray | None:
        """[H, C] each grade's or obligor's probability of default, where that comes with it."""
        return None

    def _counts(self, reach: int, scored: bool) -> list[Law]:
        raise NotImplementedError

    def _losses(self, counts: Sequence[Law], rng: np.random.Generator) -> list[Law]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Transform(Future):
    """A generating function of the events of an open population.

    It takes [F, J] one less each type's z, and gives [H, F]. A closed pool of one type follows
    from it, if defaults do not move the state. It `extends` if it holds off the unit circle too.
    """

    generating: Callable[[np.ndarray], np.ndarray]
    extends: bool = True

    def _counts(self, reach: int, scored: bool) -> list[Law]:
        def any_type(lack: np.ndarray) -> np.ndarray:
            return self.generating(np.repeat(lack[:, None], len(self.book.sizes), axis=1))

        names = int(self.book.sizes.sum()) if self.book.closed else 0
        hits = inversion.hits_needed(names, reach) if names else reach
        found = inversion.inverted(any_type, hits)
        if scored and self.extends and len(found) == 1:
            found = [inversion.sharpened(found[0], any_type, hits)]
        return [inversion.distinct(x, names, reach) for x in found] if names else found

    def _losses(self, counts: Sequence[Law], rng: np.random.Generator) -> list[Law]:
        if self.book.closed:
            kind = self.book.sizes > 0
            tallies = [(x.probabilities, np.outer(x.values, kind).astype(int)) for x in counts]
            return [_drawn_losses(self.book, *x, self.draws, rng) for x in tallies]
        amounts = [x if len(x) else np.zeros(1) for x in self.book.losses or ()]
        span = float(counts[-1].quantile(1 - 1e-9)) * max(x.mean() for x in amounts)
        unit = laws.unit_for(self.book.every_loss(), span + self.book.every_loss().max(), 2**13)
        singles = [laws.on_lattice(x / unit, np.ones(len(x)) / len(x)) for x in amounts]

        def in_units(lack: np.ndarray) -> np.ndarray:
            # 1 - s(z) is (1 - z) times the generating function of the amount's upper tail.
            tails = [np.polyval(x[::-1].cumsum()[:-1], 1 - lack) for x in singles]
            return self.generating(lack[:, None] * np.stack(tails, axis=1))

        return [replace(x, draws=self.draws).times(unit) for x in inversion.inverted(in_units)]


@dataclass(frozen=True, eq=False)
class Mixture(Future):
    """States of the world, in each of which obligors default independently.

    For each horizon, `states` has their weights [K] and each type's integrated intensity [K, J].
    A book's `hazards` multiply that. `marginal` [H, J] are exact probabilities of default, where
    the states are only simulated.
    """

    states: Sequence[tuple[np.ndarray, np.ndarray]]
    marginal: np.ndarray | None = None

    def chances(self) -> np.ndarray | None:
        if self.marginal is not None or not self.book.closed:
            return self.marginal
        if (hazards := self.book.hazards) is None:
            return np.stack([weights @ -np.expm1(-loads) for weights, loads in self.states])
        return np.stack([_own_chances(hazards, *x) for x in self.states])

    def _classes(self) -> tuple[np.ndarray | float, np.ndarray, np.ndarray | None]:
        """Each class's relative hazard and size, and each obligor's class if they have their own.

        Of very many hazards, close ones are replaced by their mean.
        """
        if (hazards := self.book.hazards) is None:
            return 1.0, self.book.sizes, None
        keys = hazards
        if len(hazards) > _MOST_CLASSES:
            logs = np.log(np.maximum(hazards, 1e-9 * hazards.mean()))
            keys = ((logs - logs.min()) / (np.ptp(logs) or 1) * _MOST_CLASSES).astype(np.int32)
        _, classes, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        return np.bincount(classes, hazards) / sizes, sizes, classes

    def _counts(self, reach: int, scored: bool) -> list[Law]:
        if not self.book.closed:
            return [_mixed_poisson(w, loads @ self.book.sizes, reach) for w, loads in self.states]
        hazards, sizes, _ = self._classes()
        found = [
            independent.count_law(weights, -np.expm1(-loads * hazards), sizes, reach)
            for weights, loads in self.states
        ]
        if self.marginal is None:
            return found
        means = (self.marginal @ sizes).tolist()
        return [replace(x, exact_mean=mean) for x, mean in zip(found, means, strict=True)]

    def _losses(self, counts: Sequence[Law], rng: np.random.Generator) -> list[Law]:
        book, (hazards, sizes, classes) = self.book, self._classes()
        if self.draws < np.inf or not book.closed:
            found = [self._simulated_loss(weights, loads, rng) for weights, loads in self.states]
        else:
            if classes is None:
                classes = np.repeat(np.arange(len(sizes)), sizes.astype(int))
            found = [
                independent.loss_law(w, -np.expm1(-loads * hazards), classes, book.by_name())
                for w, loads in self.states
            ]
        if (chances := self.chances()) is None:
            return found
        if book.hazards is None:
            chances = np.repeat(chances, sizes.astype(int), axis=1)
        means = (chances @ book.by_name()).tolist()
        return [replace(x, exact_mean=mean) for x, mean in zip(found, means, strict=True)]

    def _simulated_loss(
        self, weights: np.ndarray, loads: np.ndarray, rng: np.random.Generator
    ) -> Law:
        loads, sizes = (
            loads[rng.choice(len(weights), PATHS, p=weights / weights.sum())],
            self.book.sizes,
        )
        if self.book.closed:
            tallies = rng.binomial(sizes.astype(int), -np.expm1(-loads))
        else:
            tallies = rng.poisson(sizes * loads)
        draws = 1 / (1 / PATHS + 1 / self.draws)
        return _drawn_losses(self.book, np.full(PATHS, 1 / PATHS), tallies, draws, rng)


@dataclass(frozen=True, eq=False)
class Tallies(Future):
    """The events themselves: for each horizon, weights [K] and the counts of each type [K, J].

    Weights that sum to less than one leave the rest to larger counts.
    """

    tallies: Sequence[tuple[np.ndarray, np.ndarray]]
    floor: float = 0.0

    def _counts(self, reach: int, scored: bool) -> list[Law]:
        def one(weights: np.ndarray, counts: np.ndarray) -> Law:
            missing = float(1 - weights.sum())
            law = Law(np.bincount(counts.sum(axis=1), weights), beyond=missing * (missing > 1e-7))
            return replace(law, floor=max(self.floor, 1 / self.draws)).trimmed(reach)

        return [one(*x) for x in self.tallies]

    def _losses(self, counts: Sequence[Law], rng: np.random.Generator) -> list[Law]:
        return [_drawn_losses(self.book, *x, self.draws, rng) for x in self.tallies]


def _own_chances(hazards: np.ndarray, weights: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Each obligor's probability of default. For many, a spline through a few thousand."""
    if len(hazards) <= _MOST_CLASSES or hazards.min() == hazards.max():
        distinct, index = np.unique(hazards, return_inverse=True)
        return (weights @ -np.expm1(-loads * distinct))[index]
    from scipy.interpolate import CubicSpline  # slow to import

    logs = np.log(np.maximum(hazards, 1e-30 * hazards.max()))
    knots = np.linspace(logs.min(), logs.max(), _MOST_CLASSES)
    chances = np.maximum(weights @ -np.expm1(-loads * np.exp(knots)), 1e-300)
    return np.minimum(np.exp(CubicSpline(knots, np.log(chances))(logs)), 1)


def _mixed_poisson(weights: np.ndarray, means: np.ndarray, reach: int) -> Law:
    """Simulated means are first shared among close neighbours, which keeps their own mean."""
    if not means.max() < inversion.MOST_POINTS:
        raise InputError(f"a simulated path has {means.max():.3g} events; use a shorter horizon")
    below = np.floor(np.sqrt(means) / _SPACING).astype(int)
    points = (_SPACING * np.arange(below.max() + 2)) ** 2
    masses = laws.on_lattice(below + (means - points[below]) / np.diff(points)[below], weights)
    counts = np.arange(max(int(points[-1] + 9 * points[-1] ** 0.5 + 40), reach + 1))
    law, factorials = np.zeros(len(counts)), gammaln(counts + 1)
    for index in np.flatnonzero(masses).tolist():
        mean, margin = points[index], 9 * points[index] ** 0.5 + 40
        near = slice(max(int(mean - margin), 0), max(int(mean + margin), reach + 1))
        law[near] += masses[index] * np.exp(xlogy(counts[near], mean) - mean - factorials[near])
    return Law(law, error=1e-4).trimmed(reach)


def _drawn_losses(
    book: Book, weights: np.ndarray, tallies: np.ndarray, draws: float, rng: np.random.Generator
) -> Law:
    """Which names default is simulated: in a random order of each type, the first few do."""
    assert book.losses is not None
    most, shares = tallies.max(axis=0), weights / weights.sum()
    orders = int(np.clip(20_000_000 // (most.sum() + 1), 500, PATHS))
    # Evenly spaced shares, from a random offset, give each order a fair sample of the tallies.
    ranked = np.argsort(tallies.sum(axis=1), kind="stable")
    places = (np.arange(_PAIRED) + rng.random((orders, 1))) / _PAIRED
    chosen = ranked[np.minimum(np.searchsorted(shares[ranked].cumsum(), places), len(ranked) - 1)]
    sums, mean = np.zeros(chosen.shape), 0.0
    for kind in np.flatnonzero(most).tolist():
        amounts, counts = book.losses[kind], tallies[chosen, kind]
        mean += float(shares @ tallies[:, kind] * amounts.mean())
        first = _first_losses(amounts, int(counts.max()), orders, book.closed, rng)
        sums += np.take_along_axis(np.pad(first.cumsum(axis=1), ((0, 0), (1, 0))), counts, axis=1)
    unit = laws.unit_for(book.every_loss(), sums.max())
    law = laws.on_lattice(sums.ravel() / unit, np.full(sums.size, 1 / sums.size))
    return Law(law, unit, draws=1 / (1 / orders + 1 / draws), exact_mean=mean)


def _first_losses(
    amounts: np.ndarray, count: int, orders: int, closed: bool, rng: np.random.Generator
) -> np.ndarray:
    """[orders, count]"""
    if not closed or len(amounts) == 1:
        return rng.choice(amounts, (orders, count))
    if len(amounts) <= 500:
        return rng.permuted(np.tile(amounts, (orders, 1)), axis=1)[:, :count]
    return np.stack([rng.choice(amounts, count, replace=False) for _ in range(orders)])
