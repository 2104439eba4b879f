"""Work through a batch in blocks, so that memory is bounded and a CPU's cache is used."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WIDE = 32  # series in a block that earn back the time to compile a second, faster route


def map_blocks(function: Callable[..., Any], width: int, *batches: object) -> Any:
    """Apply `function` to `width` series at a time, and join the results."""
    count = len(jax.tree.leaves(batches)[0])
    if count <= width:
        return function(*batches)

    def block(start: Array) -> Any:
        return function(*jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, width), batches))

    def joined(blocks: Array) -> Array:
        rows = blocks.reshape(len(starts) * width, *blocks.shape[2:])
        repeated = len(rows) - count  # the last block overlaps the one before
        return jnp.concatenate([rows[:-width], rows[repeated - width :]]) if repeated else rows

    starts = np.minimum(np.arange(0, count, width), count - width).astype(np.int32)
    return jax.tree.map(joined, lax.map(block, starts))


def by_series(function: Callable[..., Any], *batches: object) -> Any:
    """For a `function` of one series. A CPU takes them in turn, and skips what each can skip."""
    if jax.default_backend() == "cpu":
        return lax.map(lambda one: function(*one), batches)
    return jax.vmap(function)(*batches)
