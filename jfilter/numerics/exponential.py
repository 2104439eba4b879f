"""`exp` and `expm1` for inner loops, within two rounding errors.

In float64 a CPU's XLA takes twice as long for its own, which convert to integers one at a time.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

# log 2 in two parts. The first ends in 21 zero bits, so that its multiples are exact.
_HIGH, _LOW = 0.6931471803691238, 1.9082149292705877e-10
_BIAS = 1023


def _native(x: Array) -> bool:
    return x.dtype != jnp.float64 or jax.default_backend() != "cpu"


def _parts(x: Array) -> tuple[Array, Array, Array]:
    """exp(x) is `power (even + odd) / (even - odd)`: a power of two, and a Pade approximant."""
    x = jnp.clip(x, -_BIAS * _HIGH, (_BIAS + 1) * _HIGH)  # where the power is zero or infinite
    doublings = jnp.round(x * math.log2(math.e))
    rest = x - doublings * _HIGH - doublings * _LOW
    bits = lax.bitcast_convert_type(doublings + (2.0**52 + _BIAS), jnp.int64) << 52
    square = rest * rest
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = rest * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    return lax.bitcast_convert_type(bits, x.dtype), even, odd


# Each ends with its division, since XLA would repeat cheaper work in every consumer.


@jax.custom_jvp
def exp(x: Array) -> Array:
    if _native(x):
        return jnp.exp(x)
    power, even, odd = _parts(x)
    return power * (even + odd) / (even - odd)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """For `x` of at most zero."""
    if _native(x):
        return jnp.expm1(x)
    power, even, odd = _parts(x)
    return ((power - 1) * even + (power + 1) * odd) / (even - odd)


@exp.defjvp
def _exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = exp(*primals)
    return value, value * tangents[0]


@expm1.defjvp
def _expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = expm1(*primals)
    return value, (value + 1) * tangents[0]
