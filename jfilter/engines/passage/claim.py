"""A firm's equity as a down-and-out call on its assets. Amounts are shares of the liabilities."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jfilter.core.arrays import Arrays, Pair, larger, smaller
from jfilter.numerics import nodes

_NEWTON_STEPS, _MOST_STEPS = 8, 120
_SLOPE_NODES = 6


class Claim(NamedTuple):
    """It pays the assets less the liabilities after `horizon`, unless they touch the `barrier`."""

    volatility: Array
    barrier: Array
    horizon: Array

    def value(self, distance: Array, rate: Array) -> Pair:
        """The value C and its slope in the distance x = log(assets / barrier). By reflection,

            C(x) = f(x) - exp(-2 b x / volatility^2) f(-x)
            f(x) = barrier e^x N(a + s) - exp(-rate horizon) N(a)

        with b = rate - volatility^2 / 2, s = volatility sqrt(horizon), and the score
        a = (x + log(min(barrier, 1)) + b horizon) / s. `rate` has as many axes as `distance`.
        """
        drift, spread = rate - self.volatility**2 / 2, self.volatility * jnp.sqrt(self.horizon)
        both, discount = jnp.stack([distance, -distance]), jnp.exp(-rate * self.horizon)[None]
        score = (both + jnp.log(smaller(self.barrier, 1)) + drift[None] * self.horizon) / spread
        chances = erfc(jnp.stack([score + spread, score]) * -(0.5**0.5)) / 2
        shares = self.barrier * jnp.exp(both) * chances[0]
        calls, density = shares - discount * chances[1], jnp.exp(-(score**2) / 2) / spread
        slopes = shares + larger(self.barrier - 1, 0) * discount * density * (2 * np.pi) ** -0.5
        # Under a negative rate this factor can overflow, where the call that it weighs is nothing.
        decay, most = 2 * drift / self.volatility**2, float(np.log(jnp.finfo(both.dtype).max))
        image = jnp.exp(smaller(-decay * distance, 0.75 * most))
        return calls[0] - image * calls[1], slopes[0] + image * (slopes[1] + decay * calls[1])

    def log_value(self, distance: Array, rate: Array) -> Pair:
        """log C and its slope."""
        value, slope = self.value(distance, rate)
        value = larger(value, _least(value))
        return jnp.log(value), slope / value


def _least(value: Array) -> float:
    return float(jnp.finfo(value.dtype).tiny) ** 0.25


@jax.custom_jvp
def implied(claim: Claim, logs: Array, rate: Array, guess: Array | None = None) -> Array:
    """The distances at which log C is `logs`, or NaN.

    Newton's method works on the distance's logarithm, in which log C is straight near the barrier.
    A step that leaves the bracket halves it instead, as does every other one of a slow search.
    """
    owed = larger(claim.barrier, 1) * larger(jnp.exp(-rate * claim.horizon), 1)
    top = jnp.log(jnp.log1p((jnp.exp(logs) + (owed - claim.barrier)) / claim.barrier)) + 0.01
    enough = float(jnp.finfo(logs.dtype).eps) ** 0.6

    def step(carry: Arrays) -> Arrays:
        count, place, low, high, done = carry
        value, slope = claim.log_value(jnp.exp(place), rate)
        low, high = jnp.where(value < logs, place, low), jnp.where(value < logs, high, place)
        newton = place + (logs - value) / (slope * jnp.exp(place))
        trusted = (newton > low) & (newton < high) & ((count < _NEWTON_STEPS) | (count % 2 == 1))
        trusted &= value > np.log(_least(value)).item() + 1
        new = jnp.where(trusted | (abs(newton - place) < enough), newton, (low + high) / 2)
        return (
            count + 1,
            jnp.where(done, place, new),
            low,
            high,
            done | ~(abs(new - place) > enough),
        )

    first = top if guess is None else jnp.clip(jnp.nan_to_num(jnp.log(guess)), top - 30, top)
    start: Arrays = jnp.int32(0), first, top - 40, top, jnp.zeros(top.shape, bool)
    _, place, _, _, done = lax.while_loop(lambda x: (x[0] < _MOST_STEPS) & ~x[4].all(), step, start)
    return jnp.where(done & (place > top - 39), jnp.exp(place), jnp.nan)


@implied.defjvp
def _implied_jvp(
    primals: tuple[Claim, Array, Array, Array | None],
    tangents: tuple[Claim, Array, Array, Array | None],
) -> Pair:
    distance, terms = implied(*primals), (primals[0], primals[2])
    at_distance = lambda claim, rate: claim.log_value(distance, rate)  # noqa: E731
    (_, slope), (change, _) = jax.jvp(at_distance, terms, (tangents[0], tangents[2]))
    return distance, (tangents[1] - change) / slope


class Price(NamedTuple):
    """A noisy log price, and the report of the distance that it would be if log C were straight.

    That report places the grid. `excess` then makes up the difference, so nothing is approximated.
    """

    claim: Claim
    logs: Array
    rate: Array
    distance: Array  # at which the price would be exact
    slope: Array  # of log C there
    variance: Array  # of the report

    def _log_change(self, distances: Array) -> Array:
        """log C less the log price. Close by, an integral of the slope keeps the digits."""
        claim, rate, away = self.claim, self.rate[None], distances - self.distance
        pace = 1 + 1 / (claim.volatility * jnp.sqrt(claim.horizon))
        close = abs(away) * (pace + 2 * abs(rate) / claim.volatility**2) < 1
        places, weights = nodes.legendre(_SLOPE_NODES, away.dtype)
        between = self.distance + places[:, None] * away[None]
        values, slopes = claim.value(jnp.concatenate([distances[None], between]), rate[None])
        gain = away * (weights[:, None] * slopes[1:]).sum(axis=0) * jnp.exp(-self.logs)
        close &= gain > -0.5
        far = jnp.log(larger(values[0], _least(away))) - self.logs
        return jnp.where(close, jnp.log1p(jnp.where(close, gain, 0)), far)

    def excess(self, distances: Array) -> Array:
        """[N] the price's log-likelihood at these distances, less that of the report."""
        straight, curved = distances - self.distance, self._log_change(distances) / self.slope
        bend = (straight - curved) * (straight + curved) / (2 * self.variance)
        return bend - jnp.log(self.slope)

    def opening(self, distances: Array) -> Array:
        """[N] the log-density of the distance given this price alone, less log(x N(x; report)).

        The price's error is then as normal as it was before the price was seen.
        """
        slope = self.claim.log_value(distances, self.rate[None])[1]
        return self.excess(distances) + jnp.log(larger(slope, _least(slope)) / distances)
