"""What a firm's accounts, survival and default say of the factor behind them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.arrays import larger, take_steps
from jfilter.numerics import brownian
from jfilter.observations.signals import Signals

JUMP, DEFAULT = 0, 1  # types of event
SLACK = 0.006  # years, or two days, by which accounts may miss the break that they stand for


class Terms(NamedTuple):
    """The coefficients at some values of the factor. Drifts are those of levels, not logarithms."""

    factor_drift: Array
    factor_volatility: Array
    stock_drift: Array
    jump_rate: Array
    asset_drift: Array
    asset_volatility: Array
    barrier: Array

    def motion(self, log_assets: Array) -> tuple[Array, Array, Array]:
        """Distance to the barrier, kept positive, with its drift and variance."""
        variance, distance = self.asset_volatility**2, log_assets - jnp.log(self.barrier)
        return larger(distance, 1e-12), self.asset_drift - variance / 2, variance


def period_of(dated: Array, breaks: tuple[float, ...]) -> Array:
    """The number of the period that begins with accounts of this date."""
    return jnp.searchsorted(jnp.array(breaks, dated.dtype), dated + SLACK)


def latest_accounts(data: Signals) -> Array:
    """[B, S] the last step with assets, up to each; -1 if there is none."""
    steps = jnp.arange(data.steps, dtype=jnp.int32)[None]
    return lax.cummax(jnp.where(jnp.isnan(data.values[..., 1]), -1, steps), axis=1)


def credit_terms(periods: Terms, breaks: tuple[float, ...], data: Signals) -> tuple[Array, Array]:
    """[B, S, N] the hazard of default integrated over each step, and the log-density of its end.

    With S(t) the chance of surviving a time t from the last accounts, at each value of the factor,

        hazard = log S(before) - log S(after),    density = f(after) / S(after),

    where f is the density of the first passage at a default, and the killed kernel at accounts.
    `periods` [B, P, N] are the coefficients before, between and after the `breaks`. A default at a
    break is the barrier's step over the assets, and f is the chance of that.
    """
    latest = jnp.pad(latest_accounts(data)[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    assets = take_steps(jnp.nan_to_num(data.values[..., 1]), latest)[..., None]
    dated = take_steps(jnp.nan_to_num(data.times), latest)[..., None]
    number = period_of(dated[..., 0], breaks)
    terms = jax.tree.map(lambda x: take_steps(x, number), periods) if breaks else periods
    known, new = (latest >= 0)[..., None], data.values[..., 1:2]
    distance, drift, variance = terms.motion(jnp.where(known, assets, 1 + jnp.log(terms.barrier)))
    after = jnp.where(known, data.times[..., None] - dated, 0) + 0 * distance
    later = brownian.log_survival(distance, drift, variance, after)
    earlier = jnp.pad(jnp.where(jnp.isnan(new), later, 0)[:, :-1], ((0, 0), (1, 0), (0, 0)))
    span = jnp.where(after > 0, after, 1)
    end = jnp.where(jnp.isnan(new), 1, terms.motion(jnp.nan_to_num(new))[0])
    passage = brownian.log_passage(distance, drift, variance, span)
    kernel = brownian.log_kernel(distance, end, drift, variance, span)
    if breaks:
        coming = take_steps(periods.barrier, jnp.minimum(number + 1, len(breaks)))
        rise = larger(jnp.log(coming / terms.barrier), 0)
        over, under = (brownian.failure(distance, drift, variance, span, x) for x in (rise, 0.0))
        change = jnp.array([*breaks, jnp.inf], span.dtype)[number]
        stepped = (abs(data.times - change) < 1e-6)[..., None]
        passage = jnp.where(stepped, jnp.log(larger(over - under, 1e-30)), passage)
    failed = (data.marks == DEFAULT)[..., None]
    logs = jnp.select([failed, ~jnp.isnan(new)], [passage, kernel], later)
    return earlier - later, jnp.where(known, logs - later, 0)
