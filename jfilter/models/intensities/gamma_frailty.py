"""A constant, unknown intensity with a Gamma law (Leijdekker and Spreij, Example 5.1)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jfilter.core.arrays import replace, take_steps
from jfilter.core.constraints import Positive, Real
from jfilter.core.results import FilterResult, judge
from jfilter.core.status import InputError
from jfilter.engines.cir.posterior import GammaMixture
from jfilter.observations.events import NO_EVENT, Events
from jfilter.simulation import EventModel


class GammaFrailty(EventModel):
    """Each series draws one intensity from Gamma(`shape`, `rate`), and keeps it.

    After n events in an integrated exposure Y the posterior is Gamma(shape + n, rate + Y).
    """

    shape: Any
    rate: Any

    constraints: ClassVar[Mapping[str, Real]] = {"shape": Positive(), "rate": Positive()}
    observes: ClassVar[type[Events]] = Events

    def forward(self, observations: Events, at: Array | None, prior: Any) -> FilterResult:
        if prior is not None and prior.weights.shape[-1] != 1:
            raise InputError("the prior of a GammaFrailty must be a single Gamma law")
        events, index = (observations, None) if at is None else observations.stopping_at(at)
        first = self if prior is None else prior
        exposure, is_event = events.exposure[..., 0], events.marks >= 0
        seen, at_risk = is_event.astype(events.dtype), exposure * events.gaps
        shapes = first.shape[:, None] + (seen.cumsum(axis=1) - seen)
        rates = first.rate[:, None] + at_risk.cumsum(axis=1)
        before = jnp.concatenate([first.rate[:, None], rates[:, :-1]], axis=1)
        compensator = (shapes * jnp.log1p(at_risk / before)).cumsum(axis=1)
        arrivals = jnp.log(jnp.where(is_event, exposure * shapes / rates, 1))
        value = arrivals.sum(axis=1) - compensator[:, -1]
        parts = events.times, shapes + seen, rates
        if index is None:
            time, shape, rate = (x[:, -1] for x in parts)
        else:
            time, shape, rate, compensator = (take_steps(x, index) for x in (*parts, compensator))
        weights = jnp.ones_like(rate)[..., None]
        posterior = GammaMixture(time, shape, rate, weights, 0 * weights)
        return FilterResult(*judge(value, jnp.zeros_like(value)), posterior, compensator)

    def backward(self, observations: Events, at: Array) -> FilterResult:
        end = jnp.broadcast_to(observations.end[:, None], at.shape)
        return replace(self.forward(observations, end, None), compensator=None)

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        return posterior.transform(-exposure * horizons)

    def draw_initial(self, key: Array, time: Array) -> Array:
        return random.gamma(key, self.shape) / self.rate

    def advance(
        self, key: Array, state: Array, time: Array, horizon: Array, exposure: Array, _: Any
    ) -> tuple[Array, Array, Array]:
        wait = random.exponential(key) / (exposure[0] * state)
        return jnp.minimum(wait, horizon), jnp.where(wait < horizon, 0, NO_EVENT), state

    def starts(self, observations: Events, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        mean = observations.crude_rates(pooled)[0][:, 0]
        return [{"shape": np.full(len(mean), 2.0), "rate": 2 / mean}]

    def degenerate(self, names: set[str]) -> str | None:
        return "The series show no spread in their rates; a frailty needs several that differ."
