"""The Kalman engine's driver: from a model's `System` to likelihoods, posteriors and draws."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jfilter.arrays import concrete, replace, series_last, take, take_steps
from jfilter.engines import small
from jfilter.engines.forecasting import Residuals
from jfilter.engines.kalman import likelihood, recursion
from jfilter.engines.kalman.posterior import Gaussian
from jfilter.engines.kalman.system import System
from jfilter.model import Model
from jfilter.observations.signals import Signals, check_columns
from jfilter.results import Evidence, FilterResult, failing, judge
from jfilter.simulation import HiddenPath, Simulation, sample_dates
from jfilter.status import Causes, InputError, Status

MAX_STATES, MAX_COLUMNS = 64, 1000


class KalmanModel(Model):
    """`sequential` takes the columns one by one instead of collapsing them, which is slower.

    It is on if any `noise` is zero, and outside `jit` it turns on where rounding calls for it.
    """

    sequential: bool = eqx.field(default=False, static=True, kw_only=True)
    observes: ClassVar[type[Signals]] = Signals

    def system(self, observations: Signals) -> System:
        raise NotImplementedError

    def dimensions(self) -> tuple[int, int]:
        """States and columns."""
        raise NotImplementedError

    def origin(self, observations: Signals) -> Array | None:
        """[B] the time at which the columns are zero by definition, if there is one."""
        return None

    def values(self, observations: Signals) -> Array:
        """[S, D, B]. A zero at the origin says nothing; any other value there is a status."""
        values = observations.values
        if (origin := self.origin(observations)) is not None:
            known = (observations.times <= origin[:, None])[..., None] & (values == 0)
            values = jnp.where(known, jnp.nan, values)
        return series_last(values)

    def check_shapes(self) -> None:
        states, columns = self.dimensions()
        if states > MAX_STATES or columns > MAX_COLUMNS:
            raise InputError(f"at most {MAX_STATES} states and {MAX_COLUMNS:,} columns")
        noise = concrete(self.noise)  # type: ignore[attr-defined]
        if noise is not None and not noise.all():
            object.__setattr__(self, "sequential", True)

    def check(self, observations: Any) -> None:
        super().check(observations)
        check_columns(observations, self.dimensions()[1], has_events=False)

    def collapses(self) -> bool:
        states, columns = self.dimensions()
        return columns > states and not self.sequential

    def refined(self, observations: Any, causes: Causes = ()) -> Self | None:
        return replace(self, sequential=True) if self.collapses() else None

    def state_size(self, observations: Any) -> int:
        states, columns = self.dimensions()
        return 6 * states**2 + 2 * columns

    def evidence(self, observations: Signals) -> Evidence:
        route = likelihood.fastest if self.collapses() else likelihood.sequential
        return self._judged(*route(self.system(observations), self.values(observations))[:2])

    def forward(self, observations: Signals, at: Array | None, prior: Any) -> FilterResult:
        data, index = (observations, None) if at is None else observations.stopping_at(at)
        system = self.system(data)
        if prior is not None:
            if not isinstance(prior, Gaussian) or prior.mean.shape != system.mean.T.shape:
                raise InputError("the prior has another number of states than the model")
            system = system._replace(mean=prior.mean.T, covariance=series_last(prior.covariance))
        evidence, _, out = self.sweep(system, data)
        return FilterResult(*evidence, _posterior(out, index, data))

    def backward(self, observations: Signals, at: Array) -> FilterResult:
        data, index = observations.stopping_at(at)
        system = self.system(data)
        evidence, rows, out = self.sweep(system, data)
        return FilterResult(
            *evidence, _posterior(recursion.backward(system, rows, out), index, data)
        )

    def sweep(self, system: System, data: Signals) -> tuple[Evidence, Any, recursion.Filtered]:
        route = likelihood.collapsed if self.collapses() else likelihood.sequential
        value, error, rows, out = route(system, self.values(data))
        return self._judged(value, error), rows, out

    def _judged(self, value: Array, error: Array) -> Evidence:
        broken = ~jnp.isfinite(value + error)
        evidence = judge(value, error, Status.ROUNDING)
        status = jnp.where(broken, int(Status.ROUNDING), evidence.status)
        evidence = Evidence(value, jnp.where(broken, 1, error), status)
        # A search keeps each correlation in range, but not the matrix of them.
        return failing(evidence, ~self.valid(), Status.INVALID_PARAMETERS)

    def residuals(self, observations: Signals) -> Residuals:
        system, values = self.system(observations), self.values(observations)
        out, steps, design = self.sweep(system, observations)[2], system.steps, system.design[None]
        mean, covariance = steps.predicted(*map(recursion.earlier, system[:2], out[:2]))
        variance = small.dot(small.product(design, covariance), design)
        errors, surprises = (
            values - system.intercept[None] - small.apply(design, x) for x in (out.mean, mean)
        )
        surprises /= jnp.sqrt(variance + system.variance[None])
        return Residuals(*(jnp.moveaxis(x, -1, 0) for x in (errors, surprises)))

    def caution(self, observations: Any) -> str | None:
        values = np.moveaxis(np.asarray(observations.values), -1, 0)
        seen = [column[~np.isnan(column)] for column in values]
        stale = [str(i) for i, x in enumerate(seen) if len(x) > 2 and np.ptp(x) == 0]
        if not stale:
            return None
        return (
            f"Column {', '.join(stale)} (from 0) never changes. A factor can match it exactly, and "
            "then the likelihood has no maximum; leave it out."
        )

    def sample(  # type: ignore[override]
        self, key: Array, *, start: float, end: float, paths: int, at: Any = None
    ) -> Simulation:
        """The columns at the times `at`. The hidden values are the states, [B, M, N]."""
        dates = sample_dates(at, start, end)
        shape, window = (paths, len(dates), self.dimensions()[1]), {"start": start, "end": end}
        blank = Signals.from_samples([dates] * paths, np.zeros(shape), **window)  # type: ignore[arg-type]
        states, values = (np.asarray(x)[:, : len(dates)] for x in _draw(self, key, blank))
        data = Signals.from_samples([dates] * paths, values, **window)  # type: ignore[arg-type]
        return Simulation(data, HiddenPath(dates, states))


def _posterior(moments: Any, index: Array | None, data: Signals) -> Gaussian:
    law = Gaussian(data.times, *(jnp.moveaxis(x, -1, 0) for x in moments[:2]))
    if index is None:
        return take(law, (slice(None), -1))
    return jax.tree.map(lambda x: take_steps(x, index), law)


@jax.jit
def _draw(model: KalmanModel, key: Array, blank: Signals) -> tuple[Array, Array]:
    system, (first, second, third) = model.system(blank), random.split(key, 3)

    def shocks(key: Array, covariance: Array) -> Array:
        noise = random.normal(key, covariance[..., 0, :, :].shape)
        return small.apply(small.transposed(small.root(covariance)), noise)

    def step(state: Array, inputs: Any) -> tuple[Array, Array]:
        state = small.apply(inputs[0].transition, state) + inputs[0].offset + inputs[1]
        return state, state

    inputs = system.steps, shocks(second, system.steps.covariance)
    states = lax.scan(step, system.mean + shocks(first, system.covariance), inputs)[1]
    values = small.apply(system.design[None], states) + system.intercept[None]
    values += jnp.sqrt(system.variance)[None] * random.normal(third, values.shape)
    return jnp.moveaxis(states, -1, 0), jnp.moveaxis(values, -1, 0)
