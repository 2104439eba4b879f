"""The E step for linear Gaussian models: smoothed moments of the states and of their shocks."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jfilter.core.arrays import take
from jfilter.engines.kalman import diffuse
from jfilter.engines.kalman.opening import Problem
from jfilter.engines.kalman.recursion import Rows
from jfilter.engines.kalman.system import System
from jfilter.numerics import small


def expected(problem: Problem, rows: Rows, gaps: Array) -> Callable[[System], Array]:
    """The expected complete log-likelihood of another system, up to a constant."""
    system, values = problem.system, problem.values
    run = diffuse.augmented(system, rows)
    law, pull = diffuse.smoothed(run, rows)
    steps, covariance = take(system.steps, slice(1, None)), law.covariance()
    move, shock = steps.transition, steps.covariance
    mean, before = law.mean[:-1], covariance[:-1]  # the first step has no length
    # Each shock's own moments. Those of the states alone would cancel over a short gap.
    pushed = small.apply(shock, pull.mean[1:])
    spread = shock + small.sandwich(shock, pull.covariance()[1:])
    linked = small.product(run.columns.covariance[:-1], small.transposed(move))
    linked = small.product(linked, pull.inner[1:])
    linked += small.outer(law.deviations[:, :-1], pull.deviations[:, 1:]).sum(axis=0)
    linked = small.product(linked, shock)
    # Running sums are states: they have no noise of their own, and no variance at the start.
    seen, moving = ~jnp.isnan(values) & (system.variance > 0)[None], (gaps > 0).T
    known = small.identity(system.covariance) * (system.covariance == 0)

    def complete(new: System) -> Array:
        later = take(new.steps, slice(1, None))
        change = move - later.transition
        miss = pushed + small.apply(change, mean) + steps.offset - later.offset
        cross = small.product(change, linked)
        square = spread + small.sandwich(change, before) + cross + small.transposed(cross)
        size = jnp.where(moving[:, None, None], later.covariance, small.identity(shock))
        total = jnp.where(moving, _deviance(size, square + small.outer(miss, miss)), 0).sum()
        first = mean[0] - new.mean
        total += _deviance(new.covariance + known, before[0] + small.outer(first, first)).sum()
        design, variance = new.design[None], jnp.where(seen, new.variance[None], 1)
        miss = jnp.nan_to_num(values) - new.intercept[None] - small.apply(design, law.mean)
        square = miss**2 + small.dot(small.product(design, covariance), design)
        total += jnp.where(seen, square / variance + jnp.log(variance), 0).sum()
        return -total / 2

    return complete


def _deviance(covariance: Array, square: Array) -> Array:
    """log det C + trace(C^-1 S)."""
    size = covariance.shape[-2]
    solved = small.root(jnp.concatenate([covariance, small.identity(covariance)], axis=-2))
    logs = 2 * jnp.log(small.diagonal(solved[..., :size, :]))
    return small.total(logs + small.diagonal(small.sandwich(solved[..., size:, :], square)), -2)
