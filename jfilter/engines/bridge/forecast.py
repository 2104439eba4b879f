"""A compound bridge ahead of one posterior: its survival curve, and the occupation to come."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator
from numpy.typing import ArrayLike

from jfilter.core.arrays import smaller, unit_clip
from jfilter.core.protocols import Obligor
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.bridge.cells import Cells, open_edges
from jfilter.engines.bridge.compound import SAFETY, CompoundFilter
from jfilter.engines.bridge.hidden import Past
from jfilter.engines.bridge.occupation import CompoundModel
from jfilter.engines.bridge.posterior import OccupationLaw
from jfilter.observations.signals import Signals

_MOST_DRAWS = 3_000_000


class CompoundEngine(CompoundFilter):
    def multipliers_at(self, law: OccupationLaw, past: Past) -> tuple[Array, Array]:
        """The `multipliers` behind a posterior, up to a common factor."""
        return self.multipliers()

    def alive(self, law: OccupationLaw, past: Past, lengths: Array) -> Array:
        """[H] probability of no default within each length of the latest sample, or before it."""
        lengths = jnp.append(lengths, self.maturity - law.observed)
        chances = partial(self.chances, past, law.position)
        known = len(past.masses) == 1  # else each length has work enough, and takes memory
        more, less = jax.vmap(chances)(lengths) if known else lax.map(chances, lengths)
        on_default, on_survival = self.multipliers_at(law, past)
        later = jnp.where(less[:-1] < 0.5, less[:-1] - less[-1], more[-1] - more[:-1])
        spared = on_survival * less[-1]
        return (spared + on_default * later) / (spared + on_default * more[-1])

    def curve(self, law: OccupationLaw, past: Past, horizons: Array) -> tuple[Array, Array]:
        """Survival given none of default by the law's time, and the probability of that."""
        tick = self.maturity * float(jnp.finfo(horizons.dtype).eps) * 16
        lengths = law.time - law.observed + jnp.pad(horizons, (1, 0)) + tick
        alive = self.alive(law, past, lengths)
        possible = (alive[0] > 0) & ~past.has_defaulted(self.model.threshold)
        ratio = jnp.where(possible, alive[1:] / jnp.where(possible, alive[0], 1), 0)
        defined = (law.time + horizons <= self.maturity * (1 + 1e-6)) & (lengths[0] > 0)
        return jnp.where(defined, _falling(ratio, horizons), jnp.nan), alive[0]

    def survival(self, posterior: OccupationLaw, horizons: Array, obligor: Obligor) -> Array:
        """Given no default by the posterior's time; zero after one, and NaN past the maturity."""
        return self.curve(posterior, self.past_of(posterior), horizons)[0]

    def survival_error(self, law: OccupationLaw, horizons: Array, obligor: Obligor) -> Array:
        """[H] error of the survival curve.

        The curve is conditional on no default so far. If that is unlikely, it magnifies the
        lattice's error, so the lattice is blurred here too.
        """
        past, eps = self.past_of(law), jnp.finfo(horizons.dtype).eps
        curve, now = self.curve(law, past, horizons)
        hides = len(past.masses) > 1
        error = 1e3 * eps + 0 * curve
        if self.is_exact(hides):
            return error
        error += SAFETY * abs(curve - self.halved().curve(law, past, horizons)[0])
        if hides:
            error += SAFETY * abs(curve - self.curve(law, past.blurred(2), horizons)[0])
            # Far in its tail the lattice oscillates or is rounding, and the condition is void.
            masses = jnp.where(past.amounts < self.model.threshold, past.masses, 0)
            atom = jnp.where(past.elapsed < self.model.threshold, past.throughout, 0)
            noise = past.negligible + jnp.where(masses < 0, -masses, 0).max()
            error += jnp.where(abs(masses).sum() + atom < 0.01, noise / abs(masses.sum() + atom), 0)
        error = jnp.where((now > 0) & self.resolves_threshold(hides), jnp.minimum(error, 1), 1)
        return jnp.where(past.has_defaulted(self.model.threshold), 0, error) + 0 * curve

    def further_gain(self, law: OccupationLaw) -> Cells:
        """The posterior law of the occupation still to come.

        One set of cells ends where default is sure, and another takes the rest.
        """
        past, left = self.past_of(law), self.maturity - law.observed
        known, most = len(past.masses) == 1, self.model.most_gain(left)
        needed = self.model.threshold - (past.lowest if known else past.elapsed)
        room = jnp.where(needed > 0, needed, most / 2) if known else self._room(past)
        near = self.model.gain(law.position, None, left, room, 2 * self.model.points)
        shares = open_edges(self.model.points // 2, left.dtype)
        rest = near.edges[-1] + (most - near.edges[-1]) * shares
        beyond = jax.vmap(partial(self.model.tails, law.position, left))(smaller(rest, most))[0]
        masses = -jnp.diff(jnp.concatenate([near.masses[-1:], beyond[1:], 0 * beyond[:1]]))
        edges = jnp.concatenate([near.edges[:-1], rest[1:], most[None]])
        cells = Cells(edges, jnp.concatenate([near.masses[:-1], masses]))
        share = cells.beyond(needed)
        if not known:
            reached = past.split(self.model.threshold - cells.nodes)[0]
            share = past.throughout * share + reached.mean(0)
        on_default, on_survival = self.multipliers_at(law, past)
        masses = cells.masses * (on_default * share + on_survival * (1 - share))
        return Cells(cells.edges, masses / masses.sum())

    def kinks(self, posterior: OccupationLaw) -> np.ndarray:
        return np.zeros(0)

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        at: ArrayLike | None = None,
        occupation: bool = True,
    ) -> Simulation:
        """Free paths are drawn, and accepted so that the end point has the prior's law.

        The data hold the `occupation` if asked to. The hidden values are the occupation at the
        dates `at`, and `hidden.outcome` holds the position and occupation at maturity.
        """
        dates, rng, engine = self.dates(key, start, end, at)
        model, clock = jax.device_get(engine.model), np.append(dates, self.maturity)
        drawn = accepted(model, rng, lambda n: np.stack(model.draw_free(rng, n, clock), -1), paths)
        data = Signals.from_samples([dates] * paths, drawn[:, :-1, : 1 + occupation], end=end)
        return Simulation(data, HiddenPath(dates, drawn[:, :-1, 1], outcome=drawn[:, -1]))


def accepted(
    model: CompoundModel, rng: Generator, draw: Callable[[int], np.ndarray], paths: int
) -> np.ndarray:
    """Paths under the prior, by rejection from a number of free ones that `draw` gives.

    Each is [M + 1, 2 or more]: the position and the occupation at M dates and at maturity.
    """
    chance = model.default_probability
    wanted = np.zeros(paths, bool) if chance is None else rng.random(paths) < chance
    pool: list[tuple[np.ndarray, ...]] = []
    while True:
        free = draw(1024)
        positions, amounts = free[..., 0], free[..., 1]
        weights = model.draw_weights(positions[:, -1], amounts[:, -1])
        kinds = (amounts[:, -1] >= model.threshold) & (chance is not None)
        pool.append((free, kinds, weights, rng.random(1024)))
        kinds, weights, tickets = (np.concatenate([x[i] for x in pool]) for i in (1, 2, 3))
        heaviest = np.where(kinds, weights[kinds].max(initial=0), weights[~kinds].max(initial=0))
        lucky = tickets * heaviest < weights
        passed = [np.flatnonzero(~kinds & lucky), np.flatnonzero(kinds & lucky)]
        if all(len(rows) >= np.sum(wanted == kind) for kind, rows in enumerate(passed)):
            break
        if len(kinds) * free.shape[1] > 100 * _MOST_DRAWS or len(kinds) > _MOST_DRAWS:
            raise InputError("the prior wants outcomes that the free process almost never has")
    rows = np.empty(paths, int)
    for kind, found in enumerate(passed):
        rows[wanted == kind] = found[: np.sum(wanted == kind)]
    return np.concatenate([x[0] for x in pool])[rows]


def _falling(survival: Array, horizons: Array) -> Array:
    """Within [0, 1] and never rising, as its errors might make it where it is flat.

    The slopes are left as they are, since they are the hazards.
    """
    order, values = jnp.argsort(lax.stop_gradient(horizons)), lax.stop_gradient(survival)
    mended = jnp.zeros_like(values).at[order].set(lax.cummin(unit_clip(values)[order]))
    return mended + (survival - values)
