"""Time A that a gamma process spends in a band which it has yet to enter, and may leave.

Times are in units of the shape. The process only rises, so

    E max(A - a, 0) = integral over s of P(X(s) >= low, X(s + a) < high)

and P(A >= a) is minus its slope in a. The integral over s is the density U of the time spent at
each level, and the rest is an incomplete gamma or beta function.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jfilter.core.arrays import larger, smaller
from jfilter.numerics import incomplete

_REACH = 5.0  # in the root of a gamma variable, whose deviation is a half


def _rule(low: Array, high: Array, steps: int, crowded: bool) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on a last axis; `crowded` for singular ends."""
    nodes, weights = np.polynomial.legendre.leggauss(min(steps, 16 + steps // 4))
    if crowded:
        nodes, weights = nodes * (3 - nodes**2) / 2, weights * 1.5 * (1 - nodes**2)
    half, shape = larger(high - low, 0)[..., None] / 2, (1,) * low.ndim + (-1,)
    places, shares = (x.reshape(shape).astype(half.dtype) for x in (nodes, weights))
    return low[..., None] + half * (1 + places), half * shares


def _times(level: Array, length: Array, steps: int) -> tuple[Array, Array]:
    """A rule over the times at which the process can be at each level."""
    spread = 7 * jnp.sqrt(level)
    last = smaller(level + spread + 25 / jnp.log(8 + 1 / level), length)
    return _rule(smaller(larger(level - spread, 0), last / 2), last, steps, False)


def _log_density(shape: Array, level: Array) -> Array:
    return (shape - 1) * jnp.log(level) - level - gammaln(shape)


def _range(shape: Array) -> tuple[Array, Array]:
    return larger(jnp.sqrt(shape) - _REACH, 0) ** 2, (jnp.sqrt(shape) + _REACH) ** 2


@partial(jax.jit, static_argnums=4)
def free(low: Array, high: Array, length: Array, amount: Array, steps: int) -> Array:
    """P(A >= amount) at unit scale, for 0 < low < high and 0 < amount < length.

    With g and G the gamma density and distribution, a the amount and r = length - a, it is the
    integral over y in the band of  g(y; r) G(high - y; a) - U(y; r) dG(high - y; a) / da.
    """
    rest, least = length - amount, jnp.finfo(amount.dtype).eps * high
    (first, last), (near, far) = _range(rest), _range(amount)
    # Each term has its own range, in a variable that is a logarithm near zero and a root beyond.
    ends = jnp.stack([jnp.stack([first, high - far]), jnp.stack([last, high - near])])
    ends = jnp.sqrt(smaller(larger(ends, low), high))
    ends += jnp.log(-jnp.expm1(-ends))
    nodes, weights = _rule(ends[0], ends[1], steps, True)
    roots = jax.nn.softplus(nodes)
    levels, weights = roots**2, 2 * roots * jax.nn.sigmoid(nodes) * weights
    below = lambda a: incomplete.gamma(a, larger(high - levels, least), steps // 2)[0]  # noqa: E731
    stays, slope = jax.jvp(below, (amount,), (jnp.ones_like(amount),))
    times, spans = _times(levels[1], rest, steps)
    spent = (spans * jnp.exp(_log_density(times, levels[1][:, None]))).sum(axis=1)
    late = jnp.exp(_log_density(rest, levels[0])) * stays[0]
    return (weights[0] * late - weights[1] * spent * slope[1]).sum()


@partial(jax.jit, static_argnums=4)
def pinned(low: Array, high: Array, length: Array, amount: Array, steps: int) -> Array:
    """The same for a bridge from 0 to 1, where high < 1.

    Cut the step over a out of the path. It is Beta(a, r), and what remains is a bridge of length r.
    From that bridge's level y, the step must be below both 1 - low / y and (high - y) / (1 - y).
    """
    marks = jnp.stack([low, low / (1 - high + low), high])
    marks = jnp.log(marks) - jnp.log1p(-marks)
    nodes, weights = _rule(marks[:-1], marks[1:], steps, True)
    levels, others = jax.nn.sigmoid(nodes), jax.nn.sigmoid(-nodes)
    rests = jnp.stack([low / levels[0], (1 - high) / others[1]])
    rests = smaller(rests, 1 - 4 * jnp.finfo(rests.dtype).eps)
    nearer = jnp.where(nodes < 0, nodes, -nodes)[..., None]  # U is symmetric
    logs = jax.nn.log_sigmoid(nearer), jax.nn.log_sigmoid(-nearer)

    def excess(a: Array) -> Array:
        rest = length - a
        times, spans = _times((rest + 1) * smaller(levels, others), rest, steps)
        density = times * logs[0] + (rest - times) * logs[1] + gammaln(rest)
        spent = (spans * jnp.exp(density - gammaln(times) - gammaln(rest - times))).sum(axis=-1)
        return (weights * spent * incomplete.beta(a, rest, 1 - rests, rests, steps // 2)).sum()

    return -jax.jvp(excess, (amount,), (jnp.ones_like(amount),))[1]
