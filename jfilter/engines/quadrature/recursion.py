"""One series through the filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jfilter.core.arrays import Pair, larger, safe_log, take
from jfilter.engines.quadrature import placement, rules
from jfilter.engines.quadrature.line import Dates, Line, chosen, following, masked, preceding
from jfilter.engines.quadrature.moves import Move
from jfilter.engines.quadrature.posterior import NodeLaw
from jfilter.numerics.exponential import exp

NEVER = -1e30  # the logarithm of no mass, which sums and products keep finite
_WIDEST = 1.5  # spacing, over the standard deviation of a date given both its neighbours


class Lattice(NamedTuple):
    """The nodes of every date, and all that weighs on them but the moves between them."""

    places: Float[Array, "S N"]
    log_weights: Float[Array, "S N"]  # of the rule, times the density of what is seen
    moves: Move  # into each date
    opening: Float[Array, " N"] | None  # in place of the first move's log-density
    coarse: Array  # whether the spacing is plainly too wide


class Filtered(NamedTuple):
    log_likelihood: Array
    log_masses: Float[Array, "S N"]  # given the data so far
    log_forecasts: Float[Array, "S N"]  # densities, given the dates before


def lattice(
    line: Line, still: Line, dates: Dates, size: int, prior: NodeLaw | None, filtering: bool
) -> Lattice:
    """`still` is the same `line` without derivatives, which the nodes are placed by."""
    moves, fixed = line.moves(dates), lax.stop_gradient(dates)
    guide, first = still.moves(fixed), jnp.arange(len(dates.gaps)) == 0
    if prior is not None:
        mean, variance = lax.stop_gradient(moments(prior.states[:, 0], prior.probabilities))
        guide = chosen(first, line.start.matching(mean, variance + (1e-8 * mean) ** 2), guide)
    found = placement.place(still, fixed, guide, size, filtering)
    nodes = rules.on_intervals(found.low, found.high, size, line.start.power(), found.crowding)
    # Nodes that keep up with a precise quote leave no huge terms to cancel in the derivatives.
    misses = line.misses(found.centre[:, None], dates)[:, 0]
    shift = (found.following * (misses - lax.stop_gradient(misses))).sum(axis=1)
    places, log_weights = nodes.places + jnp.where(nodes.walled, 0, shift)[:, None], nodes[1]

    nearest = abs(nodes.places - found.centre[:, None]).argmin(axis=1)[:, None]
    # At the wall, the first weight is no spacing.
    nearest = jnp.where(nodes.walled[:, None], jnp.maximum(nearest, 1), nearest)
    spacing = jnp.exp(jnp.take_along_axis(lax.stop_gradient(log_weights), nearest, 1)[:, 0])
    wide = masked(spacing * found.sharpness, dates, 0) > _WIDEST
    opening = None
    if prior is not None:
        prior = prior.subdivided(size)
        places = places.at[0].set(line.start.coordinate(prior.states[:, 0]))
        log_weights, wide = log_weights.at[0].set(0), wide & ~first
        opening = floored_log(prior.probabilities)
    elif line.opening is not None:
        opening = line.opening(places[0], dates.terms[0])
    return Lattice(places, log_weights + line.potential(places, dates), moves, opening, wide.any())


def run(line: Line, dates: Dates, nodes: Lattice) -> Filtered:
    """With masses m_i at the nodes z_i of one date, those of the next are

        m'_j = w_j g(z'_j) sum_i m_i p(z'_j, no event | z_i),

    where w are the rule's weights and g is the density of what is seen. The last masses sum to the
    likelihood. Sums are taken in logarithms, so a jump of any size keeps its digits.
    """

    def step(log_masses: Array, inputs: tuple[Move, Array, Array, Array, Array]) -> tuple:
        move, before, after, log_weights, first = inputs
        forecast = carried(move, log_masses, before, after)
        forecast = forecast if nodes.opening is None else jnp.where(first, nodes.opening, forecast)
        # Any constant keeps the masses in range, and one without a derivative costs the least.
        level = lax.stop_gradient(forecast + log_weights).max()
        log_masses = forecast + log_weights - level
        return log_masses, (level, log_masses, forecast)

    (count, size), places = nodes.places.shape, nodes.places
    inputs = nodes.moves, preceding(places), places, nodes.log_weights, jnp.arange(count) == 0
    body = jax.checkpoint(step, prevent_cse=False)  # cheaper than storing every pair of nodes
    levels, log_masses, forecasts = lax.scan(
        body, jnp.full(size, -np.log(size), places.dtype), inputs
    )[1]
    last = dates.active.sum() - 1
    rest = line.move(*take((following(dates.exposure), following(dates.gaps)), last))
    closing = logsumexp(log_masses[last] + rest.log_survival(line.start.state(places[last])))
    value, totals = (
        masked(levels, dates, 0).sum() + closing,
        logsumexp(log_masses, 1, keepdims=True),
    )
    forecasts -= preceding(totals).at[0].set(0)
    return Filtered(value + line.constant(dates), log_masses - totals, forecasts)


def smoothed(line: Line, dates: Dates, nodes: Lattice) -> tuple[Filtered, Array]:
    """The masses [S, N] given all dates are the log-likelihood's slopes in the log-weights."""

    def value(log_weights: Array) -> tuple[Array, Filtered]:
        found = run(line, dates, nodes._replace(log_weights=log_weights))
        return found.log_likelihood, found

    masses, found = jax.grad(value, has_aux=True)(nodes.log_weights)
    return found, masses


def carried(move: Move, log_masses: Array, before: Array, after: Array) -> Array:
    """[N'] log-density at the places `after`, with no event, from masses at those `before`."""
    exponent, factor = move.density(before, after)
    survivors = log_masses + move.log_survival(move.state(before))
    return log_sum(survivors[:, None] + exponent, factor)


def log_sum(exponent: Array, factor: Array) -> Array:
    """Of `exp(exponent) * factor` over the leading axis."""
    top = lax.stop_gradient(exponent).max(axis=0)
    return top + jnp.log((exp(exponent - top[None]) * factor).sum(axis=0))


def floored_log(masses: Array) -> Array:
    return larger(safe_log(masses), NEVER)


def moments(values: Array, masses: Array) -> Pair:
    mean = (masses * values).sum()
    return mean, (masses * (values - mean) ** 2).sum()
