"""Panels of obligors and defaults by period and grade."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import log_choose
from jfilter.core.status import InputError, RowError
from jfilter.core.steps import Cuts, Observations, first_from
from jfilter.observations import base


class Counts(Observations):
    """In periods of length `spans`, `defaults` of the `obligors` at their beginning failed."""

    obligors: Float[Array, "B S G"]
    defaults: Float[Array, "B S G"]
    spans: Float[Array, "B S"]

    at_end: ClassVar[Mapping[str, float]] = {"obligors": 0.0, "defaults": 0.0, "spans": 0.0}

    @classmethod
    def from_periods(
        cls,
        obligors: ArrayLike,
        defaults: ArrayLike,
        *,
        starts: ArrayLike | None = None,
        length: ArrayLike = 1.0,
        names: Sequence[object] | None = None,
    ) -> Self:
        """One panel from arrays [periods] or [periods, G], or a batch from [B, periods, G].

        Periods begin at `starts` [periods] and last `length`, a number or one each. By default
        they follow one another from 0. They may leave gaps. Use `concatenate` for ragged panels.
        A cell that is masked in either array is not observed.
        """
        base.refuse_masks(starts=starts, length=length)
        try:
            at_risk = np.asarray(base.unmasked(obligors), dtype=np.float64)
            failed = np.asarray(base.unmasked(defaults), dtype=np.float64)
            if at_risk.shape != failed.shape or not 1 <= at_risk.ndim <= 3 or not at_risk.size:
                raise ValueError
            if base.has_mask([obligors, defaults]):
                hidden = np.logical_or(base.masks(obligors), base.masks(defaults))
                at_risk, failed = np.where(hidden, 0.0, at_risk), np.where(hidden, 0.0, failed)
            shape = {1: (1, -1, 1), 2: (1, *at_risk.shape)}.get(at_risk.ndim, at_risk.shape)
            at_risk, failed = at_risk.reshape(shape), failed.reshape(shape)
            spans = np.broadcast_to(np.asarray(length, dtype=np.float64), at_risk.shape[1])
            begins = spans.cumsum() - spans if starts is None else np.reshape(starts, len(spans))
        except (TypeError, ValueError):
            raise InputError(
                "obligors and defaults need one shape, and starts and length one entry per period"
            ) from None
        ends, labels = begins + spans, base.series_labels(names, len(at_risk))
        dated = np.isfinite(ends) & (spans > 0)
        overlaps = np.append(False, begins[1:] < ends[:-1] - 1e-9 * spans[1:])
        for label, n, d in zip(labels, at_risk, failed, strict=True):
            whole = (np.stack([n, d]) >= 0) & np.isfinite([n, d]) & (np.round([n, d]) == [n, d])
            problems = {
                "the period needs a start and a positive length": ~dated,
                "the period overlaps the one before": overlaps,
                "counts must be whole numbers, not negative": ~whole.all(axis=(0, 2)),
                "there are more defaults than obligors": (d > n).any(axis=1),
            }
            for cause, rows in problems.items():
                if rows.any():
                    raise RowError(label, int(rows.argmax()), cause)
        fields = base.timeline([begins[0]] * len(at_risk), [ends] * len(at_risk))
        spans = np.tile(spans, (len(at_risk), 1))
        fields |= {"obligors": at_risk, "defaults": failed, "spans": spans}
        return cls(**fields)

    def locate(self, series: np.ndarray, start: np.ndarray, end: np.ndarray) -> Cuts:
        """A window holds the periods that begin in it, whole, and is as long as they are."""
        ends, lengths = np.asarray(self.times), self.lengths()[series]
        begins = ends - np.asarray(self.spans)
        first, stop = (np.minimum(first_from(begins, series, x), lengths) for x in (start, end))
        start = np.where(stop > first, begins[series, np.minimum(first, lengths - 1)], start)
        return Cuts(
            series, first, stop, start, np.where(stop > first, ends[series, stop - 1], start)
        )

    @property
    def grades(self) -> int:
        return self.obligors.shape[-1]

    @property
    def counts(self) -> Array:
        """[B] number of cells with anyone at risk."""
        return (self.obligors > 0).sum(axis=(-2, -1))

    def crude_rates(self, pooled: bool) -> tuple[np.ndarray, np.ndarray]:
        """Default intensity by grade [N, G], and span [N]; N is one if `pooled`."""
        at_risk = np.sum((self.obligors - self.defaults / 2) * self.spans[..., None], axis=1)
        failed, span = np.sum(self.defaults, axis=1), np.sum(self.gaps, axis=1)
        if pooled:
            at_risk, failed, span = at_risk.sum(0)[None], failed.sum(0)[None], span.mean()[None]
        return np.maximum(failed, 0.5) / np.where(at_risk > 0, at_risk, 1.0), np.asarray(span)

    def log_factors(self, intensities: Array) -> Array:
        """[B, S, N] binomial log-probabilities, when state n has `intensities` [B, N, G]."""
        hazard = self.spans[..., None, None] * intensities[:, None]
        n, d = self.obligors[:, :, None], self.defaults[:, :, None]
        usable = (d > 0) & (hazard > 0)
        failing = d * jnp.log(-jnp.expm1(-jnp.where(usable, hazard, 1)))
        ways = log_choose(n, d)
        terms = jnp.where(n > 0, ways, 0) + failing - (n - d) * hazard
        return jnp.where((d > 0) & ~usable, -jnp.inf, terms).sum(axis=-1)
