"""Smooth, weighted draws of u ~ Gamma(a + K), where K is Poisson with mean m.

That is half a non-central chi-square variable, and up to a scale it is the exact transition of a
square-root process. Exact samplers reject or count, and so have no derivatives. Here two normal
variables are mapped to u, continuously in a and m, and a weight makes the law exact.

The proposal is the larger of two draws. A bump is nearly Gaussian in the root of u, or with some
chance is zero. A spike has the density u^(a - 1) at zero, where most of the mass lies if Feller's
condition, a >= 1, fails badly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jfilter.core.arrays import larger
from jfilter.engines.particle.dynamics import thick_tailed, thick_tailed_log_density
from jfilter.numerics.bessel import debye
from jfilter.numerics.storing import stored

_SHIFT = 8  # orders by which Debye's series is raised, for an error under 1e-6
_LEAST = float(np.exp(-70))  # smaller draws are as good as zero, and float32 holds this one
_ATOM = 1e-6  # a smaller shape stands for none
_ROOT_2, _LOG_2PI = float(np.sqrt(2)), float(np.log(2 * np.pi))


class Tilt(NamedTuple):
    """What will be seen, as a factor that the draws should follow. It is not in their weights.

    The factor is exp(linear u - precision u^2 / 2), times u + rest if there is an `event`.
    """

    precision: Array | float = 0.0
    linear: Array | float = 0.0
    event: Array | bool = False
    rest: Array | float = 0.0

    def log_factor(self, u: Array) -> Array:
        seen = jnp.log(jnp.where(self.event, u + self.rest, 1))
        return u * (self.linear - self.precision * u / 2) + seen


def log_density(u: Array, shape: Array, centre: Array) -> Array:
    """Of log u. With q = m u, it is u^a exp(-u - m) g(a), and g(b) = sum q^k / (k! Gamma(b + k)).

    Debye's series for the Bessel function gives g at two higher orders, and then
    g(b) = b g(b + 1) + q g(b + 2) leads down to a without cancellation.
    """
    q, order = centre * u, shape + (_SHIFT - 1)
    radius, beyond = (jnp.sqrt(x**2 + 4 * q) for x in (order, order + 1))
    scale, series = (order + radius) / 2, debye(order, radius)
    rise = (2 * order + 1) / (radius + beyond)  # beyond - radius
    ratio = jnp.exp(rise - (order + 1) * jnp.log1p((1 + rise) / (2 * scale)))
    upper = ratio * jnp.sqrt(radius / beyond) * debye(order + 1, beyond)
    for k in reversed(range(_SHIFT)):  # each order is also divided by the scale
        series, upper = ((shape + k) * series + q / scale * upper) / scale, series
    exponent = (order**2 - (u - centre) ** 2) / (radius + u + centre)
    constant = jnp.log(series * scale / jnp.sqrt(radius)) - _LOG_2PI / 2
    return exponent + shape * (jnp.log(u) - jnp.log(scale)) + constant


class _Bump(NamedTuple):
    """A law on u > 0 whose score, before a cut at u = 0, is quadratic in r = sqrt(u + shift)."""

    mode: Array  # where the score is zero
    shift: Array  # keeps the density finite at u = 0
    slope: Array
    bend: Array  # from 0, linear in r, to 1, linear in u

    def at(self, noise: Array) -> Array:
        root, change = jnp.sqrt(self.mode + self.shift), thick_tailed(noise) / self.slope
        change *= 2 / (1 + jnp.sqrt(larger(1 + 2 * self.bend * change / root, 1e-12)))
        return self.mode + change * (2 * root + change)

    def law(self, u: Array) -> tuple[Array, Array]:
        """The chance of more than u, and the log-density, both before the cut."""
        r, root = jnp.sqrt(u + self.shift), jnp.sqrt(self.mode + self.shift)
        change = (u - self.mode) / (r + root)
        bent = self.bend * change / root
        score = self.slope * change * (1 + bent / 2)
        density = thick_tailed_log_density(score) + jnp.log(self.slope * (1 + bent) / (2 * r))
        return _above(thick_tailed(score, inverse=True)), density


def _bump(shape: Array, centre: Array, tilt: Tilt) -> _Bump:
    """At the root of k + j(u) - u + linear u - precision u^2, the slope in log u of the target.

    k is its exponent near zero. j is about the mean of K given u, and solves j (j + b) = m u.
    """
    mean, spiked = shape + centre, 1 / (1 + 2 * shape**2)  # how far the spike takes the term K = 0
    biased = jnp.where(tilt.event, (mean + spiked) / (mean + spiked + tilt.rest), 0)
    power = shape - 0.25 + biased + spiked * (0.75 - 0.7 * biased * shape / mean)
    offset = shape - 0.5 + 2 * spiked
    u = power + _positive_root(1.0, offset - centre, centre * power)
    for _ in range(3):  # j is concave, so these tangents close in from above
        radius = jnp.sqrt(offset**2 + 4 * centre * u)
        level = power + 2 * centre * u / (radius + offset) - centre * u / radius
        u = _positive_root(tilt.precision, 1 - tilt.linear - centre / radius, level)
    sharpness = tilt.precision * u + level / u
    shift = 0.15 / sharpness
    return _Bump(u, shift, 2 * jnp.sqrt(sharpness * (1 + shift / u)), 1 - level / u / sharpness)


def _positive_root(a: Array | float, b: Array, c: Array | float) -> Array:
    """Of a x^2 + b x = c."""
    both = jnp.where(b > 0, b, -b) + jnp.sqrt(b**2 + 4 * a * c + 1e-12)
    return jnp.where(b > 0, 2 * c, both) / jnp.where(b > 0, both, 2 * a + 1e-30)


def _above(z: Array) -> Array:
    return lax.erfc(z / _ROOT_2) / 2


def _log_one_less(exponent: Array) -> Array:
    """log(1 - exp(exponent)), accurate at both ends."""
    near = exponent > -0.5
    far = jnp.log1p(-jnp.exp(jnp.where(near, -1, exponent)))
    return jnp.where(near, jnp.log(-jnp.expm1(exponent)), far)


def draw(shape: Array, centre: Array, noise: Array, tilt: Tilt) -> tuple[Array, Array]:
    """A draw of u for a = `shape` and m = `centre`, from two noises, and its log-weight."""
    tilt = tilt._replace(rest=tilt.rest + 1e-6 * (shape + centre))
    bump, zero = stored(_bump(shape, centre, tilt)), jnp.zeros_like(centre)
    rate = _positive_root(1.0, tilt.linear - 1 + zero, tilt.precision)
    rate = 2 * rate + jnp.sqrt(tilt.precision + 1e-12)

    def spike(u: Array) -> tuple[Array, Array]:
        """Logarithms of its distribution function, and of its density over that."""
        gone = jnp.log(-jnp.expm1(-rate * u))
        return shape * gone, jnp.log(shape * rate) - rate * u - gone

    # The spike's mass meets the target at zero, and the bump's what is left of it at its mode.
    spike_mass = tilt.log_factor(zero) - centre - shape * jnp.log(rate) - gammaln(shape + 1)
    mode, reach = bump.mode, bump.law(zero)[0]
    peak = stored(log_density(mode, shape, centre) + tilt.log_factor(mode) - jnp.log(mode))
    left = 1 - jnp.exp(-larger(peak - spike_mass - sum(spike(mode)), -1.0))
    left = (left + jnp.sqrt(left**2 + 0.004)) / 2
    odds = spike_mass - peak - jnp.log(left * reach) + bump.law(mode)[1]
    # Without a shape the spike is an atom. The weight must not jump where a draw leaves it, or the
    # score would be biased, so there the bump meets the target at zero too.
    at_zero = bump.law(zero)[1] - jnp.log(larger(centre, 1e-12) * reach)
    odds = jnp.where(shape < _ATOM, at_zero, odds)
    # The bump is cut so that its chance of more than u is `scale` times what it was.
    scale = stored(jax.nn.sigmoid(-jnp.where(odds < 25, odds, 25)) / reach)

    eps, above = jnp.finfo(noise.dtype).eps, _above(noise[0]) / scale
    place = 1 - 2 * jnp.where(above < reach, above, 0.5)
    place = jnp.where(abs(place) < 1 - eps, place, jnp.sign(place) * (1 - eps))
    large = jnp.where(above < reach, bump.at(_ROOT_2 * lax.erf_inv(place)), 0)
    small = -_log_one_less(jnp.log(_above(noise[1]) * (1 - eps)) / shape) / rate
    u = stored(larger(larger(small, large), _LEAST))

    (above, density), (below, ratio) = bump.law(u), spike(u)
    # The chance that the bump is below u. That it is zero is taken apart, to keep its digits.
    lower = jax.nn.sigmoid(odds) + scale * larger(reach - above, 0.0)
    proposal = below + jnp.logaddexp(ratio + jnp.log(lower + 1e-30), jnp.log(scale) + density)
    return u, log_density(u, shape, centre) - jnp.log(u) - proposal
