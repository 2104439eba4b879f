"""A compound random bridge over a Lévy process of your own (Ikpe, 3.2)."""

from collections.abc import Callable
from dataclasses import field
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.arrays import unit_clip
from jfilter.core.constraints import Real
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.status import InputError
from jfilter.engines.bridge import lattice, sampled
from jfilter.engines.bridge.banded import BandModel
from jfilter.engines.bridge.cells import open_edges
from jfilter.engines.bridge.levy import Levy, own_process

_LEAST_GAP_STEPS = 4


class LevyCLRB(BandModel):
    """`BrownianCLRB` over any Lévy process with a density.

    The occupation's laws come from a grid in time and position, whose error falls as 1 / `steps`.
    So the threshold must be at least 2 / `steps` of the maturity. Outside `jit` the steps grow by
    themselves, up to 128.

    Attributes:
        coefficients: [C], which calibration moves freely. A `weight` gets them too.
        density: `density(size, time, coefficients)`, the normalised log-density of one increment.
        rises: whether the process only rises.
        sampler: for `simulate`: `sampler(rng, lengths [B, M], coefficients)` draws free increments
            [B, M] over those times, with a NumPy generator.
        maturity, band, threshold, default_probability, weight: as in `BrownianCLRB`.
    """

    coefficients: Float[Parameter, "*B coefficients"] = parameter(Real())
    density: Callable[[Array, Array, Array], Array] = field(metadata={"static": True})
    rises: bool = eqx.field(default=False, static=True)
    sampler: Callable[..., np.ndarray] | None = eqx.field(default=None, static=True)

    most_swept: ClassVar[int] = 128

    def levy(self) -> Levy:
        return own_process(lambda y, t: self.density(y, t, self.coefficients), self.rises)

    def is_swept(self) -> bool:
        return True

    def grid(self, start: Array, length: Array) -> lattice.Lattice:
        return sampled.free(self.levy(), start, length, self.edges(), self.steps)

    def _counts(self, start: Array, end: Array | None, length: Array) -> Array:
        """The law of the steps that a stretch spends inside. A gap between dates has fewer."""
        if end is None:
            return lattice.sweep(self.grid(start, length))[0].sum(axis=1)
        steps = max(self.steps // 4, _LEAST_GAP_STEPS)
        return sampled.pinned(self.levy(), start, end, length, self.edges(), steps)

    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        possible, share = self.share_of(length, amount)
        more, less = sampled.tails(self._counts(start, None, length), share)
        return jnp.where(possible, unit_clip(more), 0), jnp.where(possible, unit_clip(less), 1)

    def above(
        self, start: Array, end: Array | None, length: Array, span: Array, count: int
    ) -> Array:
        shares = span / length * open_edges(count, span.dtype)
        return sampled.tails(self._counts(start, end, length), shares)[0]

    def draw_steps(self, rng: np.random.Generator, paths: int, lengths: np.ndarray) -> np.ndarray:
        if self.sampler is None:
            raise InputError("to simulate your own process, give the model a `sampler`")
        return self.sampler(rng, np.broadcast_to(lengths, (paths, len(lengths))), self.coefficients)
