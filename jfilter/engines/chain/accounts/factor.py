"""Yang's factor on its grid, and what is known of the firm behind it."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfilter.core.arrays import larger, safe_log, take_steps
from jfilter.engines.chain.accounts.credit import DEFAULT, Terms, latest_accounts
from jfilter.engines.discrete import StateProbabilities
from jfilter.numerics.generators import Bands, birth_death
from jfilter.observations.signals import Signals

NOTHING = -1e4  # the log assets of a firm that has failed; JSON has no infinity


class FactorLaw(StateProbabilities):
    """The factor's law, and the log `assets` of the latest published accounts, with their date."""

    assets: Float[Array, "*batch"]
    dated: Float[Array, "*batch"]


class Factored(Protocol):
    """What the simulation and the engine ask of one row of an `AccountsModel`."""

    @property
    def breaks(self) -> tuple[float, ...] | None: ...
    def terms(self, factor: Array) -> Terms: ...
    def periods(self, factor: Array) -> Terms: ...
    def working(self, place: Array) -> tuple[Array, Array, Array]: ...
    def places(self) -> Array: ...
    def parameters(self) -> dict[str, Array]: ...


def grid_of(model: Factored) -> tuple[Array, Array, Bands]:
    """Places on the grid's scale, the factor at each, and the rates between them."""
    places = model.places()
    factors, drift, variance = jax.vmap(model.working)(places)
    return places, factors, birth_death(places[None], drift[None], variance[None])


def revealed(places: Array, factors: Array, positive: bool) -> tuple[Array, Array]:
    """The law after accounts reveal the factor, and their log-density in each state.

    A cubic spline spreads the value, smoothly as the grid moves.
    """
    seen = ~jnp.isnan(factors)
    factors = jnp.where(seen, factors, 1)
    point, places = jnp.log(factors) if positive else factors, places[:, None]
    spacing = places[..., 1:2] - places[..., :1]
    point = -larger(-larger(point, places[..., :1]), -places[..., -1:])  # beyond is an edge
    away = abs(places - point) / spacing
    weights = (larger(2 - away, 0) ** 3 - 4 * larger(1 - away, 0) ** 3) / 6
    law = jnp.where(seen, weights / weights.sum(axis=2, keepdims=True), 0)
    return law, jnp.where(seen, safe_log(weights / spacing / (factors if positive else 1)), 0)


def with_accounts(law: StateProbabilities, data: Signals, known: Array) -> FactorLaw:
    """`known` [B, M, S] says which steps' accounts are out. A failed firm's assets are zero."""
    latest = jnp.where(known, latest_accounts(data)[:, None], -1).max(axis=2)
    assets = jnp.where(latest < 0, jnp.nan, take_steps(data.values[..., 1], latest))
    dated = jnp.where(latest < 0, jnp.nan, take_steps(data.times, latest))
    failed = (data.marks == DEFAULT)[:, None] & (data.times[:, None] <= law.time[..., None])
    assets = jnp.where(failed.any(axis=2), NOTHING, assets)
    return FactorLaw(law.time, law.probabilities, law.values, assets, dated)
