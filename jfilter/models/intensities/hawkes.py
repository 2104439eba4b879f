"""Events that excite further events (Hawkes, 1971)."""

from typing import ClassVar

import numpy as np
from jax import Array

from jfilter.core.constraints import NonNegative, Positive
from jfilter.core.model import Model
from jfilter.core.parameters import Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.discrete import StateProbabilities
from jfilter.engines.hawkes import HawkesEngine
from jfilter.observations.events import Events


class Hawkes(Model):
    """Events arrive at the rate `exposure * intensity`, and each one raises the intensity:

        intensity(t) = base + jump * sum over earlier events s of exp(-decay (t - s)).

    The window starts with no earlier events. Each event causes `exposure * jump / decay` more on
    average; from one on, the rate grows without limit. Prices take the `pool` to keep its size,
    as if each name that defaults were replaced.

    Attributes:
        base: intensity long after any event, in events per unit of exposure and time.
        jump: its rise at each event, in the same unit.
        decay: speed at which a rise fades, per unit of time.
    """

    base: Scalar = parameter(Positive())
    jump: Scalar = parameter(NonNegative())
    decay: Scalar = parameter(Positive())

    observes: ClassVar[type[Events]] = Events

    @property
    def engine(self) -> HawkesEngine:
        return HawkesEngine(self, self.base, self.jump, self.decay)

    def count_law(
        self,
        posterior: StateProbabilities,
        horizon: Array | float,
        size: int,
        exposure: Array | float = 1.0,
    ) -> Array:
        """[size] probabilities of 0 to `size - 1` events within the next `horizon`.

        It takes one row of parameters and one posterior, and maps over more with `vmap`. The
        `exposure` is constant. Nothing is simulated, and in float64 each probability is within
        1e-9, however much lies beyond `size`.
        """
        return self.engine.count_law(posterior, horizon, size, exposure)

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
        """The crude rate, of which a share is excited, with memories from long to short."""
        rates, seen, span = observations.crude_rates(pooled)
        rate, seen = rates[:, 0], np.maximum(seen, 0.5)
        exposure = seen / span / rate
        # Irrational strides spread any number of starts evenly.
        speeds = (0.6 + np.arange(count) * 0.618) % 1
        shares = 0.1 + 0.8 * ((0.5 + np.arange(count) * 0.414) % 1)
        decays = [np.maximum(2 * seen, 8) ** speed / span for speed in speeds]
        return [
            {"base": (1 - share) * rate, "jump": share * decay / exposure, "decay": decay}
            for share, decay in zip(shares, decays, strict=True)
        ]

    def memory(self) -> float:
        return float(1 / self.decay)

    def degenerate(self, names: set[str]) -> str | None:
        if "decay" not in names:
            return None
        return "The events show no excitement that fades: either none, or one that lasts."
