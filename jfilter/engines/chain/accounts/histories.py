"""Simulated prices, jumps, accounts and defaults of Yang's model, in small Euler steps."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jfilter.core.arrays import take
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.chain.accounts.credit import DEFAULT, JUMP, Terms, period_of
from jfilter.engines.chain.accounts.factor import Factored, grid_of
from jfilter.engines.dates import record_times, sample_dates
from jfilter.numerics import brownian
from jfilter.numerics.generators import balanced
from jfilter.numerics.loops import bisect
from jfilter.observations.events import Events
from jfilter.observations.signals import Signals

_STEPS = 2048


def simulate(
    model: Factored,
    key: Array,
    start: float,
    end: float,
    paths: int,
    at: ArrayLike | None,
    accounts: ArrayLike | None,
    assets: float | None,
) -> Simulation:
    dates = np.append(start, sample_dates(at, start, end))
    accounts = np.arange(start, end, 0.25) if accounts is None else accounts
    accounts = np.append(start, record_times(accounts, start, end))
    breaks = np.array([x for x in model.breaks or () if start < x <= end])
    accounts = np.append(accounts, breaks)
    times = np.unique(np.concatenate([np.linspace(start, end, _STEPS + 1), dates, accounts]))
    priced, reported = np.isin(times, dates), np.isin(times, accounts)
    if assets is not None and not assets > 0:
        raise InputError("assets must be positive")
    first = np.nan if assets is None else np.log(assets)
    keys = random.split(key, paths)
    values, jumps, failures, stepped = jax.device_get(_draw(model, keys, times, reported, first))
    stepped, failures = stepped & ~failures, failures | stepped
    failed = np.cumsum(failures, axis=1)
    alive = failed == 0
    marks = np.where(failures & (failed == 1), DEFAULT, np.where(jumps & alive, JUMP, -1))
    moments = np.where(stepped, times, times - np.diff(times, prepend=start) / 2)
    struck = [own[row >= 0] for own, row in zip(moments, marks, strict=True)]
    kinds = [row[row >= 0] for row in marks]
    events = Events.from_times(struck, marks=kinds, types=2, start=start, end=end)
    seen = np.where(np.stack([priced, reported, reported], axis=1), values, np.nan)
    kept = alive & (priced | reported)
    tables = [rows[some] for rows, some in zip(seen, kept, strict=True)]
    data = Signals.from_samples([times[some] for some in kept], tables, events=events)
    return Simulation(data, HiddenPath(dates[1:], values[:, priced, 2][:, 1:]))


@jax.jit
def _draw(model: Factored, keys: Array, times: Array, reported: Array, first: Array) -> Any:
    def path(model: Factored, key: Array) -> Any:
        def since(dated: Array, factor: Array) -> Terms:
            return take(model.periods(factor), period_of(dated, model.breaks or ()))

        places, _, bands = grid_of(model)
        law = balanced(*bands)[0]
        opening, jitter, normal, uniform = random.split(key, 4)
        place = random.choice(opening, places, p=law)
        place += (random.uniform(jitter) - 0.5) * (places[1] - places[0])
        factor = model.working(place)[0]
        assets = jnp.where(jnp.isnan(first), jnp.log(2 * since(times[0], factor).barrier), first)

        def step(carry: tuple[Array, ...], inputs: tuple[Array, ...]) -> Any:
            (place, price, assets, age), (gap, time, closes, z, u) = carry, inputs
            _, drift, variance = model.working(place)
            place += drift * gap + jnp.sqrt(variance * gap) * z[0]
            factor = model.working(place)[0]
            terms, spread = since(time - gap - age, factor), model.parameters()["stock_volatility"]
            price += (terms.stock_drift - spread**2 / 2) * gap + spread * jnp.sqrt(gap) * z[1]
            motion = terms.motion(assets)
            before, after = map(partial(brownian.log_survival, *motion), (age, age + gap))

            def drawn() -> Array:
                return jnp.log(terms.barrier) + _level(motion, age + gap, u[2] * jnp.exp(after))

            assets = lax.cond(closes, drawn, lambda: assets)
            stepped = closes & (assets < jnp.log(since(time, factor).barrier)) & bool(model.breaks)
            happened = u[0] < terms.jump_rate * gap, jnp.log(u[1]) > after - before, stepped
            later = place, price, assets, jnp.where(closes, 0, age + gap)
            return later, (jnp.stack([price, assets, factor]), *happened)

        count = len(times) - 1
        noise = random.normal(normal, (count, 2)), random.uniform(uniform, (count, 3))
        carried: PyTree = place, 0.0, assets, 0.0
        rest = lax.scan(step, carried, (jnp.diff(times), times[1:], reported[1:], *noise))[1]
        start = jnp.stack([0.0, assets, factor]), *[jnp.array(False)] * 3
        return jax.tree.map(lambda x, later: jnp.concatenate([x[None], later]), start, rest)

    return jax.vmap(path)(model, keys)


def _level(motion: tuple[Array, Array, Array], time: Array, chance: Array) -> Array:
    """The distance that is passed, with no hit, with this chance."""
    top = motion[0] + abs(motion[1]) * time + 9 * jnp.sqrt(motion[2] * time)
    return bisect(lambda x: 1 - brownian.failure(*motion, time, x) > chance, (0 * top, top), 50)[1]
