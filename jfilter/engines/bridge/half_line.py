"""Time that standard Brownian motion spends in a half-line during one unit of time.

Positions are distances from the barrier, positive outside the half-line.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfc, erfcx

from jfilter.core.arrays import Pair
from jfilter.engines.bridge.cells import fractions

_NODES = 40  # of the quadrature, enough for an amount however near to 0 or 1
_rule = cache(np.polynomial.legendre.leggauss)


def tails(start: Array, amount: Array, count: int = _NODES) -> Pair:
    """P(A >= amount) and P(A < amount), each to relative accuracy, for 0 < amount < 1.

    From outside, A has an atom at zero and the density exp(-d^2 / 2(1 - a)) / pi sqrt(a (1 - a)):
    first passage convolved with the arcsine law. From inside, the time outside has that law.
    """
    inside = start < 0
    depth = jnp.where(inside, -start, start)
    odds = jnp.where(inside, (1 - amount) / amount, amount / (1 - amount))
    more, less = _from_outside(count, depth, odds)
    return jnp.where(inside, less, more), jnp.where(inside, more, less)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _from_outside(count: int, depth: Array, odds: Array) -> Pair:
    nodes, weights = _rule(count)
    split = jnp.arcsinh(jnp.sqrt(odds))

    def between(low: Array, high: Array) -> Array:  # with a = tanh(v)^2
        growth = jnp.exp(low + (high - low) * ((nodes + 1) / 2).astype(depth.dtype))
        bend = (growth + 1 / growth) / 2
        terms = jnp.exp(-((depth * bend) ** 2) / 2) / bend
        return (high - low) / np.pi * (terms * weights.astype(depth.dtype)).sum()

    near = depth**2 * odds < 1
    # Where the tail is small it is integrated itself; elsewhere its complement is.
    last = jnp.arcsinh(jnp.sqrt(odds + 80 / jnp.where(near, 1, depth) ** 2))
    part = between(jnp.where(near, 0, split), jnp.where(near, split, last))
    more = jnp.where(near, erfc(depth / 2**0.5) - part, part)
    return more, jnp.where(near, erf(depth / 2**0.5) + part, 1 - part)


@_from_outside.defjvp
def _from_outside_jvp(count: int, primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    (depth, odds), root = primals, jnp.sqrt(primals[1])
    by_depth = (2 / np.pi) ** 0.5 * jnp.exp(-(depth**2) / 2) * erfc(depth * root / 2**0.5)
    by_odds = jnp.exp(-(depth**2) * (1 + odds) / 2) / (np.pi * (1 + odds) * root)
    change = by_depth * tangents[0] + by_odds * tangents[1]
    return _from_outside(count, depth, odds), (-change, change)


def free_above(start: Array, share: Array, count: int) -> Array:
    """[count + 1] chances that A passes `share` times each edge of the `fractions`.

    With a = sin(v)^2 the density is nearly flat in v, and is summed at the cells' middles. The
    outer cells are exact: from near the barrier, they hold a layer that no rule would resolve.
    """
    inside, edges = start < 0, fractions(count, start.dtype)[0][2:-2]
    depth = jnp.where(inside, -start, start)
    within, without = share * edges, 1 - share + share * edges[::-1]
    # From inside the time outside has the law, so the roles change.
    gained, rest = jnp.where(inside, without, within), jnp.where(inside, within, without)
    outer = jnp.array([0, -1])
    ends = jax.vmap(partial(_from_outside, _NODES, depth))(gained[outer] / rest[outer])[0]
    angles = jnp.arctan(jnp.sqrt(rest / gained))
    middles = (angles[1:] + angles[:-1]) / 2
    spread = jax.nn.softmax(-((depth / jnp.sin(middles)) ** 2) / 2) * jnp.diff(angles)
    later = jnp.pad(jnp.cumsum(spread[::-1])[::-1], (0, 1))
    passed = ends[1] + (ends[0] - ends[1]) * later / later[0]
    first = jnp.where(inside, 1, erfc(depth / 2**0.5))
    throughout, short = jnp.where(inside, erf(depth / 2**0.5), 0), share < 1
    last = jnp.where(short, tails(start, jnp.where(short, share, 0.5))[0], throughout)
    return jnp.concatenate([first[None], jnp.where(inside, 1 - passed, passed), last[None]])


def pinned_above(start: Array, end: Array, share: Array, count: int) -> Array:
    """The same given the end point: equation 4.29 of the thesis, derived afresh and integrated.

    A path that touches the barrier is two first passages, one made of its time inside and one of
    its time outside, each lengthened by its local time. With the ends' total depth p inside and q
    outside, b = 1 - a and Mills' ratio M, such a path has

        P(A > a) = N(-t) - 2 N'(t) [(q - p) sqrt(a b) + c M(s)]
        s, t = (q a + p b, q a - p b) / sqrt(a b)      c = (1 - (q - p)^2) a - 1/2 - (q - p) p
    """
    p = jnp.where(start < 0, -start, 0) + jnp.where(end < 0, -end, 0)
    q = jnp.where(start < 0, 0, start) + jnp.where(end < 0, 0, end)
    edges = fractions(count, start.dtype)[0][2:-2]
    a, b = share * edges, 1 - share + share * edges[::-1]
    root = jnp.sqrt(a * b)
    s, t = (q * a + p * b) / root, (q * a - p * b) / root
    front = (q - p) * root + ((1 - (q - p) ** 2) * a - 0.5 - (q - p) * p) * _mills(s)
    passed = erfc(t / 2**0.5) / 2 - (2 / np.pi) ** 0.5 * jnp.exp(-(t**2) / 2) * front
    touched = jnp.exp(-2 * jnp.where((start < 0) == (end < 0), start * end, 0))
    stays = jnp.where(start < 0, 1 - touched, 0)
    return stays + touched * jnp.pad(passed, 1, constant_values=(1, 0))


def pinned_mean(start: Array, end: Array) -> Array:
    """Of A given the end point: the mean local time, integrated over the levels inside."""
    mirrored = start + end < 0  # then the time outside is the one without cancellation
    low, high = (jnp.where(mirrored, -x, x) for x in (start, end))
    low, high = jnp.where(low < high, low, high), jnp.where(low < high, high, low)
    depth = jnp.where(low < 0, -low, 0)
    way = low + high + 2 * depth
    mean = (1 + (2 * depth - way) * _mills(way)) / 2 * jnp.exp(-2 * (low + depth) * high)
    return jnp.where(mirrored, 1 - mean, mean)


@jax.custom_jvp
def _mills(score: Array) -> Array:
    """N(-score) / N'(score). JAX's `erfcx` is zero just short of where it changes its formula."""
    far = score > 10
    near = (np.pi / 2) ** 0.5 * erfcx(jnp.where(far, 0, score) / 2**0.5)
    large = fraction = jnp.where(far, score, 10)
    for term in range(10, 0, -1):
        fraction = large + term / fraction
    return jnp.where(far, 1 / fraction, near)


@_mills.defjvp
def _mills_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    """A fraction of the size, to compile, of the derivative of the steps above."""
    ratio = _mills(*primals)
    return ratio, (primals[0] * ratio - 1) * tangents[0]
