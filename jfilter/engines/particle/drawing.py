"""Simulation of a model's `Dynamics`, on a grid four times as fine as the filter's."""

from typing import Any, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from numpy.typing import ArrayLike

from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.dates import sample_dates
from jfilter.engines.events import Described, EventEngine, Stretch
from jfilter.engines.particle.dynamics import Dynamics, Step
from jfilter.engines.particle.posterior import Particles
from jfilter.observations.events import NO_EVENT, Events
from jfilter.observations.exposure import Exposure, Schedule
from jfilter.observations.signals import Signals


@runtime_checkable
class HasDynamics(Protocol):
    """What the particle engine asks of a model; `ParticleModel` says what each means."""

    substeps: int

    def dynamics(self) -> Dynamics: ...
    def columns(self) -> int: ...
    def has_events(self) -> bool: ...
    def usual_exposure(self) -> float: ...
    def draw_values(self, state: Array, noise: Array, step: Step) -> Array: ...
    def key(self, stream: Array | int) -> Array: ...


def steps_of(series: Events) -> Step:
    """The steps of one series, along a leading axis."""
    during = (
        None if x is None else jnp.broadcast_to(x, (series.steps, x.shape[-1]))
        for x in (series.exposure, series.covariates)
    )
    samples = (getattr(series, name, None) for name in ("values", "previous", "spans"))
    return Step._make([series.times, series.gaps, series.marks, *during, *samples, None])


class DrawingEngine(EventEngine[Described, Events, Particles]):
    @property
    def described(self) -> HasDynamics:
        return cast(HasDynamics, self.model)

    def simulation_grid(self, start: float, end: float) -> np.ndarray:
        substeps = self.described.substeps  # one is the whole of each gap
        return np.linspace(start, end, 4 * substeps + 1 if substeps > 1 else 0)

    def draw_initial(self, key: Array, time: Array) -> Array:
        dynamics = self.described.dynamics()
        if dynamics.exact_begin is not None:
            return dynamics.exact_begin(key)
        return dynamics.begin(random.normal(key, dynamics.noises[:1]))[0]

    def advance(self, key: Array, state: Array, stretch: Stretch) -> tuple[Array, Array, Array]:
        time, horizon, exposure, values = stretch
        dynamics, (first, second, third) = self.described.dynamics(), random.split(key, 3)
        rates = 0 * exposure if dynamics.rates is None else dynamics.rates(state, values) * exposure
        wait = random.exponential(first) / rates.sum()
        kind = (jnp.cumsum(rates)[:-1] < random.uniform(second) * rates.sum()).sum()
        mark, wait = jnp.where(wait < horizon, kind, NO_EVENT), jnp.minimum(wait, horizon)
        noise = random.normal(third, (2, dynamics.noises[1]))
        step = Step(time + wait, wait, mark, exposure, values, None, None, None)
        state = jnp.where(wait > 0, dynamics.unweighted(state, noise[0], wait, step), state)
        if dynamics.shock is not None:
            state = jnp.where(mark >= 0, dynamics.shock(state, noise[1], kind), state)
        return wait, mark, state

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        exposure: Exposure | None = None,
        covariates: Schedule | None = None,
        at: ArrayLike | None = None,
    ) -> Simulation:
        """Any columns are sampled at the times `at`. The hidden values are the posterior's."""
        model = self.described
        if exposure is not None and not model.has_events():
            raise InputError(f"this {type(self.model).__name__} has no events, and so no exposure")
        at = sample_dates(at, start, end) if model.columns() else at
        first, second = random.split(key)
        exposure = model.usual_exposure() if exposure is None else exposure
        events, hidden = super().sample(first, start, end, paths, exposure, covariates, at)
        headlines = (np.asarray(_headlines(model, x)) for x in hidden[1:3])
        truth = HiddenPath(hidden.times, *headlines)
        data = self._sampled(second, events, hidden) if model.columns() else events
        return Simulation(data, truth)

    def _sampled(self, key: Array, events: Events, hidden: HiddenPath) -> Signals:
        dates = [hidden.times] * len(events)
        shape = *hidden.values.shape[:2], self.described.columns()
        blank = Signals.from_samples(dates, np.zeros(shape), initial=0, events=events)
        index = np.nonzero(~np.isnan(blank.values[..., 0]))[1].reshape(shape[:2])
        noise = random.normal(key, shape)
        values, cumulative = _values(self.described, blank, index, hidden.values, noise)
        if cumulative[0]:
            return Signals.from_samples(dates, np.cumsum(values, axis=1), initial=0, events=events)
        return Signals.from_samples(dates, np.asarray(values), events=events)


@jax.jit
@jax.vmap
def _headlines(model: HasDynamics, states: Array) -> Array:
    return jax.vmap(model.dynamics().headline)(states)


@jax.jit
@jax.vmap
def _values(model: HasDynamics, blank: Signals, index: Array, states: Array, noise: Array) -> Any:
    steps, readings = jax.tree.map(lambda x: x[index], steps_of(blank)), model.dynamics().readings
    cumulative = readings is not None and readings.cumulative
    return jax.vmap(model.draw_values)(states, noise, steps), cumulative
