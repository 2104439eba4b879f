"""Simulation of a model's `Dynamics`, on a grid four times as fine as the filter's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.particle.dynamics import Dynamics, Step
from jfilter.observations.events import NO_EVENT, Events
from jfilter.observations.signals import Signals
from jfilter.simulation import EventModel, sample_dates


def steps_of(series: Any) -> Step:
    """The steps of one series, along a leading axis."""
    during = (
        None if x is None else jnp.broadcast_to(x, (series.steps, x.shape[-1]))
        for x in (series.exposure, series.covariates)
    )
    samples = (getattr(series, name, None) for name in ("values", "previous", "spans"))
    return Step._make([series.times, series.gaps, series.marks, *during, *samples, None])


class DrawnModel(EventModel):
    def dynamics(self) -> Dynamics:
        """For one row of parameters."""
        raise NotImplementedError

    def columns(self) -> int:
        """How many values are seen at a date."""
        noise = getattr(self, "noise", None)
        return 0 if noise is None else noise.shape[-1]

    def has_events(self) -> bool:
        return True

    def usual_exposure(self) -> float:
        return float(self.has_events())

    def draw_values(self, state: Array, noise: Array, step: Step) -> Array:
        """The columns at a date; for a cumulative signal, their change."""
        readings: Any = self.dynamics().readings
        mean = readings.mean(state, step) * (step.spans if readings.cumulative else 1)
        return mean + readings.scale(step) * noise

    def simulation_grid(self, start: float, end: float) -> np.ndarray:
        return np.linspace(start, end, 4 * self.substeps + 1)  # type: ignore[attr-defined]

    def draw_initial(self, key: Array, time: Array) -> Array:
        dynamics = self.dynamics()
        if dynamics.exact_begin is not None:
            return dynamics.exact_begin(key)
        return dynamics.begin(random.normal(key, dynamics.noises[:1]))[0]

    def advance(
        self, key: Array, state: Array, time: Array, horizon: Array, exposure: Array, values: Any
    ) -> tuple[Array, Array, Array]:
        dynamics, (first, second, third) = self.dynamics(), random.split(key, 3)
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

    def sample(  # type: ignore[override]
        self,
        key: Array,
        *,
        start: float,
        end: float,
        paths: int,
        exposure: Any = None,
        covariates: Any = None,
        at: Any = None,
    ) -> Simulation:
        """Any columns are sampled at the times `at`. The hidden values are the posterior's."""
        if exposure is not None and not self.has_events():
            raise InputError(f"this {type(self).__name__} has no events, and so no exposure")
        at, (first, second) = (
            sample_dates(at, start, end) if self.columns() else at,
            random.split(key),
        )
        exposure = self.usual_exposure() if exposure is None else exposure
        design: dict[str, Any] = {"exposure": exposure, "covariates": covariates, "at": at}
        events, hidden = super().sample(first, start=start, end=end, paths=paths, **design)
        truth = HiddenPath(hidden.times, *(np.asarray(_headlines(self, x)) for x in hidden[1:3]))
        if not self.columns():
            return Simulation(events, truth)
        return Simulation(self._sampled(second, events, hidden), truth)

    def _sampled(self, key: Array, events: Events, hidden: HiddenPath) -> Signals:
        dates, shape = [hidden.times] * len(events), (*hidden.values.shape[:2], self.columns())
        blank = Signals.from_samples(dates, np.zeros(shape), initial=0, events=events)
        index = np.nonzero(~np.isnan(blank.values[..., 0]))[1].reshape(shape[:2])
        values, cumulative = _values(self, blank, index, hidden.values, random.normal(key, shape))
        if cumulative[0]:
            return Signals.from_samples(dates, np.cumsum(values, axis=1), initial=0, events=events)
        return Signals.from_samples(dates, np.asarray(values), events=events)


@jax.jit
@jax.vmap
def _headlines(model: DrawnModel, states: Array) -> Array:
    return jax.vmap(model.dynamics().headline)(states)


@jax.jit
@jax.vmap
def _values(model: DrawnModel, blank: Signals, index: Array, states: Array, noise: Array) -> Any:
    steps, readings = jax.tree.map(lambda x: x[index], steps_of(blank)), model.dynamics().readings
    cumulative = readings is not None and readings.cumulative
    return jax.vmap(model.draw_values)(states, noise, steps), cumulative
