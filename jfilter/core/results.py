"""What filters return."""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from jfilter.core.status import Status


class Evidence(NamedTuple):
    """An engine's log-likelihood, estimate of its approximation error, and status; each [B]."""

    log_likelihood: Array
    error: Array
    status: Array


class Posterior(Protocol):
    """A pytree for the law of the hidden state. Every leaf begins with the axes of `time`."""

    @property
    def time(self) -> Array: ...
    @property
    def mean(self) -> Array: ...


class FilterResult(eqx.Module):
    """Result of `filter` and `smooth` for B series.

    Attributes:
        log_likelihood: [B]; NaN unless the status is `Status.OK`.
        error: [B]; estimated absolute error of the log-likelihood, from truncation, grids,
            sampling and rounding. For a grid it covers the relative error of the posterior's mean
            too. For particles it is one standard error, plus any bias.
        status: [B] codes of `Status`.
        posterior: law of the hidden state, with leading axes [B], or [B, M] for M times.
        compensator: the filtered event rate integrated from the window's start to the end of each
            step [B, S], or to each of the M times; None when smoothing, or without events.
    """

    log_likelihood: Float[Array, " B"]
    error: Float[Array, " B"]
    status: Int[Array, " B"]
    posterior: Any  # of the class that the model's engine gives
    compensator: Float[Array, "B S"] | None = None

    @property
    def evidence(self) -> Evidence:
        return Evidence(self.log_likelihood, self.error, self.status)

    def messages(self) -> list[str]:
        """One readable status per series."""
        return [Status(code).message for code in np.atleast_1d(self.status)]


def tolerance(dtype: DTypeLike) -> float:
    """Largest estimated error in a log-likelihood that still counts as `Status.OK`."""
    return 1e-6 if jnp.dtype(dtype) == jnp.float64 else 1e-3


def target(dtype: DTypeLike) -> float:
    """Error that levels grow towards outside `jit`."""
    return 1e-10 if jnp.dtype(dtype) == jnp.float64 else 1e-5


def judge(log_likelihood: Array, error: Array, excess: Status = Status.TRUNCATED) -> Evidence:
    """Attach the status that a value and its error deserve."""
    status = jnp.select(
        [
            jnp.isneginf(log_likelihood),
            ~jnp.isfinite(log_likelihood + error),
            error > tolerance(error.dtype),
        ],
        [jnp.int32(code) for code in (Status.IMPOSSIBLE, Status.NONFINITE, excess)],
        jnp.int32(Status.OK),
    )
    return Evidence(log_likelihood, error, status)


def failing(evidence: Evidence, where: Array, status: Status) -> Evidence:
    """Give some series a status that no refinement mends. An optimiser backs off from the NaN."""
    value = evidence.log_likelihood + jnp.where(where, jnp.nan, 0).astype(evidence.error.dtype)
    return Evidence(value, evidence.error, jnp.where(where, int(status), evidence.status))


def with_errors(evidence: Evidence, other: Evidence | FilterResult) -> Evidence:
    """The evidence with the error and any status of another pass over the same data."""
    status = jnp.where(evidence.status == 0, other.status, evidence.status)
    return Evidence(evidence.log_likelihood, jnp.maximum(evidence.error, other.error), status)


class Residuals(NamedTuple):
    """[B, S, D], NaN where nothing was seen."""

    errors: Array  # each value less its filtered estimate
    standardised: Array  # uncorrelated, of mean 0 and variance 1, if the model is right


class HiddenPath(NamedTuple):
    """The truth: `values` [B, M] at `times` [M], and `at_events` [B, N], padded with NaN."""

    times: np.ndarray
    values: np.ndarray
    at_events: np.ndarray | None = None
    outcome: np.ndarray | None = None  # of a compound bridge, at maturity


class Simulation(NamedTuple):
    observations: Any
    hidden: HiddenPath


class LikeliestPath(NamedTuple):
    """`states` [B, S] at the observations' `times`, and their log-probability with the data."""

    log_likelihood: Array
    error: Array
    status: Array
    states: Array
