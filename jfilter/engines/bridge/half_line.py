"""Time that standard Brownian motion spends in a half-line during one unit of time.

Positions are distances from the barrier, positive outside the half-line.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfc, erfcx

from jfilter.arrays import larger
from jfilter.engines.bridge.cells import fractions

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


def tails(start: Array, amount: Array) -> tuple[Array, Array]:
    """P(A >= amount) and P(A < amount), each to relative accuracy, for 0 < amount < 1.

    From outside, A has an atom at zero and the density exp(-d^2 / 2(1 - a)) / pi sqrt(a (1 - a)):
    first passage convolved with the arcsine law. From inside, the time outside has that law.
    """
    inside = start < 0
    depth = jnp.where(inside, -start, start)
    odds = jnp.where(inside, (1 - amount) / amount, amount / (1 - amount))
    more, less = _from_outside(depth, odds)
    return jnp.where(inside, less, more), jnp.where(inside, more, less)


@jax.custom_jvp
def _from_outside(depth: Array, odds: Array) -> tuple[Array, Array]:
    split = jnp.arcsinh(jnp.sqrt(odds))

    def between(low: Array, high: Array) -> Array:  # with a = tanh(v)^2
        growth = jnp.exp(low + (high - low) * ((_NODES + 1) / 2).astype(depth.dtype))
        bend = (growth + 1 / growth) / 2
        terms = jnp.exp(-((depth * bend) ** 2) / 2) / bend
        return (high - low) / np.pi * (terms * _WEIGHTS.astype(depth.dtype)).sum()

    near = depth**2 * odds < 1
    # Where the tail is small it is integrated itself; elsewhere its complement is.
    last = jnp.arcsinh(jnp.sqrt(odds + 80 / jnp.where(near, 1, depth) ** 2))
    part = between(jnp.where(near, 0, split), jnp.where(near, split, last))
    more = jnp.where(near, erfc(depth / 2**0.5) - part, part)
    return more, jnp.where(near, erf(depth / 2**0.5) + part, 1 - part)


@_from_outside.defjvp
def _from_outside_jvp(primals: Any, tangents: Any) -> Any:
    (depth, odds), root = primals, jnp.sqrt(primals[1])
    by_depth = (2 / np.pi) ** 0.5 * jnp.exp(-(depth**2) / 2) * erfc(depth * root / 2**0.5)
    by_odds = jnp.exp(-(depth**2) * (1 + odds) / 2) / (np.pi * (1 + odds) * root)
    change = by_depth * tangents[0] + by_odds * tangents[1]
    return _from_outside(depth, odds), (-change, change)


def free_masses(start: Array, count: int) -> Array:
    """[count + 2] law of A on the cells of `fractions`."""
    inside, centres = start < 0, fractions(count, start.dtype)[1]
    depth = jnp.where(inside, -start, start)
    spread = jax.nn.softmax(-(depth**2) / (2 * centres[::-1])) * erfc(depth / 2**0.5)
    masses = jnp.concatenate([erf(depth / 2**0.5)[None], spread, jnp.zeros_like(spread[:1])])
    return jnp.where(inside, masses[::-1], masses)


def pinned_masses(start: Array, end: Array, count: int) -> Array:
    """The same given the end point: equation 4.29 of the thesis, derived afresh.

    A path that touches the barrier is two first passages, one made of its time inside and one of
    its time outside, each lengthened by its local time, which is integrated out.
    """
    p, q = (
        sum(jnp.where((x < 0) == side, sign * x, 0) for x in (start, end))
        for side, sign in ((True, -1), (False, 1))
    )
    a = fractions(count, start.dtype)[1]
    b = a[::-1]
    root = np.sqrt(a * b)
    score = (p * b + q * a) / root
    front = p * a + q * b + (1 - (p - q) ** 2) * root * (np.pi / 2) ** 0.5 * erfcx(score / 2**0.5)
    spread = larger(front, jnp.finfo(a.dtype).tiny ** 0.25) * jax.nn.softmax(-(score**2) / 2)
    touched = jnp.exp(-2 * jnp.where((start < 0) == (end < 0), start * end, 0))
    atoms = ((1 - touched) * jnp.stack([start >= 0, start < 0]).astype(a.dtype))[:, None]
    return jnp.concatenate([atoms[0], touched * spread / spread.sum(), atoms[1]])
