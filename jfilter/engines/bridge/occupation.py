"""How a compound bridge describes itself: the laws of its free process' occupation."""

from abc import abstractmethod
from dataclasses import KW_ONLY, field
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import smaller
from jfilter.core.constraints import Positive, Probability
from jfilter.core.model import Model
from jfilter.core.parameters import Scalar, parameter, setting
from jfilter.engines.bridge.cells import Cells
from jfilter.engines.bridge.levy import Levy, Moves, as_maturity
from jfilter.observations.signals import Signals

MAX_POINTS = 2**14


class CompoundModel(Model):
    """Default is the occupation reaching `threshold`; by maturity it has `default_probability`.

    Data with a second column give the occupation. Otherwise it is hidden, and filtered on a lattice
    of `points` amounts up to the threshold, which grow by themselves outside `jit`. The methods
    describe the Lévy process for one path.
    """

    _: KW_ONLY
    maturity: float = field(metadata={"static": True, "converter": as_maturity})
    threshold: Scalar = parameter(Positive(), kw_only=True)
    default_probability: Scalar | None = parameter(Probability(), kw_only=True)
    points: int = setting(default=512, limits=(32, MAX_POINTS))

    place: ClassVar[str]  # the parameter that says where occupation is counted

    observes: ClassVar[type[Signals]] = Signals
    column_names: ClassVar[tuple[str, ...]] = ("value", "occupation")

    @abstractmethod
    def levy(self) -> Levy:
        """The free process."""

    @abstractmethod
    def above(
        self, start: Array, end: Array | None, length: Array, span: Array, count: int
    ) -> Array:
        """[count + 1] chances that a stretch, free or pinned, gains more than each amount.

        The amounts are `span` times the `open_edges`.
        """

    @abstractmethod
    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        """Chances that a free stretch gains at least a positive `amount`, and that it does not."""

    @abstractmethod
    def draw_free(
        self, rng: np.random.Generator, paths: int, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and occupations [B, M] of the Lévy process, on the host."""

    def least_chance(self) -> float:
        """Absolute error of a very small chance from `tails`."""
        return 0.0

    def most_gain(self, length: Array) -> Array:
        return length

    def whole_range(self) -> Array:
        """The most occupation that there can be at maturity."""
        return jnp.full_like(self.threshold, self.maturity)

    def gain(
        self, start: Array, end: Array | None, length: Array, room: Array, count: int
    ) -> Cells:
        """Law of a stretch's occupation on `count` cells; any beyond `room` counts as just that."""
        span = smaller(self.most_gain(length), room)
        return Cells.from_tails(span, self.above(start, end, length, span, count))

    def parts(self, moves: Moves, room: Array, count: int) -> Cells:
        """[S, ...] the `gain` of each gap, given its ends."""
        gain = partial(self.gain, room=room, count=count)
        return jax.vmap(gain)(moves.before, moves.after, moves.spans)

    def draw_weights(self, positions: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        return np.ones(len(positions))
