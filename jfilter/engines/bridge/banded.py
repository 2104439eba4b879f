"""Compound bridges whose occupation is the time spent in a band."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jfilter.core.arrays import concrete, larger, replace, smaller, unit_clip
from jfilter.core.constraints import Band, Real, Values
from jfilter.core.engine import Resolution
from jfilter.core.parameters import Parameter, parameter, setting
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines.bridge import lattice
from jfilter.engines.bridge.cells import Cells, interpolated, open_edges
from jfilter.engines.bridge.forecast import CompoundEngine
from jfilter.engines.bridge.hidden import Past
from jfilter.engines.bridge.occupation import CompoundModel
from jfilter.engines.bridge.posterior import OccupationLaw
from jfilter.observations.signals import Signals, Summary

MAX_STEPS, _FINE = 512, 4096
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

    _: KW_ONLY
    band: Float[Parameter, "*B 2"] = parameter(Band(), kw_only=True, leading=True)
    weight: Callable[..., Array] | None = eqx.field(default=None, static=True)
    coefficients: Float[Parameter, "*B coefficients"] | None = parameter(
        Real(), default=None, kw_only=True
    )
    steps: int = setting(default=64, limits=(8, MAX_STEPS))
    closed: tuple[bool, bool] = eqx.field(default=(True, True), static=True, init=False, repr=False)

    place: ClassVar[str] = "band"
    most_swept: ClassVar[int] = MOST_SWEPT

    def __post_init__(self) -> None:
        if isinstance(self.band, list | tuple) and len(self.band) == 2:
            sides = zip(self.band, (-np.inf, np.inf), strict=True)
            edges = [far if x is None else x for x, far in sides]
            closed = [not (isinstance(x, float) and np.isinf(x)) for x in edges]
            object.__setattr__(self, "band", edges)
        elif np.shape(self.band)[-1:] != (2,):
            raise InputError(
                f"band must be [low, high], with null for an open side; got {self.band}"
            )
        elif (known := concrete(self.band)) is None:
            closed = [True, True]
        else:
            closed = np.isfinite(known).reshape(-1, 2).all(0).tolist()
        object.__setattr__(self, "closed", tuple(closed))
        super().__post_init__()

    @property
    def engine(self) -> "BandEngine":
        return BandEngine(self)

    @abstractmethod
    def grid(self, start: Array, length: Array) -> lattice.Lattice:
        """The free process over a stretch, on `steps` steps."""

    @abstractmethod
    def draw_steps(self, rng: np.random.Generator, paths: int, lengths: np.ndarray) -> np.ndarray:
        """[B, n] free increments."""

    def check_shapes(self) -> None:
        band = concrete(self.band)
        if band is not None and (np.isfinite(band) != self.closed).any():
            raise InputError("every series' band must be open on the same side")
        if not any(self.closed):
            raise InputError("a band needs at least one edge")
        threshold = concrete(self.threshold)
        if threshold is not None and (threshold >= self.maturity).any():
            raise InputError(f"threshold must be below the maturity {self.maturity:g}")
        if self.default_probability is None and self.weight is None:
            raise InputError("give a default_probability, a weight function, or both")

    def valid(self) -> Array:
        # Which sides are open is fixed when the model is built, and a traced array cannot say.
        return super().valid() & (jnp.isfinite(self.band) == np.array([self.closed])).all(axis=1)

    def is_swept(self) -> bool:
        """Whether the chance of default comes from the `grid`."""
        return self.weight is not None

    def least_chance(self) -> float:
        return 1e-12 * self.is_swept()  # the grid ends some five deviations out

    def edges(self) -> tuple[Any, Any]:
        return (self.band[0] if self.closed[0] else None, self.band[1] if self.closed[1] else None)

    def has_closed_form(self) -> bool:
        return False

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

    def draw_free(
        self, rng: np.random.Generator, paths: int, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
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
        weigh = jax.vmap(self.weight, (0, 0, None))
        return np.asarray(weigh(positions, occupations, self.coefficients))


class BandEngine(CompoundEngine):
    model: BandModel

    def faults(self, data: Signals) -> dict[str, Values]:
        faults = super().faults(data)
        if data.values.shape[-1] > 1:
            gained = data.values[..., 1] - data.previous[..., 1]
            slack = _SLACK * self.maturity
            excess = data.values[..., 1] > data.times + slack
            excess = excess | (gained > data.spans[..., 1] + slack)
            faults["a point where the occupation exceeds the elapsed time"] = excess
        return faults

    def admits(self, summary: Summary) -> Array:
        within = (summary.last.shape[-1] == 1) | (summary.most_excess <= _SLACK * self.maturity)
        return super().admits(summary) & within

    def uses_steps(self) -> bool:
        return self.model.weight is not None or not self.model.has_closed_form()

    def state_size(self, observations: Signals) -> int:
        return max(self.model.steps**2 * self.uses_steps(), super().state_size(observations))

    def extent(self) -> Array:
        return super().extent() if self.model.weight is None else self.model.whole_range()

    def is_exact(self, hides: bool) -> bool:
        return super().is_exact(hides) and not self.uses_steps()

    def resolves_threshold(self, hides: bool) -> Array:
        count = min(self.model.steps, self.model.points // 2) if hides else self.model.steps
        return (self.model.threshold * count >= 2 * self.maturity) | (not self.model.is_swept())

    def rescaled(
        self, to: Resolution, observations: Signals | None = None, causes: Causes = ()
    ) -> CompoundModel:
        model, steps = super().rescaled(to, observations, causes), self.model.steps
        if to is Resolution.COARSER:
            return replace(model, steps=steps // 2)
        most = self.model.most_swept if self.model.is_swept() else MAX_STEPS
        finer = to is Resolution.FINER and Status.COARSE in causes and self.uses_steps()
        return replace(model, steps=min(2 * steps, most)) if finer and steps < most else model

    def kinks(self, posterior: OccupationLaw) -> np.ndarray:
        """With the occupation given, default cannot come before the rest of it has passed."""
        if posterior.lattice.shape[-1] > 1:
            return np.zeros(0)
        unseen = posterior.time - posterior.observed
        shortest = np.asarray(self.model.threshold - posterior.occupation - unseen)
        return np.unique(shortest[shortest > 0])

    # A general joint law, and payments that depend on the position.

    def _weights(self, grid: lattice.Lattice, past: Array, left: Array) -> tuple[Array, Array]:
        """The weight of each end point [n + 1, N], and the share [n + 1] that is default."""
        steps = self.model.steps
        counts = jnp.arange(steps + 1, dtype=left.dtype)
        needed = (self.model.threshold - past) / left * steps
        share = unit_clip(counts + 0.5 - needed) * (counts > 0).astype(left.dtype)
        share = jnp.where(needed > 0, share, 1)
        totals = past + counts * left / steps
        amounts, positions = jnp.meshgrid(totals, grid.positions, indexing="ij")
        if (weight := self.model.weight) is None:
            return jnp.ones_like(amounts), share
        each = jnp.vectorize(lambda *x: weight(*x, self.model.coefficients))
        return each(positions, amounts).astype(left.dtype), share

    def _over_past(self, function: Callable[[Array], Any], past: Past) -> Any:
        """The mean of a function of the occupation so far."""
        if len(past.masses) == 1:
            return function(past.lowest)
        # The function jumps at the threshold, so each side has its own nodes.
        count, zero = max(self.model.steps // 4, 2), jnp.zeros_like(self.model.threshold)
        ranges = (zero, self.model.threshold), (self.model.threshold, zero + self.maturity)
        amounts, masses = jnp.append(past.amounts, past.elapsed), past.masses
        share = unit_clip((past.amounts - self.model.threshold) / past.spacing + 0.5)
        share = jnp.append(share, (past.elapsed >= self.model.threshold).astype(share.dtype))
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
        if self.model.weight is None:
            return super().outcomes(past, position, left)
        grid = self.model.grid(position, left)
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
        grid = self.model.grid(law.position, left)
        joint, history = lattice.sweep(grid)
        on_default, on_survival = self.multipliers_at(law, past)

        def given(amount: Array) -> tuple[Array, Array, Array, Array]:
            weights, share = self._weights(grid, amount, left)
            failed = on_default * share[:, None] * weights
            alive = on_survival * (1 - share[:, None]) * weights
            later = lattice.expectations(grid, on_default * weights)
            crossing = history[:, :-1] * later[:, 1:] * jnp.diff(share)[None, :, None]
            ends = (joint * alive).sum(axis=0), (joint * failed).sum(axis=0) * (1 - share[0])
            return crossing.sum(axis=1) * grid.inside, *ends, (joint * (failed + alive)).sum(axis=1)

        *parts, counts = self._over_past(given, past)
        times = left * (jnp.arange(self.model.steps, dtype=left.dtype) + 0.5) / self.model.steps
        total = counts.sum()
        return Flows(times, grid.positions, *(x / total for x in parts)), counts / total

    def alive(self, law: OccupationLaw, past: Past, lengths: Array) -> Array:
        if self.model.weight is None:
            return super().alive(law, past, lengths)
        return self.flows(law, past)[0].alive(lengths)[1]

    def further_gain(self, law: OccupationLaw) -> Cells:
        if self.model.weight is None:
            return super().further_gain(law)
        counts, left = self.flows(law, self.past_of(law))[1], self.maturity - law.observed
        return lattice.count_cells(counts, left, self.model.holds(law.position))
