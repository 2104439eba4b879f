"""The Bessel function in the transition density of a square-root process."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import Arrays, Pair

ERROR = 1e-9  # relative, of `poisson_gamma` at its worst
_SHIFT = 20  # orders by which Debye's series is raised, for the `ERROR`


def debye(order: Array, radius: Array) -> Array:
    """Debye's series for I_order(z) over its leading term, at the radius sqrt(order^2 + z^2)."""
    x, t = 1 / radius, (order / radius) ** 2
    terms = (
        (3 - 5 * t) / 24,
        (81 - t * (462 - 385 * t)) / 1152,
        (30375 - t * (369603 - t * (765765 - 425425 * t))) / 414720,
        (4465125.0 - t * (94121676.0 - t * (349922430.0 - t * (446185740.0 - 185910725.0 * t))))
        / 39813120.0,
    )
    return 1 + x * (terms[0] + x * (terms[1] + x * (terms[2] + x * terms[3])))


def _fifth(order: Array, radius: Array) -> Array:
    """The next term of that series."""
    t = (order / radius) ** 2
    rest = 284499769554.0 - t * (614135872350.0 - t * (566098157625.0 - 188699385875.0 * t))
    return (1519035525.0 - t * (49286948607.0 - t * rest)) / 6688604160.0 * (1 / radius) ** 5


@jax.custom_jvp
def poisson_gamma(u: Array, shape: Array, centre: Array) -> Pair:
    """The density of u ~ Gamma(a + K), K ~ Poisson(m), over u^(a-1): `exp(exponent) * factor`.

    That is exp(-u - m) g(a), with g(b) = sum (m u)^k / (k! Gamma(b + k)). The two parts save a
    logarithm. The exponent carries the derivatives of both.
    """
    exponent, factor, _ = _parts(u, shape, centre)
    return exponent, factor


@poisson_gamma.defjvp
def _poisson_gamma_jvp(primals: Arrays, tangents: Arrays) -> tuple[Pair, Pair]:
    (u, shape, centre), (du, dshape, dcentre) = primals, tangents
    found = jax.jvp(lambda a: _parts(u, a, centre), (shape,), (jnp.ones_like(shape),))
    (_, factor, ratio), (by_exponent, by_factor, _) = found
    change = (centre * ratio - 1) * du + (u * ratio - 1) * dcentre  # since g(b)' = g(b + 1)
    change += (by_exponent + by_factor / factor) * dshape
    return poisson_gamma(*primals), (change, jnp.zeros_like(factor))


def _parts(u: Array, shape: Array, centre: Array) -> Arrays:
    """Exponent, factor and g(a + 1) / g(a).

    Debye's series gives g and its slope at a higher order, and g(b) = b g(b + 1) + m u g(b + 2)
    leads down from there without cancellation. Each order is also divided by `scale`.
    """
    q, order = centre * u, shape + (_SHIFT - 1)
    radius = jnp.sqrt(order**2 + 4 * q)
    scale = (order + radius) / 2
    series, slope = jax.jvp(lambda r: debye(order, r) + _fifth(order, r), (radius,), (2 / radius,))
    upper, inverse = series + scale * (slope - series / radius**2), 1 / scale
    for k in reversed(range(_SHIFT)):
        series, upper = ((shape + k) * series + q * inverse * upper) * inverse, series
    exponent = (order**2 - (u - centre) ** 2) / (radius + u + centre) - shape * jnp.log(scale)
    factor = series * scale / jnp.sqrt(2 * np.pi * radius)
    return exponent, factor, upper * inverse / series
