"""The entry points that every model shares: `log_likelihood`, `filter` and `smooth`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, cast, concrete, replace, take, trailing
from jfilter.core.engine import Resolution
from jfilter.core.model import Model, capability, require
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import ChecksDeparture, Decodes, HasGrid
from jfilter.core.results import Evidence, FilterResult, LikeliestPath, Posterior
from jfilter.core.status import REFINABLE, FilterWarning, InputError, Status
from jfilter.core.steps import Observations
from jfilter.engines.batches import audited, batch_evidence, block_width, checked
from jfilter.numerics.blocks import map_blocks

_NO_STATES = "has no finite states; use `smooth`"
_ROUNDINGS = 8  # operations whose rounding errors add up in each term of a log-likelihood


Result = TypeVar("Result")


@runtime_checkable
class _OnGrid(Protocol):
    """A posterior whose points move as it is refined. Any other grows by zeros at its end."""

    def subdivided(self, size: int) -> Self: ...


def log_likelihood(model: Model, observations: Observations) -> Array:
    """[B] log-likelihood of each series, in the observations' dtype.

    It works under `jit`, `vmap`, `grad` and `hessian`. A series that fails is NaN, and so is any
    derivative that involves it; `filter` gives the reason. Outside `jit` and `vmap`, truncation
    levels grow until the error is negligible, and a failure also raises a `FilterWarning`.
    """
    check(model, observations)
    return run(_evidence, model, observations).log_likelihood


def filter(
    model: Model,
    observations: Observations,
    *,
    at: ArrayLike | None = None,
    prior: Posterior | None = None,
) -> FilterResult:
    """Law of the hidden state given what has been seen so far.

    Args:
        at: times [M], or [B, M], for a trajectory; by default each window's end. The posterior at
            a time includes anything seen at that time. Past a series' end it is a forecast, and
            before its start it is NaN.
        prior: the posterior of an earlier call whose windows ended where these begin. The
            log-likelihood is then conditional on the earlier data.
    """
    check(model, observations, prior)
    model = model if prior is None else model.engine.matching(prior)
    times = None if at is None else query_times(at, observations)
    return run(partial(_posterior, False), model, observations, times, prior)


def smooth(model: Model, observations: Observations, *, at: ArrayLike) -> FilterResult:
    """Law of the hidden state at the times `at`, [M] or [B, M], given the whole window."""
    check(model, observations)
    return run(partial(_posterior, True), model, observations, query_times(at, observations))


def most_likely_path(model: Model, observations: Observations) -> Array:
    """[B, S] the jointly most likely hidden states at `observations.times`, for chain models.

    A series that fails is -1 throughout.
    """
    require(model, Decodes, _NO_STATES)
    check(model, observations)
    return run(_likeliest, model, observations).states


def grid_error(model: Model, observations: Observations) -> Array:
    """[B] the likely error of a grid model's log-likelihood. `filter` reports a bound on it."""
    order = require(model, HasGrid, "has no grid").grid_order()
    check(model, observations)
    evidence = run(_evidence, model, observations)
    return jnp.where(evidence.status == 0, evidence.error, jnp.nan) / (2**order - 1)


def check(model: Model, observations: Observations, prior: Posterior | None = None) -> None:
    """Raise `InputError` unless the model can filter these observations, from any `prior`."""
    model.check(observations)
    if prior is not None:
        _check_prior(prior, observations)
    if strict := capability(model, ChecksDeparture):
        strict.check_departure(observations, prior)


@jax.jit
def _likeliest(model: Model, observations: Observations) -> LikeliestPath:
    def block(model: Model, data: Observations) -> LikeliestPath:
        path = require(model, Decodes, _NO_STATES).likeliest(data)
        evidence = checked(model, path)
        return LikeliestPath(*evidence, jnp.where(evidence.status[:, None] == 0, path.states, -1))

    width = block_width(model, observations, len(observations))
    return map_blocks(block, min(width, 8), cast(model, observations.dtype), observations)


@jax.jit
def _evidence(model: Model, observations: Observations) -> Evidence:
    return batch_evidence(cast(model, observations.dtype), observations)


@partial(jax.jit, static_argnums=0)
def _posterior(
    smoothing: bool, model: Model, observations: Observations, *more: PyTree
) -> FilterResult:
    def block(
        model: Model, data: Observations, at: Array | None, prior: Posterior | None = None
    ) -> FilterResult:
        if smoothing and at is not None:
            result = model.engine.smooth(data, at)
            evidence = audited(model, data, result.evidence)
        else:
            result = model.engine.filter(data, at, prior)
            evidence = audited(model, data, result, at, prior)
        blank = evidence.status != 0
        if at is not None:
            blank = blank[:, None] | (at < data.start[:, None])
        posterior = jax.tree.map(
            lambda x: jnp.where(trailing(blank, x.ndim), jnp.nan, x), result.posterior
        )
        posterior = replace(posterior, time=data.end if at is None else at)
        return FilterResult(*evidence, posterior, result.compensator)

    model, more = cast((model, more), observations.dtype)
    width = block_width(model, observations, len(observations))
    return map_blocks(block, width, model, observations, *more)


def run(
    program: Callable[..., Any], model: Model, observations: Observations, *more: PyTree
) -> Any:
    """Run a compiled program, and refine the series whose error is too large, if it can be seen."""
    if observations.gaps.ndim == 1:  # one series, as `vmap` over a batch hands it in
        return take(run(program, model, *take((observations, *more), None)), 0)
    given, model = model, model.engine.rescaled(Resolution.INITIAL, observations)
    model = model.broadcast(len(observations))
    result = program(model, observations, *more)
    if (status := concrete(result.status)) is None:
        return _rounded(model, observations, result)
    goal = np.broadcast_to(np.array(concrete(given.engine.target(observations))), len(status))
    rows, causes = unresolved(status, concrete(result.error), goal)
    while len(rows):
        if (finer := model.engine.rescaled(Resolution.FINER, observations, causes)) is model:
            break
        model = finer
        # A power of two of rows keeps the number of compiled shapes small.
        size = min(1 << (len(rows) - 1).bit_length(), len(observations))
        better = program(*take((model, observations, *more), np.resize(rows, size)))
        found, error = (np.array(concrete(x))[: len(rows)] for x in (better.status, better.error))
        # A result that was OK outlives a finer run that passes some limit of its own.
        kept = np.flatnonzero((status[rows] != 0) | ~np.isin(found, REFINABLE))
        if isinstance(result, FilterResult) and isinstance(result.posterior, _OnGrid):
            size = better.posterior.values.shape[-1]
            result = replace(result, posterior=result.posterior.subdivided(size))
        result = jax.tree.map(partial(_merge, rows[kept], kept), result, better)
        status = np.array(concrete(result.status))
        still, causes = unresolved(found, error, goal[rows])
        rows = rows[still]
    _warn(status)
    return _rounded(model, observations, result)


def _rounded(model: Model, observations: Observations, result: Result) -> Result:
    """The result with rounding in its error. No refinement lessens that, so it comes last."""
    if not isinstance(result, FilterResult):
        return result
    return replace(
        result, error=result.error + _rounding(model, observations, result.log_likelihood)
    )


@jax.jit
def _rounding(model: Model, observations: Observations, value: Array) -> Array:
    size = cast(model, value.dtype).engine.magnitude(observations).astype(value.dtype)
    size = jax.lax.stop_gradient(size + abs(value))
    return _ROUNDINGS * jnp.finfo(value.dtype).eps * jnp.nan_to_num(size)


def unresolved(
    status: np.ndarray, error: np.ndarray | None, goal: np.ndarray
) -> tuple[np.ndarray, set[Status]]:
    """The series that a finer resolution may improve, and their statuses."""
    status = np.where((status == Status.OK) & (np.asarray(error) > goal), Status.COARSE, status)
    rows = np.flatnonzero(np.isin(status, REFINABLE))
    return rows, {Status(code) for code in np.unique(status.flat[rows])}


def _merge(rows: np.ndarray, sources: np.ndarray, old: Array, new: Array) -> Array:
    growth = [(0, 0)] + [(0, n - o) for o, n in zip(old.shape[1:], new.shape[1:], strict=True)]
    return jnp.pad(old, growth).at[rows].set(new[sources])


def _warn(status: np.ndarray) -> None:
    failed = np.flatnonzero(status)
    if len(failed):
        others = f" ({len(failed) - 1} more series failed)" if len(failed) > 1 else ""
        message = f"series {failed[0]}: {Status(status[failed[0]]).message}{others}"
        warnings.warn(message, FilterWarning, stacklevel=4)


def query_times(at: Parameter, observations: Observations) -> Any:
    """`at` checked, with one row per series."""
    at = as_floats(at, "at")
    at = at.reshape(1) if at.ndim == 0 else at
    batch = observations.gaps.shape[:-1]
    if at.shape[:-1] not in ((), batch) or at.size == 0:
        raise InputError(f"`at` must be times [M], or one row per series; got shape {at.shape}")
    times, start = concrete(at), concrete(observations.start)
    if times is not None and not np.isfinite(times).all():
        raise InputError("`at` must be finite")
    if times is not None and start is not None and times.astype(start.dtype).min() < start.min():
        raise InputError(f"`at` has the time {times.min():g}, before the start {start.min():g}")
    if start is not None and (end := concrete(observations.end)) is not None:
        # Gaps keep their digits in float32, but a time to cut them at does not.
        eps = np.finfo(jax.dtypes.canonicalize_dtype(observations.dtype)).eps
        if (
            (eps * np.abs(start) > 1e-3 * (end - start))
            & (np.asarray(observations.gaps).sum(axis=-1) > 0)
        ).any():
            raise InputError("this precision cannot tell the window's times apart; use float64")
    return (jnp if times is None else np).broadcast_to(at, (*batch, at.shape[-1]))


def _check_prior(prior: Posterior, observations: Observations) -> None:
    if getattr(getattr(prior, "time", None), "shape", None) != observations.start.shape:
        raise InputError("`prior` must be the `.posterior` of a filter run on the same series")
    time, start = concrete(prior.time), concrete(observations.start)
    if time is not None and start is not None:
        apart = ~np.isclose(time, start, rtol=4 * np.finfo(time.dtype).eps, atol=0)
        if apart.any():
            i = int(apart.argmax())
            raise InputError(
                f"series {i}: the prior is for time {time.flat[i]:g}, but the new window starts "
                f"at {start.flat[i]:g}"
            )
