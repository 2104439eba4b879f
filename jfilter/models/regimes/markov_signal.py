"""A hidden chain seen through noisy prices and defaults (Frey and Runggaldier, 6.3 and 6.4)."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.constraints import Generator, NonNegative, Positive, Real, Simplex
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.protocols import Starts
from jfilter.core.results import Simulation
from jfilter.engines.chain.description import Chain, gaussian_factors, sampled_chain
from jfilter.engines.dates import sample_dates
from jfilter.models.regimes.regime_events import RegimeEvents
from jfilter.models.regimes.starting import extreme_slopes, regime_starts, with_rare_regime
from jfilter.numerics.moments import Moments
from jfilter.observations.events import Events
from jfilter.observations.exposure import Exposure
from jfilter.observations.signals import Signals, check_columns


class MarkovSignal(RegimeEvents):
    """A signal Z with `dZ = drift[regime] dt + noise dW`, sampled at dates, and optional defaults.

    Each change in Z is Gaussian around the drift of the regime at its date (equation 54). The
    filter is exact for such samples, and solves the Zakai equation (79) as the dates get dense.
    Without `intensities` it is the Wonham filter; with them, that of Frey, Schmidt and Gabih (68).

    Attributes:
        generator, initial, intensities, jumps, log_space: as in `MarkovPoisson`.
        drift: [N, D] (mu, or a).
        noise: [D] volatility of each column.
        price: optional function of the time and the exposure [J] that adds [N, D] to the drift:
            full-information prices that depend on the date and on who has defaulted.
    """

    generator: Float[Parameter, "*B regimes regimes"] = parameter(Generator())
    drift: Float[Parameter, "*B regimes columns"] = parameter(Real())
    noise: Float[Parameter, "*B columns"] = parameter(Positive())
    intensities: Float[Parameter, "*B regimes"] | None = parameter(NonNegative(), default=None)
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)
    jumps: Float[Parameter, "*B types regimes regimes"] | None = parameter(Simplex(), default=None)
    price: Callable[[Array, Array], Array] | None = eqx.field(default=None, static=True)

    observes: ClassVar[type[Signals]] = Signals

    def check(self, observations: Signals) -> None:
        super().check(observations)
        check_columns(observations, self.noise.shape[-1], self.has_events())

    def has_events(self) -> bool:
        return self.intensities is not None

    def state_values(self) -> Array:
        return super().state_values() if self.has_events() else self.drift[..., 0]

    def readings(self, observations: Signals) -> tuple[Array, Moments]:
        spans, changes = observations.spans[:, :, None], observations.values - observations.previous
        variances = self.noise[:, None, None] ** 2 * spans
        return changes, Moments(self._drifts(observations) * spans, variances)

    def chain(self, observations: Signals) -> Chain:
        logs = gaussian_factors(*self.readings(observations))
        if self.has_events():
            return super().chain(observations)._replace(log_factors=logs)
        initial = self.initial_law(observations.start)
        return sampled_chain(initial, self.transitions(), log_factors=logs)

    def _drifts(self, data: Signals) -> Array:
        """[B, S or 1, N, D]"""
        if self.price is None:
            return self.drift[:, None]
        exposure = jnp.broadcast_to(data.exposure, (*data.gaps.shape, data.types))
        prices = jax.vmap(jax.vmap(self.price))(data.times, exposure)
        return self.drift[:, None] + prices.astype(data.dtype)

    def in_order(self, other: Self) -> Self:
        return super().in_order(other) if self.price is None else other

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        at: ArrayLike | None = None,
        exposure: Exposure = 1.0,
    ) -> Simulation:
        """Z starts at zero, and is sampled at the times `at`."""
        dates, (first, second) = sample_dates(at, start, end), random.split(key)
        events, hidden = self.engine.sample(first, start, end, paths, exposure, at=dates)
        if not self.has_events():
            events = Events.from_times([[]] * paths, exposure=0, start=start, end=end)
        shape = paths, len(dates), self.noise.shape[-1]
        blank = Signals.from_samples([dates] * paths, np.zeros(shape), initial=0, events=events)
        drifts = np.broadcast_to(self._drifts(blank), (*blank.gaps.shape, *self.drift.shape[1:]))
        drifts = drifts[~np.isnan(blank.values[..., 0])]
        drifts = drifts[np.arange(hidden.values.size), hidden.values.ravel()]
        spans = np.diff(dates, prepend=start)[None, :, None]
        noise = self.noise[:, None] * np.sqrt(spans) * np.asarray(random.normal(second, shape))
        values = np.cumsum(drifts.reshape(shape) * spans + noise, axis=1)
        signals = Signals.from_samples([dates] * paths, values, initial=0, events=events)
        return Simulation(signals, hidden)

    def starts(self, observations: Any, pooled: bool, count: int) -> Starts:
        changes = np.asarray(observations.values - observations.previous)
        spans = np.where(np.isnan(changes), 0, observations.spans)
        axes = (0, 1) if pooled else 1
        total = np.maximum(spans.sum(axis=axes), 1e-300).reshape(-1, spans.shape[-1])
        mean = np.nansum(changes, axis=axes).reshape(total.shape) / total
        variance = np.nansum(changes**2, axis=axes).reshape(total.shape) / total
        noise = np.sqrt(np.where(variance > 0, variance, 1.0))
        starts = super().starts(observations, pooled, count)
        span = observations.crude_rates(pooled)[2]
        for start, (_, levels) in zip(starts, regime_starts(self.states, span, count), strict=True):
            visible = 3 * noise / np.sqrt(span)[:, None]  # what a third of the window can tell
            start["noise"] = noise
            if self.price is None:
                start["drift"] = mean[:, None] + levels[None, :, None] * visible[:, None]
        return starts

    def scouts(self, observations: Signals, pooled: bool) -> Starts:
        if self.states < 2 or not (usual := self.starts(observations, pooled, 1)):
            return []
        gap, extremes = extreme_slopes(observations, pooled)
        return [with_rare_regime(usual[0], gap, "drift", slope) for slope in extremes]
