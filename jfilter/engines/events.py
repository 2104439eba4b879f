"""What the engines of events share: checks, pools of names, and simulation event by event."""

from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from numpy.typing import ArrayLike

from jfilter.core.engine import Data, Engine, Law
from jfilter.core.model import Model, require
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import HasSurvival, Obligor
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.dates import record_times
from jfilter.numerics.binomial import mixed_binomial
from jfilter.numerics.periods import Periods
from jfilter.observations.base import per_series, stack_steps
from jfilter.observations.counts import Counts
from jfilter.observations.events import NO_EVENT, Events
from jfilter.observations.exposure import Exposure, Pool, Schedule, as_schedule
from jfilter.observations.ratings import RatingHistories

MAX_STEPS = 200_000_000  # over all paths
_CHUNK = 32
MAX_PATHS = MAX_STEPS // _CHUNK

NO_DEFAULTS = "has no defaults to give a survival curve for"
Described = TypeVar("Described", bound=Model)


@runtime_checkable
class Advances(Protocol):
    """Draws for one path. A model's own, as from an exact law, are preferred to its engine's."""

    def draw_initial(self, key: Array, time: Array) -> Array: ...

    def advance(self, key: Array, state: Array, stretch: "Stretch") -> tuple[Array, Array, Array]:
        """Time to the next change, at most the horizon; its event type or -1; and the new state."""


class Stretch(NamedTuple):
    """What holds from `time` until the `horizon` has passed."""

    time: Array
    horizon: Array
    exposure: Array  # [J]
    covariates: Array | None


class Draws(NamedTuple):
    """[B, S] time, event type and hidden state after each step; the first is the start."""

    times: np.ndarray
    marks: np.ndarray
    states: np.ndarray

    def states_at(self, at: np.ndarray) -> np.ndarray:
        index = np.stack([np.searchsorted(row, at, side="right") - 1 for row in self.times])
        return self.states[np.arange(len(index))[:, None], index]


class EventEngine(Engine[Described, Data, Law]):
    def check(self, observations: Data) -> None:
        types = self.model.event_types()
        if isinstance(observations, Counts | RatingHistories) and observations.grades != types:
            raise InputError(f"the model has {types} grades, the data {observations.grades}")
        if isinstance(observations, Events):
            self._check_covariates(observations.covariates)
            if (given := observations.types) != types:
                raise InputError(f"the model has {types} event types, the data {given}")

    def _check_covariates(self, values: Array | np.ndarray | None) -> None:
        given, count = 0 if values is None else values.shape[-1], self.model.size_of("covariates")
        if given != count:
            raise InputError(f"the model has {count} covariates, the data {given}")

    def default_law(self, posterior: Law, horizon: Array, names: tuple[int, ...]) -> Array:
        """For names that are independent given the state, from survival at complex exposures."""
        kind, curve = int(np.argmax(names)), require(self.model, HasSurvival, NO_DEFAULTS)
        if sum(names) != names[kind]:
            raise InputError("this model gives the defaults of one type at a time")
        at = jax.vmap(lambda y: curve.survival(posterior, horizon[None], Obligor(y, kind))[0])
        return mixed_binomial(at, names[kind], horizon.dtype).reshape([n + 1 for n in names])

    def departures(self, mark: Array) -> Array:
        """[J] names that an event takes out of a closed pool."""
        return jax.nn.one_hot(mark, self.model.event_types())

    def revealed(self, states: np.ndarray) -> np.ndarray:
        """Hidden states as the user sees them."""
        return states

    def simulation_grid(self, start: float, end: float) -> np.ndarray:
        """Times at which steps must end, if `advance` is only right for short ones."""
        return np.zeros(0)

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        exposure: Exposure = 1.0,
        covariates: Schedule | None = None,
        at: ArrayLike | None = None,
    ) -> Simulation:
        at = record_times(at, start, end)
        stops = np.append(at, self.simulation_grid(start, end))
        drawn = self.draw_steps(key, start, end, paths, stops, exposure, covariates)
        is_event = drawn.marks >= 0
        times, marks, states = (
            [row[seen] for row, seen in zip(values, is_event, strict=True)] for values in drawn
        )
        window = partial(Events.from_times, start=start, end=end, types=self.model.event_types())
        events = window(times, exposure=exposure, marks=marks, covariates=covariates)
        at_events = stack_steps([row.astype(float) for row in states], np.nan)
        return Simulation(events, HiddenPath(at, drawn.states_at(at), at_events))

    def draw_steps(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        stops: np.ndarray,
        exposure: Exposure = 0.0,
        covariates: Schedule | None = None,
    ) -> Draws:
        """Every change of every path, with a step that ends at each of the `stops`."""
        self._check_covariates(None if covariates is None else covariates.values)
        (shared,) = per_series(exposure, 1, "a simulation shares one exposure, but it")
        tables = [as_schedule(shared, self.model.event_types(), "the simulation")]
        tables += [] if covariates is None else [covariates]
        changes = [table.changes(start, end, "the simulation") for table in tables]
        stops = np.unique(np.concatenate([stops, [end], Periods.of(self.model).changes, *changes]))
        stops = stops[(stops >= start) & (stops <= end)]
        values = [table.before(stops, start) for table in tables]
        first, key = random.split(key)
        state = _draw_initial(self.model, random.split(first, paths), np.full(paths, start))
        gone = np.zeros((paths, values[0].shape[1]))
        carry = _Carry(np.full(paths, start), np.zeros(paths, np.int32), state, gone)
        plan = stops, values[0], values[1] if covariates else None, float(isinstance(shared, Pool))
        chunks = [(carry.time[:, None], np.full((paths, 1), NO_EVENT), np.asarray(state)[:, None])]
        while np.min(carry.stop) < len(stops):
            if len(chunks) * _CHUNK * max(paths, 16) > MAX_STEPS:
                raise InputError(
                    f"the simulation needs more than {MAX_STEPS // max(paths, 16):,} steps a path; "
                    "use fewer paths, a shorter window or lower rates"
                )
            carry, chunk = _draw_chunk(self, random.fold_in(key, len(chunks)), carry, plan)
            chunks.append(jax.device_get(chunk))
        times, marks, states = (np.concatenate(x, axis=1) for x in zip(*chunks, strict=True))
        return Draws(times, marks, self.revealed(states))


# The stops; the exposure and any covariates before each; and one for a closed pool, or else zero.
_Plan = tuple[Array, Array, Array | None, Array]


class _Carry(NamedTuple):
    time: Parameter
    stop: Parameter  # index of the next stop
    state: Array
    gone: Parameter  # [J] names that have left a closed pool


def _stepper(model: Model) -> Advances:
    return require(model, Advances, "cannot draw its next event")


@jax.jit
def _draw_initial(model: Model, keys: Array, times: Array) -> Array:
    return jax.vmap(lambda one, *draw: _stepper(one).draw_initial(*draw))(model, keys, times)


@jax.jit
def _draw_chunk(engine: EventEngine, key: Array, carry: _Carry, plan: _Plan) -> tuple[_Carry, Any]:
    stops, exposure, covariates, closed = plan

    def path(engine: EventEngine, key: Array, carry: _Carry) -> tuple[_Carry, Any]:
        def step(now: _Carry, key: Array) -> tuple[_Carry, Any]:
            i = jnp.minimum(now.stop, len(stops) - 1)
            horizon = stops[i] - now.time
            values = None if covariates is None else covariates[i]
            stretch = Stretch(now.time, horizon, exposure[i] - now.gone, values)
            wait, mark, state = _stepper(engine.model).advance(key, now.state, stretch)
            arrived = wait >= horizon
            time = jnp.where(arrived, stops[i], jnp.minimum(now.time + wait, stops[i]))
            gone = now.gone + closed * engine.departures(mark)
            return _Carry(time, now.stop + arrived, state, gone), (time, mark, state)

        return lax.scan(step, carry, random.split(key, _CHUNK))

    return jax.vmap(path)(engine, random.split(key, len(carry.time)), carry)
