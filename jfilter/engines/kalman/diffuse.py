"""A start so vague that the first updates would cancel: de Jong's augmented filter.

The start is written x = mean + L d + u, where d is standard normal and u keeps a variance no larger
than one step's shock. Given d the ordinary filter is well conditioned, and its means and
innovations are linear in d, so it runs on N + 1 columns. What the innovations e say of d is a
least-squares problem,

    min |d|^2 + sum (e_0 + e' d)^2 / variance = |R d + r|^2 + the squared residuals,

whose triangle [R r] takes each row by Givens rotations. Nothing large is ever subtracted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jfilter.engines.kalman import likelihood, recursion, rounding
from jfilter.engines.kalman.recursion import Filtered, Laws, Rows, Smoothed
from jfilter.engines.kalman.system import System
from jfilter.numerics import small


class Augmented(NamedTuple):
    system: System  # given d
    columns: Filtered  # means and innovations have a leading axis: one for each of d, then d = 0
    triangles: Float[Array, "S N N+1 B"]  # after each step
    residuals: Float[Array, "S K B"]
    lost: Float[Array, " B"]  # relative error that the start's covariance came with


def augmented(system: System, rows: Rows) -> Augmented:
    size, variances = len(system.mean), small.diagonal(system.covariance)
    shocks = lax.stop_gradient(small.diagonal(system.steps.covariance))
    least = jnp.where(shocks > 0, shocks, jnp.inf).min(axis=0)
    fixed, eps = lax.stop_gradient(variances), jnp.finfo(variances.dtype).eps
    room = jnp.where(jnp.isinf(least), eps * jnp.minimum(fixed, 1), least)
    share = jnp.minimum(jnp.where(fixed > 0, room / fixed, 1).min(axis=0), 0.5)
    # A state that is known stays in u, where it has derivatives.
    kept = jnp.where(small.outer(fixed > 0, fixed > 0), share[None, None], 1)
    root = small.root((1 - kept) * system.covariance)
    given = system._replace(covariance=kept * system.covariance)

    def column(mean: Array, weight: Array) -> Filtered:
        steps = given.steps._replace(offset=weight * given.steps.offset)
        scaled = rows._replace(values=weight * rows.values)
        return recursion.forward(given._replace(mean=mean, steps=steps), scaled)

    means = jnp.concatenate([root, system.mean[None]])
    shared = Filtered._make([0, None, None, 0, None, None])
    columns = jax.vmap(column, out_axes=shared)(means, np.eye(size + 1, dtype=root.dtype)[-1])
    first = small.identity(jnp.zeros((size, size + 1, len(share)), root.dtype))

    def step(triangle: Array, scores: Array) -> tuple[Array, tuple[Array, Array]]:
        triangle, residuals = recursion.over_rows(_rotated, triangle, (scores,))
        return triangle, (triangle, residuals)

    triangles, residuals = lax.scan(step, first, _scores(columns))[1]
    lost = eps * (fixed / (small.diagonal(lax.stop_gradient(root)) ** 2 + room))
    return Augmented(given, columns, triangles, residuals, jnp.where(fixed > 0, lost, 0).sum(0))


def _scores(columns: Filtered) -> Array:
    """[S, K, N + 1, B] the rows of the least-squares problem."""
    return jnp.moveaxis(columns.innovations / jnp.sqrt(columns.variances)[None], 0, 2)


def _rotated(triangle: Array, row: tuple[Array]) -> tuple[Array, Array]:
    """The triangle with one more row, and that row's residual."""

    def rotate(row: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        line, k = inputs
        length = jnp.sqrt(line[k] ** 2 + row[k] ** 2)
        cosine, sine = (line[k] / length)[None], (row[k] / length)[None]
        return cosine * row - sine * line, cosine * line + sine * row

    order = jnp.arange(len(triangle), dtype=jnp.int32)
    rest, triangle = recursion.over_rows(rotate, row[0], (triangle, order))
    return triangle, rest[-1]


def _whitened(triangle: Array, columns: Array) -> tuple[Array, Array]:
    """The mean over d of something linear in it, [N + 1, S, M, B], and its deviations [N, ...]."""
    found: list[Array] = []
    for k in range(len(columns) - 1):
        known = sum(triangle[:, j, k, None] * x for j, x in enumerate(found))
        found.append((columns[k] - known) / triangle[:, k, k, None])
    shift = sum(triangle[:, k, -1, None] * x for k, x in enumerate(found))
    return columns[-1] - shift, jnp.stack(found)


def filtered(run: Augmented) -> Laws:
    mean, deviations = _whitened(run.triangles, run.columns.mean)
    return Laws(mean, run.columns.covariance, deviations)


def smoothed(run: Augmented, rows: Rows) -> tuple[Laws, Laws]:
    """The states' laws, and the `score` and `information` of `Smoothed` in the same form."""

    def column(mean: Array, innovations: Array) -> Smoothed:
        one = run.columns._replace(mean=mean, innovations=innovations)
        return recursion.backward(run.system, rows, one)

    shared = Smoothed._make([0, None, 0, None])
    out = jax.vmap(column, out_axes=shared)(run.columns.mean, run.columns.innovations)
    states, scores = (_whitened(run.triangles[-1:], x) for x in (out.mean, out.score))
    return Laws(states[0], out.covariance, states[1]), Laws(scores[0], -out.information, scores[1])


def log_likelihood(system: System, values: Array) -> tuple[Array, Array, Rows, Augmented]:
    """As `likelihood.sequential`."""
    rows = likelihood.columns(system, values)
    run = augmented(system, rows)
    terms = run.residuals**2 + jnp.log(2 * np.pi * run.columns.variances)
    value = -jnp.where(jnp.isnan(values), 0, terms).sum(axis=(0, 1)) / 2
    value -= jnp.log(small.diagonal(run.triangles[-1, :, :-1])).sum(axis=0)
    return value, _rounding(*lax.stop_gradient((run, rows))), rows, run


def _rounding(run: Augmented, rows: Rows) -> Array:
    columns, last = run.columns, run.triangles[-1:]
    mean, innovations = (_whitened(last, x)[0] for x in (columns.mean, columns.innovations))
    averaged = columns._replace(mean=mean, innovations=innovations)
    error = rounding.of_filter(run.system, rows, averaged)
    error += likelihood.shifting(run.system, innovations / columns.variances)
    # How far each entry of each row may be off, times the likelihood's slope in that entry.
    sizes = abs(columns.mean)
    sizes += jnp.concatenate([sizes[:, :1], sizes[:, :-1]], axis=1)
    sizes = small.apply(abs(rows.design)[None], sizes) + abs(columns.innovations)
    noise = jnp.finfo(mean.dtype).eps * sizes / jnp.sqrt(columns.variances)[None]
    unit = small.identity(last[0])[None].transpose(2, 0, 1, 3)
    best, inverse = (x[..., 0, :, :] for x in _whitened(last, unit))
    scores = _scores(columns)[:, :, :-1]
    inverse, noise = inverse[None, None], jnp.moveaxis(noise, 0, 2)
    slopes = abs(small.apply(small.transposed(inverse), small.apply(inverse, scores)))
    misses = abs(innovations) / jnp.sqrt(columns.variances)
    slopes += misses[:, :, None] * abs(best)[None, None]
    first = small.dot(slopes, noise[:, :, :-1]) + misses * noise[:, :, -1]
    second = small.total(small.apply(abs(inverse), noise[:, :, :-1]) ** 2, axis=2)
    return error + (first + second).sum(axis=(0, 1)) + run.lost * (1 + (best**2).sum(axis=0))
