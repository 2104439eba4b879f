"""The base of every engine: the algorithm that a model describes itself to."""

from abc import abstractmethod
from enum import Enum
from typing import ClassVar, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jfilter.core.results import Evidence, FilterResult, target
from jfilter.core.status import Causes
from jfilter.core.steps import Observations

M = TypeVar("M")
Data = TypeVar("Data", bound=Observations)
Law = TypeVar("Law")


class Resolution(Enum):
    """Steps along an engine's ladder of numerical settings."""

    INITIAL = "the one to begin with, where the model leaves the choice open"
    FINER = "the next one up"
    COARSER = "the next one down"


class Engine(eqx.Module, Generic[M, Data, Law]):
    """A model `M` at work on observations `Data`, with posteriors of the class `Law`.

    Where a method takes observations, every parameter has a leading axis that matches theirs.
    Only `filter` and `smooth` must be written.
    """

    model: M

    # Posteriors to look ahead from side by side. None takes them in turn, so that loops end early.
    abreast: ClassVar[int | None] = 256

    @abstractmethod
    def filter(self, observations: Data, at: Array | None, prior: Law | None) -> FilterResult:
        """The law at the times `at` [B, M], or at each window's end, from any `prior` on."""

    @abstractmethod
    def smooth(self, observations: Data, at: Array) -> FilterResult:
        """The law at the times `at` [B, M], given the whole window."""

    def log_likelihood(self, observations: Data) -> Evidence:
        """By default that of the filter; an engine with a faster route overrides it."""
        return self.filter(observations, None, None).evidence

    def check(self, observations: Data) -> None:
        """Raise `InputError`, on the host, for observations that this engine cannot take."""

    def state_size(self, observations: Data) -> int:
        """Floats that one series carries through a step; it sets the width of a block."""
        return 32

    def magnitude(self, observations: Data) -> Array:
        """[B] summed size of the log-likelihood's terms, which sets its rounding error."""
        return 8 * (1 + jnp.asarray(observations.counts, observations.dtype))

    def target(self, observations: Data) -> Array | float:
        """The error, one number or [B], above which a series is refined outside `jit`."""
        return target(jax.dtypes.canonicalize_dtype(observations.dtype))

    def rescaled(self, to: Resolution, observations: Data | None = None, causes: Causes = ()) -> M:
        """The model at another resolution; the very same object if there is none.

        `causes` are the statuses that a finer one should mend, where `COARSE` also stands for an
        error above the `target`. Without any, the error of `log_likelihood` itself is too large.
        """
        return self.model

    def matching(self, posterior: Law) -> M:
        """The model at the resolution of a posterior, which may come from a refined run."""
        return self.model
