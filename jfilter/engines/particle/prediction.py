"""Survival and defaults ahead of one posterior, in closed form or along simulated paths."""

from functools import partial
from typing import Any, ClassVar, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.protocols import Obligor, is_contagious
from jfilter.core.status import InputError
from jfilter.engines.events import NO_DEFAULTS, Described
from jfilter.engines.particle import families, forecast
from jfilter.engines.particle.drawing import DrawingEngine
from jfilter.engines.particle.dynamics import across, normals
from jfilter.engines.particle.posterior import Particles

COARSENING = 4  # of the run that shows the time step's bias


@runtime_checkable
class HasClosedSurvival(Protocol):
    def survival_given(self, states: Array, horizons: Array, obligor: Obligor) -> Array:
        """[H, N] the survival function from each of `states` [N, D]."""


class PredictingEngine(DrawingEngine[Described]):
    abreast: ClassVar[int | None] = None  # side by side, paths would all take the most moves

    def survival(self, posterior: Particles, horizons: Array, obligor: Obligor) -> Array:
        if obligor.pool is None and isinstance(self.model, HasClosedSurvival):
            return _mean(self.model.survival_given(posterior.states, horizons, obligor), posterior)
        return _mean(self._simulated(posterior, horizons, obligor), posterior)

    def survival_error(self, posterior: Particles, horizons: Array, obligor: Obligor) -> Array:
        spread = partial(families.sampling_error, weights=posterior.probabilities)
        if obligor.pool is None and isinstance(self.model, HasClosedSurvival):
            return spread(self.model.survival_given(posterior.states, horizons, obligor))
        fine, coarse = (self._simulated(posterior, horizons, obligor, k) for k in (1, COARSENING))
        error = spread(fine) + bias(_mean(fine - coarse, posterior), spread(fine - coarse))
        return jnp.where(error < 1, error, 1)  # paths that overflow say nothing

    def _simulated(
        self, posterior: Particles, horizons: Array, obligor: Obligor, coarsening: int = 1
    ) -> Array:
        """[H, N] along a path from each particle, for a name alone or in its pool."""
        if not self.described.has_events():
            raise InputError(f"{type(self.model).__name__} {NO_DEFAULTS}")
        kind, dynamics = obligor.grade or 0, self.described.dynamics()
        others = tuple(n - (i == kind) for i, n in enumerate(obligor.pool or ()))
        others = others or (0,) * self.model.event_types()
        reach = lax.stop_gradient(jnp.maximum(horizons.max(), 1e-6))
        key = self.described.key(1 if coarsening == 1 else 4)
        found = forecast.paths(dynamics, key, posterior, reach, others, kind, coarsening)
        return jnp.exp(-obligor.exposure * found.integrals(horizons))

    def default_law(self, posterior: Particles, horizon: Array, names: tuple[int, ...]) -> Array:
        if not is_contagious(self.model):
            return super().default_law(posterior, horizon, names)
        gone = forecast.paths(
            self.described.dynamics(), self.described.key(1), posterior, horizon, names, 0
        ).gone
        law = jnp.zeros([n + 1 for n in names], horizon.dtype)
        return law.at[tuple(gone.astype(jnp.int32))].add(posterior.probabilities)

    def after_default(self, posterior: Particles, grade: int | None) -> Particles:
        dynamics: Any = self.described.dynamics()
        states, kind = posterior.states.T, jnp.int32(grade or 0)
        weights = posterior.probabilities * across(lambda x: dynamics.rates(x, None)[kind])(states)
        if dynamics.shock is not None:
            noise = normals(self.described.key(2), dynamics.noises[1], len(weights), weights.dtype)
            states = across(lambda x, z: dynamics.shock(x, z, kind))(states, noise)
        values = across(dynamics.headline)(states)
        return Particles(posterior.time, weights / weights.sum(), values, states.T)


def _mean(values: Array, posterior: Particles) -> Array:
    return (values * posterior.probabilities[None]).sum(axis=1)


def bias(change: Array, noise: Array) -> Array:
    """Of a first-order scheme, from the coarser run's `change` and the standard error of that."""
    return jnp.sqrt(jnp.maximum(change**2 - noise**2, 0)) / (COARSENING - 1)
