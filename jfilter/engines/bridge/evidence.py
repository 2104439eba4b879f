"""The likelihood of one bond's prices, and of its survival or default, under a compound bridge.

With y the distances behind the prices P, and the prior's multipliers w1 and w0,

    likelihood = product of N(y_k - y_(k-1); t_k - t_(k-1)) |dy_k / dP_k|, times
        w1 P(default after the window's end and by maturity) + w0 P(no default), or
        w1 P(default on its day),

where the chances are those of the free process, given the path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilter.core.arrays import Pair, larger, smaller
from jfilter.core.results import Evidence
from jfilter.core.status import Status
from jfilter.engines.bridge.bond import Bond
from jfilter.engines.bridge.inversion import Recursion, State
from jfilter.numerics.brownian import log_normal
from jfilter.observations.signals import Signals

DAY = 1 / 365.25  # a default's date stands for the day that ends at it


class Inverted(NamedTuple):
    evidence: Evidence
    rounding: Array  # the error that comes from the prices' last digits
    states: State  # [S + 1] from time zero on
    multipliers: Pair  # on default, and on survival


def inverted(recursion: Recursion, prior: Array, bond: Bond, path: Signals) -> Inverted:
    """`prior` is the chance of default by maturity, unless there is a price at time zero."""
    prices, quoted = path.values[:, 0], ~jnp.isnan(path.values[:, 0])
    times, floor = jnp.where(quoted, path.times, 0), bond.low / (bond.high - bond.low)
    scale = jnp.exp(bond.exponent(times)) / (bond.high - bond.low)
    spared = jnp.nan_to_num(prices) * scale - floor
    usable = (spared > 0) & (spared < 1) & (times >= 0) & (times < bond.maturity)
    usable &= jnp.cumsum(path.marks >= 0) == 0
    spared = jnp.where(quoted & usable, spared, 0.5)
    opening, seen = quoted & (times == 0), quoted & usable & (times > 0)

    prior, first = jnp.where(opening.any(), 1 - spared[opening.argmax()], prior), recursion.first()
    multipliers = prior / first.more, (1 - prior) / first.less
    odds = jnp.log((1 - spared) / spared) - jnp.log(multipliers[0] / multipliers[1])
    last, states, slopes, solved = recursion.invert(first, seen, times, odds)
    states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, states)

    steps, spans = jnp.diff(states.distance), jnp.where(seen & solved, jnp.diff(states.time), 1)
    logs = log_normal(steps, spans) + jnp.log(scale / (spared * (1 - spared) * -slopes))
    weight = _weight(recursion, last, multipliers, path)
    value = jnp.where(seen, logs, 0).sum() + jnp.log(jnp.where(weight > 0, weight, 1))
    blur = jnp.finfo(path.dtype).eps * (floor + spared) / (spared * (1 - spared))
    rounding = jnp.where(seen, blur * (1 + 2 * abs(steps / spans / slopes)), 0).sum()

    # While there is time for the whole threshold, every price in the range has its position. And
    # the lattice's ripples can outweigh a small weight, so only a true zero is impossible.
    in_time = times[solved.argmin()] + recursion.threshold < bond.maturity
    faults = {
        Status.UNRESOLVED: ~(
            jnp.minimum(first.more, first.less) > jnp.finfo(path.dtype).tiny ** 0.2
        ),
        Status.IMPOSSIBLE: (quoted & ~usable).any() | jnp.where(solved[-1], weight == 0, ~in_time),
        Status.COARSE: ~solved[-1] | ~(weight > 0),
    }
    status = jnp.select([*faults.values()], [jnp.int32(x) for x in faults], jnp.int32(Status.OK))
    value += jnp.where(status == 0, 0, jnp.nan).astype(value.dtype)
    return Inverted(Evidence(value, jnp.zeros_like(value), status), rounding, states, multipliers)


def _weight(recursion: Recursion, last: State, multipliers: Pair, path: Signals) -> Array:
    """The prior's weight of what followed the last price: survival, or default on a day."""
    struck = path.marks >= 0
    end = smaller(
        jnp.where(struck.any(), path.times[struck.argmax()], path.end), recursion.maturity
    )
    lengths = jnp.stack([jnp.where(struck.any(), end - DAY, 0), end]) - last.time
    passes = lengths > 16 * jnp.finfo(path.dtype).eps * recursion.maturity
    within = jax.vmap(recursion.defaults_within, (None, 0))(last, jnp.where(passes, lengths, DAY))
    (gone,) = jnp.diff(jnp.where(passes, within, 0))
    alive = multipliers[0] * larger(last.more - gone, 0) + multipliers[1] * last.less
    return jnp.where(struck.any(), multipliers[0] * gone, alive)
