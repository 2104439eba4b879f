"""The filter and the smoother, one scalar observation at a time. Neither inverts a matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jfilter.core.arrays import Arrays, Pair
from jfilter.engines.kalman.system import Steps, System
from jfilter.numerics import small
from jfilter.numerics.storing import stored

_UNROLLED = 4
Carry = TypeVar("Carry")


class Rows(NamedTuple):
    """K scalar observations a step. One that is missing has a design and a value of zero."""

    design: Float[Array, "S K N B"]
    values: Float[Array, "S K B"]
    variance: Float[Array, "S K B"] | None  # None is one


class Filtered(NamedTuple):
    mean: Float[Array, "S N B"]
    covariance: Float[Array, "S N N B"]
    gains: Float[Array, "S K N B"]
    innovations: Float[Array, "S K B"]
    variances: Float[Array, "S K B"]  # of the innovations
    predicted: Float[Array, "S N B"]  # variances of the states before the step's observations


class Smoothed(NamedTuple):
    """The log-likelihood has the slope `score` and curvature -`information` in each prediction."""

    mean: Float[Array, "S N B"]
    covariance: Float[Array, "S N N B"]
    score: Float[Array, "S N B"]
    information: Float[Array, "S N N B"]


class Laws(NamedTuple):
    """Normal laws whose covariance is `inner` plus the squares of any `deviations`."""

    mean: Float[Array, "S N B"]
    inner: Float[Array, "S N N B"]
    deviations: Float[Array, "C S N B"]

    def covariance(self) -> Array:
        return sum((small.outer(x, x) for x in self.deviations), self.inner)


def over_rows(
    update: Callable[..., tuple[Carry, Any]], carry: Carry, rows: tuple, reverse: bool = False
) -> tuple[Carry, Any]:
    return lax.scan(update, carry, rows, reverse=reverse, unroll=len(rows[0]) <= _UNROLLED)


def forward(system: System, rows: Rows) -> Filtered:
    """The Kalman filter of the mean m and the covariance P.

    A step's transition T, offset c and shock covariance Q predict m <- T m + c and P <- T P T' + Q.
    Then each row in turn, with the design z, the value y and the noise variance h, gives

        innovation  e = y - z'm        its variance  F = z'P z + h        gain  k = P z / F
        m <- m + k e                   P <- P - k z'P
    """

    def update(law: Pair, row: Rows) -> tuple[Pair, Arrays]:
        mean, covariance = law
        cross = small.apply(covariance, row.design)
        variance = small.dot(cross, row.design) + (1 if row.variance is None else row.variance)
        gain, innovation = cross / variance[None], row.values - small.dot(row.design, mean)
        law = mean + gain * innovation[None], covariance - small.outer(gain, cross)
        return law, (gain, innovation, variance)

    def step(law: Pair, inputs: tuple[Steps, Rows]) -> Any:
        move, seen = inputs
        mean, covariance = move.predicted(*law)
        law, terms = over_rows(update, (mean, covariance), seen)
        law = law[0], (law[1] + small.transposed(law[1])) / 2
        return law, (*law, *terms, small.diagonal(covariance))

    return Filtered(*lax.scan(step, (system.mean, system.covariance), (system.steps, rows))[1])


def backward(system: System, rows: Rows, filtered: Filtered) -> Smoothed:
    """De Jong's smoother, which a singular covariance does not trouble.

    It carries the score r and the information N of all later data, from zeros at the end. A step's
    filtered m and P are smoothed to m + P r and P - P N P. Its rows, last first and in the
    symbols of `forward`, then give

        r <- z e / F + L'r        N <- z z' / F + L'N L        where L = I - k z'

    and its transition gives r <- T'r and N <- T'N T.
    """

    def update(carry: Pair, row: Arrays) -> tuple[Pair, None]:
        (score, information), (design, gain, innovation, variance) = carry, row
        weighted = stored(small.apply(information, gain))
        half = stored(design * ((small.dot(gain, weighted) + 1 / variance) / 2)[None] - weighted)
        score += design * (innovation / variance - small.dot(gain, score))[None]
        information += small.outer(design, half) + small.outer(half, design)
        return stored((score, information)), None

    def step(after: Pair, inputs: tuple[Array, Arrays, Array, Array]) -> Any:
        move, seen, mean, covariance = stored(inputs)
        smoothed = mean + small.apply(covariance, after[0])
        spread = covariance - small.sandwich(covariance, after[1])
        score, information = over_rows(update, after, seen, reverse=True)[0]
        back = small.transposed(move)
        before = small.apply(back, score), small.sandwich(back, information)
        return before, (smoothed, spread, score, information)

    seen = rows.design, filtered.gains, filtered.innovations, filtered.variances
    inputs = system.steps.transition, seen, filtered.mean, filtered.covariance
    last = jnp.zeros_like(system.mean), jnp.zeros_like(system.covariance)
    return Smoothed(*lax.scan(step, last, inputs, reverse=True)[1])


def earlier(first: Array, each: Array) -> Array:
    """The value before each step."""
    return jnp.concatenate([first[None], each[:-1]])
