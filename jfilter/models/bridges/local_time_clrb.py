"""Default by Brownian local time (Ikpe, Example 4.3.2)."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfc

from jfilter.core.constraints import Positive, Real
from jfilter.core.parameters import Scalar, parameter
from jfilter.core.status import InputError
from jfilter.engines.bridge.cells import fractions
from jfilter.engines.bridge.forecast import CompoundEngine
from jfilter.engines.bridge.levy import Levy
from jfilter.engines.bridge.occupation import CompoundModel

_REACH, _WHOLE_REACH = 9.0, 7.0  # standard deviations: of a stretch, and of the whole life


class LocalTimeCLRB(CompoundModel):
    """`BrownianCLRB` with the local time at `level` as its occupation.

    Local time is in the units of the path: from the level it has the law of |path - level|.
    """

    volatility: Scalar = parameter(Positive())
    level: Scalar = parameter(Real())

    place: ClassVar[str] = "level"

    @property
    def engine(self) -> CompoundEngine:
        return CompoundEngine(self)

    def levy(self) -> Levy:
        return Levy(volatility=self.volatility)

    def check_shapes(self) -> None:
        if self.default_probability is None:
            raise InputError("give a default_probability")

    def most_gain(self, length: Array) -> Array:
        return _REACH * self.volatility * jnp.sqrt(length)

    def whole_range(self) -> Array:
        return _WHOLE_REACH * self.volatility * self.maturity**0.5

    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        score = (abs(start - self.level) + amount) / (self.volatility * jnp.sqrt(2 * length))
        return erfc(score), erf(score)

    def above(
        self, start: Array, end: Array | None, length: Array, span: Array, count: int
    ) -> Array:
        amounts = span * fractions(count, start.dtype)[0][1:-2]
        if end is None:
            return jnp.pad(self.tails(start, length, amounts)[0], (0, 1))
        detour = abs(start - self.level) + abs(end - self.level) + amounts
        logs = ((end - start) ** 2 - detour**2) / (2 * self.volatility**2 * length)
        return jnp.pad(jnp.exp(logs), (0, 1))

    def draw_free(
        self, rng: np.random.Generator, paths: int, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Exact: given its ends, each gap's local time inverts in closed form."""
        variances = self.volatility**2 * np.diff(times, prepend=0)
        steps = np.sqrt(variances) * rng.standard_normal((paths, len(times)))
        path = steps.cumsum(axis=1)
        detour = np.sqrt(steps**2 + 2 * variances * rng.exponential(size=steps.shape))
        gains = detour - abs(path - self.level) - abs(path - steps - self.level)
        return path, np.maximum(gains, 0).cumsum(axis=1)
