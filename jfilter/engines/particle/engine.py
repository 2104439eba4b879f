"""The particle engine's driver: from a model's `Dynamics` to likelihoods, posteriors and draws."""

from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jfilter.arrays import replace, safe_log, take
from jfilter.engines.blocks import by_series
from jfilter.engines.forecasting import Residuals
from jfilter.engines.particle import forecast, residuals, sweep
from jfilter.engines.particle.drawing import DrawnModel, steps_of
from jfilter.engines.particle.dynamics import Step, across, normals
from jfilter.engines.particle.posterior import Particles
from jfilter.engines.particle.tangents import forwards
from jfilter.observations.events import Events
from jfilter.observations.signals import Signals, check_columns
from jfilter.results import Evidence, FilterResult, judge
from jfilter.status import Causes, InputError, Status

MAX_PARTICLES, MAX_SUBSTEPS = 2**22, 2**16
_MOST_CHANGE = 0.25  # the model's pace times a substep


class ParticleModel(DrawnModel):
    """A model that is filtered by simulation. Its likelihood is an unbiased estimate.

    Attributes:
        particles: the Monte Carlo error falls as one over their square root.
        seed: with each series' own data, it sets that series' random numbers.
        substeps: no move is longer than the window over this. Outside `jit` it grows by itself.
        resample_below: the share of `particles` under which the effective sample size is restored.
        least_ess: an effective sample size under this is the status `DEGENERATE`.
        lag: smooth by this many later steps, or up to twice as many, and not by the whole window.
    """

    particles: int = eqx.field(default=1024, static=True, kw_only=True)
    seed: int = eqx.field(default=0, static=True, kw_only=True)
    substeps: int = eqx.field(default=256, static=True, kw_only=True)
    resample_below: float = eqx.field(default=0.5, static=True, kw_only=True)
    least_ess: float = eqx.field(default=4.0, static=True, kw_only=True)
    lag: int | None = eqx.field(default=None, static=True, kw_only=True)

    observes: ClassVar[type[Events]] = Events

    def check_shapes(self) -> None:
        limits = {"particles": (2, MAX_PARTICLES), "substeps": (1, MAX_SUBSTEPS)}
        for name, (low, high) in (limits | {"seed": (0, 2**63 - 1), "lag": (1, 10**6)}).items():
            value = getattr(self, name)
            if (type(value) is not int or not low <= value <= high) and (name, value) != (
                "lag",
                None,
            ):
                raise InputError(f"{name} must be a whole number from {low} to {high:,}: {value}")
        if not (0 <= self.resample_below <= 1 and self.least_ess >= 0):
            raise InputError("resample_below must be from 0 to 1, and least_ess not negative")

    def check(self, observations: Any) -> None:
        super().check(observations)
        if isinstance(observations, Signals):
            check_columns(observations, self.columns(), self.has_events())
        elif self.columns():
            raise InputError(f"this {type(self).__name__} needs Signals, got Events")

    def refined(self, observations: Any, causes: Causes = ()) -> Self | None:
        finer = min(4 * self.substeps, MAX_SUBSTEPS)
        return None if finer == self.substeps else replace(self, substeps=finer)

    def state_size(self, observations: Any) -> int:
        return max(self.particles // 16, 1)

    def evidence(self, observations: Events) -> Evidence:
        return by_series(partial(forwards, _evidence), self, observations)

    def forward(self, observations: Events, at: Array | None, prior: Any) -> FilterResult:
        if prior is not None and np.shape(getattr(prior, "states", ()))[1:2] != (self.particles,):
            raise InputError("the prior has another number of particles than the model")
        data, index = (observations, None) if at is None else observations.stopping_at(at)
        return by_series(partial(forwards, partial(_result, False)), self, data, index, prior)

    def backward(self, observations: Events, at: Array) -> FilterResult:
        data, index = observations.stopping_at(at)
        return by_series(partial(forwards, partial(_result, True)), self, data, index, None)

    def residuals(self, observations: Events) -> Residuals | None:
        return by_series(residuals.of_series, self, observations) if self.columns() else None

    def run(self, series: Events, prior: Any = None, replicate: Any = 0) -> tuple[Any, ...]:
        """One series' `Evidence`, last `Cloud` and `Record`. Replicates are independent."""
        dynamics, steps = self.dynamics(), steps_of(series)
        first, second = random.split(random.fold_in(self.key(_digest(series)), replicate))
        if prior is None:
            cloud = sweep.first_cloud(dynamics, first, steps, self.particles)
        else:
            cloud = sweep.Cloud(prior.states.T, safe_log(prior.probabilities), prior.ess)
        gaps = lax.stop_gradient(steps.gap)
        parts = self.parts(gaps)
        cloud, record = sweep.run(dynamics, second, cloud, steps, parts, self.resample_below)
        coarse = (
            dynamics.pace * (gaps / jnp.maximum(parts, 1).astype(gaps.dtype)).max() > _MOST_CHANGE
        )
        value = record.log_likelihood.sum()
        evidence = judge(value, coarse.astype(value.dtype), Status.TOO_FEW_SUBSTEPS)
        return self._enough(evidence, record.cloud.ess), cloud, record

    def parts(self, gaps: Array) -> Array:
        """[S] how many moves each gap takes."""
        parts = jnp.ceil(gaps / jnp.where(gaps > 0, gaps.sum(), 1) * self.substeps - 1e-3)
        return jnp.maximum(parts, (gaps > 0).astype(gaps.dtype)).astype(jnp.int32)

    def _enough(self, evidence: Evidence, ess: Array) -> Evidence:
        # The value stays, so that a search can pass through such parameters.
        few = (evidence.status == 0) & (ess.min() < self.least_ess)
        return evidence._replace(status=jnp.where(few, int(Status.DEGENERATE), evidence.status))

    def key(self, stream: Any) -> Array:
        words = jnp.array(divmod(self.seed, 2**32), jnp.uint32)
        return random.fold_in(random.wrap_key_data(words, impl="threefry2x32"), stream)

    def caution(self, observations: Any) -> str | None:
        return (
            f"The likelihood is estimated from {self.particles:,} particles. The standard errors "
            "include that Monte Carlo error; the log-likelihood, AIC and BIC vary with the seed."
        )

    # Prediction, from one posterior.

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        nobody = (0,) * self.event_types()
        return self._surviving(posterior, horizons, exposure, nobody, grade or 0)

    def pool_survival(self, posterior: Any, horizons: Array, names: Any, kind: int) -> Array:
        others = tuple(n - (i == kind) for i, n in enumerate(names))
        return self._surviving(posterior, horizons, 1.0, others, kind)

    def _surviving(self, posterior: Any, horizons: Array, exposure: Any, *pool: Any) -> Array:
        if not self.has_events():
            return super().survival(posterior, horizons, exposure, None)
        reach = lax.stop_gradient(jnp.maximum(horizons.max(), 1e-6))
        length, intensities, _ = forecast.paths(
            self.dynamics(), self.key(1), posterior, reach, *pool
        )
        alive = jnp.exp(-exposure * forecast.integrals(length, intensities, horizons))
        return (alive * posterior.probabilities[None]).sum(axis=1)

    def default_law(self, posterior: Any, horizon: Array, names: tuple[int, ...]) -> Array:
        if not self.contagious():
            return super().default_law(posterior, horizon, names)
        gone = forecast.paths(self.dynamics(), self.key(1), posterior, horizon, names, 0)[2]
        law = jnp.zeros([n + 1 for n in names], horizon.dtype)
        return law.at[tuple(gone.astype(jnp.int32))].add(posterior.probabilities)

    def after_default(self, posterior: Any, grade: Any) -> Particles:
        dynamics: Any = self.dynamics()
        states, kind = posterior.states.T, jnp.int32(grade or 0)
        weights = posterior.probabilities * across(lambda x: dynamics.rates(x, None)[kind])(states)
        if dynamics.shock is not None:
            noise = normals(self.key(2), dynamics.noises[1], len(weights), weights.dtype)
            states = across(lambda x, z: dynamics.shock(x, z, kind))(states, noise)
        values = across(dynamics.headline)(states)
        return Particles(posterior.time, weights / weights.sum(), values, states.T)

    def prices_together(self) -> int:
        return 4


def _digest(series: Events) -> Array:
    """A number from a series' data that padding, precision and its place in a batch do not move."""
    steps: Step = lax.stop_gradient(steps_of(series))
    cells = [jnp.where(steps.mark >= 0, steps.time, 0), series.start]
    cells += [] if steps.values is None else [jnp.nan_to_num(steps.values)]
    bits = (lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32) for x in cells)
    return sum(x.sum(dtype=jnp.uint32) for x in bits)  # type: ignore[return-value]


def _evidence(model: ParticleModel, series: Events) -> Evidence:
    return model.run(series)[0]


def _result(smoothing: bool, model: Any, series: Events, index: Any, prior: Any) -> FilterResult:
    evidence: Evidence
    (evidence, cloud, record), dynamics = model.run(series, prior), model.dynamics()
    cloud = cloud if index is None else take(record.cloud, index)
    weights = jnp.exp(cloud.log_weights)
    if smoothing:
        weights = sweep.smoothed(record, steps_of(series), model.lag)[index]
        evidence = model._enough(evidence, 1 / (weights**2).sum(axis=-1))
    values = jnp.vectorize(dynamics.headline, signature="(d)->()")(cloud.states.mT)
    time = series.end if index is None else series.times[index]
    posterior = Particles(time, weights, values, cloud.states.mT)
    result = FilterResult(evidence.log_likelihood, evidence.error, evidence.status, posterior)
    if smoothing or dynamics.guided or dynamics.rates is None:
        return result
    compensator = -jnp.cumsum(record.log_quiet)
    return replace(result, compensator=compensator if index is None else compensator[index])
