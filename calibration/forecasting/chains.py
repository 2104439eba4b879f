"""The future of a hidden chain: regimes, a grid, counts by period, or an economy of ratings."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array
from scipy.linalg import block_diag, expm

import jfilter as jf
from calibration.forecasting import laws
from calibration.forecasting.book import Book, Question
from calibration.forecasting.futures import Future, Mixture, Tallies, Transform
from jfilter.core.model import capability, require
from jfilter.core.protocols import HasGrid, HasMemory
from jfilter.core.results import Posterior
from jfilter.engines.chain.defaults import Outlook, joint_law
from jfilter.numerics.generators import Bands, generator_of
from jfilter.numerics.periods import Periods

_MOST_POINTS, _STEPS, _MOST_STEPS = 260, 64, 4096  # of a grid, and of its time
_MOST_JUMPS = 400.0  # expected of the fastest grade, past which a series is no quicker
_MOST_WORK, _MOST_ROUNDS, _MOST_STATES, _LOAD_POINTS = 2e8, 20_000, 20_000, 4096


@runtime_checkable
class HasOutlook(Protocol):
    def outlook(self, posterior: Posterior) -> Outlook: ...


@runtime_checkable
class Migrates(Protocol):
    def migration_rates(self) -> Array: ...


@runtime_checkable
class _HasCovariates(Protocol):
    def exposure_factor(self, covariates: np.ndarray) -> Array: ...


class _Stretch(NamedTuple):
    """A time in which nothing changes but the state."""

    start: float
    length: float
    generator: np.ndarray  # [N, N]
    factor: float  # of every intensity
    recorded: bool  # whether it ends at a horizon


class _Chain(NamedTuple):
    today: np.ndarray  # [N]
    intensities: np.ndarray  # [N, J]
    jumps: np.ndarray | None  # [J, N, N]
    stretches: list[_Stretch]


def future(model: jf.Model, posterior: Posterior, book: Book, question: Question) -> Future:
    if not capability(model, HasGrid):
        chain = _chain(model, posterior, book, question, 0)
        if isinstance(model, Migrates):
            return _ratings(chain, np.asarray(model.migration_rates()), book, question)
        return _periods(chain, book, question) if book.period else _regimes(chain, book, question)
    assert isinstance(posterior, jf.StateProbabilities)
    most = _MOST_POINTS * (2 if book.period else 1)
    halvings = int(max(np.ceil(np.log2(len(posterior.values) / most)), 0))
    fine, coarse = (_chain(model, posterior, book, question, halvings + k) for k in (0, 1))
    if book.period:
        return _periods(fine, book, question, _periods(coarse, book, question))
    if book.closed and np.count_nonzero(book.sizes) > 1:
        return _regimes(fine, book, question)
    memory = (found.memory() if (found := capability(model, HasMemory)) else None) or np.inf
    rough = Transform(book, "", partial(_split, coarse, book.sizes, memory, _STEPS // 2))
    method = f"generating function on a grid of {len(fine.today)} points"
    return Transform(book, method, partial(_split, fine, book.sizes, memory, _STEPS), coarser=rough)


@partial(jax.jit, static_argnums=2)
def _outlook(model: jf.Model, posterior: jf.StateProbabilities, halvings: int) -> Outlook:
    for _ in range(halvings):
        posterior = posterior.halved()
    found = require(model, HasOutlook, "has no hidden chain").outlook(posterior)
    rates = found.rates.dense() if isinstance(found.rates, Bands) else found.rates
    return found._replace(rates=generator_of(rates))


def _chain(
    model: jf.Model, posterior: Posterior, book: Book, question: Question, halvings: int
) -> _Chain:
    today, generators, intensities, jumps = jax.device_get(_outlook(model, posterior, halvings))
    horizons, scenario = question.horizons, question.scenario
    if scenario.regime is not None:
        today = scenario.certain(len(today))
    changes = np.array(Periods.of(model).changes) - float(posterior.time)
    cuts = np.concatenate([[0.0, scenario.stay], changes, scenario.starts, horizons])
    cuts = np.unique(cuts[(cuts >= 0) & (cuts <= horizons[-1])])
    starts, factors = cuts[:-1], np.ones(len(cuts) - 1)
    if book.covariates is not None and isinstance(model, _HasCovariates):
        factors = np.asarray(model.exposure_factor(scenario.covariates(book.covariates, starts)))
    moving = generators[np.searchsorted(changes, starts, side="right")]
    moving = moving * (starts >= scenario.stay)[:, None, None]
    parts = starts, np.diff(cuts), moving, factors, np.isin(cuts[1:], horizons)
    return _Chain(today, intensities, jumps, [*map(_Stretch, *parts)])


def _regimes(chain: _Chain, book: Book, question: Question) -> Future:
    if not book.closed or (chain.jumps is None and np.count_nonzero(book.sizes) == 1):
        return Transform(book, "generating function", partial(_generating, chain, book.sizes))
    rates = (chain.intensities @ book.sizes).max()
    moves = sum(x.length * (x.factor * rates - x.generator.min()) for x in chain.stretches)
    cells, paths = len(chain.today) * np.prod(book.sizes + 1), question.paths
    if cells * (4 * moves + 64 * len(chain.stretches)) * len(question.horizons) < _MOST_WORK:
        return Tallies(book, "the joint chain of state and defaults", _joint(chain, book))
    weights, gone = np.full(paths, 1 / paths), np.zeros((paths, len(book.sizes)), int)
    loads, found = np.zeros(gone.shape), []
    names = None if chain.jumps is None else book.sizes
    for stretch, stays in _walk(chain, question, names, gone):
        for moving, states, waits in stays:
            loads[moving] += stretch.factor * waits[:, None] * chain.intensities[states]
        if stretch.recorded:
            found.append((weights, (loads if names is None else gone).copy()))
    kind = Mixture if names is None else Tallies
    return kind(book, "simulated paths of the hidden state", found, draws=paths)


def _generating(chain: _Chain, sizes: np.ndarray, lack: np.ndarray) -> np.ndarray:
    """today exp(t (G + sum over j of y_j diag(l_j) (z_j K_j - I))) 1, where K_j are any jumps."""
    stay = np.eye(len(chain.today))
    flows = (chain.intensities * sizes).T[..., None]
    moved = flows * (stay if chain.jumps is None else chain.jumps)
    events = (moved - flows * stay).sum(axis=0) - np.tensordot(lack, moved, 1)
    rows, found = np.tile(chain.today + 0j, (len(lack), 1, 1)), []
    known: tuple[object, np.ndarray] = None, stay
    for _, length, generator, factor, recorded in chain.stretches:
        if (key := (f"{length:.13g}", factor, generator.tobytes())) != known[0]:
            known = key, expm(length * (generator + factor * events))
        rows = rows @ known[1]
        found += [rows.sum(axis=(1, 2))] * bool(recorded)
    return np.stack(found)


def _split(
    chain: _Chain, sizes: np.ndarray, memory: float, steps: int, lack: np.ndarray
) -> np.ndarray:
    """`_generating` for a grid, with moves and events in turn over short steps (Strang)."""
    rates = (chain.intensities * sizes) @ lack.T
    columns, found = np.tile(chain.today[:, None] + 0j, (1, len(lack))), []
    for start, length, generator, factor, recorded in chain.stretches:
        needed = max(1 / (start + length), min(1 / (4 * memory), _MOST_STEPS / _STEPS / length))
        count = int(np.ceil(steps * length * needed))
        move, half = (
            expm(generator.T * length / count),
            np.exp(-factor * length / count / 2 * rates),
        )
        move[abs(move) < 1e-100] = 0  # since products that underflow are slow
        for _ in range(count):
            columns = (move @ (columns * half).view(float)).view(complex) * half
            columns[abs(columns.real) < 1e-150] = 0
        found += [columns.sum(axis=0)] * bool(recorded)
    return np.stack(found)


_joint_law = jax.jit(joint_law, static_argnums=2)


def _joint(chain: _Chain, book: Book) -> list[tuple[np.ndarray, np.ndarray]]:
    """A factor on the intensities is a change of time, with the switching slowed to match."""
    parts = chain.stretches
    changed = [
        i == 0 or x.factor != parts[i - 1].factor or (x.generator != parts[i - 1].generator).any()
        for i, x in enumerate(parts)
    ]
    rates = np.stack([x.generator / x.factor for x, new in zip(parts, changed, strict=True) if new])
    outlook = Outlook._make([chain.today, rates, chain.intensities, chain.jumps])
    names, lengths, found = tuple(book.sizes.astype(int).tolist()), np.zeros((len(rates), 1)), []
    for stretch, period in zip(parts, np.cumsum(changed) - 1, strict=True):
        lengths[period] += stretch.length * stretch.factor
        if stretch.recorded:
            law = np.asarray(_joint_law(outlook, list(lengths.copy()), names))
            found.append((law.ravel(), np.indices(law.shape).reshape(law.ndim, -1).T))
    return found


_Stays = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]


def _walk(
    chain: _Chain, question: Question, names: np.ndarray | None, gone: np.ndarray
) -> Iterator[tuple[_Stretch, _Stays]]:
    """Exact paths, stretch by stretch: which of them stay in which state for how long.

    Any `names` default along the way, move the state, and are counted in `gone` [paths, J].
    """
    rng, size = question.rng, len(chain.today)
    state = rng.choice(size, len(gone), p=chain.today / chain.today.sum())

    def choose(rates: np.ndarray) -> np.ndarray:
        sums = rates.cumsum(axis=1)
        return (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)

    def stays(stretch: _Stretch) -> _Stays:
        moving, left = np.arange(len(gone)), np.full(len(gone), stretch.length)
        for _ in range(_MOST_ROUNDS):
            rates = np.maximum(stretch.generator, 0)[state[moving]]
            if names is not None:
                alive = stretch.factor * (names - gone[moving])
                rates = np.hstack([rates, alive * chain.intensities[state[moving]]])
            with np.errstate(divide="ignore"):
                waits = rng.exponential(size=len(moving)) / rates.sum(axis=1)
            yield moving, state[moving], np.minimum(waits, left)
            if not (early := waits < left).any():
                return
            moving, left, move = moving[early], (left - waits)[early], choose(rates[early])
            if chain.jumps is not None and (struck := move >= size).any():
                paths, kinds = moving[struck], move[struck] - size
                gone[paths, kinds] += 1
                move[struck] = choose(chain.jumps[kinds, state[paths]])
            state[moving] = move
        raise jf.InputError(
            f"a path takes over {_MOST_ROUNDS:,} steps to simulate; use a shorter horizon"
        )

    for stretch in chain.stretches:
        yield stretch, stays(stretch)


def _generators(rates: np.ndarray) -> np.ndarray:
    return rates - rates.sum(axis=-1, keepdims=True) * np.eye(rates.shape[-1])


def _exact_chances(chain: _Chain, generators: np.ndarray) -> np.ndarray:
    """From the joint chain of regime and grade."""
    stay = np.eye(generators.shape[-1])
    rows, found = np.kron(chain.today[None], stay), []
    for stretch in chain.stretches:
        joint = np.kron(stretch.generator, stay) + block_diag(*generators)
        rows = rows @ expm(stretch.length * joint)
        found += [rows[:, len(stay) - 1 :: len(stay)].sum(axis=1)] * bool(stretch.recorded)
    return np.clip(found, 0, 1)


def _exponential(generator: np.ndarray, longest: float) -> Callable[[np.ndarray], np.ndarray]:
    """exp(t Q) for many t, as a Poisson mixture of the powers of I + Q / speed."""
    speed, powers = max(-generator.min(), 1e-9), [np.eye(len(generator))]
    if speed * longest > _MOST_JUMPS:
        return lambda times: expm(times[:, None, None] * generator)
    for _ in range(int(speed * longest + 8 * (speed * longest) ** 0.5 + 20)):
        powers.append(powers[-1] @ (powers[0] + generator / speed))
    table, orders = np.reshape(powers, (len(powers), -1)), np.arange(1, len(powers))

    def at(times: np.ndarray) -> np.ndarray:
        ratios = np.column_stack([np.exp(-speed * times), np.outer(speed * times, 1 / orders)])
        return (ratios.cumprod(axis=1) @ table).reshape(-1, *generator.shape)

    return at


def _ratings(chain: _Chain, rates: np.ndarray, book: Book, question: Question) -> Future:
    """Given the economy's path obligors move independently, by a product of exponentials."""
    generators = _generators(rates)
    still = not any(x.generator.any() for x in chain.stretches) and chain.today.max() > 1 - 1e-12
    exits = [-np.diag(x.generator) * x.length for x in chain.stretches]
    switches = sum(len(x) / np.sum(1 / (x + 1e-9)) for x in exits)
    # An economy that switches very often all but averages out, and needs few paths.
    paths = 1 if still else max(int(question.paths / max(4, switches / 10)), 25)
    size, exponentials = (
        rates.shape[-1],
        [_exponential(x, question.horizons[-1]) for x in generators],
    )
    matrices, found = np.tile(np.eye(size), (paths, 1, 1)), []
    for stretch, stays in _walk(chain, question, None, np.zeros((paths, 0))):
        for moving, states, waits in stays:
            for state in np.unique(states).tolist():
                own = states == state
                matrices[moving[own]] = matrices[moving[own]] @ exponentials[state](waits[own])
        if stretch.recorded:
            chances, counts = np.unique(matrices[:, :, -1], axis=0, return_counts=True)
            found.append((counts / paths, -np.log1p(-np.clip(chances, 0, 1 - 1e-16))))
    method = "exact binomial laws" + " in simulated economies" * (not still)
    marginal = _exact_chances(chain, generators)
    return Mixture(book, method, found, marginal, draws=np.inf if still else paths)


def _periods(
    chain: _Chain, book: Book, question: Question, coarser: Future | None = None
) -> Future:
    """As in the likelihood, the state at a period's end governs the whole period.

    The recursion carries the joint law of the state and the intensities summed so far.
    """
    assert book.period is not None
    period, found, draws, done = book.period, [], np.inf, 0
    loads, masses = np.zeros((1, len(book.sizes))), chain.today[None]

    def after(start: float, length: float) -> tuple[np.ndarray, np.ndarray]:
        moved = masses
        for x in chain.stretches:
            if (overlap := min(x.start + x.length, start + length) - max(x.start, start)) > 0:
                moved = moved @ np.maximum(expm(overlap * x.generator), 0)
        return loads[:, None] + length * chain.intensities, moved

    for horizon in question.horizons.tolist():
        while (done + 1) * period < horizon * (1 - 1e-9):
            loads, masses, sampled = _merged(*after(done * period, period), question.rng)
            draws, done = min(draws, sampled), done + 1
        last, weights, sampled = _merged(
            *after(done * period, horizon - done * period), question.rng
        )
        found.append((weights.sum(axis=1), last))
        draws = min(draws, sampled)
    method = "binomial laws, mixed over " + ("simulated paths" if draws < np.inf else "every path")
    method += f" on a grid of {len(chain.today)} points" * (coarser is not None)
    return Mixture(book, method, found, draws=draws, coarser=coarser)


def _merged(
    loads: np.ndarray, masses: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """From loads [K, N, J] and masses [K, N] to fewer loads [L, J], masses [L, N], and draws."""
    rows, states = np.nonzero(masses > 1e-18)
    flat, weights, size, draws = loads[rows, states], masses[rows, states], masses.shape[1], np.inf
    totals = flat.sum(axis=1)
    shares = flat[totals.argmax()] / (totals.max() or 1)
    if len(flat) > _LOAD_POINTS and np.allclose(flat, np.outer(totals, shares), 1e-9, 0):
        # One factor drives all grades, so its sum goes on points that are even in their root.
        points = np.linspace(totals.min() ** 0.5, totals.max() ** 0.5, _LOAD_POINTS // 4) ** 2
        places = np.interp(totals, points, np.arange(len(points))) + states * len(points)
        merged = laws.on_lattice(places, weights)
        merged = np.pad(merged, (0, size * len(points) - len(merged))).reshape(size, -1).T
        return np.outer(points, shares), merged, draws
    keys = np.round(flat / (flat.max() or 1), 13)
    _, first, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    if len(first) > _MOST_STATES:
        first = rng.choice(len(flat), _MOST_STATES, p=weights / weights.sum())
        return flat[first], np.eye(size)[states[first]] / _MOST_STATES, _MOST_STATES
    merged = np.zeros((len(first), size))
    np.add.at(merged, (index.ravel(), states), weights)
    return flat[first], merged, draws
