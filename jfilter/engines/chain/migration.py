"""Rating migration under a hidden economy."""

from abc import abstractmethod
from dataclasses import field
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jfilter.core.arrays import concrete, take_steps
from jfilter.core.model import require_sizes
from jfilter.core.protocols import Obligor
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.chain.description import Chain
from jfilter.engines.chain.regimes import RegimeEngine, RegimeModel
from jfilter.engines.dates import record_times
from jfilter.engines.discrete import StateProbabilities
from jfilter.engines.events import Stretch
from jfilter.numerics.expm import act
from jfilter.numerics.generators import generator_of, off_diagonal
from jfilter.observations.base import concatenate
from jfilter.observations.exposure import Pool
from jfilter.observations.ratings import DEFAULT, RatingHistories

MAX_GRADES = 40
NO_DEFAULT = "nothing defaults on this rating scale, so every grade would be priced as free of risk"


def as_scale(labels: object) -> tuple[str, ...]:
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

    @property
    def engine(self) -> "MigrationEngine":
        return MigrationEngine(self)

    @abstractmethod
    def migration_rates(self) -> Array:
        """[..., N, R, R], zero on the diagonal and out of default."""

    def check_rates(self, name: str) -> None:
        require_sizes(self, grades=len(self.ratings))
        value = concrete(getattr(self, name))
        if self.ratings[-1] == DEFAULT and value is not None and value[..., -1, :].any():
            raise InputError(f"{name} out of default must be zero; a new rating is a new spell")

    def state_values(self) -> Array:
        """The mean over grades of the rate of downgrade or default."""
        return jnp.triu(self.migration_rates()).sum(axis=(-2, -1)) / (len(self.ratings) - 1)

    def event_rates(self) -> Array:
        """[..., N, R] intensity of default from each grade."""
        return self.migration_rates()[..., -1] * (self.ratings[-1] == DEFAULT)

    def chain(self, observations: RatingHistories) -> Chain:
        rates, marks = self.migration_rates(), observations.marks
        exposure, leaving = observations.exposure, rates.sum(-1)
        killing = jnp.einsum("bsr,bnr->bsn", exposure, leaving, precision="highest")
        by_mark = rates.reshape(*rates.shape[:2], -1).swapaxes(1, 2)
        factors = take_steps(by_mark, jnp.maximum(marks, 0)) * observations.at_risk[..., None]
        factors = jnp.where(marks[..., None] >= 0, factors, 1)
        return Chain(self.initial_law(observations.start), self.transitions(), killing, factors)

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        population: ArrayLike = 20,
        at: ArrayLike | None = None,
    ) -> Simulation:
        """Each path is one economy, with `population` obligors in each grade: a number, or [R]."""
        rows, hidden = self.engine.sample_rows(key, start, end, paths, population, at)
        build = partial(RatingHistories.from_rows, scale=self.ratings, start=start, end=end)
        return Simulation(concatenate([build(*x) for x in rows]), hidden)


class MigrationEngine(RegimeEngine):
    model: MigrationModel

    def grade_labels(self) -> tuple[str, ...]:
        return self.model.ratings

    def can_default(self) -> bool:
        rates = concrete(self.model.event_rates())
        return self.model.ratings[-1] == DEFAULT and (rates is None or bool(np.any(rates != 0)))

    def _check_default_grade(self) -> None:
        """A scale without one has transition matrices, but no survival and no losses."""
        if self.model.ratings[-1] != DEFAULT:
            raise InputError(
                f"{NO_DEFAULT}; its last grade must be {DEFAULT!r}, as `default_grades` makes it "
                "when the histories are read"
            )

    def migration(
        self, posterior: StateProbabilities, horizons: Array, grade: int | None = None
    ) -> Array:
        """[H, R, R] transition matrices, or [H, R] from one grade: the chain of (regime, grade)."""
        size, regimes, dtype = len(self.model.ratings), self.model.states, horizons.dtype
        joint = jnp.kron(off_diagonal(self.model.transitions()), jnp.eye(size, dtype=dtype))
        joint += jax.scipy.linalg.block_diag(*self.model.migration_rates())
        start = jnp.kron(posterior.probabilities[None], jnp.eye(size, dtype=dtype))
        start = start if grade is None else start[grade][None]
        lengths, rows = horizons.repeat(len(start)), jnp.tile(start, (len(horizons), 1))
        rows = act(generator_of(joint), lengths, rows)
        matrices = rows.reshape(len(horizons), len(start), regimes, size).sum(axis=2)
        return matrices if grade is None else matrices[:, 0]

    def survival(self, posterior: StateProbabilities, horizons: Array, obligor: Obligor) -> Array:
        self._check_default_grade()
        return self.migration(posterior, horizons, obligor.grade)[:, :-1].sum(axis=1)

    def default_chances(self, posterior: StateProbabilities, horizon: Array, key: Array) -> Array:
        """[R] probability of default from each grade, given one drawn path of the economy."""
        self._check_default_grade()
        switching = off_diagonal(self.model.transitions())
        generators = generator_of(self.model.migration_rates())

        def sojourn(now: PyTree) -> PyTree:
            key, regime, left, matrix = now
            key, first, second = random.split(key, 3)
            stay = random.exponential(first, dtype=left.dtype) / switching[regime].sum()
            stay = jnp.minimum(stay, left)
            lengths = jnp.full(len(matrix), stay)
            matrix = act(generators[regime], lengths, matrix, reverse_mode=False)
            return key, random.categorical(second, jnp.log(switching[regime])), left - stay, matrix

        first, key = random.split(key)
        regime = random.categorical(first, jnp.log(posterior.probabilities))
        now = key, regime, horizon, jnp.eye(len(self.model.ratings), dtype=horizon.dtype)
        matrix = lax.while_loop(lambda now: now[2] > 0, sojourn, now)[3]
        return jnp.clip(matrix[:, -1], 0, 1)

    def arrival_rates(self, state: Array, stretch: Stretch) -> Array:
        return (self.model.migration_rates()[state] * stretch.exposure[:, None]).ravel()

    def departures(self, mark: Array) -> Array:
        size = len(self.model.ratings)
        source, target = (jax.nn.one_hot(x, size) for x in divmod(mark, size))
        return jnp.where(mark >= 0, source - target, 0)

    def sample_rows(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        population: ArrayLike,
        at: ArrayLike | None,
    ) -> tuple[list[tuple[list[Any], ...]], HiddenPath]:
        """The ids, times and ratings of each economy."""
        size, at = len(self.model.ratings), record_times(at, start, end)
        if np.shape(population) not in ((), (size,)):
            raise InputError(f"population must be a number, or one for each of {size} ratings")
        census = np.broadcast_to(population, size) * (np.array(self.model.ratings) != DEFAULT)
        first, second = random.split(key)
        drawn = self.draw_steps(first, start, end, paths, at, Pool(census))
        rng, economies = np.random.default_rng(np.asarray(random.bits(second, (2,)))), []
        for times, marks in zip(drawn.times, drawn.marks, strict=True):
            grades = np.repeat(np.arange(size), census.astype(int))
            rows = [(i, start, self.model.ratings[grade]) for i, grade in enumerate(grades)]
            for time, mark in zip(times[marks >= 0], marks[marks >= 0], strict=True):
                mover = int(rng.choice(np.flatnonzero(grades == mark // size)))
                grades[mover] = mark % size
                rows.append((mover, time, self.model.ratings[mark % size]))
            economies.append(tuple(map(list, zip(*rows, strict=True))))
        return economies, HiddenPath(at, drawn.states_at(at))
