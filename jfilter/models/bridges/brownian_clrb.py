"""The compound Lévy random bridge over Brownian motion (Ikpe, chapters 3 to 5)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.constraints import Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.bridge import half_line, interval, lattice
from jfilter.engines.bridge.banded import BandModel
from jfilter.engines.bridge.levy import Levy
from jfilter.observations.signals import Signals


class BrownianCLRB(BandModel):
    """Brownian motion from zero that defaults once it has spent `threshold` of time in a band.

    It is reweighted so that default by `maturity` has `default_probability`, and is otherwise
    unchanged. A half-line has a closed form, and a finite band a Laplace transform; a `weight`
    uses the grid.

    Attributes:
        volatility: per square root of time.
        band: `[low, high]`, with None for an open side.
        weight, coefficients: optional; `weight(value, occupation, coefficients)` multiplies the law
            of the end point, which gives any joint prior. `default_probability` may then be None.
        steps, points: of the grid or the inverse transform, and of the lattice for a hidden
            occupation. Outside `jit` they grow by themselves, and `error` is what they cost.
    """

    volatility: Scalar = parameter(Positive())

    def levy(self) -> Levy:
        return Levy(volatility=self.volatility)

    def has_closed_form(self) -> bool:
        return not all(self.closed)

    def grid(self, start: Array, length: Array) -> lattice.Lattice:
        return lattice.brownian(start, self.volatility * jnp.sqrt(length), self.edges(), self.steps)

    def _scaled(self, position: Array, length: Array) -> Array:
        """In the stretch's deviations: out of a half-line, or above a finite band's lower edge."""
        low, high = self.edges()
        distance = low - position if high is None else position - (high if low is None else low)
        return distance / (self.volatility * jnp.sqrt(length))

    def above(
        self, start: Array, end: Array | None, length: Array, span: Array, count: int
    ) -> Array:
        first, share = self._scaled(start, length), span / length
        if end is None:
            if self.has_closed_form():
                return half_line.free_above(first, share, count)
            return self.between_nodes(lambda x: self.tails(start, length, x)[0], span, count)
        last = self._scaled(end, length)
        if self.has_closed_form():
            return half_line.pinned_above(first, last, share, count)
        width = self._scaled(self.band[1], length)
        return interval.pinned_above(first, last, width, share, count, self.steps)

    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        (possible, share), first = self.share_of(length, amount), self._scaled(start, length)
        if self.has_closed_form():
            more, less = half_line.tails(first, share)
        else:
            nodes = interval.nodes_for(self.steps, share.dtype)
            more, less = interval.tails(first, self._scaled(self.band[1], length), share, nodes)
        return jnp.where(possible, more, 0), jnp.where(possible, less, 1)

    def draw_steps(self, rng: np.random.Generator, paths: int, lengths: np.ndarray) -> np.ndarray:
        return self.volatility * np.sqrt(lengths) * rng.standard_normal((paths, len(lengths)))

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        thresholds = (np.array([share * self.maturity]) for share in (0.1, 0.4))
        return [{"threshold": threshold} for threshold in thresholds][:count]
