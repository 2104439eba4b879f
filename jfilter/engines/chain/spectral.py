"""One decomposition for all gaps, when the killing rates are constant and that is safe.

`eig` is not portable, so the eigenvalues come from Weierstrass' iteration on the characteristic
polynomial. Complex or close eigenvalues, and transitions so rare that cancellation would show, are
detected beforehand and left to the series. Matrices are [N, N, B].
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.arrays import sum_log
from jfilter.engines.chain.expm import multiply
from jfilter.engines.chain.transport import times_matrix

MOST_STATES = 4
FEWEST_SERIES = 32  # a second route costs compilation time, which only a wide batch earns back
_MOST_CANCELLATION = 1e4


def _identity(matrix: Array) -> np.ndarray:
    return np.eye(len(matrix), dtype=matrix.dtype)[..., None]


def _polished(matrix: Array, roots: Array, rounds: int) -> Array:
    eye, power, coefficients = _identity(matrix), matrix, []
    for k in range(1, len(matrix) + 1):  # Faddeev and LeVerrier
        coefficients.append(-jnp.trace(power) / k)
        power = multiply(matrix, power + eye * coefficients[-1][None, None])

    def improve(roots: Array, _: None) -> tuple[Array, None]:
        value = reduce(lambda total, c: total * roots + c[None], coefficients, jnp.ones_like(roots))
        return roots - value / reduce(jnp.multiply, roots[None] - roots[:, None] + eye), None

    return lax.scan(improve, roots, length=rounds)[0]


def _projectors(matrix: Array, roots: Array) -> Array:
    """[N, N, N, B], one for each eigenvalue, by Sylvester's formula."""
    eye, order = _identity(matrix), range(len(matrix))

    def factor(j: int, k: int) -> Array:
        return (matrix - eye * roots[j][None, None]) / (roots[k] - roots[j])[None, None]

    return jnp.stack([reduce(multiply, [factor(j, k) for j in order if j != k]) for k in order])


def eigenvalues(matrix: Array) -> tuple[Array, Array]:
    """Increasing eigenvalues [N, B], and whether they give every entry to about 1e-12."""
    matrix = lax.stop_gradient(matrix)
    diagonal = jnp.sort(jnp.diagonal(matrix).T, axis=0)
    size = -diagonal[0]
    apart = np.linspace(-0.01, 0.01, len(matrix), dtype=matrix.dtype)[:, None] * size[None]
    roots = jnp.sort(_polished(matrix, diagonal + apart, 24), axis=0)
    settled = abs(_polished(matrix, roots, 1) - roots).max(axis=0) <= 1e-14 * size
    projectors = _projectors(matrix, roots)
    rarest = jnp.where(_identity(matrix) > 0, jnp.inf, matrix).min(axis=(0, 1)) / size
    smallest = jnp.minimum(rarest, projectors[-1].min(axis=(0, 1)))
    separate = jnp.diff(roots, axis=0).min(axis=0) > 0.01 * size
    noise = abs(projectors).sum(axis=0).max(axis=(0, 1))
    return roots, settled & separate & (noise <= _MOST_CANCELLATION * smallest)


def log_likelihood(
    matrix: Array, roots: Array, initial: Array, gaps: Array, factors: Array
) -> Array:
    """[B], from gaps [S, B] and factors [S, N, B]. So well mixed a chain cannot underflow."""
    roots = _polished(matrix, roots, 2)  # two Newton steps carry first and second derivatives
    modes = jnp.expm1(gaps[:, None] * (roots[:-1] - roots[-1:])[None])
    value = _filter(initial, _projectors(matrix, roots)[:-1], modes, factors)
    return value + gaps.sum(axis=0) * roots[-1]


def _across(vector: Array, projectors: Array, modes: Array) -> Array:
    moves = (modes[k][None] * times_matrix(vector, x) for k, x in enumerate(projectors))
    return sum(moves, vector)


def _forward(initial: Array, projectors: Array, modes: Array, factors: Array) -> tuple[Array, Any]:
    def step(vector: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        total = reduce(jnp.add, vector)
        moved = _across(vector, projectors, inputs[0]) * inputs[1]
        return moved / jnp.where(total == 0, 1, total)[None], vector

    last, vectors = lax.scan(step, initial, (modes, factors))
    totals, final = reduce(jnp.add, jnp.unstack(vectors, axis=1)), last.sum(axis=0)
    return sum_log(totals) + jnp.log(final), (vectors, totals, final, projectors, modes, factors)


def _backward(saved: Any, cotangent: Array) -> tuple[Array, ...]:
    vectors, totals, final, projectors, modes, factors = saved

    def step(carry: tuple[Array, Array], inputs: Any) -> tuple[Any, Array]:
        vector, total, mode, factor = inputs
        weighted = carry[0] * factor / total[None]
        outer = mode[:, None, None] * (vector[:, None] * weighted[None])[None]
        return (_across(weighted, projectors.swapaxes(1, 2), mode), carry[1] + outer), carry[0]

    last = jnp.broadcast_to(cotangent / final, vectors.shape[1:]), jnp.zeros_like(projectors)
    inputs = vectors, totals, modes, factors
    (first, by_projector), futures = lax.scan(step, last, inputs, reverse=True)
    futures /= totals[:, None]
    by_mode = [
        reduce(jnp.add, jnp.unstack(times_matrix(vectors, x) * factors * futures, axis=1))
        for x in projectors
    ]
    by_factor = jax.vmap(_across, (0, None, 0))(vectors, projectors, modes) * futures
    return first, by_projector, jnp.stack(by_mode, axis=1), by_factor


@jax.custom_vjp
def _filter(initial: Array, projectors: Array, modes: Array, factors: Array) -> Array:
    return _forward(initial, projectors, modes, factors)[0]


_filter.defvjp(_forward, _backward)
