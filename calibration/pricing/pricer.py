"""What is asked of each family of models: a sheet of prices, and curves for a report."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.pricing.standard import Standard
from calibration.results.params import plain
from jfilter.core.protocols import Matures
from jfilter.core.steps import Observations

SHARES = np.arange(1, 41) / 40  # of the longest horizon, at which curves are drawn
RECOVERY, _LONGEST = 0.4, 10.0
Record = dict[str, Any]


class Request(NamedTuple):
    """The options of `price`, which describes them."""

    times: np.ndarray
    rate: float | str | None
    curve: jf.DiscountCurve | str | Path | None
    recovery: float | None
    coupon: float
    coupons: list[float]
    sensitivities: bool
    grade: str | None
    exposure: float
    pool: int | None
    strike: float | None
    tranches: list[float]
    standard: Standard | None = None


@dataclass(frozen=True)
class Pricer:
    """Posteriors [B] of the series `ids`. `about` is what their reader reported."""

    model: jf.Model
    posterior: Any
    ids: list[str]
    about: Record

    has_options: ClassVar[bool] = False

    def left(self) -> float:
        """The time to the model's own maturity, if it has one."""
        maturity = self.model.maturity if isinstance(self.model, Matures) else np.inf
        if not (left := float(np.min(maturity) - np.max(self.posterior.time))) > 0:
            raise jf.InputError("the window ends at or past the model's maturity")
        return left

    def horizons(self) -> np.ndarray:
        return SHARES * (_LONGEST if np.isinf(self.left()) else self.left())

    def sheet(self, request: Request) -> Record:
        """Entries of the JSON record: `terms`, `curves`, and any that replace the usual ones."""
        raise NotImplementedError

    def curves(self, observations: Observations | None) -> pd.DataFrame:
        """By series, grade and horizon: `zero_yield`, or `survival` and `spread` without recovery.

        The `observations` give what a posterior lacks: the last short rate, or the pool.
        """
        raise NotImplementedError

    def entries(self, values: Mapping[str, Any], grade: str | None = None) -> list[Record]:
        """One for each series, from prices [B, M] by name."""
        return [
            plain({"id": name, "grade": grade, **{key: x[i] for key, x in values.items()}})
            for i, name in enumerate(self.ids)
        ]

    def rows(
        self, horizons: np.ndarray, grade: str | None = None, **values: ArrayLike
    ) -> pd.DataFrame:
        keys = {"id": np.repeat(self.ids, len(horizons)), "grade": grade or ""}
        keys["horizon"] = np.tile(horizons, len(self.ids))
        return pd.DataFrame(keys | {name: np.ravel(x) for name, x in values.items()})

    def survival_rows(
        self, horizons: np.ndarray, alive: np.ndarray, grade: str | None = None
    ) -> pd.DataFrame:
        spread = -np.log(np.where(alive > 0, alive, np.nan)) / horizons
        return self.rows(horizons, grade, survival=alive, spread=spread)
