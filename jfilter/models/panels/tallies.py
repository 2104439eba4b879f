"""What a panel says about its frailty, at given coefficients.

Given the frailty, obligors are independent. So survivors act only through the sum of their hazards
in each step, and only those that default need a term of their own.
"""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jfilter.core.arrays import larger, replace, smaller, take_steps
from jfilter.core.steps import Observations
from jfilter.numerics.exponential import exp, expm1
from jfilter.observations.events import Events
from jfilter.observations.panel import NOBODY, Panel

_ABSENT = -1e3  # the logarithm of a hazard of zero
_CERTAIN = 40.0  # the logarithm of one that leaves no chance to survive, whatever the frailty


class Tallies(Observations):
    """P periods, in steps that an engine may cut. Hazards are over a period, at a frailty of one.

    Attributes:
        periods: [B, S] the period that ends with each step, or -1.
        survivors: [B, P] summed hazard of those that did not default.
        hazards: [B, D] of each obligor that defaulted, if it is `counted`.
        owners: [B, D] its period.
    """

    periods: Int[Array, "B S"]
    survivors: Float[Array, "B P"]
    hazards: Float[Array, "B D"]
    counted: Bool[Array, "B D"]
    owners: Int[Array, "B D"]

    at_end: ClassVar[Mapping[str, float]] = {"periods": -1}

    @property
    def counts(self) -> Array:
        return (self.periods >= 0).sum(axis=-1)

    def summed(self, values: Array) -> Array:
        """[B, P, ...] from a value for each default [B, D, ...]."""
        mask = self.counted.reshape(self.counted.shape + (1,) * (values.ndim - 2))
        return _sums(jnp.where(mask, values, 0), self.owners, self.survivors.shape[1])

    def log_factors(self, values: Array) -> Array:
        """[B, P, N] log-probability of each period's outcome, at the frailties z [B, P or 1, N]:

        log f(z) = -z survivors + sum over defaults of log(1 - exp(-z hazard))
        """
        own = values if values.shape[1] == 1 else take_steps(values, self.owners)
        hazards = self.hazards[..., None] * own
        possible = hazards > 0
        logs = jnp.log(-expm1(-jnp.where(possible, hazards, 1)))
        return self.summed(jnp.where(possible, logs, -jnp.inf)) - self.survivors[..., None] * values

    def step_factors(self, values: Array) -> Array:
        """[B, S, N] the same for each step, at the frailties [B, N]."""
        logs = take_steps(self.log_factors(values[:, None]), jnp.maximum(self.periods, 0))
        return jnp.where(self.periods[..., None] >= 0, logs, 0)


def outline(panel: Panel) -> Tallies | Events:
    """The panel as its frailty sees it, with zeros in place of the hazards."""
    steps = panel.start, panel.gaps, panel.times
    if panel.dated:
        return Events(*steps, (panel.defaults > 0).astype("int32") - 1, 0 * panel.gaps[..., None])
    real, counted = panel.gaps > 0, panel.default_rows != NOBODY
    periods = real * real.cumsum(axis=1, dtype="int32") - 1
    hazards = (0 * counted).astype(panel.dtype)
    return Tallies(*steps, periods, 0 * panel.gaps, hazards, counted, panel.default_steps)


def reduced(panel: Panel, intercept: Array, coefficients: Array) -> tuple[Tallies | Events, Array]:
    """The frailty's observations, and [B] the part of the log-likelihood that they leave out.

    With dates these are events whose exposure is the summed hazard of all at risk. What they leave
    out is who defaulted: an obligor's chance to be the one is its share of that sum.
    """

    def log_hazards(features: Array) -> Array:
        scores = jnp.einsum("bf,bfr->br", coefficients, features, precision="highest")
        return scores + intercept[:, None]

    rows, seen = jnp.maximum(panel.default_rows, 0), outline(panel)
    counted, present = panel.default_rows != NOBODY, panel.obligors != NOBODY
    own = log_hazards(jax.vmap(lambda x, where: x[:, where])(panel.features, rows))
    summed = present if panel.dated else present & ~panel.failed
    hazards = exp(jnp.where(summed, log_hazards(panel.features), _ABSENT))
    if panel.dated:
        changes = (_sums(hazards, x, panel.steps) for x in (panel.first, panel.last + 1))
        exposure = jnp.where(panel.at_risk > 0, larger(jnp.subtract(*changes).cumsum(axis=1), 0), 0)
        totals = jnp.where(counted, take_steps(exposure, panel.default_steps), 1)
        shares = jnp.where(counted, own - jnp.log(totals), 0).sum(axis=1)
        return replace(seen, exposure=exposure[..., None]), shares
    # A CPU's XLA is quicker at a product with ones than at a sum over a short axis.
    tiles = hazards.reshape(*panel.first.shape, -1)
    tiles = jnp.matmul(tiles, jnp.ones(tiles.shape[-1], tiles.dtype), precision="highest")
    own = exp(smaller(jnp.where(counted, own, 0), _CERTAIN)) * panel.gaps[:, :1]
    survivors = _sums(tiles, panel.first, panel.steps) * panel.gaps
    return replace(seen, survivors=survivors, hazards=own), jnp.zeros_like(intercept)


def _sums(values: Array, steps: Array, count: int) -> Array:
    return jax.vmap(lambda x, where: jax.ops.segment_sum(x, where, count))(values, steps)
