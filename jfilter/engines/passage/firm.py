"""One firm's observations as the moves of its grid, and the pass through them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jfilter.core.arrays import replace, take
from jfilter.core.parameters import Parameter
from jfilter.core.results import Evidence, judge
from jfilter.core.status import Status
from jfilter.engines.passage import recursion
from jfilter.engines.passage.claim import Price, implied
from jfilter.engines.passage.description import EQUITY, Assets
from jfilter.engines.passage.posterior import DistanceLaw, grid_of, law_of
from jfilter.engines.passage.prices import prices_of
from jfilter.engines.passage.recursion import EXACT, UNSEEN, Grid, Move, Normal, Outcome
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

    @property
    def column(self) -> int:
        """That of the reports, or of the prices that take their place."""
        return 0 if self.motion.equity is None else EQUITY

    def sweep(self, probe: Array | None = None, filtering: bool = False) -> tuple[Evidence, Grid]:
        """One firm's evidence and its grids, which if `filtering` hold the filtered laws."""
        motion, series, prior = self.motion, self.series, self.prior
        prices, opening = self._prices()
        moves, active, start = self._moves(prices, opening)
        reported = moves.noise < UNSEEN
        looks_ahead = prior is None and not filtering and motion.transition is None
        later = None
        if looks_ahead:
            moves, *later = recursion.looking_ahead(moves)
        grid, value, miss = self._first_grid(start, later, opening)
        if motion.later is not None and grid.lift is None:
            grid = grid._replace(lift=jnp.zeros_like(grid.centre))

        def work(grid: Grid, move: Move, reported: Array, seen: PyTree) -> tuple[Grid, Outcome]:
            def factor(distances: Array) -> Array:
                logs = self.log_factor(distances, *seen[:3])
                if (price := seen[3]) is None:
                    return logs
                return logs + jnp.where(reported & ~move.defaults, price.excess(distances), 0)

            leaps = prices is not None and not looks_ahead
            grid, outcome = recursion.advance(grid, move, self.reach, factor, leaps)
            if motion.transition is not None:
                mixed = jnp.matmul(motion.transition.T, grid.masses, precision="highest")
                masses = jnp.where(reported & ~move.defaults, mixed, grid.masses)
                grid = grid._replace(masses=masses)
            if filtering:  # what a default says of the past is no part of any filtered law
                tail = jnp.where(move.fails(), 0, recursion.tail_of(grid))
                edge = jnp.where(move.fails(), 0, outcome.edge_mass)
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

        seen = series.values, series.previous, series.spans, prices
        inputs = active, probe, moves, reported, seen
        grids, outcomes = lax.scan(jax.checkpoint(step), grid, inputs)[1]
        rough, edge = outcomes.quadrature_error.max(), jnp.maximum(outcomes.edge_mass.max(), miss)
        value += outcomes.log_likelihood.sum()
        # A posterior does not depend on how unlikely a default was.
        value = jnp.where(jnp.isneginf(value) & filtering & (prior is None), 0, value)
        evidence = judge(jnp.asarray(value), rough + edge, Status.QUADRATURE)
        outside = (evidence.status == int(Status.QUADRATURE)) & (edge > rough)
        status = jnp.where(outside, int(Status.GRID_EDGE), evidence.status)
        return evidence._replace(status=status), grids

    def _first_grid(
        self, start: Normal, later: list[Array] | None, opening: Price | None
    ) -> tuple[Grid, Array | float, Array | float]:
        """With its share of the log-likelihood, and its error. `later` is from `looking_ahead`."""
        if self.prior is not None:
            return grid_of(self.prior, self.points), 0.0, 0.0
        begin = partial(
            recursion.begin, shares=self.motion.initial, size=self.points, reach=self.reach
        )
        priced = opening is not None and self.motion.start is None
        if opening is not None and priced:  # a density that is known to integrate to one
            begin = partial(begin, log_factor=opening.opening)
        if later is None:
            grid, total = begin(start)
            return grid, 0.0, lax.stop_gradient(abs(total)) if priced else 0.0
        given, term = recursion.start_given(start, *later[:2])
        grid, above = begin(given)
        return grid, later[2] + (above if priced else above - begin(start)[1]) + term, 0.0

    def begun(self) -> Array:
        """[S] whether the start is known by each step's end."""
        reported = jnp.cumsum(~jnp.isnan(self.series.values[:, self.column])) > 0
        return reported | self._has_start()

    def _has_start(self) -> Array:
        given = self.motion.start is not None or self.prior is not None
        return ~jnp.isnan(initial_values(self.series)[self.column]) | given

    def _prices(self) -> tuple[Price | None, Price | None]:
        """Those of the steps [S], and the first of all, for a firm that is seen by its equity."""
        if (claim := self.motion.equity) is None:
            return None, None
        assert self.motion.noise is not None
        seen, logs, rate = prices_of(self.series)
        distance = implied(claim, logs, rate, None)
        slope = claim.log_value(distance, rate)[1]
        claims = jax.tree.map(lambda x: jnp.broadcast_to(x, logs.shape), claim)
        prices = Price(
            claims, logs, rate, distance, slope, (self.motion.noise / slope) ** 2 + EXACT
        )
        return take(prices, slice(1, None)), take(prices, seen.argmax())

    def moves(self) -> tuple[Move, Array, Normal]:
        """The steps, which of them do anything, and the mean and variance of the start."""
        return self._moves(*self._prices())

    def _moves(self, prices: Price | None, opening: Price | None) -> tuple[Move, Array, Normal]:
        motion, series, prior = self.motion, self.series, self.prior
        terms = motion.at(jnp.concatenate([series.start[None], series.times]))
        defaults, reported = series.marks >= 0, ~jnp.isnan(series.values[:, self.column])
        begun = self.begun()
        running = jnp.concatenate([self._has_start()[None], begun[:-1]])
        noise: Parameter = UNSEEN if motion.noise is None else motion.noise**2 + EXACT
        heights = jnp.nan_to_num(series.values[:, 0]) - terms.log_barrier[1:]
        heights = jnp.where(reported, heights if prices is None else prices.distance, 0)
        initial = initial_values(series)[0]
        first = jnp.nan_to_num(initial) - terms.log_barrier[0]
        if motion.start is not None:
            spread = 0 * motion.barrier if motion.spread is None else motion.spread
            start = jnp.log(motion.start) - terms.log_barrier[0], spread**2 + EXACT
            given = recursion.start_given(start, first, noise)[0]
            start = jax.tree.map(partial(jnp.where, jnp.isnan(initial)), start, tuple(given))
        elif opening is not None:
            start = opening.distance, opening.variance
        else:
            start = jnp.where(jnp.isnan(initial), heights[begun.argmax()], first), noise
        solvent = prior is None or prior.ends[1] > 0
        alive = (jnp.cumsum(defaults) == defaults.astype(int)) & solvent
        gaps, reported = jnp.where(running & alive, series.gaps, 0), reported & running & alive
        variance = terms.variance[:-1] * gaps[:, None] + EXACT
        shift, fails, rise, caught = terms.drift[:-1] * gaps[:, None], defaults & alive, None, None
        if motion.later is not None:
            rise = jnp.where(gaps > 0, jnp.diff(terms.level), 0)
            caught = fails & (rise > 0)
            fails &= ~caught
            rise = jnp.where(fails, 0, rise)
            shift -= rise[:, None]
        reports = jnp.where(defaults[:, None], 0, heights[:, None] - motion.bias[None])
        noise = noise if prices is None else prices.variance
        noises = jnp.where(fails, EXACT, jnp.where(reported, noise, UNSEEN)).astype(gaps.dtype)
        steps = gaps, jnp.ones_like(gaps), shift, variance, variance, reports, noises, fails
        others = ~jnp.isnan(series.values[:, 1 : self.column or None]).all(axis=1)
        active = (gaps > 0) | (alive & (reported | defaults | (others & begun)))
        return Move(*steps, rise, caught), active, start

    def laws(
        self, grids: Grid, steps: Array | slice = slice(None), waited: Array | float = 0.0
    ) -> DistanceLaw:
        """Of the `grids` that hold a time `waited` after some `steps`; by default after each."""
        series, prior = self.series, self.prior
        first = series.start - (0 if prior is None else prior.age)
        last = lax.cummax(jnp.where(jnp.isnan(series.values[:, self.column]), first, series.times))
        times = series.times[steps] + waited
        laws = jax.vmap(law_of)(grids, times, times - last[steps], self.alive()[steps])
        unknown = ~self.begun()[steps][:, None]
        values, ends = (jnp.where(unknown, jnp.nan, x) for x in (laws.values, laws.ends))
        return replace(laws, values=values, ends=ends)

    def alive(self) -> Array:
        """[S] at each step's end."""
        solvent = self.prior is None or self.prior.ends[1] > 0
        return (jnp.cumsum(self.series.marks >= 0) == 0) & solvent
