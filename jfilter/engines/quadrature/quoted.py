"""Quadrature for a model of quotes that can also be simulated, and filtered by particles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import concrete, replace
from jfilter.core.engine import Resolution
from jfilter.core.protocols import Obligor
from jfilter.core.status import Causes
from jfilter.engines.particle.engine import GUIDED_PARTICLES
from jfilter.engines.particle.posterior import Particles
from jfilter.engines.particle.prediction import PredictingEngine
from jfilter.engines.quadrature.engine import LineEngine
from jfilter.engines.quadrature.posterior import NodeLaw
from jfilter.observations.events import Events
from jfilter.observations.signals import Signals, check_columns

_SHORTEST = 1 / 64  # of the mean gap; an event nearer than that to another date needs many nodes


class QuotedEngine(LineEngine[Any], PredictingEngine[Any]):
    def check(self, observations: Events) -> None:
        assert isinstance(observations, Signals)  # as the model has checked
        super().check(observations)
        check_columns(observations, self.model.columns(), self.model.has_events())

    def law(self, series: Signals, time: Array, states: Array, masses: Array) -> NodeLaw:
        values = jax.vmap(self.model.dynamics().headline)(states[:, None])
        return NodeLaw(time, masses, values, states[:, None])

    def rescaled(
        self, to: Resolution, observations: Signals | None = None, causes: Causes = ()
    ) -> Any:
        """Left to choose, it hands events that crowd the dates over to particles."""
        open_ = self.model.nodes is None and self.model.tail is None
        if to is Resolution.INITIAL and open_ and observations and _is_crowded(observations):
            return replace(self.model, particles=GUIDED_PARTICLES)
        return super().rescaled(to, observations, causes)

    def matching(self, posterior: Particles) -> Any:
        size = posterior.values.shape[-1]
        if isinstance(posterior, NodeLaw):
            return replace(self.model, nodes=max(size, self.size))
        return replace(self.model, particles=size)

    def survival(self, posterior: Particles, horizons: Array, obligor: Obligor) -> Array:
        """No default moves the factor, so the rest of a pool does not matter."""
        return super().survival(posterior, horizons, obligor._replace(pool=None))

    def survival_error(self, posterior: Particles, horizons: Array, obligor: Obligor) -> Array:
        return jnp.zeros_like(horizons)


def _is_crowded(observations: Signals) -> bool:
    gaps, marks = concrete(observations.gaps), concrete(observations.marks)
    if gaps is None or marks is None:
        return False
    moving = gaps > 0
    mean = gaps.sum(axis=1) / np.maximum(moving.sum(axis=1), 1)
    short = moving & (gaps < _SHORTEST * mean[:, None])
    return bool((short.any(axis=1) & (marks >= 0).any(axis=1)).any())
