"""The law of a count or of a loss, as probabilities on evenly spaced points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

ROUNDING = 1e-15  # of a probability that a Fourier transform gave
NEGLIGIBLE = 1e-13  # mass of an upper tail that is left off
LOSS_POINTS = 2**16
_LEVELS = 1 / (1 + np.exp(np.linspace(12, -12, 49)))
_DIRECT = 20_000_000  # products up to which a convolution is summed, and keeps its tails' digits


@dataclass(frozen=True, eq=False)
class Law:
    """`probabilities[k]` is that of the value `k * unit`.

    Attributes:
        error: of any cumulative probability, from truncation or a grid.
        draws: how many independent simulations it is worth; infinite if nothing was simulated.
        scatter: [2, L] levels, and the standard error of each, where that has been measured.
        floor: a single probability below this is lost in rounding.
        beyond: the probability of values past the last, if the law could not be followed there.
        exact_mean: where that is known better than the probabilities give it.
    """

    probabilities: np.ndarray
    unit: float = 1.0
    error: float = 0.0
    draws: float = np.inf
    floor: float = 0.0
    beyond: float = 0.0
    exact_mean: float | None = None
    scatter: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        return self.unit * np.arange(len(self.probabilities))

    @cached_property
    def cumulative(self) -> np.ndarray:
        return self.probabilities.cumsum()

    @property
    def mean(self) -> float:
        if self.exact_mean is not None:
            return self.exact_mean
        return np.inf if self.beyond else float(self.probabilities @ self.values)

    @property
    def sd(self) -> float:
        if self.beyond:
            return np.inf
        return float(self.probabilities @ (self.values - self.mean) ** 2) ** 0.5

    def cdf_error(self, level: float = 0.5) -> float:
        """Estimated, of the cumulative probability at a level: `error` and one standard error.

        Both shrink in the tails, as that of a simulation does.
        """
        spread = (level * (1 - level)) ** 0.5
        if self.scatter is None:
            return spread * (2 * self.error + self.draws**-0.5)
        return 2 * spread * self.error + float(np.interp(level, *self.scatter))

    def probability(self, count: int) -> float:
        return float(self.probabilities[count]) if count < len(self.probabilities) else 0.0

    def cdf(self, count: int) -> float:
        return float(min(self.probabilities[: count + 1].sum(), 1))

    def quantile(self, level: ArrayLike) -> np.ndarray:
        """The least value that is not exceeded with this probability."""
        index = np.searchsorted(self.cumulative, np.asarray(level) - 1e-12)
        last = np.inf if self.beyond else self.unit * (len(self.probabilities) - 1)
        return np.where(index < len(self.probabilities), self.unit * index, last)

    def shortfall(self, level: float) -> float:
        """The mean of the worst `1 - level` of outcomes."""
        if self.beyond:
            return np.inf
        limit = float(self.quantile(level))
        return limit + float(self.probabilities @ np.maximum(self.values - limit, 0)) / (1 - level)

    def times(self, amount: float) -> Self:
        mean = None if self.exact_mean is None else amount * self.exact_mean
        return replace(self, unit=amount * self.unit, exact_mean=mean)

    def trimmed(self, reach: int = 0) -> Self:
        """Without the negligible upper tail past the count `reach`, or rounding's negatives."""
        tail = np.flatnonzero(self.probabilities[::-1].cumsum()[::-1] > NEGLIGIBLE)
        kept = self.probabilities[: max(tail.max(initial=0), reach) + 1]
        return replace(self, probabilities=np.maximum(kept, 0))

    def on(self, unit: float) -> np.ndarray:
        """The probabilities on other points."""
        if unit == self.unit:
            return self.probabilities
        return on_lattice(self.values / unit, self.probabilities)


NOTHING = Law(np.ones(1))


def on_lattice(places: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Each mass shared between the whole numbers around its place, so that the mean stays."""
    below = np.floor(places + 1e-9)
    share = np.where(places - below > 1e-9, places - below, 0)
    index = below.astype(int)
    size = int((index + (share > 0)).max()) + 1
    lower = np.bincount(index, masses * (1 - share), size + 1)
    return (lower + np.bincount(index + 1, masses * share, size + 1))[:size]


def unit_for(amounts: ArrayLike, span: float, points: int = LOSS_POINTS) -> float:
    """The amounts' greatest common divisor, if `points` of it cover the `span`."""
    values, finest = np.unique(amounts), span / points
    values = values[values > 0]
    if not len(values):
        return 1.0
    unit = values[0]
    while unit >= finest and unit > 1e-9 * values[-1]:
        rest = abs(values - unit * np.round(values / unit))
        if rest.max() <= 1e-9 * unit:
            return float(unit)
        unit = rest[rest > 1e-9 * unit].min()  # Euclid's step
    return float(finest or values[0])


def _shared_unit(laws: Sequence[Law], span: float) -> float:
    units = {x.unit for x in laws if len(x.probabilities) > 1}
    return units.pop() if len(units) == 1 else unit_for(list(units), span)


def total(laws: Sequence[Law], reach: int = 0) -> Law:
    """Of the sum of independent values."""
    if len(laws) < 2:
        return laws[0] if laws else NOTHING
    a, b = total(laws[: len(laws) // 2], reach), total(laws[len(laws) // 2 :], reach)
    unit = _shared_unit([a, b], a.values[-1] + b.values[-1])
    first, second, floor = a.on(unit), b.on(unit), a.floor + b.floor
    if len(first) * len(second) <= _DIRECT:
        both = np.convolve(first, second)
    else:
        size = fft.next_fast_len(len(first) + len(second), real=True)
        both, floor = fft.irfft(fft.rfft(first, size) * fft.rfft(second, size), size), ROUNDING
    draws = 1 / (1 / a.draws + 1 / b.draws) if min(a.draws, b.draws) < np.inf else np.inf
    beyond = a.beyond + b.beyond - a.beyond * b.beyond
    floor = max(floor, a.floor + b.floor)
    return Law(both, unit, a.error + b.error, draws, floor, beyond, a.mean + b.mean).trimmed(reach)


def mixed(laws: Sequence[Law], weights: np.ndarray) -> Law:
    """Of a value that follows each of these laws with the probability in `weights`."""
    unit = _shared_unit(laws, max(x.values[-1] for x in laws))
    rows = [x.on(unit) for x in laws]
    probabilities = np.zeros(max(map(len, rows)))
    for weight, row in zip(weights, rows, strict=True):
        probabilities[: len(row)] += weight * row
    facts = np.array([[x.error, x.floor, x.beyond, x.mean] for x in laws])
    error, floor, beyond, mean = (weights @ facts).tolist()
    return Law(probabilities, unit, error, np.inf, floor, beyond, mean)


def average(laws: Sequence[Law]) -> Law:
    """Over draws of the parameters. Their spread gives the standard error."""
    if len(laws) == 1:
        return laws[0]
    law = mixed(laws, np.full(len(laws), 1 / len(laws)))
    values = law.quantile(_LEVELS * (1 - law.beyond)) + 1e-9 * law.unit
    below = [
        x.cumulative[np.minimum(values / x.unit, len(x.cumulative) - 1).astype(int)] for x in laws
    ]
    errors = np.std(below, axis=0, ddof=1) / len(laws) ** 0.5
    return replace(law, scatter=np.stack([_LEVELS, errors]))


def distance(a: Law, b: Law) -> float:
    """The largest difference between the cumulative probabilities of two counts."""
    size = max(len(a.probabilities), len(b.probabilities))
    first, second = (np.pad(x.cumulative, (0, size - len(x.cumulative)), "edge") for x in (a, b))
    return float(abs(first - second).max())
