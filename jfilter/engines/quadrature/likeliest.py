"""The likeliest path of the factor, and the Gaussian laws around it. Nothing is differentiated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jfilter.core.arrays import Arrays, Pair
from jfilter.engines.quadrature.line import Dates, Line, following, masked, preceding
from jfilter.engines.quadrature.moves import Link, Move

_MOST_STEPS, _SETTLED = 50, 0.02  # the last step, in standard deviations
_LOOSE = 1e-6  # weight of the moves while each date finds its own place


class Pull(NamedTuple):
    """The factor exp(slope d - precision d^2 / 2), of each date's distance d from the path."""

    slope: Float[Array, " S"]
    precision: Float[Array, " S"]

    def plus(self, other: "Pull") -> "Pull":
        return Pull(self.slope + other.slope, self.precision + other.precision)


Pulls = tuple[Pull, Pull]


class Local(NamedTuple):
    """What is seen at each date, near the path."""

    pull: Pull
    misses: Float[Array, "S D"]
    slopes: Float[Array, "S D"]  # of the misses
    weights: Float[Array, "S D"]  # one, but less for an outlier under heavy tails


def local(line: Line, dates: Dates, z: Array) -> Local:
    def sloped(z: Array) -> Pair:
        return jax.jvp(lambda z: line.misses(z[:, None], dates)[:, 0], (z,), (jnp.ones_like(z),))

    (misses, slopes), (_, bends) = jax.jvp(sloped, (z,), (jnp.ones_like(z),))
    weights = 1 + 0 * misses if line.tail is None else (line.tail + 1) / (line.tail + misses**2)
    slope, bend = (-(weights * misses * x).sum(axis=1) for x in (slopes, bends))
    pull = Pull(slope, (weights * slopes**2).sum(axis=1) + jnp.maximum(-bend, 0))
    if line.start.power() is not None:
        pull = pull.plus(Pull(2 * dates.events / z, 2 * dates.events / z**2))
    return Local(pull, misses, slopes, weights)


def backwards(link: Link, later: Pull) -> Pull:
    """What a pull on the end of each link does to its beginning."""
    share = 1 / (1 + link.variance * later.precision)
    slope = link.gain * share * (later.slope + link.after) + link.before
    return Pull(slope, link.gain**2 * share * later.precision)


def neighbours(link: Link, own: Pull) -> Pulls:
    """The pulls of all earlier dates and of all later ones: a Kalman filter run each way."""

    def step(carry: Pulls, inputs: tuple[tuple[Link, Pull], ...]) -> tuple[Pulls, Pulls]:
        (earlier, later), ((into, here), (back, there)) = carry, inputs
        share = 1 / (into.variance * earlier.precision + into.gain**2)
        slope = into.gain * share * (earlier.slope + into.before) + into.after
        past = Pull(slope, share * earlier.precision)
        return (past.plus(here), backwards(back, later.plus(there))), (past, later)

    zero = jnp.zeros_like(own.slope[0])
    inputs = (link, own), jax.tree.map(jnp.flip, (link, own))
    past, future = lax.scan(step, (Pull(zero, zero + 1), Pull(zero, zero)), inputs)[1]
    return past, jax.tree.map(jnp.flip, future)


def path(line: Line, dates: Dates, moves: Move, seed: Array) -> Array:
    """[S] a mode of the joint density of z, by Newton's steps from the states `seed`.

    Under heavy tails the search starts from a running median of each date's own place, so that it
    is not caught by a lone bad date.
    """

    def search(z: Array, weight: Array | float) -> Array:
        def step(carry: Arrays) -> Arrays:
            z, _, count = carry
            link, own = moves.link(preceding(z), z), local(line, dates, z).pull
            link = Link(
                link.before * weight, link.after * weight, link.gain, link.variance / weight
            )
            past, future = neighbours(link, own)
            slope, precision = own.plus(past).plus(future)
            aim = z + slope / precision
            aim = aim if line.start.power() is None else jnp.maximum(aim, z / 4)
            return aim, masked(abs(slope) / jnp.sqrt(precision), dates, 0).max(), count + 1

        first: Arrays = z, jnp.full_like(z[0], jnp.inf), jnp.int32(0)
        return lax.while_loop(lambda x: (x[1] > _SETTLED) & (x[2] < _MOST_STEPS), step, first)[0]

    z = line.start.coordinate(seed)
    if line.tail is None:
        return search(z, 1.0)

    def stage(z: Array, weight: Array) -> Pair:
        found = search(z, weight)
        return running_median(found, dates), found

    return lax.scan(stage, z, jnp.array([_LOOSE, 1], z.dtype))[1][1]


def running_median(z: Array, dates: Dates) -> Array:
    """Of five dates, along the leading axis."""
    last = dates.active.sum() - 1
    around = jnp.arange(len(z))[:, None] + jnp.arange(-2, 3)[None]
    return jnp.sort(z[abs(last - abs(last - abs(around))).clip(0, last)], axis=1)[:, 2]


def leaving(link: Link) -> Link:
    """The link out of each date."""
    return Link._make(map(following, link, (0.0, 0.0, 0.0, 1.0)))
