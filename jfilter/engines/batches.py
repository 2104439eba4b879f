"""An engine over a whole batch: the width of its blocks, its statuses, and its gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jfilter.core.arrays import cast, trailing
from jfilter.core.model import Model, capability
from jfilter.core.protocols import Audits
from jfilter.core.results import Evidence, FilterResult, LikeliestPath, Posterior
from jfilter.core.status import Status
from jfilter.core.steps import Observations
from jfilter.numerics.blocks import map_blocks
from jfilter.numerics.tangents import perturbed

Result = Evidence | FilterResult  # of one pass over the data, as an audit takes it

# Floats carried through one step, and floats stored over all steps, per block.
_CPU_LIMITS = 2**12, 2**24
_ACCELERATOR_LIMITS = 2**22, 2**27


def block_width(model: Model, observations: Observations, count: int) -> int:
    """How many of `count` series to run side by side."""
    carried, stored = _CPU_LIMITS if jax.default_backend() == "cpu" else _ACCELERATOR_LIMITS
    size = model.engine.state_size(observations)
    width = min(max(carried // size, 8), max(stored // (size * observations.steps), 1))
    return min(count, 1 << (width.bit_length() - 1))


def checked(model: Model, evidence: Result | LikeliestPath) -> Evidence:
    """The evidence with the parameters' validity in its status, and NaN for any failure."""
    status = jnp.where(model.valid(), evidence.status, int(Status.INVALID_PARAMETERS))
    value = jnp.where(status == 0, evidence.log_likelihood, jnp.nan)
    return Evidence(value, evidence.error, status)


def audited(
    model: Model,
    observations: Observations,
    result: Result,
    at: Array | None = None,
    prior: Posterior | None = None,
) -> Evidence:
    """`checked`, with the engine's own audit of the result's error."""
    still, inputs = lax.stop_gradient((model, (observations, result, at, prior)))
    if (auditor := capability(still, Audits)) is None:
        return checked(model, result)
    _, error, status = auditor.audit(*inputs)
    status = jnp.where(result.status == 0, status, result.status)
    return checked(model, Evidence(result.log_likelihood, error, status))


@jax.custom_jvp
def batch_evidence(model: Model, observations: Observations) -> Evidence:
    """Log-likelihood of each series under its own row of `model`."""
    width = block_width(model, observations, len(observations))

    def block(model: Model, data: Observations) -> Evidence:
        return audited(model, data, model.engine.log_likelihood(data))

    return map_blocks(block, width, model, observations)


def _batch_evidence_jvp(
    primals: tuple[Model, Observations], tangents: PyTree
) -> tuple[Evidence, Evidence]:
    # Series are independent, so the gradient of a block's sum is each series' own gradient.
    # Taking it inside the block leaves reverse mode nothing else to store.
    structure: PyTree
    leaves, structure = jax.tree.flatten(primals)
    directions = structure.flatten_up_to(tangents)
    moving = perturbed(directions)

    def block(*parts: Array) -> tuple[list[Array], Evidence]:
        def total(values: list[Array]) -> tuple[Array, Evidence]:
            chosen = dict(zip(moving, values, strict=True))
            model, data = structure.unflatten([chosen.get(i, x) for i, x in enumerate(parts)])
            evidence = model.engine.log_likelihood(data)
            return evidence.log_likelihood.sum(), audited(model, data, evidence)

        return jax.grad(total, has_aux=True)([parts[i] for i in moving])

    model, observations = primals
    width = block_width(model, observations, len(observations))
    gradients, evidence = _whole(lambda x: map_blocks(block, width, *x))(leaves)
    failed = evidence.status != 0
    change = jnp.zeros_like(evidence.log_likelihood)
    for i, gradient in zip(moving, gradients, strict=True):
        gradient = jnp.where(trailing(failed, gradient.ndim), 0, gradient)
        change += (gradient * directions[i]).reshape(len(failed), -1).sum(axis=1)
    no_change: PyTree = np.zeros(failed.shape, jax.dtypes.float0)
    return evidence, Evidence(_poison(change, failed), jnp.zeros_like(change), no_change)


batch_evidence.defjvp(_batch_evidence_jvp, symbolic_zeros=True)


def _whole(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, closed to the pass that would store a loop's constants as full arrays."""
    closed = jax.custom_jvp(function)
    closed.defjvp(partial(jax.jvp, function))
    return closed


def _poison(change: Array, failed: Array) -> Array:
    """Multiply failed series by a NaN that zero absorbs.

    A derivative that involves a failed series is then NaN, and all others are untouched.
    `custom_linear_solve` is JAX's public way to declare such a map linear.
    """

    def solve(_: object, x: Array) -> Array:
        return jnp.where(failed & (x != 0), jnp.nan, x)

    return lax.custom_linear_solve(lambda x: x, change, solve, symmetric=True)


def each(
    function: Callable[[Any, Any], Any], model: Model, posterior: Posterior, alone: bool = False
) -> Any:
    """Apply a function of one model and one posterior over the posterior's leading axes."""
    shape = posterior.time.shape
    model = cast(model.engine.matching(posterior), posterior.time.dtype)
    model = model.broadcast(shape[0] if shape else 1)
    flat = jax.tree.map(lambda x: jnp.reshape(x, (-1, *x.shape[len(shape) :])), posterior)
    rows = jax.tree.map(lambda x: jnp.repeat(x, len(flat.time) // len(x), axis=0), model)
    # Side by side, every loop runs to its bound; alone, each stops when it is done.
    together = None if alone or len(flat.time) == 1 else model.engine.abreast
    results = lax.map(lambda pair: function(*pair), (rows, flat), batch_size=together)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
