"""The driver for firms whose log assets are a Brownian motion, seen through noise."""

from abc import abstractmethod
from dataclasses import KW_ONLY, field
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jfilter.core.arrays import Pair, concrete, larger, replace, take, take_steps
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
from jfilter.engines.passage import curves, reports
from jfilter.engines.passage.description import Assets, slack
from jfilter.engines.passage.firm import Firm
from jfilter.engines.passage.posterior import DistanceLaw, failing_within, grid_of
from jfilter.numerics.blocks import WIDE, by_series
from jfilter.numerics.moments import Moments, compared
from jfilter.numerics.periods import Periods
from jfilter.observations.firms import check_history, check_no_initial, on_host
from jfilter.observations.initial import initial_values
from jfilter.observations.signals import Signals, refuse_samples

POINTS, MAX_POINTS = 48, 512
_ROUNDINGS = 64  # in one step
MOST_PERIODS = 160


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
        if "assets" not in given and (
            "spread" in given or not {"noise", "equity_noise"} & {*given}
        ):
            raise InputError(
                "without `assets` a first report sets the start: give noise, not spread"
            )
        if not self.barrier_moves():  # else it depends on when a window starts
            check_solvent(given.get("assets"), given["barrier"])

    def barrier_moves(self) -> bool:
        return False


class PassageEngine(Engine[PassageModel, Signals, DistanceLaw]):
    abreast: ClassVar[int | None] = 8
    column: ClassVar[int] = 0  # of the reports

    def check(self, observations: Signals) -> None:
        if observations.types != 1:
            raise InputError("a firm has one type of event, its default")
        check_history(self.model, observations, 0)
        check_no_initial(self.model, observations, slice(1, 2))
        if "assets" not in self.model.parameters() and on_host(observations):
            begun = np.cumsum(~np.isnan(observations.values[..., self.column]), axis=1) > 0
            begun |= ~np.isnan(initial_values(observations)[:, self.column, None])
            seen = ~np.isnan(observations.values).all(axis=2)
            early = ~begun & ((observations.marks >= 0) | seen)
            early[:, 0] |= ~begun[:, -1]
            refuse_samples(observations, early, "before any report, so the model needs `assets`")

    def check_departure(self, observations: Signals, prior: DistanceLaw | None) -> None:
        model = self.model
        if prior is None and model.barrier_moves() and on_host(observations):
            motion = jax.vmap(type(model).motion)(model.broadcast(len(observations)))
            if motion.start is not None and concrete(motion.start) is not None:
                terms = jax.vmap(Assets.at)(motion, jnp.asarray(observations.start[:, None]))
                check_solvent(motion.start, jnp.exp(terms.log_barrier[:, 0]))

    def rescaled(
        self, to: Resolution, observations: Signals | None = None, causes: Causes = ()
    ) -> PassageModel:
        model, points = self.model, min(self.model.points * 3 // 2, MAX_POINTS)
        if to is Resolution.FINER and points > model.points:
            return replace(model, points=points, reach=model.reach * 1.12)
        # News or a barrier's step leaves a posterior lopsided, and its long side needs more room.
        lopsided = model.categories() or Periods.of(model).changes
        if to is Resolution.INITIAL and lopsided and is_default(model, "points", "reach"):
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

    def cut(self, observations: Signals, index: Array | None = None) -> tuple[Signals, PyTree]:
        """Steps that each lie in one period, and where those at `index` [B, M] now end."""
        if not (periods := Periods.of(self.model)).changes:
            return observations, index
        cuts = periods.cuts(observations)
        times = jnp.concatenate([observations.start[:, None], observations.times], axis=1)
        nearest = take_steps(times, abs(times[:, None] - cuts[..., None]).argmin(axis=2))
        cuts = jnp.where(abs(nearest - cuts) <= slack(nearest), nearest, cuts)
        data, _, moved = observations.split(cuts)
        # No grid could follow the instant after a step, which rounding alone can make.
        data = replace(data, gaps=jnp.where(data.gaps > slack(data.times), data.gaps, 0))
        return data, None if index is None else take_steps(moved, index)

    def _alone(self, series: Signals) -> Evidence:
        return self.firm(series).sweep()[0]

    def log_likelihood(self, observations: Signals) -> Evidence:
        alone = PassageEngine._alone
        plain = observations.values.shape[-1] == 1 and not Periods.of(self.model).changes
        if len(observations) < WIDE or not plain:
            return by_series(alone, self, self.cut(observations)[0])
        moves, _, start = jax.vmap(lambda one, x: one.firm(x).moves())(self, observations)
        terms = jax.vmap(lambda one, x: one.motion().at(x[None]))(self.model, observations.start)
        drift, variance = terms.drift[:, 0, 0], terms.variance[:, 0, 0]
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
        evidence, posterior = self.filtered(observations, at, prior)
        if prior is None:
            evidence = with_errors(self.log_likelihood(observations), evidence)
        elif at is not None:
            evidence = with_errors(self.filtered(observations, None, prior)[0], evidence)
        return FilterResult(evidence.log_likelihood, evidence.error, evidence.status, posterior)

    def filtered(
        self, observations: Signals, at: Array | None, prior: DistanceLaw | None
    ) -> tuple[Evidence, DistanceLaw]:
        """The forward pass alone."""

        def one(engine: Self, series: Signals, index: Array | None, prior: PyTree) -> PyTree:
            firm = engine.firm(series, prior, roomy=True)
            evidence, grids = firm.sweep(filtering=True)
            return evidence, take(firm.laws(grids), -1 if index is None else index)

        steps = (observations, None) if at is None else observations.stopping_at(at)
        return by_series(one, self, *self.cut(*steps), prior)

    def smooth(self, observations: Signals, at: Array) -> FilterResult:
        data, index = self.cut(*observations.stopping_at(at))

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
        def one(engine: Self, series: Signals, doubled: Signals, index: Array) -> Residuals:
            firm = engine.firm(doubled, roomy=True)
            laws = firm.laws(firm.sweep(filtering=True)[1])
            before, after = (engine.moments(series, take(laws, index[i::2])) for i in (0, 1))
            return compared(series.values.at[:, 2:].subtract(series.previous[:, 2:]), before, after)

        doubled = observations.doubled()
        index = jnp.broadcast_to(jnp.arange(doubled.steps), doubled.gaps.shape)
        return by_series(one, self, observations, *self.cut(doubled, index))

    def moments(self, series: Signals, laws: DistanceLaw) -> Moments:
        """[S, D] of one series' columns, under a law at each step's end."""
        motion, width = self.model.motion(), series.values.shape[1]
        noise: Parameter = 0.0 if motion.noise is None else motion.noise

        def one(law: DistanceLaw, spans: Array, log_barrier: Array) -> Moments:
            masses = grid_of(law, len(law.values)).masses
            reports = law.values[None] + log_barrier + motion.bias[:, None]
            report = Moments(reports.reshape(-1, 1), noise**2).mixed(masses.ravel())
            others = self.model.other_moments(law.values, spans)
            others = [x.mixed(law.probabilities) for x in others]
            parts = [report, *others, *[Moments(*jnp.full((2, 1), jnp.nan, spans.dtype))] * width]
            return jax.tree.map(lambda *x: jnp.concatenate(x), *parts[:width])

        return jax.vmap(one)(laws, series.spans, motion.at(series.times).log_barrier)

    def survival(self, posterior: DistanceLaw, horizons: Array, obligor: Obligor) -> Array:
        return self.surviving(posterior, horizons, coarse=False)[0]

    def survival_error(self, posterior: DistanceLaw, horizons: Array, obligor: Obligor) -> Array:
        fine, unresolved = self.surviving(posterior, horizons, coarse=False)
        coarse = self.surviving(posterior, horizons, coarse=True)[0]
        return jnp.minimum(abs(fine - coarse) + unresolved + 16 * jnp.finfo(fine.dtype).eps, 1)

    def surviving(self, posterior: DistanceLaw, horizons: Array, coarse: bool) -> Pair:
        """The survival curve, and any error that a `coarse` run might not show."""
        motion = self.model.motion()
        if motion.later is not None:
            legs = curves.periods_after(motion, posterior.time)
            return curves.surviving(posterior, horizons, legs, self.model.reach, coarse)
        drift, variance = (x[0] for x in motion.at(posterior.time[None])[:2])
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
        """Past `MOST_PERIODS` reports the result is NaN."""
        motion, period = self.model.motion(), self.period
        first = period - posterior.age % period
        ends = first + period * jnp.arange(MOST_PERIODS, dtype=first.dtype)
        terms = motion.at(jnp.zeros_like(ends))
        legs = curves.Legs(ends, terms.drift, terms.variance, None, motion.transition)
        return curves.surviving(posterior, horizons, legs, self.model.reach, coarse)
