"""Observations together with what a reader knows about them."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jfilter import InputError
from jfilter.observations.base import Observations


@dataclass(frozen=True, eq=False)
class Dataset:
    """What a reader returns. `calibration.fit` takes it in place of bare observations.

    Attributes:
        observations: the batch, for `jfilter.filter` and the rest.
        ids: name of each series, or None.
        origin: the date of time zero, if times are years from a date.
        resolution: width of the bins that events were spread over, or None if times are exact.
        labels: names of the event types or grades.
        notes: what the reader chose, assumed or dropped.
        warnings: what may make a fit misleading.
        scattered: the same events at random times within their bins. Residuals are taken from
            these, since evenly spread events would fail any test of their spacing.
        locating: a context in which a model's complaint about a sample names the file's line.
    """

    observations: Any
    ids: list[str] | None = None
    origin: str | None = None
    resolution: float | None = None
    labels: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    scattered: Any = None
    locating: Callable[[], Any] = nullcontext

    @cached_property
    def counts(self) -> np.ndarray:
        return np.asarray(self.observations.counts)

    def name(self, series: Any) -> str:
        return str(series) if self.ids is None else self.ids[series]

    def describe(self, series: Any) -> dict[str, Any]:
        """What a saved result records about these series."""
        return {
            "ids": None if self.ids is None else [self.ids[i] for i in series],
            "origin": self.origin,
            "resolution": self.resolution,
            "labels": self.labels,
            "notes": self.notes,
        }


def as_dataset(data: Any) -> Dataset:
    if isinstance(data, Observations):
        return Dataset(data)
    if not isinstance(data, Dataset):
        raise InputError(f"expected observations or a Dataset, got {type(data).__name__}")
    return data
