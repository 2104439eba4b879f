"""How a model describes itself to the first-passage engine."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfilter.engines.passage.claim import Claim

EQUITY, RATE = 3, 4  # columns: the logarithm of equity over liabilities, and the risk-free rate


def slack(time: Array) -> Array:
    """Times as close as this differ by rounding alone, and are one time."""
    return 4 * jnp.finfo(time.dtype).eps * (1 + abs(time))


class Later(NamedTuple):
    """The coefficients from each of C increasing `times` on. They are the `change_times`."""

    times: Float[Array, " C"]
    drift: Float[Array, "C K"]
    variance: Float[Array, "C K"]
    barrier: Float[Array, " C"]


class Terms(NamedTuple):
    """What holds from each of T times on."""

    drift: Float[Array, "T K"]  # of the distance to the barrier
    variance: Float[Array, "T K"]
    level: Float[Array, " T"]  # the barrier's logarithm, without its growth
    log_barrier: Float[Array, " T"]


class Assets(NamedTuple):
    """One firm, whose log assets are a Brownian motion in each of K regimes."""

    drift: Float[Array, " K"]  # of the logarithm
    variance: Float[Array, " K"]
    bias: Float[Array, " K"]  # of a report
    initial: Float[Array, " K"]
    barrier: Float[Array, ""]
    noise: Float[Array, ""] | None  # of a report, or of a log price; None if there are none
    start: Float[Array, ""] | None  # the assets; None leaves them to the first report
    spread: Float[Array, ""] | None  # of their logarithm
    transition: Float[Array, "K K"] | None = None  # at each report
    growth: Float[Array, ""] | None = None  # the barrier is multiplied by exp(growth time)
    later: Later | None = None
    equity: Claim | None = None  # whose prices take the place of reports

    def at(self, times: Array) -> Terms:
        """A change belongs to what follows it."""
        tables = [x[None] for x in (self.drift, self.variance, self.barrier)]
        period = jnp.zeros(times.shape, jnp.int32)
        if self.later is not None:
            tables = [jnp.concatenate(pair) for pair in zip(tables, self.later[1:], strict=True)]
            period = jnp.searchsorted(self.later.times, times + slack(times), side="right")
        drift, variance, barrier = (x[period] for x in tables)
        level = jnp.log(barrier)
        if self.growth is None:
            return Terms(drift, variance, level, level)
        return Terms(drift - self.growth, variance, level, level + self.growth * times)
