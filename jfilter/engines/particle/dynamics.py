"""How a model describes itself to the particle engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jfilter.engines import small

_ROUNDS = 5
_LONGEST_MOVE = 3.0  # of one Gauss-Newton step, in standard deviations


class Step(NamedTuple):
    """One step of one series, or all of them along a leading axis."""

    time: Array
    gap: Array
    mark: Array
    exposure: Array  # [J]
    covariates: Array | None
    values: Array | None  # [C], NaN if missing
    previous: Array | None
    spans: Array | None


class Readings(NamedTuple):
    """Columns that are `mean(state, step)` plus Gaussian noise.

    If `cumulative`, the mean is a drift, and the column is its integral plus a Brownian motion.
    """

    mean: Callable[[Array, Step], Array]
    noise: Array  # [C]
    cumulative: bool = False

    def scale(self, step: Any) -> Array:
        seen = step.spans > 0
        return (
            self.noise * jnp.sqrt(jnp.where(seen, step.spans, 1)) if self.cumulative else self.noise
        )

    def misses(self, state: Array, step: Any) -> tuple[Array, Array]:
        """In standard deviations, and which were seen."""
        values = step.values - step.previous if self.cumulative else step.values
        mean, seen = (
            self.mean(state, step) * (step.spans if self.cumulative else 1),
            values == values,
        )
        return jnp.where(seen, (jnp.where(seen, values, 0) - mean) / self.scale(step), 0), seen

    def log_density(self, state: Array, step: Step) -> Array:
        misses, seen = self.misses(state, step)
        constant = jnp.where(seen, jnp.log(2 * np.pi * self.scale(step) ** 2), 0).sum()
        return -(small.total(misses**2, 0) + constant) / 2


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
    pace: Any = 0.0  # fastest rate of change, which the substeps must resolve
    exact_begin: Callable[[Array], Array] | None = None  # from a key, if `begin` has weights
    refresh: Callable[[Array, Array], Array] | None = None  # of a key and all resampled states
    static: int = 0  # last noises of `begin` that draw parameters, and are never guided


def normals(key: Array, count: int, size: int, dtype: Any) -> Array:
    """[count, size] in antithetic pairs. They are float32 draws, the same in any precision."""
    half = random.normal(key, (count, (size + 1) // 2), jnp.float32)
    return jnp.concatenate([half, -half], axis=1)[:, :size].astype(dtype)


def across(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one particle, for arrays whose last axis runs over particles."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def scored(log_probability: Array) -> Array:
    """A log-weight of zero that carries the derivative of a discrete draw's probability."""
    return log_probability - lax.stop_gradient(log_probability)


def guided(
    draw: Callable[[Array], Any],
    readings: Readings,
    step: Step,
    noise: Array,
    then: tuple[int, Callable[[Array, Array], Array]] = (0, lambda state, _: state),
) -> tuple[Array, Array]:
    """`draw`, with its noise from a Laplace approximation of its law given the readings.

    Precise readings would leave a blind draw no weight. The weight corrects for the proposal
    exactly, however rough that is. `then` is any further move before the readings, with its number
    of noises, which are integrated out.
    """
    later, onward = then

    def improve(point: Array, _: None) -> tuple[Array, Array]:
        twice = lambda x: (readings.misses(onward(draw(x[later:])[0], x[:later]), step)[0],) * 2  # noqa: E731
        slopes, misses = (x[..., None] for x in jax.jacfwd(twice, has_aux=True)(point))
        curvature = small.product(small.transposed(slopes), slopes)
        descent = -small.apply(small.transposed(slopes), misses) - point[:, None]
        root = small.root(
            jnp.concatenate([curvature + small.identity(curvature), descent[:, None]], 1)
        )
        change = small.solve_upper(root[:, :-1], root[:, -1])[:, 0]
        return point + change / jnp.sqrt(
            jnp.sqrt(1 + (small.total(change**2, 0) / _LONGEST_MOVE**2) ** 2)
        ), root[:, :-1]

    origin = jnp.zeros(later + len(noise), noise.dtype)
    centre, roots = lax.scan(improve, origin, length=_ROUNDS * (2 if later else 1))
    root = roots[-1, later:, later:]
    point = centre[later:] + small.solve_upper(root, noise[:, None])[:, 0]
    state, weight = draw(point)
    ratio = (noise**2 - point**2) / 2 - jnp.log(small.diagonal(root)[:, 0])
    return state, small.total(ratio, 0) + (0 if weight is None else weight)
