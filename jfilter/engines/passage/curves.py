"""Survival past future times at which a firm's regime, coefficients or barrier change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jfilter.core.arrays import Pair, larger, take
from jfilter.core.results import tolerance
from jfilter.engines.passage import recursion
from jfilter.engines.passage.description import Assets, slack
from jfilter.engines.passage.posterior import DistanceLaw, failing_within, grid_of, law_of
from jfilter.engines.passage.recursion import Grid

_BROKEN = 1e-3  # a summed error beyond which the steps' own estimates mean nothing
_NEVER = 1e12


class Legs(NamedTuple):
    """L spans of time, one after another from now, in each of which the coefficients hold."""

    ends: Float[Array, " L"]  # as horizons
    drift: Float[Array, "L K"]
    variance: Float[Array, "L K"]
    rise: Float[Array, " L"] | None  # of the barrier's logarithm, at each end
    transition: Float[Array, "K K"] | None  # of the regime, at each end


def periods_after(motion: Assets, now: Array) -> Legs:
    """A leg for each period. Those that are over have no length."""
    assert motion.later is not None
    times = motion.later.times
    ahead = times > now + slack(now)
    terms = motion.at(jnp.append(now, jnp.where(ahead, times, now)))
    ends = jnp.append(jnp.where(ahead, times - now, 0), _NEVER)
    return Legs(ends, terms.drift, terms.variance, jnp.append(jnp.diff(terms.level), 0), None)


def surviving(
    posterior: DistanceLaw, horizons: Array, legs: Legs, reach: float, coarse: bool
) -> Pair:
    """The survival curve, which is NaN past the last leg, and any error that it may hide.

    The law of a survivor moves from leg to leg as in the filter, with nothing seen. Then

        survival = the product of the earlier legs' chances (1 - failing within the time left).

    A `coarse` run has three quarters of the nodes, and shows the error. Where both break down
    they may agree, so the second result adds up the errors of the steps left unresolved.
    """
    ends, zero = legs.ends, jnp.zeros_like(legs.ends[0])
    begins = jnp.append(zero, ends[:-1])
    # A barrier's step is a jump in the curve, which rounding must not put on the wrong side.
    reached = horizons if legs.rise is None else horizons + slack(posterior.time + horizons)

    def work(grid: Grid, move: recursion.Move) -> tuple[Grid, Array, Array]:
        grid, outcome = recursion.advance(grid, move, reach + 2 - coarse, jnp.zeros_like)
        if legs.transition is not None:
            masses = jnp.matmul(legs.transition.T, grid.masses, precision="highest")
            grid = grid._replace(masses=masses)
        error = jnp.nan_to_num(outcome.quadrature_error + outcome.edge_mass, nan=1.0)
        return grid, outcome.log_likelihood, jnp.where(error > tolerance(error.dtype), error, 0)

    def step(grid: Grid, inputs: tuple[recursion.Move, Array]) -> tuple[Grid, PyTree]:
        move, needed = inputs
        moved, *outcome = lax.cond(needed, work, lambda grid, _: (grid, zero, zero), grid, move)
        return moved, (law_of(grid, zero, zero, zero == 0), *outcome)

    size = max(posterior.series.shape[-1], 128)
    start = grid_of(posterior, size * 3 // 4 if coarse else size)
    if legs.rise is not None and start.lift is None:
        start = start._replace(lift=zero)
    moves = jax.vmap(recursion.unseen)(ends - begins, legs.drift, legs.variance, legs.rise)
    needed = (ends > begins) & (ends <= reached.max())
    laws, logs, errors = lax.scan(jax.checkpoint(step), start, (moves, needed))[1]
    before = jnp.exp(jnp.append(zero, logs[:-1].cumsum()))

    def one(horizon: Array, reached: Array) -> Array:
        i = jnp.minimum((ends <= reached).sum(), len(ends) - 1)
        left = horizon - begins[i]
        lost = failing_within(take(laws, i), left, legs.drift[i], legs.variance[i], coarse)
        if legs.rise is not None:  # just after a step, even an instant would lose some
            lost -= lax.stop_gradient(jnp.where(left <= reached - horizon, lost, 0))
        return jnp.where(horizon <= ends[-1], larger(1 - lost, 0) * before[i], jnp.nan)

    if legs.rise is not None:  # a step's error is relative to those that survive it
        errors *= jnp.minimum(lax.stop_gradient(before * jnp.exp(logs)), 1)
    unresolved = jnp.where(ends[None] <= reached[:, None], errors[None], 0).sum(axis=1)
    unresolved = jnp.where(unresolved > _BROKEN, 1, unresolved)
    failed, alive = posterior.ends[1] == 0, jax.vmap(one)(horizons, reached)
    return jnp.where(failed, 0, alive), jnp.where(failed, 0, unresolved)
