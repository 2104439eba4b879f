"""Parameters that are constant between known times."""

from itertools import pairwise
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jfilter.core.model import Model
from jfilter.core.protocols import Piecewise
from jfilter.core.steps import Observations


class Periods(NamedTuple):
    """The periods that these times part. A change belongs to what follows it."""

    changes: tuple[float, ...]

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(model.change_times() if isinstance(model, Piecewise) else ())

    def cuts(self, observations: Observations) -> Array:
        """[B, C] the changes, once for each series."""
        changes = jnp.array(self.changes, observations.dtype)
        return jnp.broadcast_to(changes, (len(observations), len(changes)))

    def at(self, time: Array) -> Array:
        return jnp.searchsorted(jnp.array(self.changes, time.dtype), time, side="right")

    def lengths(self, now: Array, horizons: Array) -> list[Array]:
        """How much of each horizon falls in each period."""
        reached = [jnp.zeros_like(horizons)]
        for change in self.changes:
            ahead = jnp.maximum(change - now, 0)
            reached.append(jnp.where(horizons < ahead, horizons, ahead))
        return [high - low for low, high in pairwise([*reached, horizons])]
