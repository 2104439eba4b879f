"""Simulation of observations together with the hidden state behind them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jfilter.core.arrays import as_floats, cast
from jfilter.core.model import Model
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.observations.base import check_window, per_series, stack_steps
from jfilter.observations.events import NO_EVENT, Events
from jfilter.observations.exposure import Pool, Schedule, as_schedule

MAX_STEPS = 200_000_000  # over all paths
_CHUNK = 32


def simulate(
    model: Model, key: Array, *, end: float, paths: int = 1, start: float = 0.0, **design: Any
) -> Simulation:
    """Draw `paths` independent series on the window from `start` to `end`.

    Event models take `exposure` (a number, `Schedule` or `Pool`), `covariates`, and `at`, the
    times at which to record the hidden state (by default 21, evenly spaced). The draws run compiled
    and in float64. The result is ragged, so call this outside `jit`.
    """
    check_window("the simulation", start, end)
    if not isinstance(paths, int | np.integer) or not 1 <= paths <= MAX_STEPS // _CHUNK:
        raise InputError(f"paths must be a whole number from 1 to {MAX_STEPS // _CHUNK:,}: {paths}")
    with jax.enable_x64(True):
        model = cast(model, np.float64).broadcast(paths)
        return model.sample(key, start=float(start), end=float(end), paths=paths, **design)


class EventModel(Model):
    """A model of `Events` that can draw its next event. These methods see one path."""

    def covariate_count(self) -> int:
        return 0

    def departures(self, mark: Array) -> Array:
        """[J] names that an event takes out of a closed pool."""
        return jax.nn.one_hot(mark, self.event_types())

    def revealed(self, states: np.ndarray) -> np.ndarray:
        """Hidden states as the user sees them."""
        return states

    def simulation_grid(self, start: float, end: float) -> Any:
        """Times at which steps must end, if `advance` is only right for short ones."""
        return ()

    def draw_initial(self, key: Array, time: Array) -> Array:
        raise NotImplementedError

    def advance(
        self, key: Array, state: Array, time: Array, horizon: Array, exposure: Array, values: Any
    ) -> tuple[Array, Array, Array]:
        """Time to the next change (at most `horizon`), its event type or -1, and the new state."""
        raise NotImplementedError

    def check(self, observations: Any) -> None:
        super().check(observations)
        if not isinstance(observations, Events):
            return
        self._check_covariates(observations.covariates)
        if observations.types != self.event_types():
            raise InputError(
                f"the model has {self.event_types()} event types, the data {observations.types}"
            )

    def _check_covariates(self, values: Any) -> None:
        given = 0 if values is None else values.shape[-1]
        if given != self.covariate_count():
            raise InputError(f"the model has {self.covariate_count()} covariates, the data {given}")

    def sample(  # type: ignore[override]
        self,
        key: Array,
        *,
        start: float,
        end: float,
        paths: int,
        exposure: Any = 1.0,
        covariates: Schedule | None = None,
        at: Any = None,
    ) -> Simulation:
        at = record_times(at, start, end)
        stops = np.append(at, self.simulation_grid(start, end))
        drawn = self.draw_steps(key, start, end, paths, exposure, covariates, stops)
        is_event = drawn.marks >= 0
        times, marks, states = (
            [row[seen] for row, seen in zip(values, is_event, strict=True)] for values in drawn
        )
        events = Events.from_times(
            times,
            start=start,
            end=end,
            exposure=exposure,
            marks=marks,
            types=self.event_types(),
            covariates=covariates,
        )
        at_events = stack_steps([row.astype(float) for row in states], np.nan)
        return Simulation(events, HiddenPath(at, drawn.states_at(at), at_events))

    def draw_steps(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        exposure: Any,
        covariates: Schedule | None,
        stops: np.ndarray,
    ) -> "Draws":
        """Every change of every path, with a step that ends at each of the `stops`."""
        self._check_covariates(None if covariates is None else covariates.values)
        (shared,) = per_series(exposure, 1, "a simulation shares one exposure, but it")
        tables = [as_schedule(shared, self.event_types(), "the simulation")]
        tables += [] if covariates is None else [covariates]
        changes = [table.changes(start, end, "the simulation") for table in tables]
        stops = np.unique(np.concatenate([stops, [end], self.change_times(), *changes]))
        stops = stops[(stops >= start) & (stops <= end)]
        values = [table.before(stops, start) for table in tables]
        first, key = random.split(key)
        state = _draw_initial(self, random.split(first, paths), np.full(paths, start))
        carry = _Carry(
            np.full(paths, start), np.zeros(paths, np.int32), state, np.zeros_like(values[0][:1])
        )
        carry = carry._replace(gone=np.repeat(carry.gone, paths, axis=0))
        plan = stops, values[0], values[1] if covariates else None, float(isinstance(shared, Pool))
        chunks = [(carry.time[:, None], np.full((paths, 1), NO_EVENT), np.asarray(state)[:, None])]
        while np.min(carry.stop) < len(stops):
            if len(chunks) * _CHUNK * max(paths, 16) > MAX_STEPS:
                raise InputError(
                    f"the simulation needs more than {MAX_STEPS // max(paths, 16):,} steps a path; "
                    "use fewer paths, a shorter window or lower rates"
                )
            carry, chunk = _draw_chunk(self, random.fold_in(key, len(chunks)), carry, *plan)
            chunks.append(jax.device_get(chunk))
        times, marks, states = (np.concatenate(x, axis=1) for x in zip(*chunks, strict=True))
        return Draws(times, marks, self.revealed(states))


class Draws(NamedTuple):
    """[B, S] time, event type and hidden state after each step; the first is the start."""

    times: np.ndarray
    marks: np.ndarray
    states: np.ndarray

    def states_at(self, at: np.ndarray) -> np.ndarray:
        index = np.stack([np.searchsorted(row, at, side="right") - 1 for row in self.times])
        return self.states[np.arange(len(index))[:, None], index]


def generator_from(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(random.bits(key, (4,))))


def record_times(at: Any, start: float, end: float) -> np.ndarray:
    times = np.linspace(start, end, 21) if at is None else np.ravel(as_floats(at, "at"))
    if not ((times >= start) & (times <= end)).all():
        raise InputError(f"`at` must lie in the window {start:g} to {end:g}")
    return times.astype(np.float64)


def sample_dates(at: Any, start: float, end: float) -> np.ndarray:
    """The dates of a simulation: by default 100, evenly spaced after the start."""
    dates = record_times(np.linspace(start, end, 101)[1:] if at is None else at, start, end)
    if (np.diff(dates, prepend=start) <= 0).any():
        raise InputError("`at` must increase, and begin after the start")
    return dates


class _Carry(NamedTuple):
    time: Any
    stop: Any  # index of the next stop
    state: Any
    gone: Any  # [J] names that have left a closed pool


@jax.jit
def _draw_initial(model: EventModel, keys: Array, times: Array) -> Array:
    return jax.vmap(type(model).draw_initial)(model, keys, times)


@jax.jit
def _draw_chunk(
    model: EventModel,
    key: Array,
    carry: _Carry,
    stops: Array,
    exposure: Array,
    covariates: Array | None,
    closed: Array,
) -> tuple[_Carry, Any]:
    def path(model: EventModel, key: Array, carry: _Carry) -> tuple[_Carry, Any]:
        def step(now: _Carry, key: Array) -> tuple[_Carry, Any]:
            i = jnp.minimum(now.stop, len(stops) - 1)
            horizon = stops[i] - now.time
            values = None if covariates is None else covariates[i]
            wait, mark, state = model.advance(
                key, now.state, now.time, horizon, exposure[i] - now.gone, values
            )
            arrived = wait >= horizon
            time = jnp.where(arrived, stops[i], jnp.minimum(now.time + wait, stops[i]))
            gone = now.gone + closed * model.departures(mark)
            return _Carry(time, now.stop + arrived, state, gone), (time, mark, state)

        return lax.scan(step, carry, random.split(key, _CHUNK))

    return jax.vmap(path)(model, random.split(key, len(carry.time)), carry)
