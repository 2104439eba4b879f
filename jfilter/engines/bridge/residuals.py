"""Each step of a path against its law given the point that it leads to.

That law is the Lévy bridge's from zero, whatever the prior of the end point. Taken from the last
sample back, the steps' normal scores are therefore independent.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import ndtri

from jfilter.core.parameters import Parameter
from jfilter.core.results import Residuals
from jfilter.engines.bridge.levy import Levy, Moves

# A double exponential rule resolves spikes at its ends. A gamma's take the longer reach.
_SPACING, _REACH, _GAMMA_REACH = 1 / 8, 3.5, 9.0
_ERROR = 0.01  # in the total mass; beyond it a step has no score
_TOGETHER = 16


def of_moves(levy: Levy, moves: Moves, times: Array) -> Residuals:
    """[S, 1] for one path. Its first step has no earlier one to be compared with."""
    seen = moves.seen & (jnp.cumsum(moves.seen) > 1)
    size, earlier = moves.after - moves.before, jnp.where(seen, times - moves.spans, 1)
    share = moves.spans / (moves.spans + earlier)
    errors = size - share * moves.after
    if (volatility := levy.volatility) is not None:
        scores = errors / (volatility * jnp.sqrt(share * earlier))
    else:
        steps = levy.untied(size, moves.before), moves.after, moves.spans, earlier
        below, above = lax.map(lambda x: _tails(levy, *x), steps, batch_size=_TOGETHER)
        if levy.activity is not None:  # a tie is anywhere below the smallest step
            below *= jnp.where(size == 0, random.uniform(random.key(0), size.shape, size.dtype), 1)
        tiny = jnp.finfo(size.dtype).tiny
        scores = jnp.where(below < 0.5, ndtri(below + tiny), -ndtri(above + tiny))
    return Residuals(*(jnp.where(seen, x, jnp.nan)[:, None] for x in (errors, scores)))


def _tails(levy: Levy, size: Array, total: Array, span: Array, earlier: Array) -> Any:
    """Chances of a smaller and of a larger step, given its `total` with the earlier ones."""
    reach = _GAMMA_REACH if levy.activity is not None else _REACH
    nodes = np.arange(-reach, reach + _SPACING, _SPACING, dtype=size.dtype)
    stretched = np.pi / 2 * np.sinh(nodes)
    log_weights = np.log(np.pi / 2 * _SPACING * np.cosh(nodes))

    def log_density(end: Array, offset: Array, log_offset: Array, time: Array) -> Array:
        # At a spike the offset can underflow, and its logarithm cannot.
        amount = end + offset
        log_amount = jnp.where(end == 0, log_offset, jnp.log(jnp.where(amount, abs(amount), 1)))
        return levy.density(amount, log_amount, time)

    def mass(end: Array, sign: Any, log_offset: Array, log_slope: Array) -> Array:
        offset = sign * jnp.exp(log_offset)
        logs = log_density(end, offset, log_offset, span)
        logs += log_density(total - end, -offset, log_offset, earlier)
        logs += log_slope + log_weights - levy.increment(total, span + earlier)
        return jnp.nansum(jnp.exp(logs))

    def between(low: Array, high: Array) -> Array:
        width = jnp.log(jnp.where(high > low, high - low, 1))
        near, far = (jax.nn.log_sigmoid(x) for x in (-abs(stretched), abs(stretched)))
        end, sign = jnp.where(stretched < 0, low, high), np.where(stretched < 0, 1, -1)
        found = mass(end, sign.astype(size.dtype), width + near, width + near + far)
        return jnp.where(high > low, found, 0)

    cuts = jnp.sort(jnp.stack([0 * size, size, total]))
    parts: list[Any] = [(cuts[i + 1] <= size, between(cuts[i], cuts[i + 1])) for i in (0, 1)]
    if not levy.increasing:
        logs = jnp.log(cuts[-1] - cuts[0] + jnp.finfo(size.dtype).eps) + np.minimum(stretched, 30)
        parts += [(True, mass(cuts[0], -1, logs, logs)), (False, mass(cuts[-1], 1, logs, logs))]
    below: Parameter = sum(jnp.where(lower, x, 0) for lower, x in parts)
    above = sum(jnp.where(lower, 0, x) for lower, x in parts)
    whole = jnp.where(abs(below + above - 1) < _ERROR, below + above, jnp.nan)
    return below / whole, above / whole
