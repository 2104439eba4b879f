"""Compound bridges whose occupation is the time spent in a band."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.arrays import concrete, replace
from jfilter.engines.bridge import lattice
from jfilter.engines.bridge.cells import Cells, fractions, unit_clip
from jfilter.engines.bridge.compound import CompoundModel
from jfilter.engines.bridge.hidden import Past
from jfilter.status import InputError

MAX_STEPS, _FINE = 512, 4096
_COARSE_PAST = 32  # amounts of a hidden occupation at which a weight function is evaluated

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
    rescales default and survival. `steps` sets the grid, where there is no closed form.
    """

    band: Any = eqx.field(kw_only=True)
    weight: Callable[..., Array] | None = eqx.field(default=None, static=True, kw_only=True)
    coefficients: Any = eqx.field(default=None, kw_only=True)
    steps: int = eqx.field(default=64, static=True, kw_only=True)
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
        return 1e-12 * self.on_grid()  # it ends some five deviations out

    def edges(self) -> tuple[Any, Any]:
        return (self.band[0] if self.closed[0] else None, self.band[1] if self.closed[1] else None)

    def grid(
        self, start: Array, end: Array | None, length: Array, steps: int, whole: bool
    ) -> lattice.Lattice:
        raise NotImplementedError

    def draw_steps(self, rng: Any, paths: int, lengths: np.ndarray) -> np.ndarray:
        """[B, n] free increments."""
        raise NotImplementedError

    def on_grid(self) -> bool:
        return True

    def state_size(self, observations: Any) -> int:
        return self.steps**2 if self.on_grid() else super().state_size(observations)

    def coarser(self) -> Self:
        return replace(super().coarser(), steps=self.steps // 2)

    def _cells(self, masses: Array, start: Array, length: Array) -> Cells:
        low, high = self.edges()
        inside = (low is None or start > low) & (high is None or start < high)
        return lattice.count_cells(masses, length, jnp.asarray(inside))

    def gain(self, start: Array, end: Array | None, length: Array, count: int) -> Cells:
        steps = self.steps if end is None else max(self.steps // 4, 4)
        grid = self.grid(start, end, length, steps, whole=False)
        joint = lattice.sweep(grid)[0]
        masses = joint.sum(axis=1) if grid.last is None else joint[:, grid.last]
        cells = self._cells(masses / masses.sum(), start, length)
        # The hidden filter wants cells as fine as its own lattice.
        edges = length * fractions(count, start.dtype)[0]
        above = jax.vmap(lambda x: cells.masses @ cells.beyond(x))(edges[2:-2])
        above = jnp.concatenate(
            [
                jnp.stack([1, 1 - cells.masses[0]]),
                above,
                cells.masses[-1:] * np.array([1, 0], start.dtype),
            ]
        )
        return Cells(edges, -jnp.diff(above))

    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        masses = lattice.sweep(self.grid(start, None, length, self.steps, whole=False))[0].sum(
            axis=1
        )
        cells = self._cells(masses / masses.sum(), start, length)
        share = cells.beyond(amount)
        return cells.masses @ share, cells.masses @ (1 - share)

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
        group = -(-len(past.masses) // _COARSE_PAST)
        masses, amounts = (
            jnp.pad(x, (0, -len(x) % group)).reshape(-1, group) for x in (past.masses, past.amounts)
        )
        total, floor = masses.sum(axis=1), 1e3 * jnp.finfo(masses.dtype).eps
        means = ((masses + floor) * amounts).sum(axis=1) / (total + group * floor)
        return jax.tree.map(lambda x: jnp.tensordot(total, x, 1), lax.map(function, means))

    def outcomes(self, past: Past, position: Array, left: Array) -> tuple[Array, Array, Array]:
        if self.weight is None:
            return super().outcomes(past, position, left)
        grid = self.grid(position, None, left, self.steps, whole=True)
        joint = lattice.sweep(grid)[0]

        def given(amount: Array) -> tuple[Array, Array, Array]:
            weights, share = self._weights(grid, amount, left)
            masses = (joint * weights).sum(axis=1) / joint.sum()
            return masses @ share, masses @ (1 - share), masses.sum() * share[0]

        return self._over_past(given, past)

    def flows(self, law: Any) -> tuple[Flows, Array]:
        """What is to come, and the posterior [n + 1] of the steps still to be spent inside."""
        left = self.maturity - law.observed
        grid = self.grid(law.position, None, left, self.steps, whole=True)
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

        *parts, counts = self._over_past(given, self.past_of(law))
        times = left * (jnp.arange(self.steps, dtype=left.dtype) + 0.5) / self.steps
        return Flows(
            times, grid.positions, *(x / counts.sum() for x in parts)
        ), counts / counts.sum()

    def defaulted(self, law: Any, lengths: Array) -> Array:
        if self.weight is None:
            return super().defaulted(law, lengths)
        return 1 - self.flows(law)[0].alive(lengths)[1]

    def further_gain(self, law: Any) -> Cells:
        if self.weight is None:
            return super().further_gain(law)
        return self._cells(self.flows(law)[1], law.position, self.maturity - law.observed)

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
