"""Rating histories of a population of obligors that share one hidden economy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jfilter.core.status import InputError, RowError
from jfilter.core.steps import Observations
from jfilter.observations import base
from jfilter.observations.events import NO_EVENT

DEFAULT, WITHDRAWN = "D", "NR"


class RatingHistories(Observations):
    """Migrations between R grades. One series is a whole population; see `from_rows`.

    Attributes:
        marks: [B, S] `R * from + to` of the migration that ends each step, or -1.
        at_risk: [B, S] obligors in the grade that it left.
        exposure: [B, S, R] obligors in each grade during each step.
    """

    marks: Int[Array, "B S"]
    at_risk: Float[Array, "B S"]
    exposure: Float[Array, "B S R"]

    noun: ClassVar[str] = "events"
    during: ClassVar[tuple[str, ...]] = ("exposure",)
    at_end: ClassVar[Mapping[str, float]] = {"marks": NO_EVENT, "at_risk": 1.0}

    @classmethod
    def from_rows(
        cls,
        ids: Sequence[object] | np.ndarray,
        times: ArrayLike,
        ratings: Sequence[str] | np.ndarray,
        *,
        scale: Sequence[str],
        end: float,
        start: float | None = None,
        place: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Self:
        """One population from rows that say who was given which rating when, in any order.

        An obligor is at risk from its first rating until `"NR"` (withdrawn), `"D"` (default) or
        `end`. A rating after either starts a new spell. Use `concatenate` for several populations.
        A row with a masked entry is left out.

        Args:
            scale: the grades from best to worst, with `"D"` last if anyone defaults.
            start: by default the first time. Earlier rows set who is in which grade at the start.
            place: moves the sorted migration times, as within bins. Exposures keep the true times.
        """
        (when,), position = base.ragged(times, "times"), {name: i for i, name in enumerate(scale)}
        if not len(ids) == len(when) == len(ratings) > 0:
            raise InputError("ids, times and ratings need the same length, of at least one")
        base.refuse_masks(start=start, end=end)
        if base.has_mask([ids, times, ratings]):
            seen = np.flatnonzero(~np.any([base.masks(x) for x in (ids, times, ratings)], axis=0))
            rows: list[Any] = [[x[i] for i in seen] for x in map(list, (ids, when, ratings))]
            return cls.from_rows(*rows, scale=scale, end=end, start=start, place=place)
        for row, (time, name) in enumerate(zip(when, ratings, strict=True)):
            if not np.isfinite(time) or (name not in position and name != WITHDRAWN):
                raise RowError("ratings", row, f"{name!r} at time {time} is not on the scale")
        start = float(when.min()) if start is None else start
        base.check_window("ratings", start, end)
        obligor = np.unique(np.asarray(ids, dtype=str), return_inverse=True)[1]
        order = np.lexsort((when, obligor))
        when, grade = when[order], np.array([position.get(name, -1) for name in ratings])[order]
        same = np.append(False, np.diff(obligor[order]) == 0)
        living = np.where(grade == position.get(DEFAULT, -1), -1, grade)
        before = np.where(same, np.roll(living, 1), -1)
        if (clash := same & (when == np.roll(when, 1)) & (before >= 0)).any():
            raise RowError("ratings", int(order[clash.argmax()]), "a second rating at one time")
        moved = (before >= 0) & (grade >= 0) & (grade != before) & (when >= start) & (when < end)

        size, changed = len(scale), before != living
        changes, slot = np.unique(when[changed], return_inverse=True)
        census = np.zeros((len(changes) + 1, size + 1))  # the last column is those not at risk
        np.add.at(census, (slot + 1, living[changed]), 1)
        np.add.at(census, (slot + 1, before[changed]), -1)
        census = census.cumsum(axis=0)[:, :size]
        order = np.lexsort((grade[moved], before[moved], when[moved]))
        times, source, target = when[moved][order], before[moved][order], grade[moved][order]
        cell = np.searchsorted(changes, times) * size + source
        gone_already = np.arange(len(cell)) - np.searchsorted(cell, cell)
        at_risk = census.ravel()[cell] - gone_already
        times = times if place is None else place(times)
        others = np.append(np.setdiff1d(changes[(changes > start) & (changes < end)], times), end)
        order = np.argsort(np.concatenate([times, others]), kind="stable")
        ends = np.concatenate([times, others])[order]
        marks = np.concatenate([source * size + target, np.full(len(others), NO_EVENT)])[order]
        exposure = census[np.searchsorted(changes, np.append(start, ends[:-1]), "right")]
        fields: dict[str, Any] = base.timeline([start], [ends]) | {
            "marks": marks[None].astype(np.int32),
            "at_risk": np.concatenate([at_risk, np.ones(len(others))])[order][None],
            "exposure": exposure[None],
        }
        return cls(**fields)

    @property
    def grades(self) -> int:
        return self.exposure.shape[-1]

    @property
    def counts(self) -> Array:
        """[B] number of migrations."""
        return (self.marks >= 0).sum(axis=-1)

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Migrations [B, R, R], and time at risk [B, R]."""
        size = self.grades
        moves = [np.bincount(row[row >= 0], minlength=size**2) for row in np.asarray(self.marks)]
        at_risk = np.einsum("bs,bsr->br", self.gaps, self.exposure)
        return np.reshape(moves, (-1, size, size)), at_risk
