"""What is at risk when a forecast begins, and what it is assumed to go through."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jfilter import InputError


@dataclass(frozen=True, eq=False)
class Book:
    """One series' names or exposure.

    Attributes:
        sizes: [J] names alive, or the exposure, of each type or grade.
        closed: whether a name leaves when it defaults. Otherwise the exposure stays.
        period: its length, if defaults are counted by period.
        covariates: [C] their latest values.
        losses: for each type, what each name's default loses; or one number for all. In an open
            population each default draws one of them at random.
        features, obligors: [n, F] and [n] those of a panel's names, and their numbers.
        hazards: [n] the multiples of the intensity that a model makes of the features.
    """

    sizes: np.ndarray
    closed: bool
    period: float | None = None
    covariates: np.ndarray | None = None
    losses: list[np.ndarray] | None = None
    features: np.ndarray | None = None
    obligors: np.ndarray | None = None
    hazards: np.ndarray | None = None

    def every_loss(self) -> np.ndarray:
        """Those of the types that are at risk."""
        pairs = zip(self.losses or (), self.sizes, strict=False)
        return np.concatenate([np.zeros(0), *(x for x, size in pairs if size)])

    def by_name(self) -> np.ndarray:
        """The loss on each name of a closed pool, type by type."""
        pairs = zip(self.losses or (), self.sizes.astype(int), strict=True)
        return np.concatenate([np.broadcast_to(x, size) for x, size in pairs])


class Scenario(NamedTuple):
    """Departures from today's state of knowledge.

    The `values` [S, C] of the covariates hold from `starts` [S] ahead, and are NaN where
    today's value goes on. Those that are `added` [C] are changes from today's. The hidden chain
    begins in any `regime`, and is kept there for `stay`.
    """

    starts: np.ndarray = np.zeros(1)
    values: np.ndarray | None = None
    regime: int | None = None
    stay: float = 0.0
    added: tuple[bool, ...] = (False,)

    def certain(self, regimes: int) -> np.ndarray:
        """[regimes] the law of the `regime`."""
        if self.regime not in range(regimes):
            raise InputError(f"--regime must be from 0 to {regimes - 1}, got {self.regime}")
        return np.eye(regimes)[self.regime]

    def covariates(self, today: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """[T, C] at these times ahead; or at one time, [n, C] from as many rows of today's."""
        if self.values is None:
            return np.tile(today, (len(ahead), 1))
        values = self.values[np.searchsorted(self.starts, ahead, side="right") - 1]
        return np.where(np.isnan(values), today, values + today * np.array(self.added))


class Question(NamedTuple):
    """What is asked of each series.

    Attributes:
        horizons: [H] increasing.
        paths: how many to simulate, if any are.
        reach: a count whose probability is wanted, however small.
    """

    horizons: np.ndarray
    scenario: Scenario
    rng: np.random.Generator
    paths: int
    reach: int | None = None
