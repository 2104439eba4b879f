"""The E step for linear Gaussian models: smoothed moments of the states and of their shocks."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jfilter.engines import small
from jfilter.engines.kalman import recursion


def expectation(model: Any, data: Any) -> tuple[Any, Callable[[Any], Array]]:
    """The evidence, and the expected complete log-likelihood of another model, up to a constant."""
    system, values = model.system(data), model.values(data)
    evidence, rows, out = model.sweep(system, data)
    law, steps = recursion.backward(system, rows, out), system.steps
    move, shock = steps.transition, steps.covariance
    filtered = recursion.earlier(system.covariance, out.covariance)
    carried = small.product(filtered, small.transposed(move))
    mean = recursion.earlier(system.mean, out.mean) + small.apply(carried, law.pull)
    before = filtered - small.sandwich(carried, law.stiffness)
    # Each shock's own moments. Those of the states alone would cancel over a short gap.
    pushed, spread = small.apply(shock, law.pull), shock - small.sandwich(shock, law.stiffness)
    linked = -small.product(small.product(carried, law.stiffness), shock)
    seen, moving = ~jnp.isnan(values), (data.gaps > 0).T

    def expected(other: Any) -> Array:
        new = other.system(data)
        change = move - new.steps.transition
        miss = pushed + small.apply(change, mean) + steps.offset - new.steps.offset
        cross = small.product(change, linked)
        square = spread + small.sandwich(change, before) + cross + small.transposed(cross)
        size = jnp.where(moving[:, None, None], new.steps.covariance, small.identity(shock))
        total = jnp.where(moving, _deviance(size, square + small.outer(miss, miss)), 0).sum()
        first = mean[0] - new.mean
        total += _deviance(new.covariance, before[0] + small.outer(first, first)).sum()
        design, variance = new.design[None], new.variance[None]
        miss = jnp.nan_to_num(values) - new.intercept[None] - small.apply(design, law.mean)
        square = miss**2 + small.dot(small.product(design, law.covariance), design)
        return -(total + jnp.where(seen, square / variance + jnp.log(variance), 0).sum()) / 2

    return evidence, expected


def _deviance(covariance: Array, square: Array) -> Array:
    """log det C + trace(C^-1 S)."""
    size = covariance.shape[-2]
    solved = small.root(jnp.concatenate([covariance, small.identity(covariance)], axis=-2))
    logs = 2 * jnp.log(small.diagonal(solved[..., :size, :]))
    return small.total(logs + small.diagonal(small.sandwich(solved[..., size:, :], square)), -2)
