"""A call as a share of its discounted strike: C(k) = exp(k) N(d) - N(d - s), d = k / s + s / 2.

k is the logarithm of the assets over that strike, and s its standard deviation at expiry.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import Arrays, Pair, larger
from jfilter.numerics.exponential import exp

_MOST_STEPS = 80
_ROOT_HALF, _UNIT = float(np.sqrt(0.5)), float(1 / np.sqrt(2 * np.pi))


def normal(x: Array) -> Array:
    return lax.erfc(-_ROOT_HALF * x) / 2


def delta(k: Array, s: Array) -> Array:
    """The slope of C in k."""
    return exp(k) * normal(k / s + s / 2)


def vega(k: Array, s: Array) -> Array:
    """Its slope in s."""
    return _UNIT * exp(-((k / s - s / 2) ** 2) / 2)


def value(k: Array, s: Array) -> Array:
    """Never below the smallest number, so that it has a logarithm."""
    return larger(delta(k, s) - normal(k / s - s / 2), jnp.finfo(k.dtype).tiny ** 0.5)


@jax.custom_jvp
def implied(call: Array, s: Array, above: Array) -> Array:
    """The k at which C is `call`, by Halley's steps on log C. `above` is log(1 + call)."""

    def step(carry: Arrays) -> Arrays:
        k, _, count = carry
        slope, found = delta(k, s), value(k, s)
        miss = 2 * (found - call) / (found + call)  # log(found / call), to second order
        bend = found * (slope + vega(k, s) / s) / slope**2 - 1
        change = miss * found / slope / jnp.clip(1 - miss * bend / 2, 0.5, 2)
        return k - change, jnp.nan_to_num(abs(miss)).max(), count + 1

    # Each step triples the digits.
    close = float(jnp.finfo(call.dtype).eps) ** (1 / 3)
    # The call's time value, as it would roughly be if the assets were normal.
    start = above - 0.7 * s / (1 + s) * exp(-2 * above / s) * lax.rsqrt(jnp.sqrt(above / s + 2e-3))
    first: Arrays = start, jnp.ones((), call.dtype), jnp.int32(0)
    return lax.while_loop(lambda x: (x[1] > close) & (x[2] < _MOST_STEPS), step, first)[0]


@implied.defjvp
def _implied_jvp(primals: Arrays, tangents: Arrays) -> Pair:
    k, s = implied(*primals), primals[1]
    return k, (tangents[0] - vega(k, s) * tangents[1]) / delta(k, s)
