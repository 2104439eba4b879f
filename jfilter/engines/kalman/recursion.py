"""The filter and the smoother, one scalar observation at a time. Neither inverts a matrix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilter.engines.kalman.system import Steps, System
from jfilter.numerics import small
from jfilter.numerics.storing import stored

_UNROLLED = 4


class Rows(NamedTuple):
    """K scalar observations a step. One that is missing has a design and a value of zero."""

    design: Array  # [S, K, N, B]
    values: Array  # [S, K, B]
    variance: Array | None  # [S, K, B]; None is one


class Filtered(NamedTuple):
    mean: Array  # [S, N, B]
    covariance: Array  # [S, N, N, B]
    gains: Array  # [S, K, N, B]
    innovations: Array  # [S, K, B]
    variances: Array  # [S, K, B] of the innovations
    predicted: Array  # [S, N, B] variances of the states before the step's observations


class Smoothed(NamedTuple):
    """The log-likelihood has the slope `pull` and curvature -`stiffness` in each predicted mean."""

    mean: Array
    covariance: Array
    pull: Array  # [S, N, B]
    stiffness: Array  # [S, N, N, B]


class Laws(NamedTuple):
    """Normal laws whose covariance is `inner` plus the squares of any `deviations`."""

    mean: Array  # [S, N, B]
    inner: Array  # [S, N, N, B]
    deviations: Array  # [C, S, N, B]

    def covariance(self) -> Array:
        return sum((small.outer(x, x) for x in self.deviations), self.inner)


def over_rows(update: Any, carry: Any, rows: Any, reverse: bool = False) -> Any:
    return lax.scan(update, carry, rows, reverse=reverse, unroll=len(rows[0]) <= _UNROLLED)


def forward(system: System, rows: Rows) -> Filtered:
    def update(law: tuple[Array, Array], row: Rows) -> Any:
        mean, covariance = law
        link = small.apply(covariance, row.design)
        variance = small.dot(link, row.design) + (1 if row.variance is None else row.variance)
        gain, innovation = link / variance[None], row.values - small.dot(row.design, mean)
        law = mean + gain * innovation[None], covariance - small.outer(gain, link)
        return law, (gain, innovation, variance)

    def step(law: tuple[Array, Array], inputs: tuple[Steps, Rows]) -> Any:
        move, seen = inputs
        mean, covariance = move.predicted(*law)
        law, terms = over_rows(update, (mean, covariance), seen)
        law = law[0], (law[1] + small.transposed(law[1])) / 2
        return law, (*law, *terms, small.diagonal(covariance))

    return Filtered(*lax.scan(step, (system.mean, system.covariance), (system.steps, rows))[1])


def backward(system: System, rows: Rows, filtered: Filtered) -> Smoothed:
    """De Jong's recursion, which a singular covariance does not trouble."""

    def update(carry: tuple[Array, Array], row: tuple[Array, ...]) -> Any:
        (pull, stiffness), (design, gain, innovation, variance) = carry, row
        turned = stored(small.apply(stiffness, gain))
        half = stored(design * ((small.dot(gain, turned) + 1 / variance) / 2)[None] - turned)
        pull += design * (innovation / variance - small.dot(gain, pull))[None]
        stiffness += small.outer(design, half) + small.outer(half, design)
        return stored((pull, stiffness)), None

    def step(after: tuple[Array, Array], inputs: Any) -> Any:
        move, seen, mean, covariance = stored(inputs)
        smoothed = mean + small.apply(covariance, after[0])
        spread = covariance - small.sandwich(covariance, after[1])
        pull, stiffness = over_rows(update, after, seen, reverse=True)[0]
        back = small.transposed(move)
        before = small.apply(back, pull), small.sandwich(back, stiffness)
        return before, (smoothed, spread, pull, stiffness)

    seen = rows.design, filtered.gains, filtered.innovations, filtered.variances
    inputs = system.steps.transition, seen, filtered.mean, filtered.covariance
    last = jnp.zeros_like(system.mean), jnp.zeros_like(system.covariance)
    return Smoothed(*lax.scan(step, last, inputs, reverse=True)[1])


def earlier(first: Array, each: Array) -> Array:
    """The value before each step."""
    return jnp.concatenate([first[None], each[:-1]])
