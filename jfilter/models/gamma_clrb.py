"""The compound Lévy random bridge over a gamma process."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jfilter.constraints import Band, Positive, Probability, Real
from jfilter.engines.bridge import lattice
from jfilter.engines.bridge.banded import BandModel


class GammaCLRB(BandModel):
    """`BrownianCLRB` with increments Gamma(`activity` * time) times `scale`; always on the grid."""

    activity: Any
    scale: Any

    increasing: ClassVar[bool] = True
    has_ties: ClassVar[bool] = True
    constraints: ClassVar[Mapping[str, Real]] = {
        "activity": Positive(),
        "scale": Positive(),
        "band": Band(),
        "threshold": Positive(),
        "default_probability": Probability(),
        "coefficients": Real(1),
    }

    def log_density(self, size: Array, log_size: Array, time: Array) -> Array:
        shape = self.activity * time
        return (
            shape * (log_size - jnp.log(self.scale)) - log_size - size / self.scale - gammaln(shape)
        )

    def grid(
        self, start: Array, end: Array | None, length: Array, steps: int, whole: bool
    ) -> lattice.Lattice:
        return lattice.gamma(
            start, end, self.activity * length, self.scale, self.edges(), steps, whole
        )

    def draw_steps(self, rng: Any, paths: int, lengths: np.ndarray) -> np.ndarray:
        return rng.gamma(self.activity * lengths, self.scale, (paths, len(lengths)))
