"""The models of Duffie and Lando, Frey and Schmidt, and Nakagawa (Frey and Runggaldier, 5)."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import concrete, safe_log
from jfilter.core.checks import as_breaks
from jfilter.core.constraints import NonNegative, Positive, Real
from jfilter.core.model import require_sizes
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.core.results import Simulation
from jfilter.core.status import InputError
from jfilter.engines.dates import sample_dates
from jfilter.engines.passage import drawing
from jfilter.engines.passage.claim import Claim
from jfilter.engines.passage.description import EQUITY, Assets, Later
from jfilter.engines.passage.engine import PassageEngine, PassageModel
from jfilter.engines.passage.equity import EquityEngine
from jfilter.models.firms.starting import column_moments, equity_starts, report_starts
from jfilter.numerics.brownian import log_normal
from jfilter.numerics.moments import Moments, of_categories
from jfilter.observations.firms import on_host
from jfilter.observations.signals import Signals, refuse_samples

_NEEDS = ("noise", "news_noise", "signal_noise", "equity_noise", "equity_noise")  # of each column
_CHANGING = "drift", "volatility", "barrier"
_AT_LIABILITIES = (
    "share prices say little of it, so default is taken to come when the assets fall to the "
    "liabilities. Default probabilities depend strongly on that. Any other barrier can be fixed, "
    "or given as a start to be estimated"
)
_Changes: TypeAlias = Float[Parameter, "*B breaks"] | None


class NoisyAssets(PassageModel):
    """Assets follow `dV = drift V dt + volatility V dW`, and the firm defaults at the `barrier`.

    With x = log(V / barrier), the columns are, as far as the data have them:

    0. reports of log V, with a normal error of standard deviation `noise` (Duffie and Lando);
    1. news, numbered from 0 for the worst: how many `cuts` lie below x plus an error of standard
       deviation `news_noise` (Frey and Schmidt);
    2. the level of `dZ = signal_slope x dt + signal_noise dB`, whose changes are taken at the x of
       their date (Nakagawa);
    3. in place of reports, log(equity / liabilities), with a normal error of standard deviation
       `equity_noise`. Equity is a call on the assets, struck at the liabilities, that the barrier
       knocks out. V and the barrier are then shares of the liabilities;
    4. the continuously compounded risk-free rate that goes with each such price.

    Attributes:
        noise: may be zero, which is full information at each report.
        assets: V at the window's start. Without it, the filter starts at the first report, from a
            prior in proportion to x, and the likelihood is conditional on that report.
        spread: makes the start uncertain, as would a report of `assets` with this noise.
        news_law: optional function of x to the probabilities of the news, in place of `cuts`.
        signal_shape: optional function of x that takes its place in the signal's drift.
        equity_noise: may be zero, and each price then gives the assets. Without `assets` the filter
            starts at the first price, and the likelihood is conditional on it. A fit holds a
            barrier of exactly one, which is the liabilities.
        equity_horizon: the call's time to expiry, the same at every date; by default one year.
        breaks: C increasing times at which the coefficients change (Yang, equation 3.4).
        later_drift, later_volatility, later_barrier: [C] each, from each break on. One that is left
            out does not change. A barrier that steps up over the assets is a default at that time.
        barrier_growth: the barrier at the time t is multiplied by exp(barrier_growth t).
    """

    drift: Scalar = parameter(Real(unit=0.1))
    volatility: Scalar = parameter(Positive())
    barrier: Scalar = parameter(Positive())
    noise: Scalar | None = parameter(NonNegative(), default=None)
    assets: Scalar | None = parameter(Positive(), default=None)
    spread: Scalar | None = parameter(Positive(), default=None)
    cuts: Float[Parameter, "*B cuts"] | None = parameter(Real(unit=0.1), default=None)
    news_noise: Scalar | None = parameter(Positive(), default=None)
    signal_slope: Scalar | None = parameter(Real(), default=None)
    signal_noise: Scalar | None = parameter(Positive(), default=None)
    news_law: Callable[[Array], Array] | None = eqx.field(default=None, static=True)
    signal_shape: Callable[[Array], Array] | None = eqx.field(default=None, static=True)
    _: KW_ONLY
    equity_noise: Scalar | None = parameter(NonNegative(), default=None, kw_only=True)
    equity_horizon: float | None = eqx.field(default=None, static=True)
    breaks: tuple[float, ...] | None = eqx.field(default=None, static=True)
    later_drift: _Changes = parameter(Real(unit=0.1), default=None, kw_only=True)
    later_volatility: _Changes = parameter(Positive(), default=None, kw_only=True)
    later_barrier: _Changes = parameter(Positive(), default=None, kw_only=True)
    barrier_growth: Scalar | None = parameter(Real(unit=0.1), default=None, kw_only=True)

    column_names: ClassVar[tuple[str, ...]] = (*PassageModel.column_names, "log equity", "rate")

    @property
    def engine(self) -> PassageEngine:
        if self.equity_noise is None:
            return PassageEngine(self)
        others = self.categories() or self.signal_noise is not None or self.assets is not None
        return EquityEngine(self, not others)

    def change_times(self) -> tuple[float, ...]:
        return self.breaks or ()

    def barrier_moves(self) -> bool:
        return self.later_barrier is not None or self.barrier_growth is not None

    def _check_time_and_equity(self) -> None:
        if self.breaks is not None:
            object.__setattr__(self, "breaks", as_breaks(self.breaks) or None)
        if (self.breaks is not None) != (self.size_of("breaks") > 0):
            raise InputError(
                "give breaks together with later_drift, later_volatility or later_barrier"
            )
        require_sizes(self, breaks=len(self.change_times()))
        horizon = self.equity_horizon
        if self.equity_noise is None:
            if horizon is not None:
                raise InputError("equity_horizon is for a model with equity_noise")
        elif self.noise is not None:
            raise InputError("give noise for reports of the assets, or equity_noise, not both")
        elif self.breaks or self.barrier_growth is not None:
            raise InputError(
                "equity is priced with constant coefficients, so equity_noise goes with neither "
                "breaks nor barrier_growth"
            )
        elif horizon is not None and not (isinstance(horizon, int | float) and 0 < horizon <= 100):
            raise InputError(f"equity_horizon must be above 0 and up to 100 years, got {horizon!r}")

    def check_shapes(self) -> None:
        self._check_time_and_equity()
        super().check_shapes()
        for pair in (("cuts", "news_noise"), ("signal_slope", "signal_noise")):
            if len({getattr(self, name) is None for name in pair}) > 1:
                raise InputError(f"give {' and '.join(pair)} together")
        if self.cuts is not None and self.news_law is not None:
            raise InputError("give cuts or a news_law, not both")
        cuts = None if self.cuts is None else concrete(self.cuts)
        if cuts is not None and (np.diff(cuts) <= 0).any():
            raise InputError(f"cuts must increase, got {cuts}")

    def categories(self) -> int:
        if self.news_law is not None:
            return jax.eval_shape(self.news_law, 1.0).size
        return 0 if self.cuts is None else self.cuts.shape[-1] + 1

    def check(self, observations: Signals) -> None:
        priced = isinstance(observations, Signals) and observations.values.shape[-1] == len(_NEEDS)
        if priced and self.equity_noise is None:
            raise InputError("the data are prices of equity, which need the model's equity_noise")
        super().check(observations)
        if observations.values.shape[-1] > len(_NEEDS):
            raise InputError(
                "there are five columns at most: reports, news, a signal, equity and a rate"
            )
        if on_host(observations):
            taken = [getattr(self, name) is not None for name in _NEEDS]
            taken[1] = self.categories() > 0
            columns = np.moveaxis(np.asarray(observations.values), 2, 0)
            for column, name, known in zip(columns, _NEEDS, taken, strict=False):
                if not known and not np.isnan(column).all():
                    raise InputError(f"the data have values that need the model's {name}")
            news, kinds = np.asarray(observations.values[..., 1:2]), self.categories()
            wrong = (~np.isnan(news) & ~np.isin(news, range(kinds))).any(axis=2)
            refuse_samples(observations, wrong, f"not news from 0 to {kinds - 1}")

    def motion(self) -> Assets:
        variance = self.volatility[None] ** 2
        regimes = self.drift - variance / 2, variance, 0 * variance, jnp.ones_like(variance)
        firm = Assets(*regimes, self.barrier, self.noise, self.assets, self.spread)
        if self.equity_noise is None:
            return firm._replace(growth=self.barrier_growth, later=self._later())
        horizon = jnp.full_like(self.barrier, self.equity_horizon or 1)
        claim = Claim(self.volatility, self.barrier, horizon)
        return firm._replace(noise=self.equity_noise, equity=claim)

    def _later(self) -> Later | None:
        if not self.breaks:
            return None
        times, given = jnp.array(self.breaks, self.barrier.dtype), self.parameters()
        values = (given.get(f"later_{name}", given[name]) for name in _CHANGING)
        drift, volatility, barrier = (jnp.broadcast_to(x, times.shape) for x in values)
        return Later(times, (drift - volatility**2 / 2)[:, None], volatility[:, None] ** 2, barrier)

    def log_factor(self, distances: Array, values: Array, previous: Array, spans: Array) -> Array:
        logs = jnp.zeros_like(distances)
        if len(values) > 1 and self.categories():
            chances = self._news(distances, jnp.nan_to_num(values[1]).astype(jnp.int32))
            logs += jnp.where(jnp.isnan(values[1]), 0, safe_log(chances))
        if len(values) > 2 and self.signal_noise is not None and self.signal_slope is not None:
            change = values[2] - previous[2]
            span = jnp.where(jnp.isnan(change), 1, spans[2])
            miss = jnp.nan_to_num(change) - self.signal_slope * self._shaped(distances) * span
            logs += jnp.where(jnp.isnan(change), 0, log_normal(miss, self.signal_noise**2 * span))
        return logs

    def other_moments(self, distances: Array, spans: Array) -> list[Moments]:
        news = signal = Moments(*[jnp.nan * distances[:, None]] * 2)
        if self.categories():
            kinds = jnp.arange(self.categories())
            news = of_categories(jax.vmap(self._news, (None, 0), 1)(distances, kinds))
        if len(spans) > 2 and self.signal_noise is not None and self.signal_slope is not None:
            mean = self.signal_slope * self._shaped(distances)[:, None] * spans[2]
            signal = Moments(mean, self.signal_noise**2 * spans[2])
        return [news, signal]

    def _shaped(self, distances: Parameter) -> Array:
        shape = self.signal_shape
        return distances if shape is None else jnp.vectorize(shape)(distances)

    def _news(self, distances: Array, category: Array) -> Array:
        if self.news_law is not None:
            return jax.vmap(self.news_law)(distances)[:, category].astype(distances.dtype)
        assert self.cuts is not None and self.news_noise is not None
        cuts = jnp.pad(self.cuts, 1, constant_values=(-1e6, 1e6))
        low, high = ((cuts[category + i] - distances) / self.news_noise for i in (0, 1))
        side = jnp.where(low > 0, -1, 1).astype(low.dtype)  # the difference of two small numbers
        return side * (ndtr(side * high) - ndtr(side * low))

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        at: ArrayLike | None = None,
        assets: ArrayLike | None = None,
        rate: float = 0.0,
    ) -> Simulation:
        """Every column at `at`. `assets` is the first report, by default twice the barrier.

        With `equity_noise`, they are those that the first price implies, at a constant `rate`.
        """
        if rate and (self.equity_noise is None or not abs(rate) < 1):
            raise InputError("rate is for a model with equity_noise, and between -1 and 1")
        drawn = drawing.draw(self, key, start, sample_dates(at, start, end), end, assets, rate)
        distances, rng = drawn.distances, drawn.rng
        news, signal = np.full((2, *distances.shape), np.nan)
        if self.news_law is not None:
            laws = jax.vmap(jax.vmap(self.news_law))(jnp.asarray(distances[:, 1:]))
            chances = np.cumsum(laws, axis=2)
            news[:, 1:] = (chances[..., :-1] < rng.random((*chances.shape[:2], 1))).sum(axis=2)
        elif self.cuts is not None and self.news_noise is not None:
            heard = rng.normal(distances[:, 1:], self.news_noise[:, None])
            news[:, 1:] = (self.cuts[:, None] < heard[..., None]).sum(axis=2)
        if self.signal_noise is not None and self.signal_slope is not None:
            spans = np.diff(drawn.times, prepend=start)[None]
            mean = self.signal_slope[:, None] * np.asarray(self._shaped(distances)) * spans
            signal = rng.normal(mean, self.signal_noise[:, None] * np.sqrt(spans)).cumsum(axis=1)
        if self.equity_noise is not None:
            rates = rate + 0 * drawn.reports
            return drawn.observed([np.nan * rates, news, signal, drawn.reports, rates], end)
        width = 3 if self.signal_noise is not None else 1 + bool(self.categories())
        return drawn.observed([drawn.reports, news, signal][:width], end)

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        if self.equity_noise is None:
            starts = report_starts(observations, pooled, count)
        else:
            starts = equity_starts(observations, EQUITY, pooled, count)
        if self.breaks:
            for x in starts:
                x |= {f"later_{k}": np.outer(x[k], np.ones(len(self.breaks))) for k in _CHANGING}
        if self.cuts is not None:
            for x in starts:
                steps = np.arange(self.cuts.shape[-1]) + 0.5
                width = 2 * np.log(x["assets"] / x["barrier"]) / (len(steps) + 1)
                x |= {"cuts": np.outer(width, steps), "news_noise": width / 2}
        if self.signal_noise is not None and observations.values.shape[-1] > 2:
            mean, variance, _ = column_moments(observations, 2, pooled)
            for x in starts:
                slope = mean / np.log(x["assets"] / x["barrier"])
                x |= {"signal_slope": slope, "signal_noise": np.sqrt(variance)}
        return starts

    def unidentified(self, observations: Signals) -> dict[str, str]:
        if self.equity_noise is not None:
            return {"barrier": _AT_LIABILITIES} if np.all(self.barrier == 1) else {}
        if self.noise is not None:
            return {}
        return dict.fromkeys(("barrier", "volatility"), "without reports, assets have no scale")

    def degenerate(self, names: set[str]) -> str | None:
        return "Only firms that default show where the barrier is." if "barrier" in names else None
