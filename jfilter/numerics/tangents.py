"""Derivatives taken forwards, so that reverse mode has no particles to store."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def perturbed(directions: list[Array | SymbolicZero]) -> list[int]:
    """The places of the leaves that a derivative moves."""
    given = ((i, x) for i, x in enumerate(directions) if not isinstance(x, SymbolicZero))
    return [i for i, x in given if x.dtype != jax.dtypes.float0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def forwards(function: Callable[..., Any], *arguments: object) -> Any:
    """`function(*arguments)`. Any derivative of it comes from its whole Jacobian."""
    return function(*arguments)


def _forwards_jvp(
    function: Callable[..., Any], primals: tuple[object, ...], tangents: tuple[object, ...]
) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    directions = structure.flatten_up_to(tangents)
    moving = perturbed(directions)
    point, restore = ravel_pytree([leaves[i] for i in moving])
    direction = ravel_pytree([directions[i] for i in moving])[0]

    def at(point: Array) -> Any:
        chosen = dict(zip(moving, restore(point), strict=True))
        return function(*structure.unflatten([chosen.get(i, x) for i, x in enumerate(leaves)]))

    def along(value: Array, slopes: Array) -> Array | np.ndarray:
        if slopes.dtype == jax.dtypes.float0:
            return np.zeros(value.shape, jax.dtypes.float0)
        return jnp.tensordot(direction, slopes, 1, precision="highest")

    basis = jnp.eye(len(point), dtype=point.dtype)
    value, slopes = jax.vmap(lambda x: jax.jvp(at, (point,), (x,)), out_axes=(None, 0))(basis)
    return value, jax.tree.map(along, value, slopes)


forwards.defjvp(_forwards_jvp, symbolic_zeros=True)
