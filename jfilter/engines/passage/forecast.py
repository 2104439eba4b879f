"""Survival of a firm whose regime moves at each future report."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.arrays import larger, take
from jfilter.core.results import tolerance
from jfilter.engines.passage import recursion
from jfilter.engines.passage.description import Assets
from jfilter.engines.passage.posterior import DistanceLaw, failing_within, grid_of, law_of
from jfilter.engines.passage.recursion import EXACT, UNSEEN, Grid, Move

MOST_PERIODS = 160
_BROKEN = 1e-3  # a summed error beyond which the steps' own estimates mean nothing


def survival(
    motion: Assets,
    period: float,
    reach: float,
    posterior: DistanceLaw,
    horizons: Array,
    coarse: bool,
) -> tuple[Array, Array]:
    """Reports come every `period`. Past `MOST_PERIODS` of them the result is NaN.

    A `coarse` run has three quarters of the nodes, and shows the error. Where both break down they
    may agree, so the second result adds up the errors of the steps that the nodes did not resolve.
    """
    first = period - posterior.age % period
    ends = first + period * jnp.arange(MOST_PERIODS, dtype=first.dtype)

    def work(grid: Grid, gap: Array) -> tuple[Grid, Array, Array]:
        variance, one = motion.variance * gap + EXACT, jnp.ones_like(gap)
        move = Move(
            gap, one, motion.drift * gap, variance, variance, motion.bias, one * UNSEEN, one < 0
        )
        grid, outcome = recursion.advance(grid, move, reach, jnp.zeros_like)
        assert motion.transition is not None
        masses = jnp.matmul(motion.transition.T, grid.masses, precision="highest")
        error = jnp.nan_to_num(outcome.quadrature_error + outcome.edge_mass, nan=1.0)
        error = jnp.where(error > tolerance(error.dtype), error, 0)
        return grid._replace(masses=masses), outcome.log_likelihood, error

    def step(grid: Grid, inputs: tuple[Array, Array]) -> tuple[Grid, Any]:
        rest = lambda grid, gap: (grid, 0 * gap, 0 * gap)  # noqa: E731
        moved, *outcome = lax.cond(inputs[1] <= horizons.max(), work, rest, grid, inputs[0])
        return moved, (law_of(grid, first, first, first > 0), *outcome)

    gaps, size = jnp.diff(ends, prepend=0 * first[None]), max(posterior.series.shape[-1], 128)
    size = size * 3 // 4 if coarse else size
    laws, logs, errors = lax.scan(jax.checkpoint(step), grid_of(posterior, size), (gaps, ends))[1]

    def one(horizon: Array) -> Array:
        i = jnp.minimum((ends <= horizon).sum(), MOST_PERIODS - 1)
        left = horizon - (ends - gaps)[i]
        lost = failing_within(take(laws, i), left, motion.drift, motion.variance, coarse)
        alive = larger(1 - lost, 0)
        return jnp.where(horizon <= ends[-1], alive * jnp.exp((logs.cumsum() - logs)[i]), jnp.nan)

    unresolved = jnp.where(ends[None] <= horizons[:, None], errors[None], 0).sum(axis=1)
    unresolved = jnp.where(unresolved > _BROKEN, 1, unresolved)
    failed = posterior.ends[1] == 0
    return jnp.where(failed, 0, jax.vmap(one)(horizons)), jnp.where(failed, 0, unresolved)
