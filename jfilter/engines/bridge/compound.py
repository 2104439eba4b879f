"""The filter of compound bridges: conditioned on the end value and the occupation (Ikpe, 3-5).

The prior multiplies the free law by one number on default, and by another on survival. The weight
of a path is the mean of those multipliers under the free law, given the path so far.
"""

from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import replace, smaller, unit_clip
from jfilter.core.constraints import Values
from jfilter.core.engine import Resolution
from jfilter.core.parameters import is_default, settings_of
from jfilter.core.results import Evidence
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines import grid_errors
from jfilter.engines.batches import Result
from jfilter.engines.bridge import hidden
from jfilter.engines.bridge.engine import BridgeEngine
from jfilter.engines.bridge.hidden import Past
from jfilter.engines.bridge.levy import Moves, Point
from jfilter.engines.bridge.occupation import MAX_POINTS, CompoundModel
from jfilter.engines.bridge.posterior import OccupationLaw
from jfilter.observations.signals import Signals, Summary

_WHOLE_RANGE = 1.2  # times the most occupation: what a lattice without a `spacing` spans

# Beside an infinite density the error falls only as the root of the spacing. Halving the
# resolution then changes a result by two fifths of its error.
SAFETY = 2.5


class CompoundFilter(BridgeEngine[CompoundModel, OccupationLaw]):
    abreast: ClassVar[int | None] = 4
    most_columns: ClassVar[int] = 2
    excess: ClassVar[Status] = Status.UNRESOLVED

    def needs_path(self, observations: Signals) -> bool:
        return _hides(observations) or super().needs_path(observations)

    def faults(self, data: Signals) -> dict[str, Values]:
        faults = super().faults(data)
        if data.values.shape[-1] > 1:
            gained = data.values[..., 1] - np.nan_to_num(data.previous[..., 1])
            faults["a sample without its occupation"] = np.isnan(gained)
            faults["an occupation without its value"] = np.isnan(data.values[..., 0])
            faults["a point where the occupation falls"] = gained < 0
        return faults

    def admits(self, summary: Summary) -> Array:
        return super().admits(summary) & ((summary.last.shape[-1] == 1) | (summary.least_gain >= 0))

    def caution(self, observations: Signals) -> str | None:
        if observations.values.shape[-1] == 1:
            return super().caution(observations)
        bias = (
            "A given occupation's own density is not in the likelihood, so the driver's parameters "
            "have a bias of the order of one over the dates per path. Leave it out to avoid that."
        )
        return " ".join(filter(None, [bias, super().caution(observations)]))

    def unidentified(self, observations: Signals) -> dict[str, str]:
        if observations.values.shape[-1] == 1:
            return {}
        how = "leave the occupation out to estimate it"
        return {
            self.model.place: f"the occupation was measured for it; {how}",
            "threshold": f"the likelihood jumps wherever it passes a given occupation; {how}",
        }

    def degenerate(self, names: set[str]) -> str | None:
        return (
            f"Paths tell of the {self.model.place} and the threshold only as far as the default "
            "probability differs from that of the free process, and each path is one draw."
        )

    def residual_caveat(self) -> str:
        return "The residuals leave out the prior's pull, which shifts their mean a little."

    def state_size(self, observations: Signals) -> int:
        return self.model.points if _hides(observations) else super().state_size(observations)

    def is_exact(self, hides: bool) -> bool:
        """Whether no setting affects the result, with the occupation hidden or given."""
        return not hides

    def resolves_threshold(self, hides: bool) -> Array:
        """Whether comparing with a coarser run can show the error at all."""
        return jnp.ones_like(self.model.threshold, bool)

    def grid_order(self) -> int:
        return 1

    def target(self, observations: Signals) -> Array:
        usual = is_default(self.model, *settings_of(self.model))
        return grid_errors.goal(observations, chosen=not usual)

    def rescaled(
        self, to: Resolution, observations: Signals | None = None, causes: Causes = ()
    ) -> CompoundModel:
        """Without observations, the occupation counts as hidden."""
        model, points = self.model, min(4 * self.model.points, MAX_POINTS)
        if to is Resolution.COARSER:
            return replace(model, points=max(model.points // 2, 16))
        finer = to is Resolution.FINER and Status.COARSE in causes and points > model.points
        hides = observations is None or _hides(observations)
        return replace(model, points=points) if finer and hides else model

    def halved(self) -> Self:
        """The engine at half the resolution, whose results show this one's error."""
        return replace(self, model=self.rescaled(Resolution.COARSER))

    def matching(self, posterior: OccupationLaw) -> CompoundModel:
        if not isinstance(posterior, OccupationLaw):
            name = type(self.model).__name__
            raise InputError(f"{name} needs the posterior of a compound bridge")
        model = self.model
        while model.points < min(posterior.lattice.shape[-1], MAX_POINTS):
            model = model.engine.rescaled(Resolution.FINER, None, {Status.COARSE})
        return model

    def audit(
        self, observations: Signals, result: Result, at: Array | None, prior: OccupationLaw | None
    ) -> Evidence:
        evidence, hides = super().audit(observations, result, at, prior), _hides(observations)
        if self.is_exact(hides):
            return evidence
        error = self._error(observations, result, at, prior)
        error = jnp.where(self.resolves_threshold(hides), error, jnp.inf)
        return grid_errors.judged(evidence, error, observations)

    def _error(
        self, observations: Signals, result: Result, at: Array | None, prior: OccupationLaw | None
    ) -> Array:
        """[B] error of the log-likelihood, and of the posterior's two probabilities.

        It is the change at half the resolution. The change from blurring the lattice is added,
        since two resolutions can agree by chance, and a prior's lattice cannot be made again.
        """
        if isinstance(result, Evidence):
            result = self.filter(observations, None, None)
        laws, hides = result.posterior, _hides(observations)
        if prior is not None and hides:
            blurred = jax.vmap(lambda one, law: one.past_of(law).blurred(1))(self, prior)
            prior = replace(prior, lattice=blurred.masses)
        coarse = self.halved().filter(observations, at, prior)
        change = abs(result.log_likelihood - coarse.log_likelihood)
        error = SAFETY * jnp.maximum(change, _distance(laws, coarse.posterior))
        if not hides:
            return error

        def again(engine: Self, laws: OccupationLaw) -> OccupationLaw:
            multipliers = engine.multipliers()

            def one(law: OccupationLaw) -> OccupationLaw:
                past = engine.past_of(law).blurred(1)
                return engine.law_of(multipliers, past, law.time, law.position)

            return one(laws) if at is None else jax.vmap(one)(laws)

        return error + _distance(laws, jax.vmap(again)(self, laws))

    def extent(self) -> Array:
        """The occupation beyond which amounts need not be told apart."""
        return self.model.threshold

    def past_of(self, law: OccupationLaw) -> Past:
        if len(law.lattice) == 1:
            return Past.known(law.occupation)
        if law.spacing is None or law.throughout is None:
            spacing = self.model.whole_range() * _WHOLE_RANGE / len(law.lattice)
            return Past(law.occupation, law.lattice, spacing, 0 * spacing, law.observed)
        return Past(law.occupation, law.lattice, law.spacing, law.throughout, law.observed)

    def chances(self, past: Past, position: Array, length: Array) -> tuple[Array, Array]:
        """Under the Lévy law, those of default within `length`, and of none."""
        known = len(past.masses) == 1
        needed = self.model.threshold - (past.lowest if known else past.elapsed)
        more, less = self.model.tails(position, length, jnp.where(needed > 0, needed, 1))
        more, less = jnp.where(needed > 0, more, 1), jnp.where(needed > 0, less, 0)
        if known:
            return more, less
        cells = self.model.gain(position, None, length, self._room(past), self.model.points)
        sides = past.split(self.model.threshold - cells.nodes)
        reached, short = (x.mean(0) @ cells.masses for x in sides)
        more, less = reached + past.throughout * more, short + past.throughout * less
        return unit_clip(more), unit_clip(less)

    def _room(self, past: Past) -> Array:
        """The further occupation with which every node reaches the threshold."""
        return self.model.threshold - past.lowest + past.spacing

    def reached(self, past: Past, gains: Array) -> Array:
        """Chances of default with each of these further occupations."""
        if len(past.masses) == 1:
            return (past.lowest + gains >= self.model.threshold).astype(gains.dtype)
        atom = jnp.where(past.elapsed + gains >= self.model.threshold, past.throughout, 0)
        return unit_clip(past.split(self.model.threshold - gains)[0] + atom)

    def outcomes(self, past: Past, position: Array, left: Array) -> tuple[Array, Array, Array]:
        """Unnormalised weights of default by maturity, of none, and of default already."""
        return *self.chances(past, position, left), self.reached(past, jnp.zeros_like(left))

    def multipliers(self) -> tuple[Array, Array]:
        """d nu / dP on default, and on survival."""
        zero = jnp.zeros_like(self.model.threshold)
        more, less, _ = self.outcomes(Past.known(zero), zero, zero + self.maturity)
        if self.model.default_probability is None:
            return 1 / (more + less), 1 / (more + less)
        return self.model.default_probability / more, (1 - self.model.default_probability) / less

    def conclude(
        self, points: Point, moves: Moves | None, upto: Array, prior: OccupationLaw | None
    ) -> tuple[OccupationLaw, Array]:
        if prior is not None and (len(prior.lattice) > 1) != (points.occupation is None):
            raise InputError("the prior and these data must both have the occupation, or both not")
        if points.occupation is None:
            assert moves is not None
            before = Past.empty(self.extent(), self.model.points)
            before = before if prior is None else self.past_of(prior).moved_to(before)
            parts = self.model.parts(moves, before.room, self.model.points // 2)
            pasts = hidden.accumulate(before, parts, moves.spans, moves.seen, upto)
            pasts = pasts._replace(elapsed=points.time)  # free of the sum's rounding
        else:
            pasts = jax.vmap(Past.known)(points.occupation)
        multipliers = self.multipliers()
        laws = jax.vmap(partial(self.law_of, multipliers))(pasts, points.time, points.position)
        # The prior magnifies whatever a chance of default is uncertain by.
        error = jnp.full_like(points.time, self.model.least_chance() * sum(multipliers))
        if points.occupation is None:
            error += 10 * jnp.finfo(error.dtype).eps * sum(multipliers) / jnp.exp(laws.log_weight)
        return laws, error

    def law_of(
        self, multipliers: tuple[Array, Array], past: Past, time: Array, position: Array
    ) -> OccupationLaw:
        left = jnp.where(time < self.maturity, self.maturity - time, 1)
        more, less, already = self.outcomes(past, position, left)
        on_default, on_survival = multipliers
        weight = on_default * more + on_survival * less
        chance = on_default * more / weight
        survival = 1 - smaller(unit_clip(on_default * already / weight), chance)
        lattice = past[:4] if len(past.masses) > 1 else past[:2]
        return OccupationLaw(time, time, position, jnp.log(weight), chance, survival, *lattice)


def _hides(observations: Signals) -> bool:
    return observations.values.shape[-1] == 1


def _distance(laws: OccupationLaw, others: OccupationLaw) -> Array:
    names = "log_weight", "default_probability", "survival"
    changes = jnp.stack([abs(getattr(laws, x) - getattr(others, x)) for x in names], axis=-1)
    return changes.reshape(len(changes), -1).max(axis=1)
