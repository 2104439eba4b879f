"""Assets under a hidden regime, seen through noisy reports (Yang, 3.3.3)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from jfilter.core.arrays import replace
from jfilter.core.constraints import Positive, Real, Simplex
from jfilter.core.results import Simulation
from jfilter.core.status import InputError
from jfilter.engines.passage import drawing, forecast
from jfilter.engines.passage.engine import Assets, PassageModel
from jfilter.engines.passage.posterior import DistanceLaw
from jfilter.models.firms.noisy_assets import report_starts
from jfilter.numerics.generators import stationary
from jfilter.simulation import sample_dates

MAX_REGIMES = 8


class RegimeAssets(PassageModel):
    """`NoisyAssets` with reports alone, whose drift and volatility follow a hidden regime.

    A regime holds from one report to the next, adds its `bias` to that report, and then moves.

    Attributes:
        transition: [K, K] probabilities at each report.
        drift, volatility, bias: [K].
        initial: [K]. The default is the stationary law.
        period: the time between future reports. Curves reach 160 periods ahead, and are NaN beyond.
    """

    transition: Any
    drift: Any
    volatility: Any
    barrier: Any
    noise: Any
    bias: Any = None
    assets: Any = None
    spread: Any = None
    initial: Any = None
    period: float = eqx.field(default=0.25, static=True)
    points: int = eqx.field(default=96, static=True, kw_only=True)
    reach: float = eqx.field(default=10.0, static=True, kw_only=True)

    constraints: ClassVar[Mapping[str, Real]] = {
        "transition": Simplex(2),
        "drift": Real(1, unit=0.1),
        "volatility": Positive(1),
        **dict.fromkeys(("barrier", "noise"), Positive()),
        "bias": Real(1, unit=0.1),
        **dict.fromkeys(("assets", "spread"), Positive()),
        "initial": Simplex(),
    }

    @property
    def states(self) -> int:
        return self.drift.shape[-1]

    def check_shapes(self) -> None:
        super().check_shapes()
        shapes: Any = dict.fromkeys(("volatility", "bias", "initial"), (self.states,))
        self.require_shapes(shapes | {"transition": (self.states, self.states)})
        if self.states > MAX_REGIMES or not self.period > 0:
            raise InputError(f"at most {MAX_REGIMES} regimes, and the period must be positive")

    def check(self, observations: Any) -> None:
        super().check(observations)
        if self.on_host(observations) and not np.isnan(observations.values[..., 1:]).all():
            raise InputError("RegimeAssets takes reports alone, with no news or signal")

    def motion(self) -> Assets:
        variance, bias = self.volatility**2, 0 * self.drift if self.bias is None else self.bias
        initial = stationary(self.transition) if self.initial is None else self.initial
        return Assets(self.drift - variance / 2, variance, bias, initial, self.transition)

    def has_regimes(self) -> bool:
        return True

    def has_kinks(self) -> bool:
        return True

    def kinks(self, posterior: Any) -> np.ndarray:
        first = np.unique(self.period - np.asarray(posterior.age) % self.period)
        return np.add.outer(first, self.period * np.arange(forecast.MOST_PERIODS)).ravel()

    def surviving(
        self, posterior: DistanceLaw, horizons: Array, coarse: bool
    ) -> tuple[Array, Array]:
        motion, reach = self.motion(), self.reach + 2 - coarse
        return forecast.survival(motion, self.period, reach, posterior, horizons, coarse)

    def sample(  # type: ignore[override]
        self,
        key: Array,
        *,
        start: float,
        end: float,
        paths: int,
        at: Any = None,
        assets: Any = None,
    ) -> Simulation:
        """Reports at the times `at`, by default one each period."""
        at = (
            start + self.period * np.arange(1, (end - start) // self.period + 1)
            if at is None
            else at
        )
        drawn = drawing.draw(self, key, start, sample_dates(at, start, end), end, assets)
        return drawn.observed([drawn.reports], end)

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        levels, starts = (
            np.linspace(-0.5, 0.5, self.states),
            report_starts(observations, pooled, count),
        )
        staying = 0.8 * np.eye(self.states) + 0.2 / self.states
        for i, x in enumerate(starts):
            x["transition"] = np.tile(staying, (len(x["noise"]), 1, 1))
            x["drift"] = x["drift"][:, None] - np.outer(x["volatility"], levels * (i % 2))
            x["volatility"] = np.outer(x["volatility"], np.exp(levels))
        return starts

    def in_order(self, other: Self) -> Self:
        order, values = np.argsort(self.volatility, kind="stable"), other.parameters()
        moved = {
            k: values[k][order] for k in ("drift", "volatility", "bias", "initial") if k in values
        }
        return replace(other, **moved, transition=other.transition[np.ix_(order, order)])
