"""An intensity that never moves, and whose Gamma law therefore stays one."""

import jax.numpy as jnp
from jax import Array, random
from jaxtyping import Float

from jfilter.core.arrays import replace, take_steps
from jfilter.core.model import Model
from jfilter.core.protocols import Obligor
from jfilter.core.results import FilterResult, judge
from jfilter.core.status import InputError
from jfilter.engines.cir.posterior import GammaMixture
from jfilter.engines.events import EventEngine, Stretch
from jfilter.observations.events import NO_EVENT, Events


class FrailtyEngine(EventEngine[Model, Events, GammaMixture]):
    """After n events in an integrated exposure Y, the law is Gamma(shape + n, rate + Y)."""

    shape: Float[Array, "*B"]
    rate: Float[Array, "*B"]

    def filter(
        self, observations: Events, at: Array | None, prior: GammaMixture | None
    ) -> FilterResult:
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

    def smooth(self, observations: Events, at: Array) -> FilterResult:
        end = jnp.broadcast_to(observations.end[:, None], at.shape)
        return replace(self.filter(observations, end, None), compensator=None)

    def survival(self, posterior: GammaMixture, horizons: Array, obligor: Obligor) -> Array:
        return posterior.transform(-obligor.exposure * horizons)

    def after_default(self, posterior: GammaMixture, grade: int | None) -> GammaMixture:
        return posterior.weighted()

    def draw_initial(self, key: Array, time: Array) -> Array:
        return random.gamma(key, self.shape) / self.rate

    def advance(self, key: Array, state: Array, stretch: Stretch) -> tuple[Array, Array, Array]:
        wait = random.exponential(key) / (stretch.exposure[0] * state)
        mark = jnp.where(wait < stretch.horizon, 0, NO_EVENT)
        return jnp.minimum(wait, stretch.horizon), mark, state
