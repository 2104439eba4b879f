"""The Kalman engine's driver: from a model's `System` to likelihoods, posteriors and draws."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from numpy.typing import ArrayLike

from jfilter.core.arrays import concrete, replace, take, take_steps
from jfilter.core.engine import Engine, Resolution
from jfilter.core.model import Model
from jfilter.core.parameters import setting
from jfilter.core.results import (
    Evidence,
    FilterResult,
    HiddenPath,
    Residuals,
    Simulation,
    failing,
    judge,
)
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines.dates import sample_dates
from jfilter.engines.kalman import diffuse, expectation, likelihood, opening, rounding
from jfilter.engines.kalman.opening import Problem
from jfilter.engines.kalman.posterior import Gaussian
from jfilter.engines.kalman.recursion import Laws, Rows
from jfilter.engines.kalman.system import Steps, System
from jfilter.numerics import small
from jfilter.numerics.storing import series_last
from jfilter.observations.firms import refuse_covariates
from jfilter.observations.signals import Signals, check_columns

MAX_STATES, MAX_COLUMNS = 64, 1000


class KalmanModel(Model):
    """`sequential` takes the columns one by one instead of collapsing them, which is slower.

    It is on if any `noise` is zero, and outside `jit` it turns on where rounding calls for it.
    `diffuse` also keeps the start's variance apart, so that it may be of any size beside the
    noise. That is slower again, and turns on in the same way, or for a large `initial_sd`.

    The observations' `initial` values count as seen at the start, and the likelihood is
    conditional on them. A `prior` has seen them already.
    """

    _: KW_ONLY
    sequential: bool = setting(default=False)
    diffuse: bool = setting(default=False)

    observes: ClassVar[type[Signals]] = Signals

    @property
    def engine(self) -> "KalmanEngine":
        return KalmanEngine(self)

    @abstractmethod
    def system(self, observations: Signals) -> System:
        """For parameters with a leading axis, which is last in the result."""

    @abstractmethod
    def dimensions(self) -> tuple[int, int]:
        """States and columns."""

    def accumulates(self) -> bool:
        """Whether the columns are running sums without noise, which a start may know exactly."""
        return False

    def started(self, system: System, levels: Array) -> System:
        """The system whose running sums start from `levels` [D, B], NaN where none is given."""
        return system

    def em_obstacle(self) -> str | None:
        """Why EM cannot move this model: it needs a density for the states and for the data."""
        return None

    def check_shapes(self) -> None:
        states, columns = self.dimensions()
        if states > MAX_STATES or columns > MAX_COLUMNS:
            raise InputError(f"at most {MAX_STATES} states and {MAX_COLUMNS:,} columns")
        noise = concrete(self.parameters().get("noise", 1.0))
        if noise is not None and not noise.all():
            object.__setattr__(self, "sequential", True)

    def caution(self, observations: Signals) -> str | None:
        values = np.moveaxis(np.asarray(observations.values), -1, 0)
        seen = [column[~np.isnan(column)] for column in values]
        stale = [str(i) for i, x in enumerate(seen) if len(x) > 2 and np.ptp(x) == 0]
        if not stale:
            return None
        return (
            f"Column {', '.join(stale)} (from 0) never changes. A factor can match it exactly, and "
            "then the likelihood has no maximum; leave it out."
        )


class KalmanEngine(Engine[KalmanModel, Signals, Gaussian]):
    def check(self, observations: Signals) -> None:
        check_columns(observations, self.model.dimensions()[1], has_events=False)
        refuse_covariates(self.model, observations)

    def collapses(self) -> bool:
        states, columns = self.model.dimensions()
        return columns > states and not (self.model.sequential or self.model.diffuse)

    def rescaled(
        self, to: Resolution, observations: Signals | None = None, causes: Causes = ()
    ) -> KalmanModel:
        if to is not Resolution.FINER or self.model.diffuse:
            return self.model
        return replace(self.model, **{"sequential" if self.collapses() else "diffuse": True})

    def target(self, observations: Signals) -> Array:
        return 10 * super().target(observations) * (1 + _dates(observations) / 2)

    def audit(
        self, observations: Signals, result: Evidence, at: Array | None, prior: object
    ) -> Evidence:
        """The absolute error. That of `log_likelihood` is beside the size of the sum."""
        dates = _dates(observations).astype(result.error.dtype)
        size = rounding.scale(result.log_likelihood, dates)
        error = jnp.where(jnp.isfinite(size), result.error * size, result.error)
        return Evidence(result.log_likelihood, error, result.status)

    def state_size(self, observations: Signals) -> int:
        states, columns = self.model.dimensions()
        return (12 if self.model.diffuse else 6) * states**2 + 2 * columns

    def problem(self, observations: Signals, prior: Gaussian | None = None) -> Problem:
        data = opening.opened(observations)
        system, values = self.model.system(data), series_last(data.values)
        if prior is not None:
            if not isinstance(prior, Gaussian) or prior.mean.shape != system.mean.T.shape:
                raise InputError("the prior has another number of states than the model")
            system = system._replace(mean=prior.mean.T, covariance=series_last(prior.covariance))
        impossible = (observations.marks >= 0).any(axis=1)
        if self.model.accumulates():
            at_start = (data.times <= data.start[:, None]).T[:, None]
            if prior is None:
                system = self.model.started(system, opening.first_seen(values, at_start))
            values, contradicted = opening.without_known(system, values, at_start)
            impossible |= contradicted
        elif prior is not None:
            values = values.at[0].set(jnp.nan)
        return Problem(system, values, _dates(observations).astype(values.dtype), impossible)

    def log_likelihood(self, observations: Signals) -> Evidence:
        problem = self.problem(observations)
        if self.collapses():
            return self._judged(problem, *likelihood.fastest(*problem[:2]))
        return self.sweep(problem)[0]

    def filter(
        self, observations: Signals, at: Array | None, prior: Gaussian | None
    ) -> FilterResult:
        data, index = (observations, None) if at is None else observations.stopping_at(at)
        evidence, _, laws = self.sweep(self.problem(data, prior))
        return FilterResult(*evidence, _posterior(laws, index, data))

    def smooth(self, observations: Signals, at: Array) -> FilterResult:
        data, index = observations.stopping_at(at)
        problem = self.problem(data)
        evidence, rows, _ = self.sweep(problem)
        # A smoother loses twice the digits that a filter does, so it always keeps the start apart.
        laws = diffuse.smoothed(diffuse.augmented(problem.system, rows), rows)[0]
        return FilterResult(*evidence, _posterior(laws, index, data))

    def sweep(self, problem: Problem) -> tuple[Evidence, Rows, Laws]:
        """The evidence, the rows that it was taken from, and the filtered laws."""
        route = likelihood.collapsed if self.collapses() else likelihood.sequential
        if self.model.diffuse:
            value, error, rows, run = diffuse.log_likelihood(*problem[:2])
            return self._judged(problem, value, error), rows, diffuse.filtered(run)
        value, error, rows, out = route(*problem[:2])
        laws = Laws(out.mean, out.covariance, out.mean[None][:0])
        return self._judged(problem, value, error), rows, laws

    def conditioned_on(self, problem: Problem) -> tuple[Array, Array]:
        """Log-likelihood and rounding error of the `initial` values alone."""
        route = diffuse.log_likelihood if self.model.diffuse else likelihood.sequential
        first = problem.system._replace(steps=take(problem.system.steps, slice(1)))
        nothing = jnp.zeros_like(problem.dates)
        given = jax.checkpoint(lambda: route(first, problem.values[:1])[:2])
        return lax.cond(jnp.isnan(problem.values[0]).all(), lambda: (nothing, nothing), given)

    def _judged(self, problem: Problem, value: Array, error: Array) -> Evidence:
        given, more = self.conditioned_on(problem)
        value -= given
        error = (error + more) / rounding.scale(value, problem.dates)
        broken = ~jnp.isfinite(value + error)
        evidence = judge(value, error, Status.ROUNDING)
        status = jnp.where(broken, int(Status.ROUNDING), evidence.status)
        evidence = Evidence(value, jnp.where(broken, 1, error), status)
        evidence = failing(evidence, problem.impossible, Status.IMPOSSIBLE)
        # A search keeps each correlation in range, but not the matrix of them.
        return failing(evidence, ~self.model.valid(), Status.INVALID_PARAMETERS)

    def residuals(self, observations: Signals) -> Residuals:
        problem = self.problem(observations)
        system, values, laws = problem.system, problem.values[1:], self.sweep(problem)[2]
        steps, design = take(system.steps, slice(1, None)), system.design[None]
        mean, covariance = steps.predicted(laws.mean[:-1], laws.inner[:-1])
        variance = small.dot(small.product(design, covariance), design)
        for deviation in laws.deviations:
            variance += small.apply(design, small.apply(steps.transition, deviation[:-1])) ** 2
        errors = values - system.intercept[None] - small.apply(design, laws.mean[1:])
        surprises = values - system.intercept[None] - small.apply(design, mean)
        surprises /= jnp.sqrt(variance + system.variance[None])
        return Residuals(*(jnp.moveaxis(x, -1, 0) for x in (errors, surprises)))

    def em_obstacle(self) -> str | None:
        return self.model.em_obstacle()

    def expectation(self, observations: Signals) -> tuple[Evidence, Callable[[KalmanModel], Array]]:
        problem = self.problem(observations)
        evidence, rows, _ = self.sweep(problem)
        complete = expectation.expected(problem, rows, observations.gaps)

        def expected(other: KalmanModel) -> Array:
            changed = other.engine.problem(observations)
            return complete(changed.system) - other.engine.conditioned_on(changed)[0].sum()

        return evidence, expected

    def sample(
        self, key: Array, start: float, end: float, paths: int, at: ArrayLike | None = None
    ) -> Simulation:
        """The columns at the times `at`. The hidden values are the states, [B, M, N]."""
        dates = sample_dates(at, start, end)
        shape = paths, len(dates), self.model.dimensions()[1]
        blank = Signals.from_samples([dates] * paths, np.zeros(shape), start=start, end=end)
        states, values = (np.asarray(x)[:, : len(dates)] for x in _draw(self.model, key, blank))
        data = Signals.from_samples([dates] * paths, values, start=start, end=end)
        return Simulation(data, HiddenPath(dates, states))


def _dates(observations: Signals) -> Array:
    """[B] steps that see something."""
    return (observations.values == observations.values).any(axis=-1).sum(axis=-1)


def _posterior(laws: Laws, index: Array | None, data: Signals) -> Gaussian:
    moments = laws.mean, laws.covariance()
    law = Gaussian(data.times, *(jnp.moveaxis(x[1:], -1, 0) for x in moments))
    if index is None:
        return take(law, (slice(None), -1))
    return jax.tree.map(lambda x: take_steps(x, index), law)


@jax.jit
def _draw(model: KalmanModel, key: Array, blank: Signals) -> tuple[Array, Array]:
    system, (first, second, third) = model.system(blank), random.split(key, 3)

    def shocks(key: Array, covariance: Array) -> Array:
        noise = random.normal(key, covariance[..., 0, :, :].shape)
        return small.apply(small.transposed(small.root(covariance)), noise)

    def step(state: Array, inputs: tuple[Steps, Array]) -> tuple[Array, Array]:
        state = small.apply(inputs[0].transition, state) + inputs[0].offset + inputs[1]
        return state, state

    inputs = system.steps, shocks(second, system.steps.covariance)
    states = lax.scan(step, system.mean + shocks(first, system.covariance), inputs)[1]
    values = small.apply(system.design[None], states) + system.intercept[None]
    values += jnp.sqrt(system.variance)[None] * random.normal(third, values.shape)
    return jnp.moveaxis(states, -1, 0), jnp.moveaxis(values, -1, 0)
