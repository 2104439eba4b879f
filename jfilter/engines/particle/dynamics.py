"""How a model describes itself to the particle engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float

from jfilter.numerics import small

_THICKNESS = 0.2  # of a proposal's tails; it adds 0.002 to the variance of the weights


class Step(NamedTuple):
    """One step of one series, or all of them along a leading axis."""

    time: Array
    gap: Array
    mark: Array
    exposure: Float[Array, " J"]
    covariates: Array | None
    values: Float[Array, " C"] | None  # NaN if missing
    previous: Array | None
    spans: Array | None
    opening: bool | None = None  # whether the draw is of the state at the window's start


class Readings(NamedTuple):
    """Columns that are `mean(state, step)` plus Gaussian noise.

    If `cumulative`, the column is a level. Over each span it gains a Brownian motion's change, and
    the span times the mean at its end.

    With `vertices` [K], the mean is a sum of parabolas in the state's first K entries, which turn
    about there. Readings then have a root on each side, and guided draws seek them all.
    """

    mean: Callable[[Array, Step], Array]
    noise: Float[Array, " C"]
    cumulative: bool = False
    vertices: Array | None = None

    def scale(self, step: Step) -> Array:
        if not self.cumulative or step.spans is None:
            return self.noise
        return self.noise * jnp.sqrt(jnp.where(step.spans > 0, step.spans, 1))

    def misses(self, state: Array, step: Any) -> tuple[Array, Array]:
        """In standard deviations, and which were seen."""
        values = step.values - step.previous if self.cumulative else step.values
        mean = self.mean(state, step) * (step.spans if self.cumulative else 1)
        seen = values == values
        return jnp.where(seen, (jnp.where(seen, values, 0) - mean) / self.scale(step), 0), seen

    def log_density(self, state: Array, step: Step) -> Array:
        misses, seen = self.misses(state, step)
        constant = jnp.where(seen, jnp.log(2 * np.pi * self.scale(step) ** 2), 0).sum()
        return -(small.total(misses**2, 0) + constant) / 2


class Crossing(NamedTuple):
    """The log-weight of a move over a gap, in two terms."""

    no_event: Array  # known before the draw
    proposal: Array


class Dynamics(NamedTuple):
    """One series' model, as functions of one particle's state [D] and standard normal noise.

    A draw returns the state and a log-weight, or None. Drawing from noise, not from a key, makes
    the state a smooth function of the parameters, which is what the score follows.
    """

    noises: tuple[int, int]  # taken by `begin`, and by `move` and `shock`
    begin: Callable[[Array], tuple[Array, Any]]
    move: Callable[[Array, Array, Array, Step], tuple[Array, Any]]  # state, noise, length, step
    headline: Callable[[Array], Array]  # the number that stands for a state
    rates: Callable[[Array, Any], Array] | None = None  # [J], of a state and the covariates
    shock: Callable[[Array, Array, Array], Array] | None = None  # state, noise, event type
    readings: Readings | None = None
    log_density: Callable[[Array, Step], Array] | None = None  # in place of `readings`
    guided: bool = False  # whether draws look ahead to the readings
    pace: Array | float = 0.0  # fastest rate of change, which the substeps must resolve
    exact_begin: Callable[[Array], Array] | None = None  # from a key, if `begin` has weights
    refresh: Callable[[Array, Array], Array] | None = None  # of a key and all resampled states
    static: int = 0  # last noises of `begin` that draw parameters, and are never guided
    exact: bool = False  # whether one `move` is right for a gap of any length
    killed: bool = False  # whether its weight has the chance of no event
    aimed: bool = False  # whether it looks ahead by itself, and draws the start on `step.opening`
    short_move: Callable[[Array, Array, Array], Array] | None = None  # without a weight

    def unweighted(self, state: Array, noise: Array, length: Array, step: Step) -> Array:
        """A short move, for simulations and forecasts."""
        if self.short_move is None:
            return self.move(state, noise, length, step)[0]
        return self.short_move(state, noise, length)


def normals(key: Array, count: int, size: int, dtype: np.dtype) -> Array:
    """[count, size], neighbours in antithetic pairs. They are the same draws in any precision."""
    half = random.normal(key, (count, (size + 1) // 2), jnp.float32)
    return jnp.stack([half, -half], axis=2).reshape(count, -1)[:, :size].astype(dtype)


def across(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one particle, for arrays whose last axis runs over particles."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def thick_tailed(noise: Array, inverse: bool = False) -> Array:
    """Normal noise with its tails drawn out a little, so that a proposal's weights stay bounded."""
    return (jnp.arcsinh if inverse else jnp.sinh)(_THICKNESS * noise) / _THICKNESS


def thick_tailed_log_density(score: Array) -> Array:
    noise = thick_tailed(score, inverse=True)
    return -(noise**2 + jnp.log1p((_THICKNESS * score) ** 2) + float(np.log(2 * np.pi))) / 2


def scored(log_probability: Array) -> Array:
    """A log-weight of zero that carries the derivative of a discrete draw's probability."""
    return log_probability - lax.stop_gradient(log_probability)


def reverting(
    kappa: Array, mean: Array | float, sigma: Array, headline: Callable[[Array], Array]
) -> Dynamics:
    """Independent, stationary Ornstein-Uhlenbeck factors, moved exactly."""
    spread = sigma / jnp.sqrt(2 * kappa)

    def move(x: Array, noise: Array, length: Array, _: object) -> tuple[Array, None]:
        gone = -jnp.expm1(-kappa * length)
        return x + (mean - x) * gone + spread * jnp.sqrt(gone * (2 - gone)) * noise, None

    return Dynamics((kappa.size,) * 2, lambda noise: (mean + spread * noise, None), move, headline)
