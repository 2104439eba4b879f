"""The sets that parameters live in, and the maps onto them that calibration uses."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True)
class Real:
    """Any finite value. `ndim` counts the axes of one series' parameter."""

    ndim: int = 0
    requirement: ClassVar[str] = "finite"
    logarithmic: ClassVar[bool] = False
    zero_allowed: ClassVar[bool] = True

    def holds(self, value: Any) -> Any:
        """Entry by entry, for host arrays and tracers."""
        return abs(value) < np.inf

    def movable(self, value: np.ndarray) -> np.ndarray:
        """Entries that an optimiser may change."""
        return np.ones(value.shape, dtype=bool)

    def ties(self, free: np.ndarray) -> int:
        """How many of the `free` entries follow from the others."""
        return 0

    def completed(self, value: np.ndarray) -> np.ndarray:
        """`value` with any entries that follow from the others filled in."""
        return value

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.log(np.where(value > 0, value, 1.0)) if self.logarithmic else value

    def constrain(self, raw: Array, held: Array, free: Array) -> Array:
        """Natural values: from `raw` where `free`, else `held`."""
        return jnp.where(free, jnp.exp(raw) if self.logarithmic else raw, held)

    def shifted(self, value: Any, distance: Any) -> Any:
        """`value` moved by `distance` on the unconstrained scale."""
        return value * np.exp(distance) if self.logarithmic else value + distance

    def interval(self, value: Any, margin: Any) -> tuple[Any, Any]:
        """`value` plus and minus `margin`, bent to stay inside the set."""
        with np.errstate(all="ignore"):
            distance = margin / np.where(value == 0, 1.0, value) if self.logarithmic else margin
            return self.shifted(value, -distance), self.shifted(value, distance)


class Positive(Real):
    requirement = "positive and finite"
    logarithmic = True
    zero_allowed = False

    def holds(self, value: Any) -> Any:
        return (value > 0) & (value < np.inf)


class NonNegative(Real):
    """Rates. An entry that starts at zero is structural, and stays there."""

    requirement = "zero or positive, and finite"
    logarithmic = True

    def holds(self, value: Any) -> Any:
        return (value >= 0) & (value < np.inf)

    def movable(self, value: np.ndarray) -> np.ndarray:
        return value > 0
