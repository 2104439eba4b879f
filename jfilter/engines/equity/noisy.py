"""Equity with noise in its logarithm, filtered by quadrature."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jfilter.core.arrays import replace
from jfilter.core.results import FilterResult
from jfilter.engines.equity.exact import on_nodes
from jfilter.engines.equity.firm import AssetLaw, FirmEngine, Rows
from jfilter.engines.quadrature.engine import LineEngine, floored
from jfilter.engines.quadrature.line import Dates
from jfilter.engines.quadrature.posterior import NodeLaw
from jfilter.observations.signals import Signals


class NoisyEquityEngine(FirmEngine, LineEngine):
    """The first value is taken as given: before it, every logarithm of equity is as likely.

    So as the noise vanishes the likelihood becomes that of `ExactEquityEngine`.
    """

    def dates(self, series: Signals, from_start: bool) -> Dates:
        """The one column is the logarithm of equity over liabilities, and its term is the rate."""
        rows = Rows.of(series)
        begun = jnp.cumsum(rows.seen, dtype=jnp.int32) > rows.seen.astype(jnp.int32)
        begun |= from_start | ~rows.seen.any()
        values = jnp.where(rows.seen, jnp.log(rows.equity / rows.liabilities), jnp.nan)
        logs = replace(series, values=values[:, None], gaps=jnp.where(begun, series.gaps, 0))
        dates = Dates.of(logs, from_start, rows.rate[:, None])
        return dates._replace(log_factor=-jnp.where(begun, jnp.log(rows.equity), 0).sum())

    def magnitude(self, observations: Signals) -> Array:
        """A call is a difference of terms about as large as the liabilities."""
        rows = Rows.of(observations)
        sizes = (1 + rows.liabilities / rows.equity) / floored(self.model.noise[:, None])
        return jnp.where(rows.seen, 8 + sizes, 0).sum(axis=1)

    def law(self, series: Signals, time: Array, states: Array, masses: Array) -> AssetLaw:
        return AssetLaw(time, masses, states, states[:, None], *self.latest(series, time, None)[1])

    def filter(
        self, observations: Signals, at: Array | None, prior: NodeLaw | None
    ) -> FilterResult:
        assert prior is None or isinstance(prior, AssetLaw)
        result = super().filter(observations, at, prior)
        opened = jax.vmap(partial(_opened, at is None))(self, observations, result.posterior, prior)
        return replace(result, posterior=opened)


def _opened(
    single: bool,
    engine: NoisyEquityEngine,
    series: Signals,
    found: AssetLaw,
    prior: AssetLaw | None,
) -> AssetLaw:
    """The posteriors, with what is known before the first value of equity."""

    def one(law: AssetLaw) -> AssetLaw:
        last, terms = engine.latest(series, law.time, prior)
        values, masses = on_nodes(*engine.unseen(series, law.time), len(law.values))
        unseen = (last < 0) & (prior is None)
        values = jnp.where(unseen, values, law.values)
        masses = jnp.where(unseen, masses, law.probabilities)
        return AssetLaw(law.time, masses, values, values[:, None], *terms)

    return one(found) if single else jax.vmap(one)(found)
