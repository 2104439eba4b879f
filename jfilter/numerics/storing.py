"""`stored`: an identity that a CPU's XLA does not fuse across.

Left to itself it repeats cheap work in every consumer, and often gives up vectorising the result.
It removes `optimization_barrier` before it fuses, but it keeps a call that may not be inlined.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")
_stored = Primitive("stored")
_FEWEST = 8  # along the last axis; with fewer, each extra kernel costs more than it saves


def stored(tree: Tree) -> Tree:
    """The same arrays, each computed once and kept in memory. So are their derivatives."""
    return jax.tree.map(_stored.bind, tree)


def _on_cpu(values: Array) -> Array:
    if not values.ndim or values.shape[-1] < _FEWEST:
        return values
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lambda x: x)(values)


_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")


def series_last(values: Array) -> Array:
    """Move the leading axis to the end, in memory too.

    Left to itself, XLA repeats a strided read in every consumer, and none of them vectorises.
    """
    return stored(jnp.moveaxis(values, 0, -1))
