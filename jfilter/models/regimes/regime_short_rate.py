"""A short rate whose mean follows a hidden regime (Landen; Frey and Runggaldier, 3.3)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jfilter.core.arrays import as_floats
from jfilter.core.constraints import Generator, Positive, Real, Simplex
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.chain.description import Chain
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.engines.chain.sampled import extreme_slopes, gaussian_factors
from jfilter.numerics.feynman_kac import expected_exponential
from jfilter.numerics.moments import Moments
from jfilter.observations.signals import Signals, check_columns
from jfilter.simulation import sample_dates


class RegimeShortRate(RegimeModel):
    """`dr = kappa (theta[regime] - r) dt + sigma dW`, with r sampled at dates.

    Between two samples r moves by the exact Vasicek law of the regime at the later date. That is
    close to the continuous model when regimes last many samples.

    Attributes:
        generator, initial, log_space: as in `MarkovPoisson`.
        kappa, sigma: numbers.
        theta: [N] mean of the rate in each regime.
    """

    generator: Any
    kappa: Any
    theta: Any
    sigma: Any
    initial: Any = None

    observes: ClassVar[type[Signals]] = Signals
    regime_axes: ClassVar[dict[str, tuple[int, ...]]] = {"theta": (-1,)}
    constraints: ClassVar[Mapping[str, Real]] = {
        "generator": Generator(),
        "kappa": Positive(),
        "theta": Real(1),
        "sigma": Positive(),
        "initial": Simplex(),
    }

    def bond_prices(self, posterior: Any, rate: Any, maturities: Any) -> Array:
        """[..., M] zero-coupon prices: those of each regime, averaged over the posterior (35).

        `rate` is the short rate at the posterior's time: a number, or shaped like that time.
        """
        maturities = jnp.atleast_1d(as_floats(maturities, "maturities"))
        if self.generator.ndim != 2:
            raise InputError("bond prices need one set of parameters; use vmap for several")

        def loading(time: Array) -> Array:
            return -jnp.expm1(-self.kappa * time) / self.kappa

        def growth(time: Array) -> Array:
            return (self.sigma * loading(time)) ** 2 / 2 - self.kappa * self.theta * loading(time)

        by_regime = jax.vmap(lambda time: expected_exponential(self.generator, growth, time))
        rate = jnp.broadcast_to(as_floats(rate, "rate"), posterior.time.shape)
        level = jnp.exp(-jnp.einsum("...,m->...m", rate, loading(maturities)))
        return level * (posterior.probabilities @ by_regime(maturities).T)

    def check(self, observations: Any) -> None:
        super().check(observations)
        check_columns(observations, 1, self.has_events())

    def has_events(self) -> bool:
        return False

    def state_values(self) -> Array:
        return self.theta

    def _moments(self, previous: Array, spans: Array, theta: Array) -> tuple[Array, Array]:
        kappa, sigma = self.kappa[:, None, None], self.sigma[:, None, None]
        mean = previous - (theta - previous) * jnp.expm1(-kappa * spans)
        return mean, -(sigma**2) * jnp.expm1(-2 * kappa * spans) / (2 * kappa)

    def readings(self, observations: Signals) -> tuple[Array, Moments]:
        previous = observations.previous
        mean, variance = self._moments(
            jnp.nan_to_num(previous), observations.spans, self.theta[:, None]
        )
        values = jnp.where(jnp.isnan(previous), jnp.nan, observations.values)
        return values, Moments(mean[..., None], variance[..., None])

    def chain(self, observations: Signals) -> Chain:
        logs = gaussian_factors(*self.readings(observations))
        return self.sampled_chain(observations, log_factors=logs)

    def sample(  # type: ignore[override]
        self, key: Array, *, start: float, end: float, paths: int, at: Any = None, rate: float = 0.0
    ) -> Simulation:
        """The short rate begins at `rate`, and is sampled at the times `at`."""
        dates, (first, second) = sample_dates(at, start, end), random.split(key)
        states = self.draw_steps(first, start, end, paths, 0.0, None, dates).states_at(dates)
        spans = np.diff(dates, prepend=start)[None, :, None]
        theta = np.take_along_axis(np.asarray(self.theta), states, axis=1)[..., None]
        inflow, variance = self._moments(0 * theta, spans, theta)  # type: ignore[arg-type]
        rates = np.array(inflow + jnp.sqrt(variance) * random.normal(second, theta.shape))
        for i, span in enumerate(spans.ravel()):
            rates[:, i] += np.exp(-self.kappa * span)[:, None] * (rates[:, i - 1] if i else rate)
        signals = Signals.from_samples([dates] * paths, rates, start=start, end=end, initial=rate)
        return Simulation(signals, HiddenPath(dates, states))

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        values, previous, spans = (
            np.reshape(x, (1 if pooled else len(x), -1))
            for x in (observations.values, observations.previous, observations.spans)
        )
        if (np.sum(~np.isnan(previous), axis=1) < 2).any():
            return []
        sigma = np.sqrt(np.nansum((values - previous) ** 2, axis=1) / spans.sum(axis=1)) + 1e-12
        mean, spread = np.nanmean(values, axis=1), np.nanstd(values, axis=1) + 1e-12
        fixed = {"kappa": (sigma / spread) ** 2, "sigma": sigma}
        return [
            common | fixed | {"theta": mean[:, None] + np.outer(spread, levels)}
            for common, levels in self.regime_starts(observations.crude_rates(pooled)[2], count)
        ]

    def scouts(self, observations: Any, pooled: bool) -> list[dict[str, np.ndarray]]:
        if self.states < 2 or not (usual := self.starts(observations, pooled, 1)):
            return []
        gap, extremes = extreme_slopes(observations, pooled)
        start = usual[0] | {"kappa": np.minimum(usual[0]["kappa"], 1 / gap)}
        mean = start["theta"].mean(axis=1)
        return [
            self.with_rare_regime(start, gap, "theta", mean + slope[:, 0] / start["kappa"])
            for slope in extremes
        ]
