"""A short rate whose mean follows a hidden regime (Landen; Frey and Runggaldier, 3.3)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import Pair, as_floats
from jfilter.core.constraints import Generator, Positive, Real, Simplex
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.chain.description import Chain, gaussian_factors, sampled_chain
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.engines.dates import sample_dates
from jfilter.engines.discrete import StateProbabilities
from jfilter.models.regimes.starting import extreme_slopes, regime_starts, with_rare_regime
from jfilter.numerics.feynman_kac import expected_exponential
from jfilter.numerics.moments import Moments
from jfilter.observations.signals import Signals, check_columns


class RegimeShortRate(RegimeModel):
    """`dr = kappa (theta[regime] - r) dt + sigma dW`, with r sampled at dates.

    Between two samples r moves by the exact Vasicek law of the regime at the later date. That is
    close to the continuous model when regimes last many samples.

    Attributes:
        generator, initial, log_space: as in `MarkovPoisson`.
        kappa, sigma: numbers.
        theta: [N] mean of the rate in each regime.
    """

    generator: Float[Parameter, "*B regimes regimes"] = parameter(Generator())
    kappa: Scalar = parameter(Positive())
    theta: Float[Parameter, "*B regimes"] = parameter(Real())
    sigma: Scalar = parameter(Positive())
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)

    observes: ClassVar[type[Signals]] = Signals

    def bond_prices(
        self, posterior: StateProbabilities, rate: ArrayLike, maturities: ArrayLike
    ) -> Array:
        """[..., M] zero-coupon prices: those of each regime, averaged over the posterior (35).

        `rate` is the short rate at the posterior's time: a number, or shaped like that time.
        """
        if self.generator.ndim != 2:
            raise InputError("bond prices need one set of parameters; use vmap for several")
        rates = jnp.broadcast_to(as_floats(rate, "rate"), posterior.time.shape)
        maturities = as_floats(maturities, "maturities")
        return self.prices_from(posterior, rates, jnp.atleast_1d(maturities))

    def prices_from(self, posterior: StateProbabilities, rate: Array, maturities: Array) -> Array:
        def loading(time: Array) -> Array:
            return -jnp.expm1(-self.kappa * time) / self.kappa

        def growth(time: Array) -> Array:
            return (self.sigma * loading(time)) ** 2 / 2 - self.kappa * self.theta * loading(time)

        by_regime = jax.vmap(lambda time: expected_exponential(self.generator, growth, time))
        level = jnp.exp(-jnp.einsum("...,m->...m", rate, loading(maturities)))
        return level * (posterior.probabilities @ by_regime(maturities).T)

    def check(self, observations: Signals) -> None:
        super().check(observations)
        check_columns(observations, 1, self.has_events())

    def has_events(self) -> bool:
        return False

    def state_values(self) -> Array:
        return self.theta

    def _moments(self, previous: Parameter, spans: Parameter, theta: Parameter) -> Pair:
        kappa, sigma = self.kappa[:, None, None], self.sigma[:, None, None]
        mean = previous - (theta - previous) * jnp.expm1(-kappa * spans)
        return mean, -(sigma**2) * jnp.expm1(-2 * kappa * spans) / (2 * kappa)

    def readings(self, observations: Signals) -> tuple[Array, Moments]:
        previous, spans = observations.previous, observations.spans
        mean, variance = self._moments(jnp.nan_to_num(previous), spans, self.theta[:, None])
        values = jnp.where(jnp.isnan(previous), jnp.nan, observations.values)
        return values, Moments(mean[..., None], variance[..., None])

    def chain(self, observations: Signals) -> Chain:
        logs = gaussian_factors(*self.readings(observations))
        initial = self.initial_law(observations.start)
        return sampled_chain(initial, self.transitions(), log_factors=logs)

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        at: ArrayLike | None = None,
        rate: float = 0.0,
    ) -> Simulation:
        """The short rate begins at `rate`, and is sampled at the times `at`."""
        dates, (first, second) = sample_dates(at, start, end), random.split(key)
        states = self.engine.draw_steps(first, start, end, paths, dates).states_at(dates)
        spans = np.diff(dates, prepend=start)[None, :, None]
        theta = np.take_along_axis(np.asarray(self.theta), states, axis=1)[..., None]
        inflow, variance = self._moments(0 * theta, spans, theta)
        rates = np.array(inflow + jnp.sqrt(variance) * random.normal(second, theta.shape))
        for i, span in enumerate(spans.ravel()):
            rates[:, i] += np.exp(-self.kappa * span)[:, None] * (rates[:, i - 1] if i else rate)
        signals = Signals.from_samples([dates] * paths, rates, start=start, end=end, initial=rate)
        return Simulation(signals, HiddenPath(dates, states))

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        values, previous, spans = (
            np.reshape(x, (1 if pooled else len(x), -1))
            for x in (observations.values, observations.previous, observations.spans)
        )
        if (np.sum(~np.isnan(previous), axis=1) < 2).any():
            return []
        sigma = np.sqrt(np.nansum((values - previous) ** 2, axis=1) / spans.sum(axis=1)) + 1e-12
        mean, spread = np.nanmean(values, axis=1), np.nanstd(values, axis=1) + 1e-12
        fixed = {"kappa": (sigma / spread) ** 2, "sigma": sigma}
        span = observations.crude_rates(pooled)[2]
        return [
            common | fixed | {"theta": mean[:, None] + np.outer(spread, levels)}
            for common, levels in regime_starts(self.states, span, count)
        ]

    def scouts(self, observations: Signals, pooled: bool) -> Starts:
        if self.states < 2 or not (usual := self.starts(observations, pooled, 1)):
            return []
        gap, extremes = extreme_slopes(observations, pooled)
        start = usual[0] | {"kappa": np.minimum(usual[0]["kappa"], 1 / gap)}
        mean = start["theta"].mean(axis=1)
        return [
            with_rare_regime(start, gap, "theta", mean + slope[:, 0] / start["kappa"])
            for slope in extremes
        ]
