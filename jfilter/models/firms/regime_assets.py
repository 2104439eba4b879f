"""Assets under a hidden regime, seen through noisy reports (Yang, 3.3.3)."""

from dataclasses import KW_ONLY
from typing import Self

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import replace
from jfilter.core.constraints import Positive, Real, Simplex
from jfilter.core.model import reordered
from jfilter.core.parameters import Parameter, Scalar, parameter, setting
from jfilter.core.protocols import Starts
from jfilter.core.results import Simulation
from jfilter.core.status import InputError
from jfilter.engines.dates import sample_dates
from jfilter.engines.passage import drawing
from jfilter.engines.passage.description import Assets
from jfilter.engines.passage.engine import MAX_POINTS, PassageModel, SwitchingEngine
from jfilter.models.firms.starting import report_starts
from jfilter.numerics.generators import stationary
from jfilter.observations.firms import on_host
from jfilter.observations.signals import Signals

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

    transition: Float[Parameter, "*B regimes regimes"] = parameter(Simplex())
    drift: Float[Parameter, "*B regimes"] = parameter(Real(unit=0.1))
    volatility: Float[Parameter, "*B regimes"] = parameter(Positive())
    barrier: Scalar = parameter(Positive())
    noise: Scalar = parameter(Positive())
    bias: Float[Parameter, "*B regimes"] | None = parameter(Real(unit=0.1), default=None)
    assets: Scalar | None = parameter(Positive(), default=None)
    spread: Scalar | None = parameter(Positive(), default=None)
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)
    period: float = eqx.field(default=0.25, static=True)
    _: KW_ONLY
    points: int = setting(default=96, limits=(8, MAX_POINTS))
    reach: float = setting(default=10.0)

    @property
    def states(self) -> int:
        return self.drift.shape[-1]

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.states > MAX_REGIMES or not self.period > 0:
            raise InputError(f"at most {MAX_REGIMES} regimes, and the period must be positive")

    def check(self, observations: Signals) -> None:
        super().check(observations)
        if on_host(observations) and not np.isnan(observations.values[..., 1:]).all():
            raise InputError("RegimeAssets takes reports alone, with no news or signal")

    def motion(self) -> Assets:
        variance, bias = self.volatility**2, 0 * self.drift if self.bias is None else self.bias
        initial = stationary(self.transition) if self.initial is None else self.initial
        firm = self.barrier, self.noise, self.assets, self.spread
        return Assets(self.drift - variance / 2, variance, bias, initial, *firm, self.transition)

    @property
    def engine(self) -> SwitchingEngine:
        return SwitchingEngine(self, self.period)

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        at: ArrayLike | None = None,
        assets: ArrayLike | None = None,
    ) -> Simulation:
        """Reports at the times `at`, by default one each period."""
        if at is None:
            at = start + self.period * np.arange(1, (end - start) // self.period + 1)
        drawn = drawing.draw(self, key, start, sample_dates(at, start, end), end, assets)
        return drawn.observed([drawn.reports], end)

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        starts = report_starts(observations, pooled, count)
        levels = np.linspace(-0.5, 0.5, self.states)
        staying = 0.8 * np.eye(self.states) + 0.2 / self.states
        for i, x in enumerate(starts):
            x["transition"] = np.tile(staying, (len(x["noise"]), 1, 1))
            x["drift"] = x["drift"][:, None] - np.outer(x["volatility"], levels * (i % 2))
            x["volatility"] = np.outer(x["volatility"], np.exp(levels))
        return starts

    def in_order(self, other: Self) -> Self:
        order = np.argsort(self.volatility, kind="stable")
        return replace(other, **reordered(other, "regimes", order))
