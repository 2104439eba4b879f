"""A Brownian compound bridge seen through its bond's prices, and through default."""

from dataclasses import field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from scipy.special import expit

from jfilter.core.arrays import Pair, concrete, replace, take
from jfilter.core.constraints import Values
from jfilter.core.results import Evidence, FilterResult, HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines import grid_errors
from jfilter.engines.batches import Result
from jfilter.engines.bridge import bond
from jfilter.engines.bridge.banded import BandEngine
from jfilter.engines.bridge.bond import Bond
from jfilter.engines.bridge.compound import SAFETY
from jfilter.engines.bridge.engine import initial_by_step
from jfilter.engines.bridge.evidence import DAY, Inverted, inverted
from jfilter.engines.bridge.forecast import accepted
from jfilter.engines.bridge.hidden import Past, margin_of
from jfilter.engines.bridge.inversion import Recursion, State
from jfilter.engines.bridge.posterior import OccupationLaw
from jfilter.numerics.tangents import forwards
from jfilter.observations.events import Events
from jfilter.observations.signals import Signals, Summary

_FEWEST_POINTS = 128  # below which half the resolution is no coarser
_SIMULATED_POINTS = 2048
_LAST_DIGIT = 1e-9  # of the range: a simulated price any nearer to its end is mostly rounding


class BondEngine(BandEngine):
    """`evidence` has the likelihood, and `inversion` its recursion on `points` / 4 amounts."""

    bond: Bond = field(metadata={"static": True})

    most_columns: ClassVar[int] = 1
    takes_default: ClassVar[bool] = True

    def quoted_bond(self) -> Bond:
        return self.bond

    def needs_path(self, observations: Signals) -> bool:
        return True

    def admits(self, summary: Summary) -> Array:
        return jnp.ones_like(summary.opening, bool)

    def state_size(self, observations: Signals) -> int:
        return 2 * self.model.points

    def resolves_threshold(self, hides: bool) -> Array:
        return super().resolves_threshold(hides) & (self.model.points >= _FEWEST_POINTS)

    def target(self, observations: Signals) -> Array:
        """A default's day need only be OK: it would take the finest lattice to match the prices."""
        defaulted = (observations.marks >= 0).any(axis=-1)
        return jnp.where(defaulted, grid_errors.allowed(observations), super().target(observations))

    def check(self, observations: Signals) -> None:
        super().check(observations)
        marks, times = concrete(observations.marks), concrete(observations.times)
        if marks is None or times is None:
            return
        if observations.types > 1 or ((marks >= 0).sum(axis=-1) > 1).any():
            raise InputError("a bond has one kind of event, its default, and at most one of them")
        if ((marks >= 0) & ((times <= 0) | (times > self.maturity))).any():
            raise InputError(f"a default must be after 0 and by the maturity {self.maturity:g}")

    def check_departure(self, observations: Signals, prior: OccupationLaw | None) -> None:
        on_host = isinstance(observations.values, np.ndarray)
        if prior is not None or (on_host and not np.isnan(initial_by_step(observations)).all()):
            raise InputError(
                "each price of a compound bridge depends on all the earlier ones: give them all "
                "as samples, without a `prior` or an `initial` value"
            )

    def faults(self, data: Signals) -> dict[str, Values]:
        faults = {k: x for k, x in super().faults(data).items() if "must be zero" not in k}
        faults["a price at or after the default"] = (data.marks >= 0).cumsum(axis=-1) > 0
        return faults | self.bond.faults(data.times, data.values[..., 0])

    def unidentified(self, observations: Signals) -> dict[str, str]:
        held = {"volatility": "prices show only the band's edge divided by it"}
        if bond.opens(observations):
            held["default_probability"] = "each series' price at time zero takes its place"
        return held

    def caution(self, observations: Signals) -> str:
        return (
            f"{bond.caution(observations)} The band and the threshold mostly show together, in "
            "the prices' volatility; trust profile intervals for them over standard errors."
        )

    def degenerate(self, names: set[str]) -> str:
        return (
            "Prices tell the threshold from the band only where the path comes near the band, or "
            "default near. A threshold of zero is default at the first touch."
        )

    def _recursion(self) -> Recursion:
        start, size = -self._side() * self._edge(), max(self.model.points // 4, 16)
        return Recursion(start / self._volatility(), self.model.threshold, self.maturity, size)

    def _volatility(self) -> Array:
        return self.model.parameters()["volatility"]

    def _prior(self) -> Array:
        return self.model.parameters()["default_probability"]

    def _side(self) -> int:
        """The direction from the edge out of the band."""
        return 1 if self.model.closed[1] else -1

    def _edge(self) -> Array:
        return self.model.band[int(self.model.closed[1])]

    def _position(self, distance: Array) -> Array:
        return self._edge() + self._side() * self._volatility() * distance

    def _inverted(self, path: Signals) -> Inverted:
        return inverted(self._recursion(), self._prior(), self.bond, path)

    def log_likelihood(self, observations: Signals) -> Evidence:
        def one(engine: Self, path: Signals) -> Evidence:
            start, threshold, maturity, size = engine._recursion()

            def evidence(start: Array, threshold: Array, prior: Array, path: Signals) -> Evidence:
                recursion = Recursion(start, threshold, maturity, size)
                return inverted(recursion, prior, self.bond, path).evidence

            # With three parameters, this is far quicker to compile than reverse mode.
            return forwards(evidence, start, threshold, engine._prior(), path)

        # `forwards` cannot take the NumPy arrays that a `jit` has closed over.
        return jax.vmap(one)(*jax.tree.map(jnp.asarray, (self, observations)))

    def _series(self, path: Signals, at: Array | None) -> tuple[Evidence, OccupationLaw]:
        found = self._inverted(path)

        def law_at(time: Array) -> OccupationLaw:
            passed = path.times <= time
            state = take(found.states, passed.sum())
            return self._law(state, found.multipliers, (passed & (path.marks >= 0)).any())

        return found.evidence, law_at(path.end) if at is None else jax.vmap(law_at)(at)

    def _law(self, state: State, multipliers: Pair, defaulted: Array) -> OccupationLaw:
        """Given survival to the state's date, or else given default."""
        past, inside = state.past, self._recursion().start < 0
        margin = margin_of(len(past.masses))
        masses = past.masses.at[-margin:].set(0)
        masses = masses.at[margin].add(jnp.where(inside, 0, past.throughout))
        throughout = jnp.where(inside & ~defaulted, past.throughout, 0)
        masses = jnp.where(defaulted, jnp.zeros_like(masses).at[-1].set(1), masses)
        total = masses.sum() + throughout
        weight = multipliers[0] * state.more + multipliers[1] * state.less
        chance = jnp.where(defaulted, 1, multipliers[0] * state.more / weight)
        point = state.time, state.time, self._position(state.distance), jnp.log(weight)
        lattice = past.lowest, masses / total, past.spacing, throughout / total
        return OccupationLaw(*point, chance, (~defaulted).astype(chance.dtype), *lattice)

    def filter(
        self, observations: Signals, at: Array | None, prior: OccupationLaw | None
    ) -> FilterResult:
        evidence, laws = jax.vmap(type(self)._series)(self, observations, at)
        return FilterResult(*evidence, laws)

    def _error(
        self, observations: Signals, result: Result, at: Array | None, prior: OccupationLaw | None
    ) -> Array:
        """[B] the change at half the resolution. The chance of default is the price's own."""
        coarse, rounding, *_ = jax.vmap(type(self)._inverted)(self.halved(), observations)
        return SAFETY * abs(result.log_likelihood - coarse.log_likelihood) + rounding

    def information(
        self, path: Signals, prior: OccupationLaw | None
    ) -> tuple[Self, Signals, Array]:
        """For the residuals, which need no Jacobian."""
        positions = self._position(self._inverted(path).states.distance)[:, None]
        values = jnp.where(jnp.isnan(path.values), jnp.nan, positions[1:])
        previous = jnp.where(jnp.isnan(path.previous), jnp.nan, positions[:-1])
        return self, replace(path, values=values, previous=previous), jnp.zeros((), path.dtype)

    def multipliers_at(self, law: OccupationLaw, past: Past) -> Pair:
        """Those that give the latest price back, whichever prior its series began with."""
        more, less = self.chances(past, law.position, self.maturity - law.observed)
        more -= self.reached(past, jnp.zeros_like(more))
        chance = law.default_probability
        return chance / jnp.where(more > 0, more, 1), (1 - chance) / jnp.where(less > 0, less, 1)

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        at: ArrayLike | None = None,
        occupation: bool = False,
        margin: float = 1e-3,
    ) -> Simulation:
        """Prices at the dates `at`, and the day of any default. The occupation is always hidden.

        Once a bond's fate is nearly sure its price is its floor or its ceiling to the last digit,
        and shows nothing. So the quotes end with the first whose chance of default is within
        `margin` of 0 or 1. The window goes on, to its `end` or to the default.
        """
        if occupation or not _LAST_DIGIT <= margin < 0.5:
            raise InputError(f"prices hide the occupation, and need a margin from {_LAST_DIGIT:g}")
        dates, rng, engine = self.dates(key, start, end, at)
        model, wanted = jax.device_get(engine.model), np.append(dates, self.maturity)
        clock = np.union1d(np.arange(DAY, end, DAY), np.append(wanted, end))

        def draw(count: int) -> np.ndarray:
            positions, amounts = model.draw_free(rng, count, clock)
            days = np.append(clock, np.inf)[(amounts < model.threshold).sum(axis=1)]
            columns = np.broadcast_arrays(positions, amounts, days[:, None])
            return np.stack([x[:, np.searchsorted(clock, wanted)] for x in columns], axis=-1)

        drawn = accepted(model, rng, draw, paths)
        days, finer = drawn[:, 0, 2], replace(model, points=max(model.points, _SIMULATED_POINTS))
        chances = expit(np.asarray(_odds(replace(engine, model=finer), dates, drawn[:, :-1, 0])))
        doubt = np.minimum(chances, 1 - chances)
        ended = np.pad(~(doubt[:, :-1] > margin), ((0, 0), (1, 0))) | ~(doubt > _LAST_DIGIT)
        quoted = (ended.cumsum(axis=1) == 0) & (dates[None] < days[:, None])
        events = Events.from_times([x[x <= end] for x in days[:, None]], end=np.minimum(days, end))
        prices = [x[kept] for x, kept in zip(self.bond.price(dates, chances), quoted, strict=True)]
        data = Signals.from_samples([dates[kept] for kept in quoted], prices, events=events)
        return Simulation(data, HiddenPath(dates, drawn[:, :-1, 1], outcome=drawn[:, -1, :2]))


@jax.jit
def _odds(engine: BondEngine, dates: Array, positions: Array) -> Array:
    """[B, M] the log-odds of default along known paths, given survival."""
    recursion, prior = engine._recursion(), engine._prior()
    distances = recursion.start + engine._side() * positions / engine._volatility()
    free = lax.map(lambda path: recursion.forward(dates, path), distances)
    return free - recursion.first().odds + jnp.log(prior) - jnp.log1p(-prior)
