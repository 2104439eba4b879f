"""Compound bridges whose occupation is the time spent in a band."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import concrete, larger, replace, smaller, unit_clip
from jfilter.core.status import InputError
from jfilter.engines.bridge import lattice
from jfilter.engines.bridge.cells import Cells, interpolated, open_edges
from jfilter.engines.bridge.compound import CompoundModel
from jfilter.engines.bridge.hidden import Past
from jfilter.engines.bridge.posterior import OccupationLaw

STEPS, MAX_STEPS, _FINE = 64, 512, 4096
MOST_SWEPT = 256  # steps that the grid grows to by itself; its cost is at least cubic in them

_SLACK = 1e-6  # of the maturity: files round their figures


class Flows(NamedTuple):
    """The posterior of what is still to happen, on the lattice's n steps and N positions."""

    times: Array  # [n] from the latest sample
    positions: Array  # [N]
    defaults: Array  # [n, N] when and where default comes
    survivors: Array  # [N] position at maturity without default
    failures: Array  # [N] position at maturity after a default that is still to come

    def alive(self, lengths: Array) -> tuple[Array, Array]:
        """Probability of no default by the latest sample, and by each length after it."""
        gone = jnp.pad(self.defaults.sum(axis=1).cumsum(), (1, 0))
        ends, now = jnp.pad(self.times + self.times[0], (1, 0)), self.survivors.sum() + gone[-1]
        return now, now - jnp.interp(lengths, ends, gone)


class BandModel(CompoundModel):
    """`band` is `[low, high]`, with None for an open side.

    `weight(value, occupation, coefficients)` makes the prior a general joint law: the Lévy law of
    the end point times this. A `default_probability` of None leaves it at that; a number also
    rescales default and survival. `steps` sets the grid for a weight, and the quadratures where
    there is no closed form.
    """

    band: Any = eqx.field(kw_only=True)
    weight: Callable[..., Array] | None = eqx.field(default=None, static=True, kw_only=True)
    coefficients: Any = eqx.field(default=None, kw_only=True)
    steps: int = eqx.field(default=STEPS, static=True, kw_only=True)
    closed: tuple[bool, bool] = eqx.field(default=(True, True), static=True, init=False, repr=False)

    place: ClassVar[str] = "band"

    def __post_init__(self) -> None:
        band = self.band
        if isinstance(band, list | tuple) and len(band) == 2:
            edges = [
                far if x is None else x for x, far in zip(band, (-np.inf, np.inf), strict=True)
            ]
            closed = tuple(not (isinstance(x, float) and np.isinf(x)) for x in edges)
            object.__setattr__(self, "band", edges)
        else:
            known = concrete(band)
            if np.shape(band)[-1:] != (2,):
                raise InputError(
                    f"band must be [low, high], with null for an open side; got {band}"
                )
            closed = (
                (True, True)
                if known is None
                else tuple(np.isfinite(known).reshape(-1, 2).all(0).tolist())
            )
        object.__setattr__(self, "closed", closed)
        super().__post_init__()

    def check_shapes(self) -> None:
        super().check_shapes()
        band = concrete(self.band)
        if band is not None and (np.isfinite(band) != self.closed).any():
            raise InputError("every series' band must be open on the same side")
        if not any(self.closed):
            raise InputError("a band needs at least one edge")
        if (threshold := concrete(self.threshold)) is not None and (
            threshold >= self.maturity
        ).any():
            raise InputError(f"threshold must be below the maturity {self.maturity:g}")
        if self.default_probability is None and self.weight is None:
            raise InputError("give a default_probability, a weight function, or both")
        if type(self.steps) is not int or not 8 <= self.steps <= MAX_STEPS:
            raise InputError(f"steps must be a whole number from 8 to {MAX_STEPS}")

    def faults(self, data: Any) -> dict[str, np.ndarray]:
        faults = super().faults(data)
        if data.values.shape[-1] > 1:
            gained = data.values[..., 1] - data.previous[..., 1]
            slack = _SLACK * self.maturity
            excess = (data.values[..., 1] > data.times + slack) | (
                gained > data.spans[..., 1] + slack
            )
            faults["a point where the occupation exceeds the elapsed time"] = excess
        return faults

    def admits(self, summary: Any) -> Array:
        within = (summary.last.shape[-1] == 1) | (summary.most_excess <= _SLACK * self.maturity)
        return super().admits(summary) & within

    def valid(self) -> Array:
        # Which sides are open is fixed when the model is built, and a traced array cannot say.
        return super().valid() & (jnp.isfinite(self.band) == np.array([self.closed])).all(axis=1)

    def least_chance(self) -> float:
        return 1e-12 * (self.weight is not None)  # the grid ends some five deviations out

    def edges(self) -> tuple[Any, Any]:
        return (self.band[0] if self.closed[0] else None, self.band[1] if self.closed[1] else None)

    def grid(self, start: Array, length: Array) -> lattice.Lattice:
        raise NotImplementedError

    def draw_steps(self, rng: Any, paths: int, lengths: np.ndarray) -> np.ndarray:
        """[B, n] free increments."""
        raise NotImplementedError

    def has_closed_form(self) -> bool:
        return False

    def uses_steps(self) -> bool:
        return self.weight is not None or not self.has_closed_form()

    def state_size(self, observations: Any) -> int:
        return max(self.steps**2 * self.uses_steps(), super().state_size(observations))

    def extent(self) -> Array:
        return super().extent() if self.weight is None else self.whole_range()

    def is_exact(self, hides: bool) -> bool:
        return super().is_exact(hides) and not self.uses_steps()

    def is_usual(self) -> bool:
        return super().is_usual() and self.steps == STEPS

    def resolves_threshold(self, hides: bool) -> Array:
        count = min(self.steps, self.points // 2) if hides else self.steps
        return (self.threshold * count >= 2 * self.maturity) | (self.weight is None)

    def coarser(self) -> Self:
        return replace(super().coarser(), steps=self.steps // 2)

    def finer(self, hides: bool) -> Self | None:
        model, most = super().finer(hides), MAX_STEPS if self.weight is None else MOST_SWEPT
        if not self.uses_steps() or self.steps >= most:
            return model
        return replace(model or self, steps=min(2 * self.steps, most))

    def holds(self, position: Array) -> Array:
        low, high = self.edges()
        return jnp.asarray((low is None or position >= low) & (high is None or position < high))

    def between_nodes(self, above: Callable[[Array], Array], span: Array, count: int) -> Array:
        """`above` for a costly function of the amount, from its values at `steps` + 1 of them."""
        values = jax.vmap(above)(span * open_edges(min(self.steps, count), span.dtype))
        return interpolated(values, jnp.linspace(0, len(values) - 1, count + 1, dtype=span.dtype))

    def share_of(self, length: Array, amount: Array) -> tuple[Array, Array]:
        """Whether a stretch can gain the amount, and as what share of it, short of one."""
        most = 1 - 4 * jnp.finfo(amount.dtype).eps
        return amount <= length, jnp.where(amount <= length, smaller(amount / length, most), 0.5)

    # A general joint law, and payments that depend on the position.

    def _weights(self, grid: lattice.Lattice, past: Array, left: Array) -> tuple[Array, Array]:
        """The weight of each end point [n + 1, N], and the share [n + 1] that is default."""
        counts = jnp.arange(self.steps + 1, dtype=left.dtype)
        needed = (self.threshold - past) / left * self.steps
        share = jnp.where(
            needed > 0, unit_clip(counts + 0.5 - needed) * (counts > 0).astype(left.dtype), 1
        )
        amounts, positions = jnp.meshgrid(
            past + counts * left / self.steps, grid.positions, indexing="ij"
        )
        if (weight := self.weight) is None:
            return jnp.ones_like(amounts), share
        return jnp.vectorize(lambda *x: weight(*x, self.coefficients))(positions, amounts).astype(
            left.dtype
        ), share

    def _over_past(self, function: Callable[[Array], Any], past: Past) -> Any:
        """The mean of a function of the occupation so far."""
        if len(past.masses) == 1:
            return function(past.lowest)
        # The function jumps at the threshold, so each side has its own nodes.
        count, zero = max(self.steps // 4, 2), jnp.zeros_like(self.threshold)
        ranges = (zero, self.threshold), (self.threshold, zero + self.maturity)
        amounts, masses = jnp.append(past.amounts, past.elapsed), past.masses
        share = unit_clip((past.amounts - self.threshold) / past.spacing + 0.5)
        share = jnp.append(share, (past.elapsed >= self.threshold).astype(share.dtype))
        masses, nodes, weights = jnp.append(masses, past.throughout), [], []
        for (low, high), part in zip(ranges, (1 - share, share), strict=True):
            edges = open_edges(count, zero.dtype)
            nodes.append(low + (high - low) * edges)
            place = (amounts - low) / (high - low)
            index = jnp.searchsorted(edges[1:-1], lax.stop_gradient(place))
            ends = jnp.asarray(edges)[index], jnp.asarray(edges)[index + 1]
            upper = masses * part * (place - ends[0]) / (ends[1] - ends[0])
            total = jnp.zeros_like(edges).at[index].add(masses * part - upper)
            weights.append(total.at[index + 1].add(upper))
        values = lax.map(function, jnp.concatenate(nodes))
        return jax.tree.map(lambda x: jnp.tensordot(jnp.concatenate(weights), x, 1), values)

    def outcomes(self, past: Past, position: Array, left: Array) -> tuple[Array, Array, Array]:
        if self.weight is None:
            return super().outcomes(past, position, left)
        grid = self.grid(position, left)
        joint = lattice.sweep(grid)[0]

        def given(amount: Array) -> tuple[Array, Array, Array]:
            weights, share = self._weights(grid, amount, left)
            masses = (joint * weights).sum(axis=1) / joint.sum()
            return masses @ share, masses @ (1 - share), masses.sum() * share[0]

        more, less, already = self._over_past(given, past)
        return larger(more, 0), larger(less, 0), already

    def flows(self, law: OccupationLaw, past: Past) -> tuple[Flows, Array]:
        """What is to come, and the posterior [n + 1] of the steps still to be spent inside."""
        left = self.maturity - law.observed
        grid = self.grid(law.position, left)
        (joint, history), (on_default, on_survival) = lattice.sweep(grid), self.multipliers()

        def given(amount: Array) -> tuple[Array, Array, Array, Array]:
            weights, share = self._weights(grid, amount, left)
            failed, alive = (
                on_default * share[:, None] * weights,
                on_survival * (1 - share[:, None]) * weights,
            )
            later = lattice.expectations(grid, on_default * weights)
            crossing = history[:, :-1] * later[:, 1:] * jnp.diff(share)[None, :, None]
            ends = (joint * alive).sum(axis=0), (joint * failed).sum(axis=0) * (1 - share[0])
            return crossing.sum(axis=1) * grid.inside, *ends, (joint * (failed + alive)).sum(axis=1)

        *parts, counts = self._over_past(given, past)
        times = left * (jnp.arange(self.steps, dtype=left.dtype) + 0.5) / self.steps
        return Flows(
            times, grid.positions, *(x / counts.sum() for x in parts)
        ), counts / counts.sum()

    def alive(self, law: OccupationLaw, past: Past, lengths: Array) -> Array:
        if self.weight is None:
            return super().alive(law, past, lengths)
        return self.flows(law, past)[0].alive(lengths)[1]

    def further_gain(self, law: OccupationLaw) -> Cells:
        if self.weight is None:
            return super().further_gain(law)
        counts, left = self.flows(law, self.past_of(law))[1], self.maturity - law.observed
        return lattice.count_cells(counts, left, self.holds(law.position))

    # Simulation.

    def draw_free(self, rng: Any, paths: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions are exact. Occupation is a trapezoid sum over 4,096 further dates."""
        clock = np.union1d(np.linspace(0, self.maturity, _FINE + 1), times)
        path = np.pad(self.draw_steps(rng, paths, np.diff(clock)).cumsum(axis=1), ((0, 0), (1, 0)))
        inside = ((path > self.band[0]) & (path < self.band[1])) / 2
        amounts = np.cumsum((inside[:, 1:] + inside[:, :-1]) * np.diff(clock), axis=1)
        index = np.searchsorted(clock, times)
        return path[:, index], amounts[:, index - 1]

    def draw_weights(self, positions: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        if self.weight is None:
            return super().draw_weights(positions, occupations)
        return np.asarray(
            jax.vmap(self.weight, (0, 0, None))(positions, occupations, self.coefficients)
        )
