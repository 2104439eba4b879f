"""The driver for firms whose log assets are a Brownian motion, seen through noise."""

from abc import abstractmethod
from dataclasses import KW_ONLY, field
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jfilter.core.arrays import Pair, larger, replace, take
from jfilter.core.checks import check_solvent
from jfilter.core.engine import Engine, Resolution
from jfilter.core.model import Model
from jfilter.core.parameters import Parameter, is_default, setting
from jfilter.core.protocols import Obligor
from jfilter.core.results import (
    Evidence,
    FilterResult,
    Residuals,
    judge,
    target,
    tolerance,
    with_errors,
)
from jfilter.core.status import Causes, InputError
from jfilter.engines.passage import recursion, reports
from jfilter.engines.passage.description import Assets
from jfilter.engines.passage.firm import Firm
from jfilter.engines.passage.posterior import DistanceLaw, failing_within, grid_of, law_of
from jfilter.engines.passage.recursion import EXACT, UNSEEN, Grid, Move
from jfilter.numerics.blocks import WIDE, by_series
from jfilter.numerics.moments import Moments, compared
from jfilter.observations.firms import check_history, check_no_initial, on_host
from jfilter.observations.initial import initial_values
from jfilter.observations.signals import Signals, refuse_samples

POINTS, MAX_POINTS = 48, 512
_ROUNDINGS = 64  # in one step
MOST_PERIODS = 160
_BROKEN = 1e-3  # a summed error beyond which the steps' own estimates mean nothing


class PassageModel(Model):
    """Subclasses have a `barrier`, a report's `noise`, and the `assets` and `spread` at the start.

    The first column is the reported log assets. A default is an event, and ends the series. An
    `initial` report tells where the assets start, and the likelihood is conditional on it.

    Attributes:
        points, reach: the grid's nodes, and its half-width in standard deviations. They are fixed
            under `jit`, and elsewhere grow by themselves.
    """

    _: KW_ONLY
    points: int = setting(default=POINTS, limits=(8, MAX_POINTS))
    reach: float = setting(default=7.0)

    observes: ClassVar[type[Signals]] = Signals
    column_names: ClassVar[tuple[str, ...]] = ("log assets", "news", "signal")

    @property
    def engine(self) -> "PassageEngine":
        return PassageEngine(self)

    @abstractmethod
    def motion(self) -> Assets:
        """For one row of parameters."""

    def categories(self) -> int:
        """How many kinds of news there are."""
        return 0

    def log_factor(self, distances: Array, values: Array, previous: Array, spans: Array) -> Array:
        """Log-likelihood of the columns after the first."""
        return jnp.zeros_like(distances)

    def other_moments(self, distances: Array, spans: Array) -> list[Moments]:
        """[N, 1] each, of the columns after the first. Those of a signal are of its change."""
        return []

    def check_shapes(self) -> None:
        if not 1 <= self.reach <= 40:
            raise InputError("reach must be from 1 to 40")
        given = self.parameters()
        if "assets" not in given and ("spread" in given or "noise" not in given):
            raise InputError(
                "without `assets` a first report sets the start: give noise, not spread"
            )
        check_solvent(given.get("assets"), given["barrier"])


class PassageEngine(Engine[PassageModel, Signals, DistanceLaw]):
    abreast: ClassVar[int | None] = 8

    def check(self, observations: Signals) -> None:
        if observations.types != 1:
            raise InputError("a firm has one type of event, its default")
        check_history(self.model, observations, 0)
        check_no_initial(self.model, observations, slice(1, 2))
        if "assets" not in self.model.parameters() and on_host(observations):
            begun = np.cumsum(~np.isnan(observations.values[..., 0]), axis=1) > 0
            begun |= ~np.isnan(initial_values(observations)[:, :1])
            seen = ~np.isnan(observations.values).all(axis=2)
            early = ~begun & ((observations.marks >= 0) | seen)
            early[:, 0] |= ~begun[:, -1]
            refuse_samples(observations, early, "before any report, so the model needs `assets`")

    def rescaled(
        self, to: Resolution, observations: Signals | None = None, causes: Causes = ()
    ) -> PassageModel:
        model, points = self.model, min(self.model.points * 3 // 2, MAX_POINTS)
        if to is Resolution.FINER and points > model.points:
            return replace(model, points=points, reach=model.reach * 1.12)
        # News leaves a posterior lopsided, and its long side needs more room.
        if to is Resolution.INITIAL and model.categories() and is_default(model, "points", "reach"):
            return replace(model, points=96, reach=9.0)
        return model

    def target(self, observations: Signals) -> Array:
        return 2 * super().target(observations) * (1.0 + observations.counts)

    def audit(
        self, observations: Signals, result: Evidence, at: Array | None, prior: object
    ) -> Evidence:
        """The error of `log_likelihood` is that of the worst step. Every step may add as much."""
        each = result.error + _ROUNDINGS * jnp.finfo(result.error.dtype).eps
        steps = (1 + observations.counts).astype(each.dtype)
        return Evidence(result.log_likelihood, each * steps, result.status)

    def state_size(self, observations: Signals) -> int:
        return self.model.points

    def firm(self, series: Signals, prior: DistanceLaw | None = None, roomy: bool = False) -> Firm:
        """Without a look ahead, a grid must be `roomy` for whatever the next report says."""
        points, reach = self.model.points, self.model.reach
        size = (points * 3 // 2, reach + 2) if roomy else (points, reach)
        return Firm(self.model.motion(), *size, self.model.log_factor, series, prior)

    def _alone(self, series: Signals) -> Evidence:
        return self.firm(series).sweep()[0]

    def log_likelihood(self, observations: Signals) -> Evidence:
        alone = PassageEngine._alone
        if len(observations) < WIDE or observations.values.shape[-1] > 1:
            return by_series(alone, self, observations)
        moves, _, start = jax.vmap(lambda one, x: one.firm(x).moves())(self, observations)
        drift, variance = (x[:, 0] for x in jax.vmap(lambda one: one.motion()[:2])(self.model))
        size = min(self.model.points // 2, reports.MOST_NODES)
        found = judge(*reports.log_likelihood(moves, start, drift, variance, size))
        # Fewer points than usual ask for speed before the last digits.
        limit = (tolerance if self.model.points < POINTS else target)(observations.dtype)
        good = (found.status == 0) & (found.error <= limit)

        def either(good: Array, found: Evidence, *firm: PyTree) -> Evidence:
            return lax.cond(good, lambda *_: found, jax.checkpoint(alone), *firm)

        mended = partial(by_series, either, good, found, self, observations)
        return lax.cond(good.all(), lambda: found, mended)

    def filter(
        self, observations: Signals, at: Array | None, prior: DistanceLaw | None
    ) -> FilterResult:
        if prior is not None and not isinstance(prior, DistanceLaw):
            raise InputError("the prior must come from a model of the same kind")
        data, index = (observations, None) if at is None else observations.stopping_at(at)

        def one(engine: Self, series: Signals, index: Array | None, prior: PyTree) -> PyTree:
            evidence, laws = engine.firm(series, prior, roomy=True).sweep(filtering=True)
            return evidence, take(laws, -1 if index is None else index)

        evidence, posterior = by_series(one, self, data, index, prior)
        if prior is None:
            evidence = with_errors(self.log_likelihood(observations), evidence)
        elif at is not None:
            evidence = with_errors(by_series(one, self, observations, None, prior)[0], evidence)
        return FilterResult(evidence.log_likelihood, evidence.error, evidence.status, posterior)

    def smooth(self, observations: Signals, at: Array) -> FilterResult:
        data, index = observations.stopping_at(at)

        def one(engine: Self, series: Signals, index: Array) -> tuple[Evidence, DistanceLaw]:
            firm = engine.firm(series)

            def total(probe: Array) -> PyTree:
                evidence, grids = firm.sweep(probe)
                return evidence.log_likelihood, (evidence, grids)

            probe = jnp.zeros((series.steps, len(firm.motion.drift), firm.points), series.dtype)
            masses, (evidence, grids) = jax.grad(total, has_aux=True)(probe)
            return evidence, take(firm.laws(grids._replace(masses=masses)), index)

        evidence, posterior = by_series(one, self, data, index)
        return FilterResult(*with_errors(self.log_likelihood(observations), evidence), posterior)

    def residuals(self, observations: Signals) -> Residuals:
        return by_series(PassageEngine._residuals, self, observations, observations.doubled())

    def _residuals(self, series: Signals, doubled: Signals) -> Residuals:
        firm, width = self.firm(doubled, roomy=True), series.values.shape[1]
        laws, motion = firm.sweep(filtering=True)[1], firm.motion
        noise: Parameter = 0.0 if motion.noise is None else motion.noise

        def moments(law: DistanceLaw, spans: Array) -> Moments:
            masses = grid_of(law, firm.points).masses
            reports = law.values[None] + jnp.log(motion.barrier) + motion.bias[:, None]
            report = Moments(reports.reshape(-1, 1), noise**2).mixed(masses.ravel())
            others = self.model.other_moments(law.values, spans)
            others = [x.mixed(law.probabilities) for x in others]
            parts = [report, *others, *[Moments(*jnp.full((2, 1), jnp.nan, spans.dtype))] * width]
            return jax.tree.map(lambda *x: jnp.concatenate(x), *parts[:width])

        forecast = jax.vmap(moments)(take(laws, slice(0, None, 2)), series.spans)
        filtered = jax.vmap(moments)(take(laws, slice(1, None, 2)), series.spans)
        values = series.values.at[:, 2:].subtract(series.previous[:, 2:])
        return compared(values, forecast, filtered)

    def survival(self, posterior: DistanceLaw, horizons: Array, obligor: Obligor) -> Array:
        return self.surviving(posterior, horizons, coarse=False)[0]

    def survival_error(self, posterior: DistanceLaw, horizons: Array, obligor: Obligor) -> Array:
        fine, unresolved = self.surviving(posterior, horizons, coarse=False)
        coarse = self.surviving(posterior, horizons, coarse=True)[0]
        return jnp.minimum(abs(fine - coarse) + unresolved + 16 * jnp.finfo(fine.dtype).eps, 1)

    def surviving(self, posterior: DistanceLaw, horizons: Array, coarse: bool) -> Pair:
        """The survival curve, and any error that a `coarse` run might not show."""
        drift, variance = self.model.motion()[:2]
        lost = jax.vmap(lambda x: failing_within(posterior, x, drift, variance, coarse))(horizons)
        return larger(1 - lost, 0) + 0 * posterior.ends[1], jnp.zeros_like(lost)


class SwitchingEngine(PassageEngine):
    """For a regime that moves at each report. Future reports come every `period`."""

    period: float = field(metadata={"static": True})

    def log_likelihood(self, observations: Signals) -> Evidence:
        return by_series(PassageEngine._alone, self, observations)

    def kinks(self, posterior: DistanceLaw) -> np.ndarray:
        first = np.unique(self.period - np.asarray(posterior.age) % self.period)
        return np.add.outer(first, self.period * np.arange(MOST_PERIODS)).ravel()

    def surviving(self, posterior: DistanceLaw, horizons: Array, coarse: bool) -> Pair:
        """Past `MOST_PERIODS` reports the result is NaN.

        A `coarse` run has three quarters of the nodes, and shows the error. Where both break down
        they may agree, so the second result adds up the errors of the steps left unresolved.
        """
        motion, period, reach = self.model.motion(), self.period, self.model.reach + 2 - coarse
        first = period - posterior.age % period
        ends = first + period * jnp.arange(MOST_PERIODS, dtype=first.dtype)

        def work(grid: Grid, gap: Array) -> tuple[Grid, Array, Array]:
            variance, one = motion.variance * gap + EXACT, jnp.ones_like(gap)
            shift = motion.drift * gap
            move = Move(gap, one, shift, variance, variance, motion.bias, one * UNSEEN, one < 0)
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
        start = grid_of(posterior, size * 3 // 4 if coarse else size)
        laws, logs, errors = lax.scan(jax.checkpoint(step), start, (gaps, ends))[1]

        def one(horizon: Array) -> Array:
            i = jnp.minimum((ends <= horizon).sum(), MOST_PERIODS - 1)
            left = horizon - (ends - gaps)[i]
            lost = failing_within(take(laws, i), left, motion.drift, motion.variance, coarse)
            alive = larger(1 - lost, 0) * jnp.exp((logs.cumsum() - logs)[i])
            return jnp.where(horizon <= ends[-1], alive, jnp.nan)

        unresolved = jnp.where(ends[None] <= horizons[:, None], errors[None], 0).sum(axis=1)
        unresolved = jnp.where(unresolved > _BROKEN, 1, unresolved)
        failed = posterior.ends[1] == 0
        return jnp.where(failed, 0, jax.vmap(one)(horizons)), jnp.where(failed, 0, unresolved)
