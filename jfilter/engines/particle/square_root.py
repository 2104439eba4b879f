"""Smooth draws of square-root processes, dx = kappa (theta - x) dt + sigma sqrt(x) dW.

Over a gap of any length, and killed at the rate y x, such a process has the transform

    E[exp(-y integral - psi x')] = exp(A - B x) (1 + c psi)^-a exp(-m c psi / (1 + c psi)),

with a = 2 kappa theta / sigma^2, and m in proportion to x. The first factor is the chance of no
event. The rest says that, given none, x' is c times a variable that `chi_square` draws.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr

from jfilter.core.arrays import Pair, larger
from jfilter.engines.particle import chi_square
from jfilter.engines.particle.dynamics import Readings, Step
from jfilter.numerics import small
from jfilter.numerics.affine import Gap, gap


class Terms(NamedTuple):
    """Variables `scale` times u, where u has the `shape` a and the `centre` m of `chi_square`.

    One that `feeds` the next is no part of the state: it is the next one's mean.
    """

    shape: Array
    centre: Array
    scale: Array
    feeds: Array


def diffused(state: Array, kappa: Array, theta: Array, sigma: Array, over: Gap) -> Terms:
    """Each factor after a gap without an event."""
    centre, shape = state * over.decay / (over.stay * over.spread), 2 * kappa * theta / sigma**2
    return Terms(shape, centre, over.spread / over.stay, jnp.zeros(state.shape, bool))


def drawn(terms: Terms, noise: Array, event: Array) -> Pair:
    """Each term [T] from `noise` [T, 2], and the log-weight.

    If an `event` follows, it will weigh their sum, and the draws lean that way.
    """
    means = terms.scale * (terms.shape + terms.centre)
    later = jnp.concatenate([jnp.cumsum(means[::-1])[::-1][1:], jnp.zeros_like(means[:1])])

    def one(carry: Pair, inputs: tuple[Terms, Array, Array]) -> tuple[Pair, Pair]:
        (total, fed), ((shape, centre, scale, feeds), later, noise) = carry, inputs
        tilt = chi_square.Tilt(event=event, rest=(total + later) / scale)
        u, weight = chi_square.draw(shape, centre + fed / scale, noise, tilt)
        value = scale * u
        return (total + jnp.where(feeds, 0, value), jnp.where(feeds, value, 0)), (value, weight)

    zero = jnp.zeros_like(means[0])
    values, weights = lax.scan(one, (zero, zero), (terms, later, noise))[1]
    return values, small.total(weights, 0)


def located(readings: Readings, step: Step) -> Pair:
    """Where readings that are nearly linear in a lone factor put it, and with what precision."""

    def missed(factor: Array) -> Array:
        return readings.misses(factor[None], step)[0]

    def improve(found: Pair, _: None) -> tuple[Pair, None]:
        near = larger(found[0], 0.0)
        misses, slopes = jax.jvp(missed, (near,), (jnp.ones_like(near),))
        precision = small.total(slopes**2, 0)
        change = small.total(slopes * misses, 0) / jnp.where(precision > 0, precision, 1)
        return (near - change, precision), None

    return lax.scan(improve, (jnp.zeros_like(step.gap),) * 2, length=4)[0]


def gamma_draw(shape: Array, mean: Array, noise: Array) -> Pair:
    """Independent Gamma variables [K], and the log-weight that makes them exactly so."""
    below = jax.nn.softplus(-noise)
    logs = noise / jnp.sqrt(shape) - below**2 / (2 * shape)  # of the variable over its mean
    logs = -larger(-logs, -jnp.log1p(200 / shape) - 3)  # it has no weight there, but must be finite
    slope = 1 / jnp.sqrt(shape) + below * jax.nn.sigmoid(-noise) / shape
    density = shape * (logs - jnp.expm1(logs)) + _stirling(shape)
    weight = density + jnp.log(slope) + (noise**2 + float(np.log(2 * np.pi))) / 2
    return mean * jnp.exp(logs), small.total(weight, 0)


def _stirling(shape: Array) -> Array:
    """a log a - a - log Gamma(a), without cancellation when a is large."""
    low, high = jnp.where(shape < 20, shape, 1), jnp.where(shape < 20, 20, shape)
    series = jnp.log(high / (2 * np.pi)) / 2 - 1 / (12 * high) + 1 / (360 * high**3)
    direct = low * jnp.log(low) - low - gammaln(low)
    return jnp.where(shape < 20, direct, series - 1 / (1260 * high**5))


def moved(
    state: Array, noise: Array, length: Array, kappa: Array, theta: Array, sigma: Array
) -> Array:
    """A short move without a weight, with the exact mean and variance (Andersen, 2008).

    It is a squared normal variable, or near zero an exponential one with an atom.
    """
    gone = -jnp.expm1(-kappa * length)
    mean = state + (theta - state) * gone
    ratio = sigma**2 * gone / kappa * (state * (1 - gone) + theta * gone / 2) / mean / mean
    exponential = ratio > 1.5
    half = jnp.where(exponential, 0.5, ratio / 2)
    spread = half / (1 - half + jnp.sqrt(1 - half))
    squared = (1 + jnp.sqrt(spread) * noise) ** 2 / (1 + spread)
    size = (1 + ratio) / 2
    tail = size * larger(-jnp.log(size) - log_ndtr(-noise), 0.0)
    return mean * jnp.where(exponential, tail, squared)


def laplace(
    kappa: Array, theta: Array, sigma: Array, exposure: Array | float, length: Array
) -> Pair:
    """A and B of E[exp(-exposure * integral)] = exp(A - B x)."""
    step = gap(kappa, sigma, exposure, length)
    return step.log_laplace(2 * kappa * theta / sigma**2, 0 * length), step.kill / step.stay
