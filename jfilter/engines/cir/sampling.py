"""Exact draws of a CIR intensity and its next event, for one path. Feller's condition may fail."""

import jax.numpy as jnp
from jax import Array, lax, random

from jfilter.numerics.affine import gap, speeds


def advance(
    key: Array,
    intensity: Array,
    kappa: Array,
    sigma: Array,
    shape: Array,
    exposure: Array,
    horizon: Array,
) -> tuple[Array, Array, Array]:
    """Time to the next event or the horizon, whether it is an event, and the intensity then."""
    first, second, third = random.split(key, 3)
    wait = _first_event(first, intensity, (kappa, sigma, shape), exposure, horizon)
    is_event = wait < horizon
    wait = jnp.minimum(wait, horizon)
    step = gap(kappa, sigma, exposure, wait)
    # With no event the new intensity is Gamma(shape + Poisson(carried), stay / spread).
    # An event weights that law by the intensity.
    carried = intensity * step.decay / (step.stay * step.spread)
    uniform = random.uniform(second)
    arrival = -jnp.log1p(-uniform)
    if_event = 1.0 + (uniform * (shape + carried) > shape), carried
    # Drawing the Poisson count's first arrival leaves a shape above one, or no count at all.
    if_none = 1.0 * (arrival < carried), jnp.maximum(carried - arrival, 0)
    added, carried = (jnp.where(is_event, a, b) for a, b in zip(if_event, if_none, strict=True))
    value = _poisson_gamma(third, shape + added, carried) * step.spread / step.stay
    return wait, is_event, jnp.where(wait > 0, value, intensity)


def _poisson_gamma(key: Array, shape: Array, mean: Array) -> Array:
    """Gamma(shape + Poisson(mean)) as a non-central chi-square; `shape > 1/2` if `mean > 0`.

    JAX's Poisson sampler works in float32, and short gaps have means far beyond its precision.
    """
    first, second = random.split(key)
    central = random.gamma(first, jnp.where(mean > 0, shape - 0.5, shape))
    return central + jnp.where(mean > 0, (random.normal(second) + jnp.sqrt(2 * mean)) ** 2 / 2, 0)


def _first_event(
    key: Array, intensity: Array, process: tuple[Array, ...], exposure: Array, horizon: Array
) -> Array:
    """Survival is exp(-A(t) - B(t) intensity): the first of two independent clocks."""
    kappa, sigma, shape = process
    inflow, stock = random.exponential(key, (2,))
    g, lead = speeds(kappa, sigma, exposure)
    elapsed = 2 * g * stock / (2 * exposure * intensity + lead * stock)  # solves B(t) x = stock
    by_stock = jnp.where(elapsed < 1, -jnp.log1p(-jnp.minimum(elapsed, 1)) / g, jnp.inf)

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # A is convex, so from the right Newton's steps fall monotonically to its root.
        time = state[0]
        step = gap(kappa, sigma, exposure, time)
        excess = -step.log_laplace(shape, jnp.zeros(())) - inflow
        fall = jnp.where(excess > 0, excess * step.stay / (shape * exposure * step.spread), 0)
        return time - fall, fall

    limit = jnp.minimum(by_stock, horizon)
    unfinished = lambda state: state[1] > 1e-13 * state[0]  # noqa: E731
    return lax.while_loop(unfinished, newton, (limit, jnp.full_like(limit, jnp.inf)))[0]
