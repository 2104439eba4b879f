"""Compound bridges: conditioned on the end value and the occupation together (Ikpe, 3-5)."""

from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import replace, smaller, unit_clip
from jfilter.core.results import Evidence, FilterResult, Simulation
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines import grid_errors
from jfilter.engines.bridge import accuracy, hidden, rejection
from jfilter.engines.bridge.base import BridgeModel, Moves, Point
from jfilter.engines.bridge.cells import Cells, open_edges
from jfilter.engines.bridge.hidden import Past
from jfilter.engines.bridge.posterior import OccupationLaw
from jfilter.observations.signals import Signals

POINTS, MAX_POINTS = 512, 2**14
_WHOLE_RANGE = 1.2  # times the most occupation: what a lattice without a `spacing` spans


class CompoundModel(BridgeModel):
    """Default is the occupation reaching `threshold`; by maturity it has `default_probability`.

    Data with a second column give the occupation. Otherwise it is hidden, and filtered on a lattice
    of `points` amounts up to the threshold, which grow by themselves outside `jit`. Until
    `Inference`, the methods describe the Lévy process for one path.
    """

    threshold: Any = eqx.field(kw_only=True)
    default_probability: Any = eqx.field(kw_only=True)
    points: int = eqx.field(default=POINTS, static=True, kw_only=True)

    most_columns: ClassVar[int] = 2
    excess: ClassVar[Status] = Status.UNRESOLVED
    place: ClassVar[str]  # the parameter that says where occupation is counted

    def above(
        self, start: Array, end: Array | None, length: Array, span: Array, count: int
    ) -> Array:
        """[count + 1] chances that a stretch, free or pinned, gains more than each amount.

        The amounts are `span` times the `open_edges`.
        """
        raise NotImplementedError

    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        """Chances that a free stretch gains at least a positive `amount`, and that it does not."""
        raise NotImplementedError

    def least_chance(self) -> float:
        """Absolute error of a very small chance from `tails`."""
        return 0.0

    def most_gain(self, length: Array) -> Array:
        return length

    def extent(self) -> Array:
        """The occupation beyond which amounts need not be told apart."""
        return self.threshold

    def gain(
        self, start: Array, end: Array | None, length: Array, room: Array, count: int
    ) -> Cells:
        """Law of a stretch's occupation on `count` cells; any beyond `room` counts as just that."""
        span = smaller(self.most_gain(length), room)
        return Cells.from_tails(span, self.above(start, end, length, span, count))

    def parts(self, moves: Moves, room: Array, count: int) -> Cells:
        """[S, ...] the `gain` of each gap, given its ends."""
        gain = partial(self.gain, room=room, count=count)
        return jax.vmap(gain)(moves.before, moves.after, moves.spans)

    def draw_free(self, rng: Any, paths: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and occupations [B, M] of the Lévy process, on the host."""
        raise NotImplementedError

    def check_shapes(self) -> None:
        if type(self.points) is not int or not 32 <= self.points <= MAX_POINTS:
            raise InputError(f"points must be a whole number from 32 to {MAX_POINTS}")

    def faults(self, data: Any) -> dict[str, np.ndarray]:
        faults = super().faults(data)
        if data.values.shape[-1] > 1:
            gained = data.values[..., 1] - np.nan_to_num(data.previous[..., 1])
            faults["a sample without its occupation"] = np.isnan(gained)
            faults["an occupation without its value"] = np.isnan(data.values[..., 0])
            faults["a point where the occupation falls"] = gained < 0
        return faults

    def admits(self, summary: Any) -> Array:
        return super().admits(summary) & ((summary.last.shape[-1] == 1) | (summary.least_gain >= 0))

    def unidentified(self, observations: Any) -> dict[str, str]:
        if observations.values.shape[-1] == 1:
            return {}
        how = "leave the occupation out to estimate it"
        return {
            self.place: f"the occupation was measured for it; {how}",
            "threshold": f"the likelihood jumps wherever it passes a given occupation; {how}",
        }

    def caution(self, observations: Any) -> str | None:
        if observations.values.shape[-1] == 1:
            return super().caution(observations)
        bias = (
            "A given occupation's own density is not in the likelihood, so the driver's parameters "
            "have a bias of the order of one over the dates per path. Leave it out to avoid that."
        )
        return " ".join(filter(None, [bias, super().caution(observations)]))

    def degenerate(self, names: set[str]) -> str | None:
        return (
            f"Paths tell of the {self.place} and the threshold only as far as the default "
            "probability differs from that of the free process, and each path is one draw."
        )

    def state_size(self, observations: Any) -> int:
        return (
            super().state_size(observations) if observations.values.shape[-1] > 1 else self.points
        )

    def prices_together(self) -> int:
        return 4

    # Resolution.

    def is_exact(self, hides: bool) -> bool:
        """Whether no setting affects the result, with the occupation hidden or given."""
        return not hides

    def is_usual(self) -> bool:
        """Whether the settings are those that the constructor chooses."""
        return self.points == POINTS

    def resolves_threshold(self, hides: bool) -> Array:
        """Whether comparing with a coarser run can show the error at all."""
        return jnp.ones_like(self.threshold, bool)

    def coarser(self) -> Self:
        return replace(self, points=max(self.points // 2, 16))

    def finer(self, hides: bool) -> Self | None:
        points = min(4 * self.points, MAX_POINTS)
        return replace(self, points=points) if hides and points > self.points else None

    def grid_order(self) -> int:
        return 1

    def target(self, observations: Signals) -> Array:
        return grid_errors.target(observations, chosen=not self.is_usual())

    def refined(self, observations: Signals, causes: Causes = ()) -> Self | None:
        return self.finer(_hides(observations)) if Status.COARSE in causes else None

    def matching(self, posterior: OccupationLaw) -> Self:
        if not isinstance(posterior, OccupationLaw):
            raise InputError(f"{type(self).__name__} needs the posterior of a compound bridge")
        model = self
        while model.points < posterior.lattice.shape[-1] and (finer := model.finer(True)):
            model = finer
        return model

    def audited(
        self,
        observations: Signals,
        result: Evidence | FilterResult,
        at: Array | None,
        prior: OccupationLaw | None,
    ) -> Evidence:
        evidence, hides = super().audited(observations, result, at, prior), _hides(observations)
        if self.is_exact(hides):
            return evidence
        error = accuracy.of_filter(self, observations, result, at, prior)
        error = jnp.where(self.resolves_threshold(hides), error, jnp.inf)
        return grid_errors.judged(evidence, error, observations)

    # Inference.

    def past_of(self, law: OccupationLaw) -> Past:
        if len(law.lattice) == 1:
            return Past.known(law.occupation)
        if law.spacing is None or law.throughout is None:
            spacing = self.whole_range() * _WHOLE_RANGE / len(law.lattice)
            return Past(law.occupation, law.lattice, spacing, 0 * spacing, law.observed)
        return Past(law.occupation, law.lattice, law.spacing, law.throughout, law.observed)

    def whole_range(self) -> Array:
        """The most occupation that there can be at maturity."""
        return jnp.full_like(self.threshold, self.maturity)

    def chances(self, past: Past, position: Array, length: Array) -> tuple[Array, Array]:
        """Under the Lévy law, those of default within `length`, and of none."""
        known = len(past.masses) == 1
        needed = self.threshold - (past.lowest if known else past.elapsed)
        more, less = self.tails(position, length, jnp.where(needed > 0, needed, 1))
        more, less = jnp.where(needed > 0, more, 1), jnp.where(needed > 0, less, 0)
        if known:
            return more, less
        cells = self.gain(position, None, length, self._room(past), self.points)
        reached, short = (
            x.mean(0) @ cells.masses for x in past.split(self.threshold - cells.nodes)
        )
        return unit_clip(reached + past.throughout * more), unit_clip(
            short + past.throughout * less
        )

    def _room(self, past: Past) -> Array:
        """The further occupation with which every node reaches the threshold."""
        return self.threshold - past.lowest + past.spacing

    def reached(self, past: Past, gains: Array) -> Array:
        """Chances of default with each of these further occupations."""
        if len(past.masses) == 1:
            return (past.lowest + gains >= self.threshold).astype(gains.dtype)
        atom = jnp.where(past.elapsed + gains >= self.threshold, past.throughout, 0)
        return unit_clip(past.split(self.threshold - gains)[0] + atom)

    def outcomes(self, past: Past, position: Array, left: Array) -> tuple[Array, Array, Array]:
        """Unnormalised weights of default by maturity, of none, and of default already."""
        return *self.chances(past, position, left), self.reached(past, jnp.zeros_like(left))

    def multipliers(self) -> tuple[Array, Array]:
        """d nu / dP on default, and on survival."""
        zero = jnp.zeros_like(self.threshold)
        more, less, _ = self.outcomes(Past.known(zero), zero, zero + self.maturity)
        if self.default_probability is None:
            return 1 / (more + less), 1 / (more + less)
        return self.default_probability / more, (1 - self.default_probability) / less

    def conclude(self, points: Point, moves: Any, upto: Array, prior: Any) -> tuple[Any, Array]:
        if prior is not None and (len(prior.lattice) > 1) != (points.occupation is None):
            raise InputError("the prior and these data must both have the occupation, or both not")
        if points.occupation is None:
            before = Past.empty(self.extent(), self.points)
            before = before if prior is None else self.past_of(prior).moved_to(before)
            parts = self.parts(moves, before.room, self.points // 2)
            pasts = hidden.accumulate(before, parts, moves.spans, moves.seen, upto)
            pasts = pasts._replace(elapsed=points.time)  # free of the sum's rounding
        else:
            pasts = jax.vmap(Past.known)(points.occupation)
        multipliers = self.multipliers()
        laws = jax.vmap(partial(self.law_of, multipliers))(pasts, points.time, points.position)
        # The prior magnifies whatever a chance of default is uncertain by.
        error = jnp.full_like(points.time, self.least_chance() * sum(multipliers))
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
        lattice = (past.spacing, past.throughout) if len(past.masses) > 1 else ()
        return OccupationLaw(
            time, time, position, jnp.log(weight), chance, survival, *past[:2], *lattice
        )

    # Prediction, from one posterior.

    def alive(self, law: OccupationLaw, past: Past, lengths: Array) -> Array:
        """[H] probability of no default within each length of the latest sample, or before it."""
        lengths = jnp.append(lengths, self.maturity - law.observed)
        chances = partial(self.chances, past, law.position)
        known = len(past.masses) == 1  # else each length has work enough, and takes memory
        more, less = jax.vmap(chances)(lengths) if known else lax.map(chances, lengths)
        on_default, on_survival = self.multipliers()
        later = jnp.where(less[:-1] < 0.5, less[:-1] - less[-1], more[-1] - more[:-1])
        spared = on_survival * less[-1]
        return (spared + on_default * later) / (spared + on_default * more[-1])

    def curve(self, law: OccupationLaw, past: Past, horizons: Array) -> tuple[Array, Array]:
        """Survival given none of default by the law's time, and the probability of that."""
        tick = self.maturity * float(jnp.finfo(horizons.dtype).eps) * 16
        lengths = law.time - law.observed + jnp.pad(horizons, (1, 0)) + tick
        alive = self.alive(law, past, lengths)
        possible = (alive[0] > 0) & ~accuracy.has_defaulted(past, self.threshold)
        ratio = jnp.where(possible, alive[1:] / jnp.where(possible, alive[0], 1), 0)
        defined = (law.time + horizons <= self.maturity * (1 + 1e-6)) & (lengths[0] > 0)
        return jnp.where(defined, accuracy.falling(ratio, horizons), jnp.nan), alive[0]

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        """Given no default by the posterior's time; zero after one, and NaN past the maturity."""
        return self.curve(posterior, self.past_of(posterior), horizons)[0]

    def survival_error(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        return accuracy.of_curve(self, posterior, horizons)

    def further_gain(self, law: OccupationLaw) -> Cells:
        """The posterior law of the occupation still to come.

        One set of cells ends where default is sure, and another takes the rest.
        """
        past, left = self.past_of(law), self.maturity - law.observed
        known, most = len(past.masses) == 1, self.most_gain(left)
        needed = self.threshold - (past.lowest if known else past.elapsed)
        room = jnp.where(needed > 0, needed, most / 2) if known else self._room(past)
        near = self.gain(law.position, None, left, room, 2 * self.points)
        rest = near.edges[-1] + (most - near.edges[-1]) * open_edges(self.points // 2, left.dtype)
        beyond = jax.vmap(partial(self.tails, law.position, left))(smaller(rest, most))[0]
        masses = -jnp.diff(jnp.concatenate([near.masses[-1:], beyond[1:], 0 * beyond[:1]]))
        cells = Cells(
            jnp.concatenate([near.edges[:-1], rest[1:], most[None]]),
            jnp.concatenate([near.masses[:-1], masses]),
        )
        share = cells.beyond(needed)
        if not known:
            share = past.throughout * share + past.split(self.threshold - cells.nodes)[0].mean(0)
        on_default, on_survival = self.multipliers()
        masses = cells.masses * (on_default * share + on_survival * (1 - share))
        return Cells(cells.edges, masses / masses.sum())

    def takes_exposure(self) -> bool:
        return False

    def has_kinks(self) -> bool:
        return True

    def kinks(self, posterior: Any) -> np.ndarray:
        """With the occupation given, default cannot come before the rest of it has passed."""
        shortest = self.threshold - posterior.occupation - (posterior.time - posterior.observed)
        given = posterior.lattice.shape[-1] == 1
        return np.unique(np.asarray(shortest)[np.asarray(shortest) > 0]) if given else np.zeros(0)

    def default_law(self, posterior: Any, horizon: Array, names: tuple[int, ...]) -> Array:
        raise InputError("a compound bridge describes one name, and no pool")

    def after_default(self, posterior: Any, grade: Any) -> Any:
        raise InputError("a compound bridge describes one name, and no other's default")

    # Simulation.

    def draw_weights(self, positions: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        return np.ones(len(positions))

    def sample(  # type: ignore[override]
        self,
        key: Array,
        *,
        start: float,
        end: float,
        paths: int,
        at: Any = None,
        occupation: bool = True,
    ) -> Simulation:
        """Free paths are drawn, and accepted so that the end point has the prior's law.

        The data hold the `occupation` if asked to. The hidden values are the occupation at the
        dates `at`, and `hidden.outcome` holds the position and occupation at maturity.
        """
        dates, rng, model = self.dates(key, start, end, at)
        return rejection.simulate(model, rng, dates, end, paths, occupation)


def _hides(observations: Signals) -> bool:
    return observations.values.shape[-1] == 1
