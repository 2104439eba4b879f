"""How much of a log-likelihood is rounding, from how much cancelled in the filter."""

import jax.numpy as jnp
from jax import Array, lax

from jfilter.engines.kalman.recursion import Filtered, Rows
from jfilter.engines.kalman.system import System
from jfilter.numerics import small

_ROUNDINGS = 2  # that each quantity has been through, in effect
# The estimate adds every rounding with the same sign. Without this factor, that would fail ordinary
# yield curves in float32, whose real error is some fifty times smaller.
_SLACK = 4


def of_filter(system: System, rows: Rows, out: Filtered) -> Array:
    """[B] estimated absolute error."""
    system, rows, out = lax.stop_gradient((system, rows, out))
    squares, variances = rows.design**2, abs(out.variances)
    surprise = out.innovations**2 / variances
    cancelled = small.apply(squares, out.predicted) / variances
    if rows.variance is None:  # collapsing squared the design
        cancelled += small.apply(squares, abs(small.diagonal(out.covariance)))
    sizes = abs(rows.values) + small.apply(abs(rows.design), abs(out.mean))
    each = cancelled * (1 + surprise) + sizes * abs(out.innovations) / variances
    total = small.total(each, axis=1).sum(axis=0) + _carried(system, rows, out, surprise)
    return _ROUNDINGS * jnp.finfo(total.dtype).eps * total


def _carried(system: System, rows: Rows, out: Filtered, surprise: Array) -> Array:
    """An update leaves the rounding of the variance that it met, and later steps inherit that.

    So the largest variance met is set against the sharpest forecast, or the sharpest that another
    step could bring: the last posterior must have its digits too.
    """
    squares, steps = rows.design**2, system.steps
    updated = small.total(small.total(squares, axis=1), axis=1)[:, None] > 0
    met = jnp.where(updated, out.predicted, 0).max(axis=0)
    moves = jnp.where(updated[:, None], steps.transition**2, 0).max(axis=0)
    least = small.apply(squares, small.diagonal(steps.covariance))
    least += 1 if rows.variance is None else rows.variance
    least = jnp.where(least > 0, jnp.minimum(least, abs(out.variances)), abs(out.variances))
    sharpest = (squares * ((1 + surprise) / least)[:, :, None]).max(axis=(0, 1))
    return small.dot(sharpest, met + small.apply(moves, met))


def scale(log_likelihood: Array, dates: Array) -> Array:
    """The size of a sum over dates. A status judges the error beside it, as a float's digits do."""
    size = 1 + (dates + jnp.maximum(-lax.stop_gradient(log_likelihood), 0)) / 2
    return size if size.dtype == jnp.float64 else _SLACK * size
