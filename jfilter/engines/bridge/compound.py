"""Compound bridges: conditioned on the end value and the occupation together (Ikpe, 3-5)."""

from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.arrays import larger, replace
from jfilter.engines.bridge import hidden
from jfilter.engines.bridge.base import BridgeModel, Point
from jfilter.engines.bridge.cells import Cells, unit_clip
from jfilter.engines.bridge.hidden import Past
from jfilter.engines.bridge.posterior import OccupationLaw
from jfilter.observations.signals import Signals
from jfilter.simulation import HiddenPath, Simulation
from jfilter.status import InputError, Status

MAX_POINTS, _MOST_DRAWS = 2**14, 3_000_000


class CompoundModel(BridgeModel):
    """Default is the occupation reaching `threshold`; by maturity it has `default_probability`.

    Data with a second column give the occupation. Otherwise it is hidden, and filtered on a lattice
    of `points` amounts. Until `Inference`, the methods describe the Lévy process for one path.
    """

    threshold: Any = eqx.field(kw_only=True)
    default_probability: Any = eqx.field(kw_only=True)
    points: int = eqx.field(default=512, static=True, kw_only=True)

    most_columns: ClassVar[int] = 2
    excess: ClassVar[Status] = Status.UNRESOLVED
    place: ClassVar[str]  # the parameter that says where occupation is counted

    def gain(self, start: Array, end: Array | None, length: Array, count: int) -> Cells:
        """Law of the occupation gained over a stretch, free or pinned, on about `count` cells."""
        raise NotImplementedError

    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        """Chances that a free stretch gains at least a positive `amount`, and that it does not."""
        raise NotImplementedError

    def least_chance(self) -> float:
        """Absolute error of a very small chance from `tails`."""
        return 0.0

    def extent(self) -> Any:
        """The most occupation that the lattice must hold."""
        return self.maturity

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

    def coarser(self) -> Self:
        return replace(self, points=max(self.points // 2, 16))

    def grid_order(self) -> int:
        return 1

    def prices_together(self) -> int:
        return 4

    # Inference.

    def past_of(self, law: Any) -> Past:
        return Past(law.occupation, law.lattice, self._spacing())

    def _spacing(self) -> Any:
        return self.extent() * (1 + 2 * hidden.MARGIN) / self.points

    def chances(self, past: Past, position: Array, length: Array) -> tuple[Array, Array]:
        """Under the Lévy law, those of default within `length`, and of none."""
        needed = self.threshold - past.lowest
        if len(past.masses) == 1:
            more, less = self.tails(position, length, jnp.where(needed > 0, needed, 1))
            return jnp.where(needed > 0, more, 1), jnp.where(needed > 0, less, 0)
        cells = self.gain(position, None, length, 2 * self.points)
        more = cells.masses @ past.reaches(self.threshold - cells.middles)
        return unit_clip(more), unit_clip(1 - more)

    def outcomes(self, past: Past, position: Array, left: Array) -> tuple[Array, Array, Array]:
        """Unnormalised weights of default by maturity, of none, and of default already."""
        already = (
            past.reaches(self.threshold) if len(past.masses) > 1 else past.lowest >= self.threshold
        )
        return *self.chances(past, position, left), already.astype(left.dtype)

    def multipliers(self) -> tuple[Array, Array]:
        """d nu / dP on default, and on survival."""
        zero = jnp.zeros_like(self.threshold)
        more, less, _ = self.outcomes(
            Past(zero, jnp.ones(1, zero.dtype), 0), zero, zero + self.maturity
        )
        if self.default_probability is None:
            return 1 / (more + less), 1 / (more + less)
        return self.default_probability / more, (1 - self.default_probability) / less

    def conclude(self, points: Point, moves: Any, upto: Array, prior: Any) -> tuple[Any, Array]:
        size = self.points if points.occupation is None else 1
        if prior is not None and len(prior.lattice) != size:
            raise InputError("the prior and these data must both have the occupation, or both not")
        lowest, masses = points.occupation, jnp.ones((len(upto), 1), points.time.dtype)
        if lowest is None:
            start = Past(
                0 * self.threshold, jnp.zeros(size, masses.dtype).at[0].set(1), self._spacing()
            )
            parts = jax.vmap(partial(self.gain, count=size // 2))(
                moves.before, moves.after, moves.spans
            )
            before = start if prior is None else self.past_of(prior)
            lowest, masses = hidden.accumulate(before, parts, moves.seen, upto)
        on_default, on_survival = self.multipliers()

        def law(time: Array, position: Array, lowest: Array, masses: Array) -> OccupationLaw:
            left = jnp.where(time < self.maturity, self.maturity - time, 1)
            more, less, already = self.outcomes(
                Past(lowest, masses, self._spacing()), position, left
            )
            weight = on_default * more + on_survival * less
            chance, survival = (
                on_default * more / weight,
                unit_clip(1 - on_default * already / weight),
            )
            return OccupationLaw(
                time, time, position, jnp.log(weight), chance, survival, lowest, masses
            )

        laws = jax.vmap(law)(points.time, points.position, lowest, masses)
        # The prior magnifies whatever a chance of default is uncertain by.
        error = jnp.full_like(lowest, self.least_chance() * (on_default + on_survival))
        if size > 1:
            rounding = 10 * jnp.finfo(error.dtype).eps * (on_default + on_survival)
            error += rounding / jnp.exp(laws.log_weight) + (
                self.threshold < 2 * self._spacing()
            ).astype(error.dtype)
        return laws, error

    # Prediction, from one posterior.

    def defaulted(self, law: OccupationLaw, lengths: Array) -> Array:
        """[H] probability of default within each length of the latest sample, or before it."""
        chance = jax.vmap(lambda length: self.chances(self.past_of(law), law.position, length)[0])
        more, less = self.chances(self.past_of(law), law.position, self.maturity - law.observed)
        on_default, on_survival = self.multipliers()
        return on_default * chance(lengths) / (on_default * more + on_survival * less)

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        """Given no default by the posterior's time. It is NaN past the maturity."""
        tick = self.maturity * float(jnp.finfo(horizons.dtype).eps) * 16
        lengths = posterior.time - posterior.observed + jnp.pad(horizons, (1, 0)) + tick
        alive = larger(1 - self.defaulted(posterior, lengths), 0)
        alive = jnp.where(
            alive[0] > 100 * jnp.finfo(alive.dtype).eps,
            alive[1:] / jnp.where(alive[0] > 0, alive[0], 1),
            0,
        )
        defined = (posterior.time + horizons <= self.maturity * (1 + 1e-6)) & (lengths[0] > 0)
        return jnp.where(defined, alive, jnp.nan)

    def further_gain(self, law: OccupationLaw) -> Cells:
        """The posterior law of the occupation still to come."""
        cells, past = (
            self.gain(law.position, None, self.maturity - law.observed, 4 * self.points),
            self.past_of(law),
        )
        if len(past.masses) == 1:
            share = cells.beyond(self.threshold - past.lowest)
        else:
            share = past.reaches(self.threshold - cells.middles)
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
        chance = model.default_probability
        wanted = np.zeros(paths, bool) if chance is None else rng.random(paths) < chance
        pool: list[Any] = []
        while True:
            positions, amounts = model.draw_free(rng, 1024, np.append(dates, self.maturity))
            weights = model.draw_weights(positions[:, -1], amounts[:, -1])
            kinds = (amounts[:, -1] >= model.threshold) & (chance is not None)
            pool.append((np.stack([positions, amounts], axis=-1), kinds, weights, rng.random(1024)))
            kinds, weights, tickets = (np.concatenate([x[i] for x in pool]) for i in (1, 2, 3))
            accepted = [
                np.flatnonzero(
                    (kinds == kind) & (tickets * weights[kinds == kind].max(initial=0) < weights)
                )
                for kind in (False, True)
            ]
            if all(len(rows) >= np.sum(wanted == kind) for kind, rows in enumerate(accepted)):
                break
            if len(kinds) * len(dates) > 100 * _MOST_DRAWS or len(kinds) > _MOST_DRAWS:
                raise InputError("the prior wants outcomes that the free process almost never has")
        rows = np.empty(paths, int)
        for kind, found in enumerate(accepted):
            rows[wanted == kind] = found[: np.sum(wanted == kind)]
        drawn = np.concatenate([x[0] for x in pool])[rows]
        data = Signals.from_samples([dates] * paths, drawn[:, :-1, : 1 + occupation], end=end)
        return Simulation(data, HiddenPath(dates, drawn[:, :-1, 1], outcome=drawn[:, -1]))
