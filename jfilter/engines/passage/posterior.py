"""The law of a firm's distance to default."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import larger
from jfilter.engines.discrete import StateProbabilities
from jfilter.engines.passage.recursion import Grid, lifted
from jfilter.numerics import nodes
from jfilter.numerics.brownian import failure

_LAYER_NODES, _INSTANT = 96, 1e-16


class DistanceLaw(StateProbabilities):
    """`values` are log(assets / barrier), given that the firm is alive; zero once it has failed.

    Attributes:
        regimes: the probability of each of K regimes.
        ends: of the grid.
        series: in each regime, the density over the distance as a Chebyshev series on that grid.
        age: time since the last report.
        lift: for a barrier that steps, how far its logarithm has risen at this very time. The
            series is then of the density over the distance plus the lift.
    """

    regimes: Float[Array, "*batch K"]
    ends: Float[Array, "*batch 2"]
    series: Float[Array, "*batch K N"]
    age: Float[Array, "*batch"]
    lift: Float[Array, "*batch"] | None = None

    def subdivided(self, size: int) -> Self:
        return self  # the series holds the law, and zeros lengthen it

    def density(self, distance: ArrayLike) -> Array:
        """The argument's axes come last."""
        distance = jnp.asarray(distance, self.ends.dtype)

        def one(series: Array, ends: Array, lift: Array) -> Array:
            places = (distance.ravel() - ends[0]) / (ends[1] - ends[0])
            inside = (places >= 0) & (places <= 1)
            shape = nodes.evaluate(series.sum(axis=0), jnp.where(inside, places, 0))
            heights = larger(shape, 0) * (distance.ravel() + lift) / (ends[1] - ends[0])
            return jnp.where(inside, heights, 0)

        lift = jnp.zeros_like(self.age) if self.lift is None else self.lift
        values = jnp.vectorize(one, signature="(k,n),(e),()->(m)")(self.series, self.ends, lift)
        return values.reshape(self.time.shape + distance.shape)

    def quantile(self, probability: ArrayLike) -> Array:
        """Between the nodes by straight lines; the argument's axes come last."""
        probability = jnp.asarray(probability, self.values.dtype)

        def one(masses: Array, values: Array) -> Array:
            values = lax.cummax(values)  # padding repeats the last node
            return jnp.interp(probability.ravel(), masses.cumsum() - masses / 2, values)

        found = jnp.vectorize(one, signature="(n),(n)->(m)")(self.probabilities, self.values)
        return found.reshape(self.time.shape + probability.shape)


def law_of(grid: Grid, time: Array, age: Array, alive: Array) -> DistanceLaw:
    """For one firm at one time."""
    ends = larger(grid.centre + jnp.stack([grid.low, grid.high]), 0)
    parts = grid.distances(), ends, nodes.series_of(grid.shape())
    values, ends, series = (jnp.where(alive, x, 0) for x in parts)
    probabilities, regimes = grid.masses.sum(axis=0), grid.masses.sum(axis=1)
    return DistanceLaw(time, probabilities, values, regimes, ends, series, age, grid.lift)


def grid_of(law: DistanceLaw, size: int) -> Grid:
    places, weights = nodes.legendre(size, law.ends.dtype)
    half = larger((law.ends[1] - law.ends[0]) / 2, 1e-9)
    masses = jnp.zeros((len(law.series), size), half.dtype)
    grid = Grid(law.ends.mean(), -half, half, masses, law.lift)
    shape = jax.vmap(nodes.evaluate, (0, None))(law.series, jnp.asarray(places))
    return grid._replace(masses=shape * (weights * grid.clearances())[None])


def failing_within(
    law: DistanceLaw, horizon: Array, drift: Array, variance: Array, coarse: bool = False
) -> Array:
    """The chance of default (equation 44), for coefficients [K] that hold meanwhile.

    The nodes span just the layer from which the barrier is in reach. As the horizon vanishes, the
    result tends to the horizon times half the variance times the density's slope at the barrier.
    A `coarse` rule has three quarters of the nodes, and shows the error.
    """
    instant = _INSTANT + (horizon - lax.stop_gradient(horizon))
    horizon = jnp.where(horizon < _INSTANT, instant, horizon)
    size = max(_LAYER_NODES, law.series.shape[-1]) * (3 if coarse else 4) // 4
    (low, high), (places, weights) = law.ends, nodes.legendre(size, horizon.dtype)

    def regime(series: Array, drift: Array, variance: Array) -> Array:
        layer = larger(-drift, 0) * horizon + 9 * jnp.sqrt(variance * horizon) - low
        partial = (layer > 0) & (layer < high - low)
        share = layer / jnp.where(partial, high - low, 1)
        share = jnp.where(partial, share, (layer > 0).astype(low.dtype))
        distances = low + (high - low) * share * places
        shape = nodes.evaluate(series, share * places)
        masses = shape * lifted(distances, law.lift) * share * weights
        return (masses * failure(distances, drift, variance, horizon)).sum()

    lost = jax.vmap(regime)(law.series, drift, variance).sum()
    return jnp.where(high > 0, larger(lost, 0), 1)
