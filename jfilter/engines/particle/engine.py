"""The particle engine's driver: from a model's `Dynamics` to likelihoods and posteriors."""

from abc import abstractmethod
from dataclasses import KW_ONLY
from functools import partial, reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jfilter.core.arrays import replace, take
from jfilter.core.engine import Engine, Resolution
from jfilter.core.model import Model
from jfilter.core.parameters import setting, settings_of
from jfilter.core.results import Evidence, FilterResult, Residuals, judge
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines.batches import Result
from jfilter.engines.particle import residuals, sweep
from jfilter.engines.particle.drawing import steps_of
from jfilter.engines.particle.dynamics import Dynamics, Step
from jfilter.engines.particle.posterior import Particles
from jfilter.engines.particle.prediction import COARSENING, PredictingEngine, bias
from jfilter.numerics.blocks import by_series
from jfilter.numerics.tangents import forwards
from jfilter.observations.events import Events
from jfilter.observations.signals import Signals, check_columns

MAX_PARTICLES, MAX_SUBSTEPS = 2**22, 2**16
GUIDED_PARTICLES = 256  # the default where draws look ahead to quotes
_MOST_CHANGE = 0.25  # the model's pace times a substep
_BIAS_ALLOWED, _ERRORS_ALLOWED = 0.05, 3.0  # a bias above both needs more substeps
_RETRY_GROWTH, _RETRY_PARTICLES, _RETRY_STORED = 16, 2**16, 2**26


class ParticleModel(Model):
    """A model that is filtered by simulation. Its likelihood is an unbiased estimate.

    A filter's `error` is one standard error of that estimate's logarithm, plus the bias from its
    time step. That is judged by a second run with moves four times as long.

    Attributes:
        particles: the Monte Carlo error falls as one over their square root.
        seed: with each series' own data, it sets that series' random numbers.
        substeps: no move is longer than the window over this. Outside `jit` it grows by itself.
            A model whose moves are exact takes one for each gap, and needs this only to simulate.
        resample_below: the share of `particles` under which the effective sample size is restored.
        least_ess: an effective sample size under this is the status `DEGENERATE`.
        lag: smooth by this many later steps, or up to twice as many, and not by the whole window.
        oversampling: filter with this many times the `particles`, and thin the posterior to them.
            Outside `jit` it grows by itself if the default number of particles degenerates.
    """

    _: KW_ONLY
    particles: int = setting(default=1024, limits=(2, MAX_PARTICLES))
    seed: int = setting(default=0, limits=(0, 2**63 - 1))
    substeps: int = setting(default=256, limits=(1, MAX_SUBSTEPS))
    resample_below: float = setting(default=0.5)
    least_ess: float = setting(default=4.0)
    lag: int | None = setting(default=None, limits=(1, 10**6))
    oversampling: int | None = setting(default=None, limits=(1, MAX_PARTICLES))

    observes: ClassVar[type[Events]] = Events

    @property
    def engine(self) -> Engine[Any, Any, Any]:
        return ParticleEngine(self)

    @abstractmethod
    def dynamics(self) -> Dynamics:
        """For one row of parameters."""

    def columns(self) -> int:
        """How many values are seen at a date: by default, one for each entry of a `noise`."""
        return self.parameters().get("noise", np.zeros(0)).shape[-1]

    def has_events(self) -> bool:
        return True

    def usual_exposure(self) -> float:
        return float(self.has_events())

    def draw_values(self, state: Array, noise: Array, step: Step) -> Array:
        """The columns at a date; for a cumulative signal, their change."""
        readings = self.dynamics().readings
        assert readings is not None
        mean = readings.mean(state, step) * (jnp.asarray(step.spans) if readings.cumulative else 1)
        return mean + readings.scale(step) * noise

    def check_shapes(self) -> None:
        if self.cloud_size() > MAX_PARTICLES:
            raise InputError(f"particles times oversampling must be at most {MAX_PARTICLES:,}")
        if not (0 <= self.resample_below <= 1 and self.least_ess >= 0):
            raise InputError("resample_below must be from 0 to 1, and least_ess not negative")

    def cloud_size(self) -> int:
        return self.particles * (self.oversampling or 1)

    def key(self, stream: Array | int) -> Array:
        words = jnp.array(divmod(self.seed, 2**32), jnp.uint32)
        return random.fold_in(random.wrap_key_data(words, impl="threefry2x32"), stream)

    def caution(self, observations: Events) -> str | None:
        return (
            f"The likelihood is estimated from {self.cloud_size():,} particles. The standard "
            "errors include that Monte Carlo error; the log-likelihood, AIC and BIC vary with the "
            "seed."
        )


class ParticleEngine(PredictingEngine[ParticleModel]):
    def check(self, observations: Events) -> None:
        super().check(observations)
        if isinstance(observations, Signals):
            check_columns(observations, self.model.columns(), self.model.has_events())
        elif self.model.columns():
            raise InputError(f"this {type(self.model).__name__} needs Signals, got Events")

    def target(self, observations: Events) -> float:
        """Only a status refines: the Monte Carlo error is the user's to choose."""
        return np.inf

    def rescaled(
        self, to: Resolution, observations: Events | None = None, causes: Causes = ()
    ) -> ParticleModel:
        model, changes = self.model, {}
        usual = settings_of(model)["particles"].default or GUIDED_PARTICLES
        if Status.DEGENERATE in causes and model.particles == usual and observations:
            room = min(_RETRY_PARTICLES, _RETRY_STORED // observations.steps)
            size = min(_RETRY_GROWTH * model.cloud_size(), 1 << max(room.bit_length() - 1, 0))
            if size > model.cloud_size():
                changes["oversampling"] = size // model.particles
        if (not causes or Status.TOO_FEW_SUBSTEPS in causes) and model.substeps < MAX_SUBSTEPS:
            changes["substeps"] = min(4 * model.substeps, MAX_SUBSTEPS)
        return replace(model, **changes) if changes and to is Resolution.FINER else model

    def state_size(self, observations: Events) -> int:
        return max(self.model.cloud_size() // 16, 1)

    def log_likelihood(self, observations: Events) -> Evidence:
        """Its error only flags a need for substeps, since a fit's loop refines on any error."""
        return by_series(partial(forwards, _evidence), self, observations)

    def audit(
        self, observations: Events, result: Result, at: Array | None, prior: Particles | None
    ) -> Evidence:
        data = observations if at is None else observations.stopping_at(at)[0]
        found = Evidence(result.log_likelihood, result.error, result.status)
        return by_series(_audit, self, data, prior, found)

    def filter(
        self, observations: Events, at: Array | None, prior: Particles | None
    ) -> FilterResult:
        sizes = np.shape(getattr(prior, "states", ()))
        if prior is not None and sizes[1:2] != (self.model.particles,):
            raise InputError("the prior has another number of particles than the model")
        data, index = (observations, None) if at is None else observations.stopping_at(at)
        return by_series(partial(forwards, partial(_result, False)), self, data, index, prior)

    def smooth(self, observations: Events, at: Array) -> FilterResult:
        data, index = observations.stopping_at(at)
        return by_series(partial(forwards, partial(_result, True)), self, data, index, None)

    def residuals(self, observations: Events) -> Residuals | None:
        def one(engine: Self, series: Events) -> Residuals:
            clouds, parts = engine.run(series, None)[2].cloud, engine.parts(series.gaps)
            return residuals.of_series(engine.model, steps_of(series), clouds, parts)

        return by_series(one, self, observations) if self.model.columns() else None

    def replicate(self, series: Events, number: Array) -> tuple[Array, Evidence]:
        evidence, _, record = self.run(series, None, number)
        return record.log_likelihood, evidence

    def run(
        self, series: Events, prior: Particles | None, number: Array | int = 0, coarsening: int = 1
    ) -> tuple[Evidence, sweep.Cloud, sweep.Record]:
        """One series' `Evidence`, last `Cloud` and `Record`. Each `number` is independent."""
        dynamics, steps, size = self.model.dynamics(), steps_of(series), self.model.cloud_size()
        first, second = random.split(random.fold_in(self.model.key(_digest(series)), number))
        if prior is None:
            start = sweep.opening(dynamics, first, steps, size)
        else:
            start = sweep.resumed(prior.states, prior.probabilities, size)
        gaps = lax.stop_gradient(steps.gap)
        parts = self.parts(gaps)
        moves, threshold = parts // coarsening, self.model.resample_below
        cloud, record, error = sweep.run(dynamics, second, start, steps, moves, threshold)
        longest = (gaps / jnp.maximum(parts, 1).astype(gaps.dtype)).max()
        # Beyond this a coarser run may be as wrong as this one, and the audit would see nothing.
        coarse = (0 if dynamics.exact else dynamics.pace) * longest > _MOST_CHANGE
        value = record.log_likelihood.sum()
        evidence = judge(value, coarse.astype(value.dtype), Status.TOO_FEW_SUBSTEPS)
        return self._enough(evidence._replace(error=error), record.cloud.ess), cloud, record

    def parts(self, gaps: Array) -> Array:
        """[S] how many moves each gap takes: one if that is exact, or else a multiple of four."""
        if self.model.dynamics().exact:
            return (gaps > 0).astype(jnp.int32)
        share = gaps / jnp.where(gaps > 0, gaps.sum(), 1)
        parts = jnp.ceil(share * (self.model.substeps / COARSENING) - 1e-3)
        return COARSENING * jnp.maximum(parts, (gaps > 0).astype(gaps.dtype)).astype(jnp.int32)

    def _enough(self, evidence: Evidence, ess: Array) -> Evidence:
        # The value stays, so that a search can pass through such parameters.
        few = (evidence.status == 0) & (ess.min() < self.model.least_ess)
        return evidence._replace(status=jnp.where(few, int(Status.DEGENERATE), evidence.status))


def _digest(series: Events) -> Array:
    """A number from a series' data that padding, precision and its place in a batch do not move."""
    steps: Step = lax.stop_gradient(steps_of(series))
    cells = [jnp.where(steps.mark >= 0, steps.time, 0), series.start]
    cells += [] if steps.values is None else [jnp.nan_to_num(steps.values)]
    bits = (lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32) for x in cells)
    return reduce(jnp.add, (x.sum(dtype=jnp.uint32) for x in bits))


def _evidence(engine: ParticleEngine, series: Events) -> Evidence:
    found = engine.run(series, None)[0]
    coarse = found.status == int(Status.TOO_FEW_SUBSTEPS)
    return found._replace(error=coarse.astype(found.error.dtype))


def _audit(
    engine: ParticleEngine, series: Events, prior: Particles | None, found: Evidence
) -> Evidence:
    if engine.model.dynamics().exact:
        return found
    coarse = engine.run(series, prior, 2, COARSENING)[0]
    change = coarse.log_likelihood - found.log_likelihood
    # `log_likelihood` carries no Monte Carlo error, so the status rests on the coarser run's alone.
    error = jnp.where(found.error > 0, found.error, coarse.error)
    # A small cloud has few families, whose estimate of the error may be near zero by chance.
    least = max(_BIAS_ALLOWED, 2 / engine.model.cloud_size() ** 0.5)
    allowed = jnp.maximum(_ERRORS_ALLOWED * coarse.error, least)
    biased = (found.status == 0) & ~(abs(change) / (COARSENING - 1) <= allowed)
    status = jnp.where(biased, int(Status.TOO_FEW_SUBSTEPS), found.status)
    return Evidence(found.log_likelihood, error + bias(change, 2**0.5 * error), status)


def _result(
    smoothing: bool,
    engine: ParticleEngine,
    series: Events,
    index: Array | None,
    prior: Particles | None,
) -> FilterResult:
    model = engine.model
    (evidence, cloud, record), dynamics = engine.run(series, prior), model.dynamics()
    cloud, steps = cloud if index is None else take(record.cloud, index), steps_of(series)
    states, log_weights = cloud.states, cloud.log_weights
    if index is not None and prior is None and not smoothing and dynamics.guided:
        # The first cloud has looked ahead, and so is not the filter's until it gets there.
        blind = dynamics._replace(guided=False)
        first = sweep.first_cloud(blind, model.key(5), steps, model.cloud_size())
        early = (index < sweep.is_active(steps).argmax())[:, None]
        states = jnp.where(early[..., None], first.states[None], states)
        log_weights = jnp.where(early, first.log_weights[None], log_weights)
    weights = jax.nn.softmax(log_weights)
    if smoothing:
        weights = sweep.smoothed(record, steps, model.lag)[index]
        evidence = engine._enough(evidence, 1 / (weights**2).sum(axis=-1))
    if model.cloud_size() > model.particles:
        thin = partial(sweep.thinned, model.key(6), model.particles)
        states, weights = (thin if index is None else jax.vmap(thin))(states, weights)
    values = jnp.vectorize(dynamics.headline, signature="(d)->()")(states.mT)
    time = series.end if index is None else series.times[index]
    posterior = Particles(time, weights, values, states.mT)
    result = FilterResult(*evidence, posterior)
    if smoothing or dynamics.guided or dynamics.rates is None:
        return result
    compensator = -jnp.cumsum(record.log_no_event)
    return replace(result, compensator=compensator if index is None else compensator[index])
