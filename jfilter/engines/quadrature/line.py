"""How a model describes itself to the quadrature engine, and a series as that engine sees it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln
from jaxtyping import Bool, Float, Int

from jfilter.core.arrays import safe_log, trailing
from jfilter.engines.quadrature.moves import Move
from jfilter.observations.signals import Signals


class Dates(NamedTuple):
    """A series with the steps of one instant merged. Nodes stand on the `active` dates.

    A last gap that ends in nothing seen needs no nodes, so its date is not active.
    """

    start: Array
    times: Float[Array, " S"]
    gaps: Float[Array, " S"]
    exposure: Float[Array, " S"]  # during the gap
    values: Float[Array, "S D"]  # NaN if missing
    terms: Float[Array, "S C"]  # anything else that the quotes depend on
    events: Float[Array, " S"]
    active: Bool[Array, " S"]
    owners: Int[Array, " steps"]  # the date of each of the series' steps
    log_factor: Array  # of the likelihood, which no state bears on: the exposures at events

    @classmethod
    def of(cls, series: Signals, from_start: bool, terms: Array | None = None) -> "Dates":
        """With `from_start`, the first date is the window's start, as a prior needs."""
        moving, struck = series.gaps > 0, series.marks >= 0
        owners = jnp.cumsum(moving if from_start else moving.at[0].set(False), dtype=jnp.int32)
        size, seen = series.steps + from_start, ~jnp.isnan(series.values)
        exposure = jnp.broadcast_to(series.exposure[:, 0], moving.shape)

        def total(values: Array) -> Array:
            return jax.ops.segment_sum(values.astype(series.dtype), owners, size, True)

        values = jnp.where(total(seen) > 0, total(jnp.where(seen, series.values, 0)), jnp.nan)
        events, last = total(struck), owners[-1]
        idle = (last > 0) & (events[last] == 0) & jnp.isnan(values[last]).all()
        active = jnp.arange(size, dtype=jnp.int32) <= jnp.where(idle, last - 1, last)
        times = jnp.full(size, series.start).at[owners].max(series.times)
        terms = series.values[:, :0] if terms is None else terms
        return cls(
            series.start,
            jnp.where(active, times, jnp.inf),
            total(series.gaps),
            total(jnp.where(moving, exposure, 0)),
            values,
            total(jnp.where(seen.any(axis=1, keepdims=True), terms, 0)),
            events,
            active,
            owners,
            jnp.where(struck, safe_log(exposure), 0).sum(),
        )


class Line(NamedTuple):
    """One series' model: a factor x, and columns that are `quotes(x, terms)` plus errors.

    Any events arrive at the exposure times x.
    """

    start: Move  # to the law at the window's start, from anywhere
    move: Callable[[Array, Array], Move]  # of a gap's exposure and length
    quotes: Callable[[Array, Array], Array]  # [D]
    noise: Float[Array, " D"]
    seeds: Callable[[Array, Array], Array]  # of values and terms: an x [K] on each branch of quotes
    tail: Array | None = None  # degrees of freedom, if the errors are Student's and not normal
    opening: Callable[[Array, Array], Array] | None = None  # log-density of the first x, and terms

    def moves(self, dates: Dates) -> Move:
        """[S] into each date. One that is not active starts afresh after its gap."""
        moves = self.move(dates.exposure, dates.gaps)
        first = jnp.arange(len(dates.gaps)) == 0
        moves = chosen(first, self.start.then(moves), moves)
        return chosen(dates.active, moves, moves.then(self.start))

    def at(self, x: Array, dates: Dates) -> Array:
        """[S, N, D] the quotes at the states [S, N]."""
        return jax.vmap(jax.vmap(self.quotes, (0, None)))(x, dates.terms)

    def misses(self, z: Array, dates: Dates) -> Array:
        """[S, N, D] in units of the noise, and zero where nothing was seen."""
        seen = ~jnp.isnan(dates.values)
        scale = jnp.where(seen, 1 / self.noise[None], 0)[:, None]
        values = jnp.where(seen, dates.values, 0)[:, None]
        return (self.at(self.start.state(z), dates) - values) * scale

    def potential(self, z: Array, dates: Dates) -> Array:
        """[S, N] log-density of what is seen at each date, without the `constant`."""
        squares, tail = self.misses(z, dates) ** 2, self.tail
        loss = squares if tail is None else (tail + 1) * jnp.log1p(squares / tail)
        if self.start.power() is None:
            return -loss.sum(axis=-1) / 2
        return 2 * dates.events[:, None] * jnp.log(z) - loss.sum(axis=-1) / 2

    def constant(self, dates: Dates) -> Array:
        if self.tail is None:
            unit = float(np.log(2 * np.pi)) / 2 + 0 * self.noise
        else:
            unit = jnp.log(self.tail) / 2 + betaln(self.tail / 2, 0.5) + 0 * self.noise
        counts = (~jnp.isnan(dates.values)).sum(axis=0, dtype=self.noise.dtype)
        return dates.log_factor - (counts * (unit + jnp.log(self.noise))).sum()


def chosen(where: Array, one: Move, other: Move) -> Move:
    return jax.tree.map(lambda x, y: jnp.where(where, x, y), one, other)


def following(values: Array, last: float = 0.0) -> Array:
    """Each date's successor, along the leading axis."""
    return jnp.concatenate([values[1:], jnp.full_like(values[:1], last)])


def preceding(values: Array) -> Array:
    """Each date's predecessor. The first date, whose move forgets it, stands for its own."""
    return jnp.concatenate([values[:1], values[:-1]])


def masked(values: Array, dates: Dates, blank: float) -> Array:
    return jnp.where(trailing(dates.active, values.ndim), values, blank)
