"""Equity without noise reveals the assets (Duan, 1994)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import Pair, larger, sum_log
from jfilter.core.results import Evidence, FilterResult, Residuals, judge
from jfilter.engines.equity import call
from jfilter.engines.equity.firm import AssetLaw, FirmEngine, Rows
from jfilter.engines.quadrature.placement import SMOOTH_NODES
from jfilter.numerics.storing import stored
from jfilter.observations.signals import Signals


class ExactEquityEngine(FirmEngine):
    """Each value of equity E gives x, and the likelihood of those after the first is

    product of  normal(x_t - x_(t-1); (drift - volatility^2 / 2) gap, volatility^2 gap) / (dE / dx).
    """

    def state_size(self, observations: Signals) -> int:
        return 8

    def log_likelihood(self, observations: Signals) -> Evidence:
        return jax.vmap(lambda engine, series: engine.run(series, None)[0])(self, observations)

    def filter(
        self, observations: Signals, at: Array | None, prior: AssetLaw | None
    ) -> FilterResult:
        return jax.vmap(partial(_result, False))(self, observations, at, prior)

    def smooth(self, observations: Signals, at: Array) -> FilterResult:
        return jax.vmap(partial(_result, True))(self, observations, at, None)

    def residuals(self, observations: Signals) -> Residuals:
        """The steps of x, standardised. The equity itself is fitted exactly."""
        scores = jax.vmap(lambda engine, series: engine.run(series, None)[2])(self, observations)
        return Residuals(0 * scores[..., None], scores[..., None])

    def run(self, series: Signals, prior: AssetLaw | None) -> tuple[Evidence, Array, Array]:
        """Of one series: the evidence, x [S] where equity is seen, and the steps' scores."""
        model, rows = self.model, Rows.of(series)
        interest, spread = rows.rate * model.horizon, model.volatility * model.horizon**0.5
        strike = rows.liabilities * jnp.exp(-interest)
        share = stored(jnp.where(rows.seen, rows.equity / strike, 1))
        k = call.implied(share, spread, jnp.log1p(share))
        steps = jnp.arange(series.steps, dtype=jnp.int32)
        before = lax.cummax(
            jnp.pad(jnp.where(rows.seen, steps, -1)[:-1], (1, 0), constant_values=-1)
        )
        x, gap, opening = k - interest, series.spans[:, 0], before < 0
        earlier, variance = x[jnp.maximum(before, 0)], model.volatility**2 * gap
        counted = rows.seen & (True if prior is not None else ~opening)
        if prior is not None:
            earlier = jnp.where(opening, prior.mean, earlier)
            variance += jnp.where(opening, prior.variance, 0)
        deviation = jnp.sqrt(jnp.where(counted, variance, 1))
        scores = jnp.where(counted, x - earlier - model.growth() * gap, 0) / deviation
        widths = jnp.where(
            counted, (2 * np.pi) ** 0.5 * deviation * strike * call.delta(k, spread), 1
        )
        value = -(scores**2).sum() / 2 - sum_log(widths)
        return judge(value, 0 * value), x, jnp.where(counted, scores, jnp.nan)


def _result(
    smoothing: bool,
    engine: ExactEquityEngine,
    series: Signals,
    at: Array | None,
    prior: AssetLaw | None,
) -> FilterResult:
    (evidence, x, _), model = engine.run(series, prior), engine.model
    growth, pace = model.growth(), model.volatility**2

    def law(time: Array) -> AssetLaw:
        last, terms = engine.latest(series, time, prior)
        elapsed = time - jnp.where(last < 0, series.start, series.times[last])
        first = engine.unseen(series, time)
        if prior is not None:
            first = prior.mean + growth * elapsed, prior.variance + pace * elapsed
        mean = jnp.where(last < 0, first[0], x[last] + growth * elapsed)
        variance = jnp.where(last < 0, first[1], pace * elapsed)
        if smoothing:
            later = Rows.of(series).seen & (series.times > time)
            left = jnp.where(later.any(), series.times[later.argmax()] - time, 1)
            back = x[later.argmax()] - growth * left
            share = later.any() * elapsed / (elapsed + left)
            alone = (last < 0) & later.any()
            mean = jnp.where(alone, back, mean + share * (back - mean))
            variance = jnp.where(alone, pace * left, variance * (1 - share))
        values, masses = on_nodes(mean, variance, SMOOTH_NODES)
        return AssetLaw(time, masses, values, values[:, None], *terms)

    return FilterResult(*evidence, law(series.end) if at is None else jax.vmap(law)(at))


def on_nodes(mean: Array, variance: Array, size: int) -> Pair:
    """Places and masses of a normal law."""
    scores = (np.arange(size) - (size - 1) / 2) * min(3 / size**0.5, 40 / size)
    masses = np.exp(-(scores**2) / 2)
    places = mean + jnp.sqrt(larger(variance, 1e-36)) * scores.astype(mean.dtype)
    return places, jnp.asarray(masses / masses.sum(), mean.dtype)
