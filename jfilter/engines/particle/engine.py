"""The particle engine's driver: from a model's `Dynamics` to likelihoods, posteriors and draws."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jfilter.core.arrays import replace, take
from jfilter.core.results import Evidence, FilterResult, Residuals, judge
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines.particle import families, forecast, residuals, sweep
from jfilter.engines.particle.drawing import DrawnModel, steps_of
from jfilter.engines.particle.dynamics import Step, across, normals
from jfilter.engines.particle.posterior import Particles
from jfilter.engines.particle.tangents import forwards
from jfilter.numerics.blocks import by_series
from jfilter.observations.events import Events
from jfilter.observations.signals import Signals, check_columns

MAX_PARTICLES, MAX_SUBSTEPS = 2**22, 2**16
_MOST_CHANGE = 0.25  # the model's pace times a substep
_COARSENING = 4  # of the run that shows the time step's bias
_BIAS_ALLOWED, _ERRORS_ALLOWED = 0.05, 3.0  # a bias above both needs more substeps
_RETRY_GROWTH, _RETRY_PARTICLES, _RETRY_STORED = 16, 2**16, 2**26


class ParticleModel(DrawnModel):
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

    particles: int = eqx.field(default=1024, static=True, kw_only=True)
    seed: int = eqx.field(default=0, static=True, kw_only=True)
    substeps: int = eqx.field(default=256, static=True, kw_only=True)
    resample_below: float = eqx.field(default=0.5, static=True, kw_only=True)
    least_ess: float = eqx.field(default=4.0, static=True, kw_only=True)
    lag: int | None = eqx.field(default=None, static=True, kw_only=True)
    oversampling: int | None = eqx.field(default=None, static=True, kw_only=True)

    observes: ClassVar[type[Events]] = Events

    def check_shapes(self) -> None:
        limits = {"particles": (2, MAX_PARTICLES), "substeps": (1, MAX_SUBSTEPS)}
        limits |= {"seed": (0, 2**63 - 1), "lag": (1, 10**6), "oversampling": (1, MAX_PARTICLES)}
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if value is None and name in ("lag", "oversampling"):
                continue
            if type(value) is not int or not low <= value <= high:
                raise InputError(f"{name} must be a whole number from {low} to {high:,}: {value}")
        if self.cloud_size() > MAX_PARTICLES:
            raise InputError(f"particles times oversampling must be at most {MAX_PARTICLES:,}")
        if not (0 <= self.resample_below <= 1 and self.least_ess >= 0):
            raise InputError("resample_below must be from 0 to 1, and least_ess not negative")

    def check(self, observations: Any) -> None:
        super().check(observations)
        if isinstance(observations, Signals):
            check_columns(observations, self.columns(), self.has_events())
        elif self.columns():
            raise InputError(f"this {type(self).__name__} needs Signals, got Events")

    def cloud_size(self) -> int:
        return self.particles * (self.oversampling or 1)

    def target(self, observations: Any) -> float:
        """Only a status refines: the Monte Carlo error is the user's to choose."""
        return np.inf

    def refined(self, observations: Any, causes: Causes = ()) -> Self | None:
        changes = {}
        if Status.DEGENERATE in causes and self.particles == self._default_particles():
            room = min(_RETRY_PARTICLES, _RETRY_STORED // observations.steps)
            size = min(_RETRY_GROWTH * self.cloud_size(), 1 << max(room.bit_length() - 1, 0))
            if size > self.cloud_size():
                changes["oversampling"] = size // self.particles
        if (not causes or Status.TOO_FEW_SUBSTEPS in causes) and self.substeps < MAX_SUBSTEPS:
            changes["substeps"] = min(4 * self.substeps, MAX_SUBSTEPS)
        return replace(self, **changes) if changes else None

    def _default_particles(self) -> object:
        return self.__dataclass_fields__["particles"].default

    def state_size(self, observations: Any) -> int:
        return max(self.cloud_size() // 16, 1)

    def evidence(self, observations: Events) -> Evidence:
        """Its error only flags a need for substeps, since a fit's loop refines on any error."""
        return by_series(partial(forwards, _evidence), self, observations)

    def audited(self, observations: Events, result: Any, at: Array | None, prior: Any) -> Evidence:
        data = observations if at is None else observations.stopping_at(at)[0]
        found = Evidence(result.log_likelihood, result.error, result.status)
        return by_series(_audit, self, data, prior, found)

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

    def run(
        self, series: Events, prior: Any = None, replicate: Any = 0, coarsening: int = 1
    ) -> tuple[Evidence, sweep.Cloud, sweep.Record]:
        """One series' `Evidence`, last `Cloud` and `Record`. Replicates are independent."""
        dynamics, steps, size = self.dynamics(), steps_of(series), self.cloud_size()
        first, second = random.split(random.fold_in(self.key(_digest(series)), replicate))
        if prior is None:
            start = sweep.opening(dynamics, first, steps, size)
        else:
            start = sweep.resumed(prior.states, prior.probabilities, size)
        gaps = lax.stop_gradient(steps.gap)
        parts = self.parts(gaps)
        cloud, record, error = sweep.run(
            dynamics, second, start, steps, parts // coarsening, self.resample_below
        )
        longest = (gaps / jnp.maximum(parts, 1).astype(gaps.dtype)).max()
        # Beyond this a coarser run may be as wrong as this one, and the audit would see nothing.
        coarse = (0 if dynamics.exact else dynamics.pace) * longest > _MOST_CHANGE
        value = record.log_likelihood.sum()
        evidence = judge(value, coarse.astype(value.dtype), Status.TOO_FEW_SUBSTEPS)
        return self._enough(evidence._replace(error=error), record.cloud.ess), cloud, record

    def parts(self, gaps: Array) -> Array:
        """[S] how many moves each gap takes: one if that is exact, or else a multiple of four."""
        if self.dynamics().exact:
            return (gaps > 0).astype(jnp.int32)
        share = gaps / jnp.where(gaps > 0, gaps.sum(), 1)
        parts = jnp.ceil(share * (self.substeps / _COARSENING) - 1e-3)
        return _COARSENING * jnp.maximum(parts, (gaps > 0).astype(gaps.dtype)).astype(jnp.int32)

    def _enough(self, evidence: Evidence, ess: Array) -> Evidence:
        # The value stays, so that a search can pass through such parameters.
        few = (evidence.status == 0) & (ess.min() < self.least_ess)
        return evidence._replace(status=jnp.where(few, int(Status.DEGENERATE), evidence.status))

    def key(self, stream: Any) -> Array:
        words = jnp.array(divmod(self.seed, 2**32), jnp.uint32)
        return random.fold_in(random.wrap_key_data(words, impl="threefry2x32"), stream)

    def caution(self, observations: Any) -> str | None:
        return (
            f"The likelihood is estimated from {self.cloud_size():,} particles. The standard "
            "errors include that Monte Carlo error; the log-likelihood, AIC and BIC vary with the "
            "seed."
        )

    # Prediction, from one posterior.

    def survival_given(
        self, states: Array, horizons: Array, exposure: Array, grade: int | None
    ) -> Array | None:
        """[H, N] the survival function from each of `states` [N, D], if it has a closed form."""
        return None

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        alive = self.survival_given(posterior.states, horizons, exposure, grade)
        if alive is None:
            alive = self._simulated(posterior, horizons, exposure, None, grade or 0)
        return _mean(alive, posterior)

    def survival_error(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        alive = self.survival_given(posterior.states, horizons, exposure, grade)
        if alive is None:
            return self._simulated_error(posterior, horizons, exposure, None, grade or 0)
        return families.sampling_error(alive, posterior.probabilities)

    def pool_survival(self, posterior: Any, horizons: Array, names: Any, kind: int) -> Array:
        return _mean(self._simulated(posterior, horizons, 1.0, names, kind), posterior)

    def pool_survival_error(self, posterior: Any, horizons: Array, names: Any, kind: int) -> Array:
        return self._simulated_error(posterior, horizons, 1.0, names, kind)

    def _simulated(
        self,
        posterior: Particles,
        horizons: Array,
        exposure: Array | float,
        names: tuple[int, ...] | None,
        kind: int,
        coarsening: int = 1,
    ) -> Array:
        """[H, N] along a path from each particle, for a name alone or one of `names`."""
        if not self.has_events():
            return super().survival(posterior, horizons, jnp.asarray(exposure), None)
        others = tuple(n - (i == kind) for i, n in enumerate(names or ()))
        others = others or (0,) * self.event_types()
        reach = lax.stop_gradient(jnp.maximum(horizons.max(), 1e-6))
        key = self.key(1 if coarsening == 1 else 4)
        found = forecast.paths(self.dynamics(), key, posterior, reach, others, kind, coarsening)
        return jnp.exp(-exposure * found.integrals(horizons))

    def _simulated_error(self, posterior: Particles, *terms: Any) -> Array:
        simulated: Callable[..., Array] = partial(self._simulated, posterior, *terms)
        fine, coarse = (simulated(coarsening=k) for k in (1, _COARSENING))
        error, noise = (
            families.sampling_error(x, posterior.probabilities) for x in (fine, fine - coarse)
        )
        error += _bias(_mean(fine - coarse, posterior), noise)
        return jnp.where(error < 1, error, 1)  # paths that overflow say nothing

    def default_law(self, posterior: Any, horizon: Array, names: tuple[int, ...]) -> Array:
        if not self.contagious():
            return super().default_law(posterior, horizon, names)
        gone = forecast.paths(self.dynamics(), self.key(1), posterior, horizon, names, 0).gone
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

    def prices_together(self) -> int | None:
        """Side by side, simulated paths would all take the most moves."""
        return None if type(self).survival_given is ParticleModel.survival_given else 4


def _mean(values: Array, posterior: Particles) -> Array:
    return (values * posterior.probabilities[None]).sum(axis=1)


def _bias(change: Array, noise: Array) -> Array:
    """Of a first-order scheme, from the coarser run's `change` and the standard error of that."""
    return jnp.sqrt(jnp.maximum(change**2 - noise**2, 0)) / (_COARSENING - 1)


def _digest(series: Events) -> Array:
    """A number from a series' data that padding, precision and its place in a batch do not move."""
    steps: Step = lax.stop_gradient(steps_of(series))
    cells = [jnp.where(steps.mark >= 0, steps.time, 0), series.start]
    cells += [] if steps.values is None else [jnp.nan_to_num(steps.values)]
    bits = (lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32) for x in cells)
    return sum(x.sum(dtype=jnp.uint32) for x in bits)  # type: ignore[return-value]


def _evidence(model: ParticleModel, series: Events) -> Evidence:
    found = model.run(series)[0]
    coarse = found.status == int(Status.TOO_FEW_SUBSTEPS)
    return found._replace(error=coarse.astype(found.error.dtype))


def _audit(model: ParticleModel, series: Events, prior: Any, found: Evidence) -> Evidence:
    if model.dynamics().exact:
        return found
    coarse = model.run(series, prior, 2, _COARSENING)[0]
    change = coarse.log_likelihood - found.log_likelihood
    # `evidence` carries no Monte Carlo error, so the status rests on the coarser run's alone.
    error = jnp.where(found.error > 0, found.error, coarse.error)
    # A small cloud has few families, whose estimate of the error may be near zero by chance.
    least = max(_BIAS_ALLOWED, 2 / model.cloud_size() ** 0.5)
    allowed = jnp.maximum(_ERRORS_ALLOWED * coarse.error, least)
    biased = (found.status == 0) & ~(abs(change) / (_COARSENING - 1) <= allowed)
    status = jnp.where(biased, int(Status.TOO_FEW_SUBSTEPS), found.status)
    return Evidence(found.log_likelihood, error + _bias(change, 2**0.5 * error), status)


def _result(smoothing: bool, model: Any, series: Events, index: Any, prior: Any) -> FilterResult:
    (evidence, cloud, record), dynamics = model.run(series, prior), model.dynamics()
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
        evidence = model._enough(evidence, 1 / (weights**2).sum(axis=-1))
    if model.cloud_size() > model.particles:
        thin = partial(sweep.thinned, model.key(6), model.particles)
        states, weights = (thin if index is None else jax.vmap(thin))(states, weights)
    values = jnp.vectorize(dynamics.headline, signature="(d)->()")(states.mT)
    time = series.end if index is None else series.times[index]
    posterior = Particles(time, weights, values, states.mT)
    result = FilterResult(evidence.log_likelihood, evidence.error, evidence.status, posterior)
    if smoothing or dynamics.guided or dynamics.rates is None:
        return result
    compensator = -jnp.cumsum(record.log_no_event)
    return replace(result, compensator=compensator if index is None else compensator[index])
