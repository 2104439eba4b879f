"""How a model describes itself to the chain engine."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import take_steps
from jfilter.numerics.generators import Bands
from jfilter.numerics.moments import Moments
from jfilter.numerics.storing import series_last
from jfilter.observations.events import Events


class Chain(NamedTuple):
    """B hidden chains of N states, and what each of S steps says about them.

    Across a gap the row vector of probabilities is multiplied by exp((G - diag(killing)) gap). At
    the step's end it is multiplied by the factors, and then by the jump matrix.
    """

    initial: Array  # [B, N]
    rates: Array | Bands  # [B, N, N], whose diagonal is ignored
    killing: Array  # [B, S or 1, N] total rate of the events that did not happen
    factors: Array | None = None  # [B, S, N]
    log_factors: Array | None = None  # [B, S, N], for those too extreme to hold as they are
    jumps: Array | None = None  # [B, S, N, N]
    resets: Array | None = None  # [B, S, N] a law that then replaces the chain's, or zeros


class HasChain(Protocol):
    """What the chain engines ask of a model. Without observations, any leading axes will do."""

    def chain(self, observations: Any) -> Chain: ...

    def initial_law(self, time: Array) -> Array:
        """[..., N]"""

    def state_values(self) -> Array:
        """[..., N] the number that stands for each regime, or the grid."""

    def event_rates(self) -> Array:
        """[..., N, J] per unit of exposure."""

    def has_events(self) -> bool:
        """Of the kind that have time-rescaled residuals."""


@runtime_checkable
class HasReadings(Protocol):
    def readings(self, observations: Any) -> tuple[Array, Moments]:
        """Sampled values [B, S, D], and their moments in each state [B, S or 1, N, D]."""


def sampled_chain(initial: Array, rates: Array | Bands, **factors: Array) -> Chain:
    """For data without events: gaps say nothing, and steps end with `factors`."""
    return Chain(initial, rates, jnp.zeros_like(initial[:, None]), **factors)


def event_terms(rates: Array, events: Events) -> tuple[Array, Array]:
    """Killing rates and factors of a `Chain`, from intensities [B, N, J] and `Events`."""
    exposure, marks = events.exposure, events.marks
    if events.types == 1:
        # With the series last, so that the engine's own transpositions cancel these.
        killing = series_last(exposure) * series_last(rates[:, None, :, 0])
        factors = jnp.where(series_last(marks)[:, None] >= 0, killing, 1)
        return jnp.moveaxis(killing, -1, 0), jnp.moveaxis(factors, -1, 0)
    killing = jnp.einsum("bsj,bnj->bsn", exposure, rates, precision="highest")
    kind = jnp.maximum(marks, 0)
    exposure = jnp.broadcast_to(exposure, (*marks.shape, events.types))
    at_risk = jnp.take_along_axis(exposure, kind[..., None], axis=2)
    factors = at_risk * take_steps(rates.swapaxes(1, 2), kind)
    return killing, jnp.where(marks[..., None] >= 0, factors, 1)


def jump_terms(jumps: Array | None, events: Events) -> Array | None:
    """Each step's jump matrix, from those of the event types [B, J, N, N]."""
    if jumps is None:
        return None
    stay = jnp.eye(jumps.shape[-1], dtype=jumps.dtype)[None, None]
    chosen = take_steps(jumps, jnp.maximum(events.marks, 0))
    return jnp.where(events.marks[..., None, None] >= 0, chosen, stay)


def gaussian_factors(values: Array, moments: Moments) -> Array:
    """[B, S, N] log-density of `values` [B, S, D], NaN if missing, given moments [B, S, N, D]."""
    seen = ~jnp.isnan(values[:, :, None])
    miss = jnp.where(seen, values[:, :, None], 0) - moments.mean
    variances = jnp.where(seen, moments.variance, 1)
    return -jnp.where(seen, miss**2 / variances + jnp.log(2 * np.pi * variances), 0).sum(-1) / 2
