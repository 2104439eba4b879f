"""The driver for firms whose log assets are a Brownian motion, seen through noise."""

from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import larger, replace, take
from jfilter.core.checks import check_solvent
from jfilter.core.model import Model
from jfilter.core.results import (
    Evidence,
    FilterResult,
    Residuals,
    judge,
    target,
    tolerance,
    with_errors,
)
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines.passage import recursion, reports
from jfilter.engines.passage.posterior import DistanceLaw, failing_within, grid_of, law_of
from jfilter.engines.passage.recursion import EXACT, UNSEEN, Grid, Move, Outcome
from jfilter.numerics.blocks import WIDE, by_series
from jfilter.numerics.moments import Moments, compared
from jfilter.observations.firms import Firm
from jfilter.observations.initial import initial_values
from jfilter.observations.signals import Signals, refuse_samples

MAX_POINTS = 512
_ROUNDINGS = 64  # in one step


class Assets(NamedTuple):
    """What a model tells the engine of one firm, in each of K regimes."""

    drift: Array  # [K] of the logarithm
    variance: Array  # [K]
    bias: Array  # [K] of a report
    initial: Array  # [K]
    transition: Array | None = None  # [K, K] at each report


class PassageModel(Firm, Model):
    """Subclasses have a `barrier`, a report's `noise`, and the `assets` and `spread` at the start.

    The first column is the reported log assets. A default is an event, and ends the series. An
    `initial` report tells where the assets start, and the likelihood is conditional on it.

    Attributes:
        points, reach: the grid's nodes, and its half-width in standard deviations. They are fixed
            under `jit`, and elsewhere grow by themselves.
    """

    points: int = eqx.field(default=48, static=True, kw_only=True)
    reach: float = eqx.field(default=7.0, static=True, kw_only=True)

    observes: ClassVar[type[Signals]] = Signals
    column_names: ClassVar[tuple[str, ...]] = ("log assets", "news", "signal")

    def motion(self) -> Assets:
        raise NotImplementedError

    def has_regimes(self) -> bool:
        return False

    def log_factor(self, distances: Array, values: Array, previous: Array, spans: Array) -> Array:
        """Log-likelihood of the columns after the first."""
        return jnp.zeros_like(distances)

    def other_moments(self, distances: Array, spans: Array) -> list[Moments]:
        """[N, 1] each, of the columns after the first. Those of a signal are of its change."""
        return []

    def check_shapes(self) -> None:
        if (
            type(self.points) is not int
            or not 8 <= self.points <= MAX_POINTS
            or not 1 <= self.reach <= 40
        ):
            raise InputError(f"points must be from 8 to {MAX_POINTS}, and reach from 1 to 40")
        this: Any = self
        if this.assets is None and (this.spread is not None or this.noise is None):
            raise InputError(
                "without `assets` a first report sets the start: give noise, not spread"
            )
        check_solvent(this.assets, this.barrier)

    def check(self, observations: Any) -> None:
        super().check(observations)
        if observations.types != 1:
            raise InputError("a firm has one type of event, its default")
        self.check_history(observations, 0)
        self.check_no_initial(observations, slice(1, 2))
        if self.assets is None and self.on_host(observations):  # type: ignore[attr-defined]
            begun = np.cumsum(~np.isnan(observations.values[..., 0]), axis=1) > 0
            begun |= ~np.isnan(initial_values(observations)[:, :1])
            early = ~begun & (
                (observations.marks >= 0) | ~np.isnan(observations.values).all(axis=2)
            )
            early[:, 0] |= ~begun[:, -1]
            refuse_samples(observations, early, "before any report, so the model needs `assets`")

    def refined(self, observations: Any, causes: Causes = ()) -> Self | None:
        points = min(self.points * 3 // 2, MAX_POINTS)
        return (
            None if points == self.points else replace(self, points=points, reach=self.reach * 1.12)
        )

    def target(self, observations: Signals) -> Any:
        return 2 * super().target(observations) * (1.0 + observations.counts)

    def audited(self, observations: Signals, result: Any, at: Any, prior: Any) -> Evidence:
        """The error of `evidence` is that of the worst step. Every step may add as much."""
        each = result.error + _ROUNDINGS * jnp.finfo(result.error.dtype).eps
        steps = (1 + observations.counts).astype(each.dtype)
        return Evidence(result.log_likelihood, each * steps, result.status)

    def state_size(self, observations: Any) -> int:
        return self.points

    def evidence(self, observations: Signals) -> Evidence:
        def alone(model: Any, series: Signals) -> Evidence:
            return model.sweep(series)[0]

        if len(observations) < WIDE or observations.values.shape[-1] > 1 or self.has_regimes():
            return by_series(alone, self, observations)
        moves, _, start = jax.vmap(lambda model, series: model.moves(series, None))(
            self, observations
        )
        drift, variance = (x[:, 0] for x in jax.vmap(type(self).motion)(self)[:2])
        size = min(self.points // 2, reports.MOST_NODES)
        found = judge(*reports.log_likelihood(moves, start, drift, variance, size))
        # Fewer points than usual ask for speed before the last digits.
        limit = (tolerance if self.points < PassageModel.points else target)(observations.dtype)
        good = (found.status == 0) & (found.error <= limit)

        def either(good: Array, found: Evidence, *firm: Any) -> Evidence:
            return lax.cond(good, lambda *_: found, jax.checkpoint(alone), *firm)

        mended = partial(by_series, either, good, found, self, observations)
        return lax.cond(good.all(), lambda: found, mended)

    def forward(self, observations: Signals, at: Array | None, prior: Any) -> FilterResult:
        if prior is not None and not isinstance(prior, DistanceLaw):
            raise InputError("the prior must come from a model of the same kind")
        data, index = (observations, None) if at is None else observations.stopping_at(at)
        roomy = self._roomy()

        def one(model: Any, series: Signals, index: Any, prior: Any) -> Any:
            evidence, laws = model.sweep(series, prior, filtering=True)
            return evidence, take(laws, -1 if index is None else index)

        evidence, posterior = by_series(one, roomy, data, index, prior)
        if prior is None:
            return FilterResult(*with_errors(self.evidence(observations), evidence), posterior)
        if at is not None:
            whole: Evidence = by_series(one, roomy, observations, None, prior)[0]
            return FilterResult(*with_errors(whole, evidence), posterior)
        return FilterResult(evidence.log_likelihood, evidence.error, evidence.status, posterior)

    def backward(self, observations: Signals, at: Array) -> FilterResult:
        data, index = observations.stopping_at(at)

        def one(model: Any, series: Signals, index: Array) -> Any:
            def total(probe: Array) -> Any:
                evidence, grids = model.sweep(series, probe=probe)
                return evidence.log_likelihood, (evidence, grids)

            probe = jnp.zeros((series.steps, len(model.motion().drift), model.points), series.dtype)
            masses, (evidence, grids) = jax.grad(total, has_aux=True)(probe)
            return evidence, take(model.laws(series, grids._replace(masses=masses), None), index)

        evidence, posterior = by_series(one, self, data, index)
        return FilterResult(*with_errors(self.evidence(observations), evidence), posterior)

    def residuals(self, observations: Signals) -> Residuals:
        return by_series(
            PassageModel._residuals, self._roomy(), observations, observations.doubled()
        )

    def _roomy(self) -> Self:
        """Without a look ahead, a grid needs room for whatever the next report says."""
        return replace(self, points=self.points * 3 // 2, reach=self.reach + 2)

    def _residuals(self: Any, series: Signals, doubled: Signals) -> Residuals:
        laws, width = self.sweep(doubled, filtering=True)[1], series.values.shape[1]
        noise: Any = 0.0 if self.noise is None else self.noise

        def moments(law: DistanceLaw, spans: Array) -> Moments:
            masses = grid_of(law, self.points).masses
            reports = law.values[None] + jnp.log(self.barrier) + self.motion().bias[:, None]
            report = Moments(reports.reshape(-1, 1), noise**2).mixed(masses.ravel())
            others = [x.mixed(law.probabilities) for x in self.other_moments(law.values, spans)]
            parts = [report, *others, *[Moments(*jnp.full((2, 1), jnp.nan, spans.dtype))] * width]
            return jax.tree.map(lambda *x: jnp.concatenate(x), *parts[:width])

        forecast, filtered = (
            jax.vmap(moments)(take(laws, slice(i, None, 2)), series.spans) for i in (0, 1)
        )
        values = series.values.at[:, 2:].subtract(series.previous[:, 2:])
        return compared(values, forecast, filtered)

    def sweep(
        self: Any, series: Signals, prior: Any = None, probe: Any = None, filtering: bool = False
    ) -> tuple[Evidence, Any]:
        """One firm's evidence and its grids; if `filtering`, its posteriors."""
        motion, (moves, active, start) = self.motion(), self.moves(series, prior)
        value: Any
        if prior is not None:
            grid, value = grid_of(prior, self.points), 0.0
        elif filtering or motion.transition is not None:
            grid, value = recursion.begin(start, motion.initial, self.points, self.reach)[0], 0.0
        else:
            moves, report, doubt, value = recursion.looking_ahead(moves)
            given, term = recursion.start_given(start, report, doubt)
            grid, above = recursion.begin(given, motion.initial, self.points, self.reach)
            value += above - recursion.begin(start, motion.initial, self.points, self.reach)[1]
            value += term

        def work(grid: Grid, move: Move, reported: Array, seen: Any) -> tuple[Grid, Outcome]:
            grid, outcome = recursion.advance(
                grid, move, self.reach, lambda x: self.log_factor(x, *seen)
            )
            if motion.transition is not None:
                mixed = jnp.matmul(motion.transition.T, grid.masses, precision="highest")
                grid = grid._replace(
                    masses=jnp.where(reported & ~move.defaults, mixed, grid.masses)
                )
            if filtering:  # what a default says of the past is no part of any filtered law
                outcome = outcome._replace(edge_mass=jnp.where(move.defaults, 0, outcome.edge_mass))
                outcome = outcome._replace(
                    quadrature_error=outcome.quadrature_error
                    + jnp.where(move.defaults, 0, recursion.tail_of(grid))
                )
            return grid, outcome

        def step(grid: Grid, inputs: Any) -> tuple[Grid, Any]:
            rest = lambda grid, *_: (grid, Outcome(*jnp.zeros(3, series.dtype)))  # noqa: E731
            grid, outcome = lax.cond(inputs[0], work, rest, grid, *inputs[2:])
            if probe is not None:
                masses = grid.masses * jnp.exp(inputs[1])
                grid = grid._replace(masses=masses / masses.sum())
                outcome = outcome._replace(log_likelihood=outcome[0] + jnp.log(masses.sum()))
            return grid, (grid, outcome)

        seen = series.values, series.previous, series.spans
        grids, outcomes = lax.scan(
            jax.checkpoint(step), grid, (active, probe, moves, moves.noise < UNSEEN, seen)
        )[1]
        rough, edge = outcomes.quadrature_error.max(), outcomes.edge_mass.max()
        value += outcomes.log_likelihood.sum()
        # A posterior does not depend on how unlikely a default was.
        value = jnp.where(jnp.isneginf(value) & filtering & (prior is None), 0, value)
        evidence = judge(value, rough + edge, Status.QUADRATURE)
        outside = (evidence.status == int(Status.QUADRATURE)) & (edge > rough)
        evidence = evidence._replace(
            status=jnp.where(outside, int(Status.GRID_EDGE), evidence.status)
        )
        return evidence, self.laws(series, grids, prior) if filtering else grids

    def begun(self: Any, series: Signals, prior: Any) -> Array:
        """[S] whether the start is known by each step's end."""
        reported = jnp.cumsum(~jnp.isnan(series.values[:, 0])) > 0
        return reported | self._has_start(series, prior)

    def _has_start(self: Any, series: Signals, prior: Any) -> Array:
        given = self.assets is not None or prior is not None
        return ~jnp.isnan(initial_values(series)[0]) | given

    def moves(self: Any, series: Signals, prior: Any) -> tuple[Move, Array, tuple[Array, Array]]:
        """The steps, which of them do anything, and the mean and variance of the start."""
        motion, defaults = self.motion(), series.marks >= 0
        reported = ~jnp.isnan(series.values[:, 0])
        heights = jnp.where(
            reported, jnp.nan_to_num(series.values[:, 0]) - jnp.log(self.barrier), 0
        )
        noise: Any = UNSEEN if self.noise is None else self.noise**2 + EXACT
        begun = self.begun(series, prior)
        running = jnp.concatenate([self._has_start(series, prior)[None], begun[:-1]])
        initial = initial_values(series)[0]
        opening = jnp.nan_to_num(initial) - jnp.log(self.barrier)
        if self.assets is None:
            start = jnp.where(jnp.isnan(initial), heights[begun.argmax()], opening), noise
        else:
            spread = 0 * self.barrier if self.spread is None else self.spread
            start = jnp.log(self.assets / self.barrier), spread**2 + EXACT
            given = recursion.start_given(start, opening, noise)[0]
            start = jax.tree.map(partial(jnp.where, jnp.isnan(initial)), start, tuple(given))
        alive = (jnp.cumsum(defaults) == defaults.astype(int)) & (
            prior is None or prior.ends[1] > 0
        )
        gaps, reported = jnp.where(running & alive, series.gaps, 0), reported & running & alive
        variance = motion.variance[None] * gaps[:, None] + EXACT
        moves = Move(
            gaps,
            jnp.ones_like(gaps),
            motion.drift[None] * gaps[:, None],
            variance,
            variance,
            jnp.where(defaults[:, None], 0, heights[:, None] - motion.bias[None]),
            jnp.where(defaults & alive, EXACT, jnp.where(reported, noise, UNSEEN)).astype(
                gaps.dtype
            ),
            defaults & alive,
        )
        others = ~jnp.isnan(series.values[:, 1:]).all(axis=1)
        return moves, (gaps > 0) | (alive & (reported | defaults | (others & begun))), start

    def laws(self, series: Signals, grids: Grid, prior: Any) -> DistanceLaw:
        first = series.start - (0 if prior is None else prior.age)
        last = lax.cummax(jnp.where(jnp.isnan(series.values[:, 0]), first, series.times))
        alive = (jnp.cumsum(series.marks >= 0) == 0) & (prior is None or prior.ends[1] > 0)
        laws = jax.vmap(law_of)(grids, series.times, series.times - last, alive)
        unknown = ~self.begun(series, prior)[:, None]
        return replace(
            laws,
            values=jnp.where(unknown, jnp.nan, laws.values),
            ends=jnp.where(unknown, jnp.nan, laws.ends),
        )

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        return self.surviving(posterior, horizons, coarse=False)[0]

    def survival_error(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        (fine, unresolved), (coarse, _) = (
            self.surviving(posterior, horizons, x) for x in (False, True)
        )
        return jnp.minimum(abs(fine - coarse) + unresolved + 16 * jnp.finfo(fine.dtype).eps, 1)

    def surviving(
        self, posterior: DistanceLaw, horizons: Array, coarse: bool
    ) -> tuple[Array, Array]:
        """The survival curve, and any error that a `coarse` run might not show."""
        drift, variance = self.motion()[:2]
        lost = jax.vmap(lambda x: failing_within(posterior, x, drift, variance, coarse))(horizons)
        return larger(1 - lost, 0) + 0 * posterior.ends[1], jnp.zeros_like(lost)
