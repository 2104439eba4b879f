"""What the observations say of their window's start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jfilter.core.arrays import replace
from jfilter.engines.kalman.system import System
from jfilter.numerics import small
from jfilter.observations.initial import initial_values
from jfilter.observations.signals import Signals


class Problem(NamedTuple):
    """A system and its data. The first step has no length, and sees the `initial` values."""

    system: System
    values: Float[Array, "S D B"]  # NaN if missing
    dates: Array  # [B] steps that see something
    impossible: Bool[Array, " B"]


def opened(observations: Signals) -> Signals:
    """With that first step, in the fields that a system is built from."""
    start = observations.start[:, None]
    first = {"gaps": 0 * start, "times": start, "values": initial_values(observations)[:, None]}
    joined = {k: jnp.concatenate([x, getattr(observations, k)], axis=1) for k, x in first.items()}
    return replace(observations, **joined)


def first_seen(values: Array, steps: Array) -> Array:
    """[D, B] each column's first value in these steps [S, 1, B], or NaN."""
    seen = steps & ~jnp.isnan(values)
    first = seen & (jnp.cumsum(seen, axis=0) == 1)
    return jnp.where(seen.any(axis=0), jnp.where(first, values, 0).sum(axis=0), jnp.nan)


def without_known(system: System, values: Array, at_start: Array) -> tuple[Array, Array]:
    """A value that the start knows exactly says nothing. [B] whether another is given for one."""
    system, eps = lax.stop_gradient(system), 64 * jnp.finfo(values.dtype).eps
    design = system.design
    shocks = small.diagonal(system.steps.covariance).max(axis=0)
    size = small.apply(design**2, small.diagonal(system.covariance) + shocks)
    known = small.dot(small.product(design, system.covariance), design) <= eps * size
    known = at_start & known[None]
    miss = abs(lax.stop_gradient(values) - small.apply(design, system.mean)[None])
    allowed = 8 * jnp.sqrt(eps * size) + eps * small.apply(abs(design), abs(system.mean))
    return jnp.where(known, jnp.nan, values), (known & (miss > allowed[None])).any(axis=(0, 1))
