"""Small array helpers that work on host arrays and on tracers alike."""

from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike, DTypeLike

from jfilter.core.status import InputError

Tree = TypeVar("Tree")
Pair = tuple[Array, Array]
Arrays = tuple[Array, ...]


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: object) -> np.ndarray | None:
    """The value on the host, or None under `jit` and `vmap`."""
    try:
        return np.asarray(jax.lax.stop_gradient(value) if is_traced(value) else value)
    except jax.errors.TracerArrayConversionError:
        return None


def as_floats(value: Any, name: str = "the value") -> Any:
    """An array of floats. Python numbers stay float64 on the host, whatever JAX's default."""
    if is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array | np.ndarray) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    if is_traced(value):
        return value.astype(float)
    try:
        if np.asarray(value).dtype.kind in "iuf":
            return np.asarray(value, dtype=np.float64)
    except ValueError:
        pass
    raise InputError(f"{name} must be a number or a rectangular array of numbers, got {value!r}")


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Cast the floating leaves, and leave host arrays on the host."""

    def one(x: Any) -> Any:
        same = isinstance(x, np.ndarray) and x.dtype == dtype  # NumPy would copy it
        return x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) and not same else x

    return jax.tree.map(one, tree)


def take(tree: Tree, index: ArrayLike | slice | tuple | None) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda x: x[index], tree)


def take_steps(values: Array | np.ndarray, index: Array | np.ndarray) -> Array:
    """`values[b, index[b, m]]` for `values` [B, S, ...] and `index` [B, M]."""
    return jax.vmap(lambda row, where: row[where])(values, index)


def trailing(value: Array | np.ndarray, ndim: int) -> Any:
    """Append axes of length one until `value` has `ndim`, so that it broadcasts from the left."""
    return value.reshape(value.shape + (1,) * (ndim - value.ndim))


def larger(value: Array, bound: Array | np.ndarray | float) -> Array:
    """`maximum` for values that are differentiated.

    JAX's own rule tests its result for equality with each argument. XLA may compute an argument
    twice, with different rounding, and the derivative is then silently dropped.
    """
    return jnp.where(value < bound, bound, value)


def largest(values: Array) -> Array:
    """`max` over the last axis, for the same reason."""
    return jnp.take_along_axis(values, values.argmax(axis=-1)[..., None], axis=-1)[..., 0]


def safe_log(value: Array) -> Array:
    """Logarithm that is -inf at zero, with a zero derivative there."""
    positive = value > 1e3 * jnp.finfo(value.dtype).tiny
    return jnp.where(positive, jnp.log(jnp.where(positive, value, 1)), -jnp.inf)


def log_groups(values: Array, neutral: float) -> list[Array]:
    """Slices of the leading axis whose product may share one logarithm, which is slow in float64.

    float32 lacks the range, and keeps one slice.
    """
    size = 8 if values.dtype == jnp.float64 else 1
    widths = [(0, -len(values) % size)] + [(0, 0)] * (values.ndim - 1)
    padded = jnp.pad(values, widths, constant_values=neutral)
    return list(padded.reshape(size, -1, *values.shape[1:]))


def sum_log(values: Array) -> Array:
    """Sum of logarithms over the leading axis, for values within 1e35 of one."""
    return jnp.log(reduce(jnp.multiply, log_groups(values, 1))).sum(axis=0)


def replace(module: Tree, **fields: object) -> Tree:
    """Copy a frozen module with some fields changed, skipping its constructor's checks."""
    copy = object.__new__(type(module))
    copy.__dict__.update({**module.__dict__, **fields})
    return copy


def log_choose(size: Array | int, count: Array) -> Array:
    return gammaln(size + 1.0) - gammaln(count + 1) - gammaln(size - count + 1)


def smaller(value: Array, bound: Array | float) -> Array:
    """The counterpart of `larger`."""
    return jnp.where(value > bound, bound, value)


def unit_clip(value: Array) -> Array:
    return jnp.where(value < 0, 0, jnp.where(value > 1, 1, value))
