"""Prices from a quadrature or a grid, which have no status to carry their error."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jfilter.core.arrays import concrete

Setting = TypeVar("Setting")


def resolved(
    price: Callable[[Setting], tuple[Array, Array]],
    settings: Iterable[Setting],
    target: float,
    tolerance: float,
) -> Array:
    """The prices at the first setting whose errors meet the `target`, or else at the last.

    Under `jit` only the first is tried. A price whose error passes the `tolerance` is NaN.
    """
    for setting in settings:
        prices, errors = price(setting)
        known = concrete(errors)
        # The error of a failed posterior is NaN, and no setting helps it.
        if known is None or not (known > target + 1e3 * jnp.finfo(known.dtype).eps).any():
            break
    return jnp.where(errors <= tolerance + 1e3 * jnp.finfo(errors.dtype).eps, prices, jnp.nan)
