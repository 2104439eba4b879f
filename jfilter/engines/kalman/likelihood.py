"""The log-likelihood from the columns as they are, or collapsed to the state's dimension."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import Pair, sum_log
from jfilter.engines.kalman import recursion, rounding
from jfilter.engines.kalman.recursion import Filtered, Rows
from jfilter.engines.kalman.system import Steps, System
from jfilter.numerics import small

_Inputs = tuple[System, Array]


def columns(system: System, values: Array) -> Rows:
    """`values` [S, D, B] as they are. They are NaN if missing."""
    seen = ~jnp.isnan(values)
    design = jnp.where(seen[:, :, None], system.design[None], 0)
    return Rows(design, _centred(system, values), jnp.where(seen, system.variance[None], 1))


def sequential(system: System, values: Array) -> tuple[Array, Array, Rows, Filtered]:
    """Log-likelihood and rounding error [B]."""
    seen, rows = ~jnp.isnan(values), columns(system, values)
    out = recursion.forward(system, rows)
    terms = out.innovations**2 / out.variances + jnp.log(2 * np.pi * out.variances)
    error = rounding.of_filter(system, rows, out)
    error += shifting(system, out.innovations / out.variances)
    return -jnp.where(seen, terms, 0).sum(axis=(0, 1)) / 2, error, rows, out


def collapsed(system: System, values: Array) -> tuple[Array, Array, Rows, Filtered]:
    """The same from N weighted sums of each step's columns, which say all that those do."""
    weights = jnp.where(jnp.isnan(values), 0, 1 / system.variance[None])
    centred, design = _centred(system, values), system.design[None]
    squares, weighted = small.outer(system.design, system.design), weights * centred
    precision = sum(weights[:, d, None, None] * x[None] for d, x in enumerate(squares))
    linear = small.apply(small.transposed(design), weighted)
    solved = small.root(jnp.concatenate([jnp.asarray(precision), linear[:, :, None]], axis=2))
    rows = Rows(solved[:, :, :-1], solved[:, :, -1], None)
    out = recursion.forward(system, rows)
    # What the sums leave out, taken around the filtered mean so that nothing large cancels.
    misses = centred - small.apply(design, out.mean)
    explained = rows.values - small.apply(rows.design, out.mean)
    logs = jnp.where(weights > 0, jnp.log(2 * np.pi * system.variance)[None], 0)
    terms = small.total(weights * misses**2 + logs, axis=1)
    terms += small.total(out.innovations**2 / out.variances - explained**2, axis=1)
    value = terms.sum(axis=0) + sum_log(out.variances.reshape(-1, terms.shape[1]))
    # Misses that no state explains are as exact as the values that they were taken from.
    error = lax.stop_gradient(small.total(abs(weighted * misses), axis=1).sum(axis=0))
    error = 2 * jnp.finfo(error.dtype).eps * error + shifting(system, weights * misses)
    return -value / 2, error + rounding.of_filter(system, rows, out), rows, out


def _centred(system: System, values: Array) -> Array:
    return jnp.where(jnp.isnan(values), 0, jnp.nan_to_num(values) - system.intercept[None])


def shifting(system: System, slopes: Array) -> Array:
    """[B] the error from the intercept's rounding, given the slopes in the values [S, D, B]."""
    each = lax.stop_gradient(abs(slopes).sum(axis=0) * abs(system.intercept))
    return jnp.finfo(each.dtype).eps * each.sum(axis=0)


@jax.custom_jvp
def fastest(system: System, values: Array) -> Pair:
    """`collapsed`, with the smoother for its adjoint."""
    return collapsed(system, values)[:2]


@fastest.defjvp
def _fastest_jvp(primals: _Inputs, tangents: _Inputs) -> tuple[Pair, Pair]:
    # Fisher's identity, in plain JAX, so that Hessians go through it.
    system, values = primals
    value, error, rows, out = collapsed(system, values)
    smooth, steps = recursion.backward(system, rows, out), system.steps
    score, information = smooth.score, smooth.information
    by_shock = (small.outer(score, score) - information) / 2
    back = small.transposed(steps.transition[0])
    by_mean = small.apply(back, score[0])
    means = recursion.earlier(system.mean + small.apply(system.covariance, by_mean), smooth.mean)
    covariances = recursion.earlier(system.covariance, out.covariance)
    spread = small.product(small.product(information, steps.transition), covariances)
    by_transition = small.outer(score, means) - spread

    seen = (~jnp.isnan(values)).astype(values.dtype)
    misses = seen * (_centred(system, values) - small.apply(system.design[None], smooth.mean))
    covered = jnp.einsum("sdb,sijb->dijb", seen, smooth.covariance, precision="highest")
    linked = jnp.einsum("sdb,sib->dib", misses, smooth.mean, precision="highest")
    spread, weights = small.apply(covered, system.design), 1 / system.variance
    squares = (misses**2).sum(axis=0) + small.dot(spread, system.design)
    by_covariance = small.sandwich(back, by_shock[0])
    by_steps = Steps(by_transition, score, by_shock)
    by_design, by_intercept = (linked - spread) * weights[:, None], misses.sum(axis=0) * weights
    by_variance = (squares * weights - seen.sum(axis=0)) * weights / 2
    slopes = System(by_mean, by_covariance, by_steps, by_design, by_intercept, by_variance)
    parts = jax.tree.map(jnp.multiply, (slopes, -misses * weights[None]), tangents)
    change = sum(x.reshape(-1, len(value)).sum(axis=0) for x in jax.tree.leaves(parts))
    return (value, error), (jnp.asarray(change), jnp.zeros_like(error))
