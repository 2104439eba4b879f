"""One decomposition for all gaps, when the killing rates are constant and that is safe.

Complex or close eigenvalues, and transitions so rare that cancellation would show, are detected
beforehand and left to the series. Matrices are [N, N, B].
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.arrays import Arrays, Pair, sum_log
from jfilter.engines.chain import eigen
from jfilter.engines.chain.transport import times_matrix
from jfilter.numerics import small
from jfilter.numerics.exponential import expm1
from jfilter.numerics.storing import stored


def _combined(weights: Array, powers: list[Array]) -> Array:
    """[K, N, N, B] from weights [N, K, B]."""
    return small.total(weights[:, :, None, None] * jnp.stack(powers)[:, None], 0)


def eigenvalues(matrix: Array) -> Pair:
    """Those of the centred matrix, and whether they serve for a gap of any length."""
    matrix = lax.stop_gradient(matrix)
    powers = eigen.centred(matrix)[0]
    roots, usable = eigen.eigenvalues(powers, eigen.first_guess(powers[1]))
    weights = eigen.lagrange(roots)
    noise = _combined(abs(weights[:, :-1]), list(map(abs, powers))).sum(axis=0) + powers[0]
    # An entry starts out as its rate times the gap, and ends as the last projector's.
    early = jnp.where(powers[0] > 0, jnp.inf, matrix) / (roots[-1] - roots[0])[None, None]
    least = jnp.minimum(early, _combined(weights[:, -1:], powers)[0])
    return roots, usable & (eigen.smallest(eigen.MOST_CANCELLATION * least - noise) > 0)


def log_likelihood(
    initial: Array, matrix: Array, roots: Array, gaps: Array, factors: Array
) -> Array:
    """[B], from gaps [S, B] and factors [S, N, B]. So well mixed a chain cannot underflow."""
    powers, mean = eigen.centred(matrix)
    roots = eigen.eigenvalues(powers, roots)[0]  # again, for their derivatives
    projectors = _combined(eigen.lagrange(roots)[:, :-1], powers)
    value = _filter(initial, projectors, roots[:-1] - roots[-1:], gaps, factors)
    return value + gaps.sum(axis=0) * (mean + roots[-1])


def _across(vector: Array, projectors: Array, modes: Array) -> Array:
    moves = (modes[k][None] * times_matrix(vector, x) for k, x in enumerate(projectors))
    return sum(moves, vector)


def _forward(initial: Array, projectors: Array, speeds: Array, *steps: Array) -> Any:
    def step(vector: Array, inputs: Arrays) -> Pair:
        total, modes = small.total(vector, 0), stored(expm1(inputs[0][None] * speeds))
        moved = _across(vector, projectors, modes) * inputs[1]
        return moved / jnp.where(total == 0, 1, total)[None], vector

    last, vectors = lax.scan(step, initial, steps)
    final = last.sum(axis=0)
    value = sum_log(small.total(vectors, 1)) + jnp.log(final)
    return value, (final, projectors, speeds, (vectors, *steps))


def _backward(saved: tuple[Array, Array, Array, Arrays], cotangent: Array) -> Arrays:
    final, projectors, speeds, steps = saved

    def step(carry: Arrays, inputs: Arrays) -> Any:
        vector, gap, factor = stored(inputs[0]), inputs[1], inputs[2]
        modes = stored(expm1(gap[None] * speeds))  # cheaper to compute again than to store
        future = stored(carry[0] / small.total(vector, 0)[None])
        weighted = stored(future * factor)
        parts = stored(small.apply(small.transposed(projectors), vector[None]))
        by_exponent = small.dot(parts, weighted[None]) * (1 + modes)
        earlier = _across(weighted, small.transposed(projectors), modes)
        by_projector = carry[1] + modes[:, None, None] * small.outer(vector, weighted)[None]
        carry = earlier, by_projector, carry[2] + by_exponent * gap[None]
        moved = vector + small.total(parts * modes[:, None], 0)
        return carry, (small.dot(by_exponent, speeds), moved * future)

    last = jnp.broadcast_to(cotangent / final, projectors.shape[2:])
    carry = last, jnp.zeros_like(projectors), jnp.zeros_like(speeds)
    whole, each = lax.scan(step, carry, steps, reverse=True)
    return *whole, *each


@jax.custom_vjp
def _filter(initial: Array, projectors: Array, speeds: Array, gaps: Array, factors: Array) -> Array:
    return _forward(initial, projectors, speeds, gaps, factors)[0]


_filter.defvjp(_forward, _backward)
