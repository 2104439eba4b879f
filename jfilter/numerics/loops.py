"""A loop whose length depends on the data, and that reverse mode can still go through."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.arrays import Pair

State = TypeVar("State")


def repeat(
    step: Callable[[Array, State], State], count: Array, bound: int | None, state: State
) -> State:
    """`state = step(i, state)` for i below `count`, and at most `bound` times.

    Without a bound it is a plain loop: the fastest, but closed to reverse mode.
    """
    count = count.astype(jnp.int32)
    if bound is None:
        return lax.fori_loop(jnp.int32(0), count, step, state)
    width = math.isqrt(bound - 1) + 1

    def over(body: Callable[[Array, State], State], indices: Array, state: State) -> State:
        @jax.checkpoint
        def maybe(state: State, i: Array) -> tuple[State, None]:
            return lax.cond(i < jnp.minimum(count, bound), body, lambda _, x: x, i, state), None

        return lax.scan(maybe, state, indices)[0]

    offsets = jnp.arange(width, dtype=jnp.int32)
    if bound <= 64:
        return over(step, jnp.arange(bound, dtype=jnp.int32), state)
    return over(lambda first, x: over(step, first + offsets, x), offsets * width, state)


def bisect(is_below: Callable[[Array], Array], ends: Pair, rounds: int) -> Pair:
    """The ends of a bracket after `rounds` halvings around where `is_below` turns false."""

    def halve(_: int, ends: Pair) -> Pair:
        middle = (ends[0] + ends[1]) / 2
        below = is_below(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return lax.fori_loop(0, rounds, halve, ends)
