"""The E step for regime models, which needs no recursion of its own.

By Fisher's identity, the log-likelihood's gradient in the chain's description holds the expected
time in each regime and the expected switches and events.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jfilter.core.arrays import safe_log
from jfilter.core.results import Evidence
from jfilter.engines.chain.description import Chain
from jfilter.numerics.generators import off_diagonal


def expected(
    own: Chain, sweep: Callable[[Chain], Evidence]
) -> tuple[Evidence, Callable[[Chain], Array]]:
    """The evidence, and the expected complete log-likelihood of another chain, up to a constant."""

    def describe(chain: Chain) -> PyTree:
        return chain._replace(rates=off_diagonal(jnp.asarray(chain.rates)))

    def total(chain: Chain) -> tuple[Array, Evidence]:
        evidence = sweep(chain)
        return evidence.log_likelihood.sum(), evidence

    anchor = describe(own)
    slopes, evidence = jax.grad(total, has_aux=True)(anchor)
    occupied = -slopes.killing.sum(axis=1)[..., None]
    # Expected counts multiply logarithms; expected times multiply the rates themselves.
    counts = jax.tree.map(jnp.multiply, anchor, slopes._replace(rates=slopes.rates + occupied))

    def complete(other: Chain) -> Array:
        chain = describe(other)
        gain = (slopes.killing * (chain.killing - anchor.killing)).sum()
        gain -= (occupied * (chain.rates - anchor.rates)).sum()
        if chain.log_factors is not None:
            gain += _weighted(slopes.log_factors, chain.log_factors, anchor.log_factors)
        for name in ("initial", "rates", "factors", "jumps"):
            if (now := getattr(chain, name)) is not None:
                gain += _weighted(
                    getattr(counts, name), safe_log(now), safe_log(getattr(anchor, name))
                )
        return gain

    return evidence, complete


def _weighted(weights: Array, logs: Array, anchor: Array) -> Array:
    return (weights * jnp.where((weights > 0) & jnp.isfinite(anchor), logs - anchor, 0)).sum()
