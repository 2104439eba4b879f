"""Equity as a call on a firm's assets (Merton, 1974)."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import trailing
from jfilter.core.constraints import Positive, Real
from jfilter.core.engine import Engine
from jfilter.core.model import Model
from jfilter.core.parameters import Scalar, parameter, setting
from jfilter.core.protocols import Starts
from jfilter.core.status import InputError
from jfilter.engines.equity import call
from jfilter.engines.equity.exact import ExactEquityEngine
from jfilter.engines.equity.firm import COLUMNS, AssetLaw
from jfilter.engines.equity.noisy import NoisyEquityEngine
from jfilter.engines.quadrature.engine import MAX_NODES
from jfilter.engines.quadrature.line import Line
from jfilter.engines.quadrature.moves import GaussianMove
from jfilter.observations.initial import refuse_initial
from jfilter.observations.signals import Signals

_VAGUE = 100.0  # a variance of x that stands for no knowledge


class Merton(Model):
    """x = log(assets / liabilities) moves as `dx = (drift - volatility^2 / 2) dt + volatility dW`.

    Equity is a call on the assets, struck at the liabilities, that expires after `horizon` years.
    The data are `Signals` with three columns: the market value of equity, the liabilities in the
    same units, and the continuously compounded rate. The likelihood is that of the values of equity
    after the first. The posterior is an `AssetLaw`.

    Attributes:
        drift, volatility: of the assets over the liabilities, a year. New borrowing is no return.
        noise: standard deviation of an error in the logarithm of each value of equity. Without it
            equity reveals the assets; with it they are filtered.
        assets: over the liabilities at the window's start. Equity replaces this once it is seen,
            so it matters only to simulations and to quoted curves.
        nodes: for each date, with `noise`. Outside `jit` they grow by themselves.
    """

    drift: Scalar = parameter(Real())
    volatility: Scalar = parameter(Positive())
    noise: Scalar | None = parameter(Positive(), default=None)
    assets: Scalar | None = parameter(Positive(), default=None)
    horizon: float = eqx.field(default=1.0, static=True)
    _: KW_ONLY
    nodes: int | None = setting(default=None, limits=(8, MAX_NODES))

    observes: ClassVar[type[Signals]] = Signals
    column_names: ClassVar[tuple[str, ...]] = COLUMNS
    check_departure = refuse_initial

    @property
    def engine(self) -> Engine[Any, Any, Any]:
        return ExactEquityEngine(self) if self.noise is None else NoisyEquityEngine(self)

    def check_shapes(self) -> None:
        if not (isinstance(self.horizon, int | float) and 0 < self.horizon < np.inf):
            raise InputError(f"horizon must be a positive number of years, got {self.horizon!r}")

    def growth(self) -> Array:
        """The drift of x."""
        return self.drift - self.volatility**2 / 2

    def distance_to_default(self, posterior: AssetLaw) -> Array:
        """Standard deviations by which x is expected to lie above zero after the `horizon`."""
        return (posterior.probabilities * self._distances(posterior, False)).sum(axis=-1)

    def default_probability(self, posterior: AssetLaw, risk_neutral: bool = False) -> Array:
        """Of assets below the liabilities after the `horizon`, under the drift or else the rate."""
        chances = call.normal(-self._distances(posterior, risk_neutral))
        return (posterior.probabilities * chances).sum(axis=-1)

    def _distances(self, posterior: AssetLaw, risk_neutral: bool) -> Array:
        x, drift = posterior.values, posterior.rate if risk_neutral else self.drift
        drift, volatility = (trailing(jnp.asarray(y), x.ndim) for y in (drift, self.volatility))
        return (x + (drift - volatility**2 / 2) * self.horizon) / (volatility * self.horizon**0.5)

    def pricing_basis(self) -> str:
        return "The assets are taken to grow at the last rate, so these curves are risk-neutral."

    def has_one_peak(self) -> bool:
        return True

    def line(self) -> Line:
        assert self.noise is not None
        spread, zero = self.volatility * self.horizon**0.5, 0 * self.drift

        def log_equity(x: Array, rate: Array) -> Array:
            return jnp.log(call.value(x + rate * self.horizon, spread)) - rate * self.horizon

        def seeds(seen: Array, rate: Array) -> Array:
            share = jnp.exp(jnp.nan_to_num(seen) + rate * self.horizon)
            return call.implied(share, spread, jnp.log1p(share)) - rate * self.horizon

        def opening(x: Array, rate: Array) -> Array:
            k = x + rate * self.horizon
            return jnp.log(call.delta(k, spread) / call.value(k, spread))

        def move(_: Array, length: Array) -> GaussianMove:
            return GaussianMove(self.growth() * length, 1 + 0 * length, self.volatility**2 * length)

        start = GaussianMove.matching(zero, zero + _VAGUE)
        return Line(start, move, log_equity, self.noise[None], seeds, None, opening)

    def unidentified(self, observations: Signals) -> dict[str, str]:
        seen = self.assets is not None and np.any(observations.counts)
        return {"assets": "the first value of equity takes its place"} if seen else {}

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        """The assets are first taken to be equity plus the liabilities."""
        now, before = (
            np.asarray(x[..., :2], float) for x in (observations.values, observations.previous)
        )
        changes = np.log((1 + now[..., 0] / now[..., 1]) / (1 + before[..., 0] / before[..., 1]))
        seen, axes = ~np.isnan(changes), (0, 1) if pooled else 1

        def total(values: Array | np.ndarray) -> np.ndarray:
            return np.atleast_1d(np.where(seen, values, 0).sum(axis=axes))

        time, dates = np.maximum(total(observations.spans[..., 0]), 1e-9), total(np.ones(1)) + 1e-9
        volatility = np.where(dates < 1, 0.2, np.maximum(np.sqrt(total(changes**2) / time), 1e-3))
        returns = total((now[..., 0] / before[..., 0] - 1) ** 2) / dates
        values = {"drift": total(changes) / time + volatility**2 / 2, "volatility": volatility}
        return [values | {"noise": 0.3 * np.sqrt(returns) + 1e-4, "assets": 0 * time + 1.5}]
