"""How a model describes the free process behind its bridge."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, sum_log
from jfilter.core.parameters import Parameter
from jfilter.core.status import InputError
from jfilter.numerics.brownian import log_normal


class Point(NamedTuple):
    """A path's latest sample. `occupation` is None where it is not given."""

    time: Array
    position: Array
    occupation: Array | None


class Moves(NamedTuple):
    """One path's increments [S]. Steps without one hold harmless values."""

    seen: Array
    before: Array
    after: Array
    spans: Array


def as_maturity(value: ArrayLike) -> float:
    maturity = as_floats(value, "maturity")
    if maturity.ndim or not 0 < maturity < np.inf:
        raise InputError(f"maturity must be a positive number, got {value}")
    return float(maturity)


class Levy(NamedTuple):
    """A Lévy process from zero, by the law of one increment."""

    # Of `size`, log |size| and time. Brownian motion may give its `volatility` alone.
    log_density: Callable[[Array, Array, Array], Array] | None = None
    volatility: Parameter | float | None = None
    increasing: bool = False
    activity: Array | None = None  # of a gamma process, whose steps can be too small for a float
    spiked: bool = False  # whether a short step's density may be infinite at zero
    # The same per unit of log |size|, where adding that would lose its digits.
    log_size_density: Callable[[Array, Array, Array], Array] | None = None

    def density(self, size: Array, log_size: Array, time: Array) -> Array:
        """`log_density`, also for Brownian motion."""
        if self.log_density is not None:
            return self.log_density(size, log_size, time)
        assert self.volatility is not None
        return log_normal(size, self.volatility**2 * time)

    def size_density(self, size: Array, log_size: Array, time: Array) -> Array:
        if self.log_size_density is not None:
            return self.log_size_density(size, log_size, time)
        return self.density(size, log_size, time) + log_size

    def increment(self, size: Array, time: Array) -> Array:
        possible = size > 0 if self.increasing else size == size
        size = jnp.where(possible, size, 1)
        log_size = jnp.log(jnp.where(size == 0, 1, abs(size)))
        return jnp.where(possible, self.density(size, log_size, time), -jnp.inf)

    def untied(self, size: Array, position: Array) -> Array:
        """A rise of zero as one that was too small to show beside the `position`."""
        if not self.increasing:
            return size
        info = jnp.finfo(size.dtype)
        return jnp.where(size == 0, position * info.eps / 3 + info.tiny**0.5, size)

    def log_increments(self, moves: Moves) -> Array:
        size = moves.after - moves.before
        if (volatility := self.volatility) is not None:
            squares = jnp.where(moves.seen, size**2 / moves.spans, 0).sum()
            count = moves.seen.sum(dtype=squares.dtype)
            return gaussian(count, squares, sum_log(moves.spans), volatility)
        rise = size if self.activity is None else self.untied(size, moves.before)
        logs = self.increment(rise, moves.spans)
        if self.activity is not None:  # a tie has a probability, not a density
            below = self.untied(0 * size, moves.before) / (self.activity * moves.spans)
            logs += jnp.log(jnp.where(size == 0, below, 1))
        return jnp.where(moves.seen, logs, 0).sum()


def own_process(density: Callable[[Array, Array], Array], rises: bool) -> Levy:
    """From a user's log-density of one size over one time."""

    def log_density(size: Array, log_size: Array, time: Array) -> Array:
        """Quadrature asks for sizes that underflow. There the density goes on as a power."""

        def given(size: Array) -> Array:
            return jnp.vectorize(density)(*jnp.broadcast_arrays(size, time)).astype(size.dtype)

        floor = float(np.log(jnp.finfo(size.dtype).tiny)) / 4
        small, least = log_size < floor, jnp.exp(jnp.full_like(time, floor))
        signs = (1,) if rises else (1, -1)
        sides = [jnp.stack([given(x * least), given(x * least * np.e)]) for x in signs]
        edge, inner = (jnp.where(jnp.signbit(size), sides[-1][i], sides[0][i]) for i in (0, 1))
        # A density that vanishes faster than any power is nothing at the floor already.
        slope = jnp.where(jnp.isfinite(edge), inner - edge, 0)
        below = edge + slope * jnp.where(small, log_size - floor, 0)
        return jnp.where(small, below, given(jnp.where(small, 1, size)))

    return Levy(log_density, increasing=rises, spiked=True)


class HasLevy(Protocol):
    """A Lévy process from zero, whose law at the `maturity` is chosen."""

    @property
    def maturity(self) -> float: ...

    def levy(self) -> Levy:
        """The free process."""


def gaussian(
    count: Array, squares: Array, log_spans: Array, volatility: Parameter | float
) -> Array:
    variance = volatility**2
    return -(squares / variance + log_spans + count * jnp.log(2 * np.pi * variance)) / 2
