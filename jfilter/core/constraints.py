"""The sets that parameters live in, and the maps onto them that calibration uses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, logit

Values: TypeAlias = np.ndarray | Any  # on the host, or traced
_SLACK = 1e-5  # in sums of rounded figures; the engines then use the exact sums


@dataclass(frozen=True)
class Real:
    """Any finite value."""

    unit: float = 1.0  # a usual size, which a search takes for its first steps
    axes: tuple[str, ...] = ()  # of one series' parameter; they come from its annotation
    requirement: ClassVar[str] = "finite"
    logarithmic: ClassVar[bool] = False
    zero_allowed: ClassVar[bool] = True

    def holds(self, value: Values) -> Values:
        """Entry by entry, for host arrays and tracers."""
        return abs(value) < np.inf

    def movable(self, value: np.ndarray) -> np.ndarray:
        """Entries that an optimiser may change."""
        return np.ones(value.shape, dtype=bool)

    def saturated(self, value: np.ndarray) -> np.ndarray:
        """Entries that have come to rest at a proper upper limit."""
        return np.zeros(value.shape, dtype=bool)

    def ties(self, free: np.ndarray) -> int:
        """How many of the `free` entries follow from the others."""
        return 0

    def completed(self, value: np.ndarray) -> np.ndarray:
        """`value` with any entries that follow from the others filled in."""
        return value

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.log(np.where(value > 0, value, 1.0)) if self.logarithmic else value / self.unit

    def constrain(self, raw: Array, held: Array, free: Array) -> Array:
        """Natural values: from `raw` where `free`, else `held`."""
        return jnp.where(free, jnp.exp(raw) if self.logarithmic else raw * self.unit, held)

    def shifted(self, value: Values, distance: Values) -> Values:
        """`value` moved by `distance` on the unconstrained scale."""
        return value * np.exp(distance) if self.logarithmic else value + distance

    def interval(self, value: Values, margin: Values) -> tuple[Values, Values]:
        """`value` plus and minus `margin`, bent to stay inside the set."""
        with np.errstate(all="ignore"):
            distance = margin / np.where(value == 0, 1.0, value) if self.logarithmic else margin
            return self.shifted(value, -distance), self.shifted(value, distance)


class Positive(Real):
    requirement = "positive and finite"
    logarithmic = True
    zero_allowed = False

    def holds(self, value: Values) -> Values:
        return (value > 0) & (value < np.inf)


class NonNegative(Real):
    """Rates. An entry that starts at zero is structural, and stays there."""

    requirement = "zero or positive, and finite"
    logarithmic = True

    def holds(self, value: Values) -> Values:
        return (value >= 0) & (value < np.inf)

    def movable(self, value: np.ndarray) -> np.ndarray:
        return value > 0


class Relative(Positive):
    """Rows of multipliers, one of which is the reference: the first of ones, or else the first."""

    def movable(self, value: np.ndarray) -> np.ndarray:
        reference = (value == 1).all(axis=-1).argmax(axis=-1)[..., None, None]
        return np.broadcast_to(np.arange(value.shape[-2])[:, None] != reference, value.shape)


class Probability(Real):
    """An entry that starts at 0 or 1 stays there."""

    requirement = "from 0 to 1"
    logarithmic = True

    def holds(self, value: Values) -> Values:
        return (value >= 0) & (value <= 1)

    def movable(self, value: np.ndarray) -> np.ndarray:
        return (value > 0) & (value < 1)

    def saturated(self, value: np.ndarray) -> np.ndarray:
        return value > 0.999

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return logit(np.where(self.movable(value), value, 0.5))

    def constrain(self, raw: Array, held: Array, free: Array) -> Array:
        return jnp.where(free, jax.nn.sigmoid(raw), held)

    def shifted(self, value: Values, distance: Values) -> Values:
        return expit(logit(value) + distance)

    def interval(self, value: Values, margin: Values) -> tuple[Values, Values]:
        return super().interval(value, margin / np.where(value < 1, 1 - value, 1.0))


class Simplex(Probability):
    """Probabilities that sum to one along the last axis."""

    requirement = "probabilities that sum to 1"

    def holds(self, value: Values) -> Values:
        return (value >= 0) & (abs(value.sum(axis=-1, keepdims=True) - 1) <= _SLACK)

    def ties(self, free: np.ndarray) -> int:
        return int(free.any(axis=-1).sum())

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.log(np.where(value > 0, value, 1.0))

    def constrain(self, raw: Array, held: Array, free: Array) -> Array:
        rest = 1 - jnp.where(free, 0, held).sum(axis=-1, keepdims=True)
        return jnp.where(free, rest * jax.nn.softmax(jnp.where(free, raw, -1e30), axis=-1), held)


class Transitions(NonNegative):
    """Square matrices of rates, whose diagonal is zero or minus the rest of its row."""

    requirement = "square, not negative off the diagonal, and on it 0 or minus the rest of the row"

    def holds(self, value: Values) -> Values:
        return self._entries(value, lambda balanced: balanced | (value == 0))

    def _entries(self, value: Values, diagonal_holds: Callable[[Values], Values]) -> Values:
        if value.shape[-1] != value.shape[-2]:
            return value != value
        diagonal = np.broadcast_to(np.eye(value.shape[-1], dtype=bool), value.shape)
        total, size = (x.sum(axis=-1, keepdims=True) for x in (value, abs(value)))
        balanced = (abs(total) <= _SLACK * size) & (size < np.inf)
        negative = (value < 0) & ~diagonal
        blameless = negative.any(axis=-1, keepdims=True)  # the error should name the negative rate
        return (diagonal & (diagonal_holds(balanced) | blameless)) | (
            ~diagonal & super().holds(value)
        )

    def completed(self, value: np.ndarray) -> np.ndarray:
        return value * (1 - np.eye(value.shape[-1]))

    def constrain(self, raw: Array, held: Array, free: Array) -> Array:
        diagonal = np.broadcast_to(np.eye(raw.shape[-1], dtype=bool), raw.shape)
        return jnp.where(diagonal, 0, super().constrain(raw, held, free))


class Generator(Transitions):
    requirement = "square, not negative off the diagonal, and with rows that sum to 0"

    def holds(self, value: Values) -> Values:
        return self._entries(value, lambda balanced: balanced)

    def completed(self, value: np.ndarray) -> np.ndarray:
        rates = super().completed(value)
        return rates - np.diag(rates.sum(axis=-1))

    def constrain(self, raw: Array, held: Array, free: Array) -> Array:
        rates = super().constrain(raw, held, free)
        return rates - jnp.diag(rates.sum(axis=-1))


class Correlation(Real):
    """The entries below the diagonal are the free ones."""

    requirement = "a correlation matrix: symmetric, positive definite, and 1 on the diagonal"

    def holds(self, value: Values) -> Values:
        size = value.shape[-1]
        if value.shape[-2] != size:
            return value != value
        diagonal = np.broadcast_to(np.eye(size, dtype=bool), value.shape)
        fine = (abs(value - value.swapaxes(-1, -2)) <= _SLACK) & (
            ~diagonal | (abs(value - 1) <= _SLACK)
        )
        with np.errstate(all="ignore"):
            for k in range(size):
                pivot = value[..., k : k + 1, k : k + 1]
                fine = fine & (pivot > 0)
                value = value - value[..., k : k + 1] * value[..., k : k + 1, :] / pivot
        return fine

    def movable(self, value: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.tri(value.shape[-1], k=-1, dtype=bool), value.shape)

    def completed(self, value: np.ndarray) -> np.ndarray:
        return np.tril(value) + np.tril(value, -1).swapaxes(-1, -2)

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.arctanh(np.where(self.movable(value), value, 0))

    def constrain(self, raw: Array, held: Array, free: Array) -> Array:
        lower = jnp.where(free, jnp.tanh(raw), held)
        return jnp.tril(lower) + jnp.tril(lower, -1).T

    def shifted(self, value: Values, distance: Values) -> Values:
        return np.tanh(np.arctanh(value) + distance)

    def interval(self, value: Values, margin: Values) -> tuple[Values, Values]:
        return super().interval(value, margin / np.where(abs(value) < 1, 1 - value**2, 1.0))


class Given(Real):
    """Terms of a contract. Prices can be differentiated in them, but a fit never moves them."""

    def movable(self, value: np.ndarray) -> np.ndarray:
        return np.zeros(value.shape, dtype=bool)


class Band(Real):
    """Two edges in order, of which an infinite one is an open side."""

    requirement = "two edges, the lower one first"

    def holds(self, value: Values) -> Values:
        return (value == value) & (value[..., :1] < value[..., 1:])

    def movable(self, value: np.ndarray) -> np.ndarray:
        return np.isfinite(value)
