"""A decomposition for each gap, when the killing rates change. Matrices are [N, N, B].

A vector crosses a gap as a polynomial in the matrix. Complex or close eigenvalues, and
probabilities so small that cancellation would show, are detected on the way.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import Arrays, Pair, sum_log
from jfilter.engines.chain import eigen
from jfilter.engines.chain.transport import times_matrix
from jfilter.numerics import small
from jfilter.numerics.exponential import expm1
from jfilter.numerics.storing import stored

_TINY = 1e-100  # a smaller probability is on its way to underflow


def _killed(generator: Array, killing: Array) -> Array:
    return generator - small.identity(generator) * stored(killing)[None]


def _orbit(vector: Array, matrix: Array) -> list[Array]:
    """The vector times powers 0 to N - 1."""
    found = [vector]
    while len(found) < len(vector):
        found.append(stored(times_matrix(found[-1], matrix)))
    return found


def _summed(weights: Array, vectors: list[Array]) -> Array:
    return reduce(jnp.add, (w[..., None, :] * x for w, x in zip(weights, vectors, strict=True)))


def _terms(roots: Array, gap: Array) -> Pair:
    """Each power's weight in each projector [N, N, B], and each mode's change across the gap."""
    return eigen.lagrange(roots), stored(expm1((roots - roots[-1:]) * gap[None]))


def _forward(initial: Array, generator: Array, killing: Array, gaps: Array, factors: Array) -> Any:
    def step(carry: Arrays, inputs: Arrays) -> Any:
        (vector, guess, safe, scale), (killing, gap, factor) = carry, inputs
        powers, mean = eigen.centred(_killed(generator, killing))
        roots, usable = eigen.eigenvalues(powers, guess)
        weights, modes = _terms(roots, gap)
        changes, sizes = stored((small.apply(weights, modes), small.apply(abs(weights), -modes)))
        moved = stored(vector + _summed(changes, _orbit(vector, powers[1])))
        noise = vector + _summed(sizes, _orbit(vector, abs(powers[1])))
        margin = eigen.MOST_CANCELLATION * moved - jnp.where(noise == 0, 0, noise + _TINY)
        safe &= usable & (eigen.smallest(stored(margin)) >= 0)
        after = moved * factor / small.total(vector, 0)[None]
        return (after, roots, safe, scale + (mean + roots[-1]) * gap), (vector, roots)

    guess = eigen.first_guess(eigen.centred(_killed(generator, killing[0]))[0][1])
    carry = initial, guess, jnp.ones(gaps.shape[1], bool), jnp.zeros_like(gaps[0])
    (last, _, safe, scale), history = lax.scan(step, carry, (killing, gaps, factors))
    final = last.sum(axis=0)
    value = sum_log(small.total(history[0], 1)) + jnp.log(final) + scale
    safe = (safe & jnp.isfinite(value)).all()
    return (value, safe), (safe, final, generator, (*history, killing, gaps, factors))


def _backward(saved: tuple[Array, Array, Array, Arrays], cotangents: Pair) -> Arrays:
    safe, final, generator, steps = saved
    own = np.eye(len(generator), dtype=bool)[..., None]

    def step(carry: Pair, inputs: Arrays) -> Any:
        (vector, roots), (killing, gap, factor) = stored(inputs[:2]), inputs[2:]
        whole = _killed(generator, killing)
        matrix, (weights, modes) = eigen.centred(whole)[0][1], _terms(roots, gap)
        future = stored(carry[0] / small.total(vector, 0)[None])
        weighted = stored(future * factor)
        # The derivative weighs each pair of projectors by a divided difference of exp.
        rise = jnp.where(own, (1 + modes[None]) * gap[None, None], modes[:, None] - modes[None])
        differences = stored(rise / jnp.where(own, 1, roots[:, None] - roots[None]))
        half = stored(small.product(weights, differences))
        mixed = stored(small.product(half, small.transposed(weights)))
        before, after = _orbit(vector, matrix), _orbit(weighted, small.transposed(matrix))
        right = stored(_summed(mixed, [x[None] for x in after]))
        slopes = stored(reduce(jnp.add, map(small.outer, before, right)))
        changes = stored(small.apply(weights, modes))
        moved = vector + _summed(changes, before)
        by_gap = small.dot(times_matrix(moved, whole), weighted)
        earlier = weighted + _summed(changes, after)
        return (earlier, carry[1] + slopes), (-small.diagonal(slopes), by_gap, moved * future)

    def slopes() -> Arrays:
        last = jnp.broadcast_to(cotangents[0] / final, generator.shape[1:])
        whole, each = lax.scan(step, (last, jnp.zeros_like(generator)), steps, reverse=True)
        return *whole, *each

    nothing = generator[0], generator, *steps[2:]
    return lax.cond(safe, slopes, lambda: tuple(map(jnp.zeros_like, nothing)))


@jax.custom_vjp
def log_likelihood(
    initial: Array, generator: Array, killing: Array, gaps: Array, factors: Array
) -> Pair:
    """[B], and whether all of it is safe to use. If not, its derivatives are zero."""
    return _forward(initial, generator, killing, gaps, factors)[0]


log_likelihood.defvjp(_forward, _backward)
