"""What the models of rating migration under a hidden economy have in common."""

from dataclasses import field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jfilter.core.arrays import concrete, take_steps
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.chain.description import Chain
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.engines.discrete import StateProbabilities
from jfilter.numerics.expm import act
from jfilter.numerics.generators import generator_of, off_diagonal
from jfilter.observations.base import concatenate
from jfilter.observations.exposure import Pool
from jfilter.observations.ratings import DEFAULT, RatingHistories
from jfilter.simulation import record_times

MAX_GRADES = 40


def as_scale(labels: Any) -> tuple[str, ...]:
    scale = tuple(map(str, labels)) if isinstance(labels, list | tuple | np.ndarray) else ()
    if not 2 <= len(set(scale)) == len(scale) <= MAX_GRADES or DEFAULT in scale[:-1]:
        raise InputError(
            f"ratings must list from 2 to {MAX_GRADES} different grades, best first and any "
            f"{DEFAULT!r} last; got {labels!r}"
        )
    if scale[-1].upper() in ("SD", "RD", "DEFAULT"):
        raise InputError(f"call the default grade {DEFAULT!r}, not {scale[-1]!r}")
    return scale


class MigrationModel(RegimeModel):
    """Given the economy, obligors move independently at the model's `migration_rates`."""

    ratings: tuple[str, ...] = field(metadata={"static": True, "converter": as_scale})

    observes: ClassVar[type[RatingHistories]] = RatingHistories

    def migration_rates(self) -> Array:
        """[..., N, R, R], zero on the diagonal and out of default."""
        raise NotImplementedError

    def check_square(self, name: str) -> None:
        size, value = len(self.ratings), concrete(getattr(self, name))
        if self.shape_of(name)[-2:] != (size, size):
            raise InputError(
                f"{name} has shape {self.shape_of(name)}, but there are {size} ratings"
            )
        if self.ratings[-1] == DEFAULT and value is not None and value[..., -1, :].any():
            raise InputError(f"{name} out of default must be zero; a new rating is a new spell")

    def check(self, observations: Any) -> None:
        super().check(observations)
        if observations.grades != len(self.ratings):
            raise InputError(
                f"the model has {len(self.ratings)} ratings, the data {observations.grades}"
            )

    def grade_labels(self) -> tuple[str, ...]:
        return self.ratings

    def takes_exposure(self) -> bool:
        return False

    def event_types(self) -> int:
        return len(self.ratings)

    def state_values(self) -> Array:
        """The mean over grades of the rate of downgrade or default."""
        return jnp.triu(self.migration_rates()).sum(axis=(-2, -1)) / (len(self.ratings) - 1)

    def chain(self, observations: RatingHistories) -> Chain:
        rates, marks = self.migration_rates(), observations.marks
        killing = jnp.einsum(
            "bsr,bnr->bsn", observations.exposure, rates.sum(-1), precision="highest"
        )
        by_mark = rates.reshape(*rates.shape[:2], -1).swapaxes(1, 2)
        factors = take_steps(by_mark, jnp.maximum(marks, 0)) * observations.at_risk[..., None]
        factors = jnp.where(marks[..., None] >= 0, factors, 1)
        return Chain(self.initial_law(observations.start), self.transitions(), killing, factors)

    def crude_rates(self, observations: Any, pooled: bool) -> tuple[np.ndarray, np.ndarray]:
        """Migrations over time at risk [N, R, R], and span [N]; N is one if `pooled`."""
        (moves, at_risk), span = observations.totals(), np.sum(observations.gaps, axis=1)
        if pooled:
            moves, at_risk, span = moves.sum(0)[None], at_risk.sum(0)[None], span.mean()[None]
        return moves / np.where(at_risk > 0, at_risk, 1.0)[..., None], np.asarray(span)

    # Prediction, from one posterior.

    def migration(self, posterior: Any, horizons: Array, grade: int | None = None) -> Array:
        """[H, R, R] transition matrices, or [H, R] from one grade: the chain of (regime, grade)."""
        size, regimes, dtype = len(self.ratings), self.states, horizons.dtype
        joint = jnp.kron(off_diagonal(self.transitions()), jnp.eye(size, dtype=dtype))
        joint += jax.scipy.linalg.block_diag(*self.migration_rates())
        start = jnp.kron(posterior.probabilities[None], jnp.eye(size, dtype=dtype))
        start = start if grade is None else start[grade][None]
        rows = act(
            generator_of(joint), horizons.repeat(len(start)), jnp.tile(start, (len(horizons), 1))
        )
        matrices = rows.reshape(len(horizons), len(start), regimes, size).sum(axis=2)
        return matrices if grade is None else matrices[:, 0]

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        living = len(self.ratings) - (self.ratings[-1] == DEFAULT)
        return self.migration(posterior, horizons, grade)[:, :living].sum(axis=1)

    def event_rates(self) -> Array:
        """[..., N, R] intensity of default from each grade."""
        return self.migration_rates()[..., -1] * (self.ratings[-1] == DEFAULT)

    def default_chances(self, posterior: StateProbabilities, horizon: Array, key: Array) -> Array:
        """[R] probability of default from each grade, given one drawn path of the economy."""
        switching, generators = (
            off_diagonal(self.transitions()),
            generator_of(self.migration_rates()),
        )

        def sojourn(now: Any) -> Any:
            key, regime, left, matrix = now
            key, first, second = random.split(key, 3)
            stay = jnp.minimum(
                random.exponential(first, dtype=left.dtype) / switching[regime].sum(), left
            )
            matrix = act(
                generators[regime], jnp.full(len(matrix), stay), matrix, reverse_mode=False
            )
            return key, random.categorical(second, jnp.log(switching[regime])), left - stay, matrix

        first, key = random.split(key)
        regime = random.categorical(first, jnp.log(posterior.probabilities))
        now = key, regime, horizon, jnp.eye(len(self.ratings), dtype=horizon.dtype)
        matrix = lax.while_loop(lambda now: now[2] > 0, sojourn, now)[3]
        return jnp.clip(matrix[:, -1], 0, 1) * (self.ratings[-1] == DEFAULT)

    # Simulation.

    def arrival_rates(self, state: Array, exposure: Array, covariates: Any) -> Array:
        return (self.migration_rates()[state] * exposure[:, None]).ravel()

    def departures(self, mark: Array) -> Array:
        source, target = (
            jax.nn.one_hot(x, len(self.ratings)) for x in divmod(mark, len(self.ratings))
        )
        return jnp.where(mark >= 0, source - target, 0)

    def sample(  # type: ignore[override]
        self,
        key: Array,
        *,
        start: float,
        end: float,
        paths: int,
        population: Any = 20,
        at: Any = None,
    ) -> Simulation:
        """Each path is one economy, with `population` obligors in each grade: a number, or [R]."""
        rows, hidden = self.sample_rows(key, start, end, paths, population, at)
        window: dict[str, Any] = {"scale": self.ratings, "start": start, "end": end}
        return Simulation(
            concatenate([RatingHistories.from_rows(*x, **window) for x in rows]), hidden
        )

    def sample_rows(
        self, key: Array, start: float, end: float, paths: int, population: Any, at: Any
    ) -> tuple[list[tuple[list[int], list[float], list[str]]], HiddenPath]:
        """The ids, times and ratings of each economy."""
        size, at = len(self.ratings), record_times(at, start, end)
        if np.shape(population) not in ((), (size,)):
            raise InputError(f"population must be a number, or one for each of {size} ratings")
        census = np.broadcast_to(population, size) * (np.array(self.ratings) != DEFAULT)
        first, second = random.split(key)
        drawn = self.draw_steps(first, start, end, paths, Pool(census), None, at)
        rng, economies = np.random.default_rng(np.asarray(random.bits(second, (2,)))), []
        for times, marks in zip(drawn.times, drawn.marks, strict=True):
            grades = np.repeat(np.arange(size), census.astype(int))
            rows = [(i, start, self.ratings[grade]) for i, grade in enumerate(grades)]
            for time, mark in zip(times[marks >= 0], marks[marks >= 0], strict=True):
                mover = int(rng.choice(np.flatnonzero(grades == mark // size)))
                grades[mover] = mark % size
                rows.append((mover, time, self.ratings[mark % size]))
            economies.append(tuple(map(list, zip(*rows, strict=True))))
        return economies, HiddenPath(at, drawn.states_at(at))  # type: ignore[return-value]
