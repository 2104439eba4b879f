"""One firm's observations as the moves of its grid, and the pass through them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jfilter.core.arrays import replace
from jfilter.core.parameters import Parameter
from jfilter.core.results import Evidence, judge
from jfilter.core.status import Status
from jfilter.engines.passage import recursion
from jfilter.engines.passage.description import Assets
from jfilter.engines.passage.posterior import DistanceLaw, grid_of, law_of
from jfilter.engines.passage.recursion import EXACT, UNSEEN, Grid, Move, Outcome
from jfilter.observations.initial import initial_values
from jfilter.observations.signals import Signals


class Firm(NamedTuple):
    """One series, with its own row of the model."""

    motion: Assets
    points: int
    reach: float
    log_factor: Callable[[Array, Array, Array, Array], Array]  # as in `PassageModel`
    series: Signals
    prior: DistanceLaw | None = None

    def sweep(self, probe: Array | None = None, filtering: bool = False) -> tuple[Evidence, Any]:
        """One firm's evidence and its grids; if `filtering`, its posteriors."""
        motion, series, prior, factor = self.motion, self.series, self.prior, self.log_factor
        moves, active, start = self.moves()
        value: Array | float
        if prior is not None:
            grid, value = grid_of(prior, self.points), 0.0
        elif filtering or motion.transition is not None:
            grid, value = recursion.begin(start, motion.initial, self.points, self.reach)[0], 0.0
        else:
            moves, report, variance, value = recursion.looking_ahead(moves)
            given, term = recursion.start_given(start, report, variance)
            grid, above = recursion.begin(given, motion.initial, self.points, self.reach)
            value += above - recursion.begin(start, motion.initial, self.points, self.reach)[1]
            value += term

        def work(grid: Grid, move: Move, reported: Array, seen: PyTree) -> tuple[Grid, Outcome]:
            grid, outcome = recursion.advance(grid, move, self.reach, lambda x: factor(x, *seen))
            if motion.transition is not None:
                mixed = jnp.matmul(motion.transition.T, grid.masses, precision="highest")
                masses = jnp.where(reported & ~move.defaults, mixed, grid.masses)
                grid = grid._replace(masses=masses)
            if filtering:  # what a default says of the past is no part of any filtered law
                tail = jnp.where(move.defaults, 0, recursion.tail_of(grid))
                edge = jnp.where(move.defaults, 0, outcome.edge_mass)
                outcome = Outcome(outcome.log_likelihood, outcome.quadrature_error + tail, edge)
            return grid, outcome

        def step(grid: Grid, inputs: PyTree) -> tuple[Grid, tuple[Grid, Outcome]]:
            rest = lambda grid, *_: (grid, Outcome(*jnp.zeros(3, series.dtype)))  # noqa: E731
            grid, outcome = lax.cond(inputs[0], work, rest, grid, *inputs[2:])
            if probe is not None:
                masses = grid.masses * jnp.exp(inputs[1])
                grid = grid._replace(masses=masses / masses.sum())
                outcome = outcome._replace(log_likelihood=outcome[0] + jnp.log(masses.sum()))
            return grid, (grid, outcome)

        seen = series.values, series.previous, series.spans
        inputs = active, probe, moves, moves.noise < UNSEEN, seen
        grids, outcomes = lax.scan(jax.checkpoint(step), grid, inputs)[1]
        rough, edge = outcomes.quadrature_error.max(), outcomes.edge_mass.max()
        value += outcomes.log_likelihood.sum()
        # A posterior does not depend on how unlikely a default was.
        value = jnp.where(jnp.isneginf(value) & filtering & (prior is None), 0, value)
        evidence = judge(jnp.asarray(value), rough + edge, Status.QUADRATURE)
        outside = (evidence.status == int(Status.QUADRATURE)) & (edge > rough)
        status = jnp.where(outside, int(Status.GRID_EDGE), evidence.status)
        return evidence._replace(status=status), self.laws(grids) if filtering else grids

    def begun(self) -> Array:
        """[S] whether the start is known by each step's end."""
        reported = jnp.cumsum(~jnp.isnan(self.series.values[:, 0])) > 0
        return reported | self._has_start()

    def _has_start(self) -> Array:
        given = self.motion.start is not None or self.prior is not None
        return ~jnp.isnan(initial_values(self.series)[0]) | given

    def moves(self) -> tuple[Move, Array, tuple[Array, Array]]:
        """The steps, which of them do anything, and the mean and variance of the start."""
        motion, series, prior = self.motion, self.series, self.prior
        defaults = series.marks >= 0
        reported, log_barrier = ~jnp.isnan(series.values[:, 0]), jnp.log(motion.barrier)
        heights = jnp.where(reported, jnp.nan_to_num(series.values[:, 0]) - log_barrier, 0)
        noise: Parameter = UNSEEN if motion.noise is None else motion.noise**2 + EXACT
        begun = self.begun()
        running = jnp.concatenate([self._has_start()[None], begun[:-1]])
        initial = initial_values(series)[0]
        opening = jnp.nan_to_num(initial) - log_barrier
        if motion.start is None:
            start = jnp.where(jnp.isnan(initial), heights[begun.argmax()], opening), noise
        else:
            spread = 0 * motion.barrier if motion.spread is None else motion.spread
            start = jnp.log(motion.start / motion.barrier), spread**2 + EXACT
            given = recursion.start_given(start, opening, noise)[0]
            start = jax.tree.map(partial(jnp.where, jnp.isnan(initial)), start, tuple(given))
        solvent = prior is None or prior.ends[1] > 0
        alive = (jnp.cumsum(defaults) == defaults.astype(int)) & solvent
        gaps, reported = jnp.where(running & alive, series.gaps, 0), reported & running & alive
        variance = motion.variance[None] * gaps[:, None] + EXACT
        shift, fails = motion.drift[None] * gaps[:, None], defaults & alive
        reports = jnp.where(defaults[:, None], 0, heights[:, None] - motion.bias[None])
        noises = jnp.where(fails, EXACT, jnp.where(reported, noise, UNSEEN)).astype(gaps.dtype)
        moves = Move(gaps, jnp.ones_like(gaps), shift, variance, variance, reports, noises, fails)
        others = ~jnp.isnan(series.values[:, 1:]).all(axis=1)
        return moves, (gaps > 0) | (alive & (reported | defaults | (others & begun))), start

    def laws(self, grids: Grid) -> DistanceLaw:
        series, prior = self.series, self.prior
        first = series.start - (0 if prior is None else prior.age)
        last = lax.cummax(jnp.where(jnp.isnan(series.values[:, 0]), first, series.times))
        alive = (jnp.cumsum(series.marks >= 0) == 0) & (prior is None or prior.ends[1] > 0)
        laws = jax.vmap(law_of)(grids, series.times, series.times - last, alive)
        unknown = ~self.begun()[:, None]
        values, ends = (jnp.where(unknown, jnp.nan, x) for x in (laws.values, laws.ends))
        return replace(laws, values=values, ends=ends)
