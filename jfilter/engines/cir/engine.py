"""The CIR engine's driver: from a model's description to likelihoods and posteriors."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jaxtyping import PyTree

from jfilter.core.arrays import replace, take_steps, trailing
from jfilter.core.engine import Resolution
from jfilter.core.model import Model
from jfilter.core.parameters import setting
from jfilter.core.protocols import Obligor
from jfilter.core.results import Evidence, FilterResult, failing, judge
from jfilter.core.status import Causes, Status
from jfilter.engines.cir import ladder, mixture, sampling
from jfilter.engines.cir.posterior import GammaMixture
from jfilter.engines.events import EventEngine, Stretch
from jfilter.numerics.affine import Gap, backward_tilts, forward_rates, gap
from jfilter.numerics.periods import Periods
from jfilter.numerics.storing import series_last
from jfilter.observations.events import NO_EVENT, Events

MAX_LEVELS = 4096


class Coefficients(NamedTuple):
    """What a model tells the engine. There are P periods, cut at any `change_times`."""

    kappa: Array  # [..., P]
    sigma: Array  # [..., P]
    shape: Array  # [...]: 2 kappa theta / sigma^2, the same in every period
    initial_rate: Array | None  # [...]; None starts from the stationary law


class _Steps(NamedTuple):
    """Engine inputs, [steps, series]."""

    lengths: Array
    gaps: Gap
    exposure: Array
    is_event: Array
    shape: Array
    stationary_rate: Array
    initial_rate: Array
    original: Array | None  # [B, S] where the caller's steps ended up


class CIRModel(Model):
    """A Cox process whose intensity is CIR, with piecewise-constant coefficients."""

    _: KW_ONLY
    levels: int | None = setting(default=None, limits=(2, MAX_LEVELS))

    observes: ClassVar[type[Events]] = Events

    @property
    def engine(self) -> "CIREngine":
        return CIREngine(self)

    @abstractmethod
    def coefficients(self) -> Coefficients:
        """For parameters with any leading axes."""


class CIREngine(EventEngine[CIRModel, Events, GammaMixture]):
    def rescaled(
        self, to: Resolution, observations: Events | None = None, causes: Causes = ()
    ) -> CIRModel:
        """The usual `levels` follow the data's length. A third of them serve most series."""
        events, given = observations.steps - 1 if observations else 0, self.model.levels
        usual = min(max(16 * math.ceil(3 * math.sqrt(events) / 16), 32), 256)
        levels = given or (max(usual // 3, 16) if to is Resolution.COARSER else usual)
        if to is Resolution.FINER and levels < MAX_LEVELS:
            levels = usual if levels <= usual // 2 else 1 << levels.bit_length()
        return self.model if levels == given else replace(self.model, levels=levels)

    def state_size(self, observations: Events) -> int:
        levels = self.rescaled(Resolution.INITIAL, observations).levels or 0
        return max(min(levels, observations.steps // 2 + 1), 2)

    def log_likelihood(self, observations: Events) -> Evidence:
        s = self._steps(observations, ladder.STEP_MULTIPLE)
        if len(s.exposure) == 1 and not Periods.of(self.model).changes:
            kappa, sigma = (x.T for x in self.model.coefficients()[:2])
            rungs = ladder.steady(kappa, sigma, s.exposure, s.lengths, s.initial_rate)
        else:
            rungs = ladder.stepwise(s.gaps, s.exposure, s.initial_rate)
        levels = self.state_size(observations)
        return judge(*ladder.log_likelihood(rungs, s.is_event, s.shape, levels))

    def filter(
        self, observations: Events, at: Array | None, prior: GammaMixture | None
    ) -> FilterResult:
        return self._filter(observations, at, prior)[0]

    def smooth(self, observations: Events, at: Array) -> FilterResult:
        result, s, index = self._filter(observations, at, None)
        past = result.posterior
        # CIR is reversible, so the backward function, times the stationary density, obeys the
        # forward recursion. Where the stationary rate changes, its components are tilted.
        tilts = backward_tilts(s.gaps)
        rates = tilts + s.stationary_rate
        arriving = jnp.concatenate([s.gaps.forward(rates)[1:], rates[-1:]])
        steps = mixture.thinning(s.gaps, rates)
        steps = steps._replace(log_tilt=steps.log_tilt + jnp.log(arriving / rates))
        earlier_event = jnp.pad(s.is_event[:-1], ((1, 0), (0, 0)))
        steps, earlier_event = jax.tree.map(lambda x: x[::-1], (steps, earlier_event))
        size = past.weights.shape[-1]
        initial = jnp.zeros((len(s.shape), 2, size), s.shape.dtype).at[:, 0, 0].set(1)
        exact = observations.counts < size
        back = mixture.run(initial, s.shape, steps, earlier_event, exact, record="before")
        assert back.history is not None
        future = jnp.concatenate([initial[None], back.history[:-1]])[::-1, :, 0]
        future, tilts, arriving = (
            take_steps(jnp.moveaxis(x, 0, 1), index) for x in (future, tilts, arriving)
        )
        rate = past.rate + tilts
        parts = past.shape, past.weights, past.rate / rate, future, arriving / rate
        flat = [x.reshape(rate.size, *x.shape[2:]) for x in parts]
        weights = lax.map(lambda x: mixture.combine(*x), flat, batch_size=max(2**20 // size**2, 1))
        weights = weights.reshape(*rate.shape, -1)
        posterior = GammaMixture(at, past.shape, rate, weights, jnp.zeros_like(weights))
        evidence = judge(result.log_likelihood, jnp.maximum(result.error, back.error))
        return FilterResult(*evidence, posterior)

    def survival(self, posterior: GammaMixture, horizons: Array, obligor: Obligor) -> Array:
        """The affine survival function under the posterior (Leijdekker and Spreij, 3.1)."""
        c, exposure = self.model.coefficients(), jnp.asarray(obligor.exposure)
        lengths = Periods.of(self.model).lengths(posterior.time, horizons)
        log_value = tilt = jnp.zeros_like(horizons)
        for period in reversed(range(len(lengths))):
            step = gap(c.kappa[period], c.sigma[period], exposure, lengths[period])
            log_value, tilt = log_value + step.log_laplace(c.shape, tilt), step.backward(tilt)
        return jnp.exp(log_value) * posterior.transform(-tilt)

    def after_default(self, posterior: GammaMixture, grade: int | None) -> GammaMixture:
        return posterior.weighted()

    def draw_initial(self, key: Array, time: Array) -> Array:
        c = self.model.coefficients()
        return random.gamma(key, c.shape) / self._initial_rate(c, *self._in_force(c, time))

    def advance(self, key: Array, state: Array, stretch: Stretch) -> tuple[Array, Array, Array]:
        c = self.model.coefficients()
        terms = *self._in_force(c, stretch.time), c.shape, stretch.exposure[0], stretch.horizon
        wait, is_event, state = sampling.advance(key, state, *terms)
        return wait, jnp.where(is_event, 0, NO_EVENT), state

    def _in_force(self, c: Coefficients, time: Array) -> tuple[Array, Array]:
        period = Periods.of(self.model).at(time)
        return c.kappa[period], c.sigma[period]

    @staticmethod
    def _initial_rate(c: Coefficients, kappa: Array, sigma: Array) -> Array:
        return 2 * kappa / sigma**2 if c.initial_rate is None else c.initial_rate

    def _steps(self, events: Events, multiple: int = 1) -> _Steps:
        c, original = self.model.coefficients(), None
        kappa, sigma = c.kappa, c.sigma
        if changes := Periods.of(self.model).changes:
            events, _, original = events.split(Periods.of(self.model).cuts(events))
        events = events.padded(-(-events.steps // multiple) * multiple)
        if changes:
            kappa, sigma = jax.vmap(self._in_force)(c, events.beginnings())
        kappa, sigma, exposure = map(series_last, (kappa, sigma, events.exposure[..., 0]))
        lengths = series_last(events.gaps)
        gaps, is_event = gap(kappa, sigma, exposure, lengths), series_last(events.marks) >= 0
        rates = 2 * kappa / sigma**2, self._initial_rate(c, kappa[0], sigma[0])
        return _Steps(lengths, gaps, exposure, is_event, c.shape, *rates, original)

    def _filter(
        self, observations: Events, at: Array | None, prior: GammaMixture | None
    ) -> tuple[FilterResult, _Steps, Any]:
        index: PyTree
        events, index = (observations, None) if at is None else observations.stopping_at(at)
        s = self._steps(events)
        if s.original is not None:
            index = s.original if index is None else take_steps(s.original, index)
        if prior is None:
            initial = jnp.zeros((len(events), 2, 1), events.dtype).at[:, 0].set(1)
        else:
            initial = jnp.stack([prior.weights, prior.edge], axis=1)
        known = initial.shape[-1]
        size = min(known + observations.steps - 1, max(2 * (self.model.levels or 0), known))
        initial = jnp.pad(initial, ((0, 0), (0, 0), (0, size - known)))
        before, after = forward_rates(s.gaps, s.initial_rate if prior is None else prior.rate)
        steps, exact = mixture.thinning(s.gaps, before), observations.counts + known <= size
        record = None if at is None else "after"
        out = mixture.run(initial, s.shape, steps, s.is_event, exact, record)
        hazard = s.gaps.drift + jnp.log1p(s.gaps.excess(before))
        no_event = out.log_no_event - s.shape[None] * hazard
        arrivals = jnp.log(jnp.where(s.is_event, s.exposure * out.mean_shape / after, 1))
        value = (no_event + arrivals).sum(axis=0)
        compensator = -jnp.cumsum(no_event, axis=0).T
        compensator = compensator if index is None else take_steps(compensator, index)
        if out.history is None:
            state, rate = out.final, after[-1]
        else:
            state, rate = (take_steps(jnp.moveaxis(x, 0, 1), index) for x in (out.history, after))
        shape = jnp.broadcast_to(trailing(s.shape, rate.ndim), rate.shape)
        time = events.end if at is None else at
        posterior = GammaMixture(time, shape, rate, state[..., 0, :], state[..., 1, :])
        evidence = judge(value, out.error)
        if prior is not None:  # a prior from parameters with another shape is outside the family
            same = jnp.isclose(prior.shape, s.shape, rtol=64 * jnp.finfo(value.dtype).eps, atol=0)
            evidence = failing(evidence, ~same, Status.FOREIGN_PRIOR)
        return FilterResult(*evidence, posterior, compensator), s, index
