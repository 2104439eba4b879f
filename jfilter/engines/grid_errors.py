"""How fine a grid must be, and what its error is taken to be."""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jax import Array

from jfilter.core.results import Evidence
from jfilter.core.status import Status
from jfilter.core.steps import Observations
from jfilter.engines.batches import Result

_EXACT = 50  # ordinary observations that cost a grid as much as one that reveals its state


def allowed(observations: Observations, exact: Array | int = 0) -> Array:
    """[B] largest error from a grid that still counts as `Status.OK`.

    `exact` [B] counts the observations that reveal the state.
    """
    return 0.1 + 1e-3 * jnp.asarray(observations.counts + _EXACT * exact, observations.gaps.dtype)


def goal(observations: Observations, chosen: bool, exact: Array | int = 0) -> Array:
    """[B] error that a grid is refined towards. One that the user has `chosen` need only be OK."""
    if chosen:
        return allowed(observations, exact)
    return 1e-3 * (1.0 + observations.counts + _EXACT * exact) ** 0.5


def from_halvings(changes: Sequence[Array]) -> Array:
    """A result's error, from how much it changes each time that the grid's spacing is doubled.

    The first change is three times the error of a second-order method, and equal to that of a
    first-order one. Later changes, scaled down, guard against two grids that agree by chance.
    """
    return reduce(jnp.maximum, (change / 4**i for i, change in enumerate(changes)))


def judged(
    result: Result, error: Array, observations: Observations, exact: Array | int = 0
) -> Evidence:
    """The result's evidence with a grid's error added. One that is not known is infinite."""
    error = result.error + jnp.where(jnp.isnan(error), jnp.inf, error)
    status = jnp.where(error <= allowed(observations, exact), 0, jnp.int32(Status.COARSE))
    return Evidence(result.log_likelihood, error, status)
