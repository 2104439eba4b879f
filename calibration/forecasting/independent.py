"""Unequal obligors that default independently in each of some states of the world."""

import numpy as np
from scipy import fft, sparse

from calibration.forecasting import laws
from calibration.forecasting.laws import ROUNDING, Law

_SAFE = 1 / 3  # up to this chance the odds' powers halve, so their series is short
_CELLS = 2**20  # held at a time
_FEW = 256  # binomial laws that are convolved one by one
_MOST_POINTS = 2**23


def count_law(weights: np.ndarray, chances: np.ndarray, sizes: np.ndarray, reach: int = 0) -> Law:
    """Of the defaults among `sizes` [C] names, which have `chances` [K, C] in K states."""
    weights, chances = _possible(weights, chances)
    if chances.size > _FEW:
        members = sparse.csr_array(sizes[:, None].astype(float))
        return _summed(weights, chances, members, np.ones(1, int)).trimmed(reach)
    from scipy.stats import binom  # slow to import

    def alike(size: int, chance: float) -> Law:
        most = min(size, max(int(size * chance + 9 * (size * chance) ** 0.5 + 40), reach))
        return Law(binom.pmf(np.arange(most + 1), size, chance))

    given = [laws.total([*map(alike, sizes.astype(int).tolist(), x)], reach) for x in chances]
    return laws.mixed(given, weights).trimmed(reach)


def loss_law(
    weights: np.ndarray, chances: np.ndarray, classes: np.ndarray, amounts: np.ndarray
) -> Law:
    """Of the loss, when obligor i has the chances of the class `classes[i]`, and its own amount.

    Amounts are rounded to a lattice, each carrying its remainder to the next of its class.
    """
    weights, chances = _possible(weights, chances)
    first, second = (np.bincount(classes, amounts**k, chances.shape[1]) for k in (1, 2))
    low, high = _bounds(chances, first, second, amounts.max())
    points = int(np.clip(2**24 // len(weights), 2**12, 2**17)) - 64
    span = max((high - low).max(), high.max() * points / _MOST_POINTS)
    unit = laws.unit_for(amounts, span, points)
    order = np.argsort(classes, kind="stable")
    whole = np.floor(amounts[order] / unit + 1e-9)
    carried = np.diff(np.round(np.maximum(amounts[order] / unit - whole, 0).cumsum()), prepend=0)
    steps, column = np.unique((whole + carried).astype(int), return_inverse=True)
    shape = chances.shape[1], len(steps)
    members = sparse.csr_array((np.ones(len(order)), (classes[order], column)), shape)
    law = _summed(weights, chances, members, steps)
    return Law(law.probabilities, unit, law.error).trimmed()


def _possible(weights: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = weights > (1e-16 if chances.size > _FEW else 0)
    return weights[kept], chances[kept]


def _bounds(
    chances: np.ndarray, first: np.ndarray, second: np.ndarray, largest: float
) -> tuple[np.ndarray, np.ndarray]:
    """[K] limits that a sum passes with probability under 1e-13, by Bernstein's inequality."""
    mean, variance = chances @ first, (chances * (1 - chances)) @ second
    margin = 10 * largest + np.sqrt(100 * largest**2 + 60 * variance)
    return np.maximum(mean - margin, 0), np.minimum(mean + margin, first.sum())


def _summed(
    weights: np.ndarray, chances: np.ndarray, members: sparse.csr_array, steps: np.ndarray
) -> Law:
    """`members` [C, A] obligors of each class lose each of the whole numbers `steps` [A].

    Each state's law is inverted on a window around its own mean, so that the work follows its
    standard deviation and not the size of the book.
    """
    bounds = _bounds(chances, members @ steps, members @ steps.astype(float) ** 2, steps.max())
    low, high = np.floor(bounds[0]).astype(int), np.ceil(bounds[1]).astype(int)
    widths = 2 ** np.ceil(np.log2(high - low + 2)).astype(int)
    law = np.zeros((low + widths).max())
    for width in np.unique(widths).tolist():
        states, most = np.flatnonzero(widths == width), max(_CELLS // width, 1)
        for some in np.split(states, np.arange(most, len(states), most)):
            logs = _log_generating(weights[some], chances[some], members, steps, width)
            given = fft.irfft(np.exp(logs, np.zeros_like(logs), where=logs.real > -60), width)
            places = low[some, None] + np.arange(width)
            masses = weights[some, None] * np.take_along_axis(given, places % width, axis=1)
            start = low[some].min()
            part = np.bincount(places.ravel() - start, masses.ravel())
            law[start : start + len(part)] += part
    return Law(law[: high.max() + 1], error=1e-10, floor=max(ROUNDING, -law.min()))


def _log_generating(
    weights: np.ndarray,
    chances: np.ndarray,
    members: sparse.csr_array,
    steps: np.ndarray,
    width: int,
) -> np.ndarray:
    """[K, width / 2 + 1] the sum over obligors of log(1 - p + p z^a), at the roots of unity.

    With the odds o = p / (1 - p), a term is the sum over m of (-1)^(m+1) o^m (z^(m a) - 1) / m, so
    one Fourier transform serves all safe obligors. The risky ones are multiplied in directly, at
    the frequencies that still matter.
    """
    safe = np.where(chances <= _SAFE, chances, 0).T
    power = odds = safe / (1 - safe)
    coefficients, rows, order = np.zeros((width, len(chances))), members, 1
    while (kept := np.flatnonzero(power.max(axis=1) * rows.sum(axis=1) > 1e-17)).size:
        if len(kept) < len(power):
            power, odds, rows = power[kept], odds[kept], rows[kept]
        np.add.at(coefficients, order * steps % width, rows.T @ power * (-1) ** (order + 1) / order)
        power, order = power * odds, order + 1
    logs = fft.rfft(coefficients.T)
    logs -= logs[:, :1].copy()

    risky = np.where(chances > _SAFE, chances, 0)
    classes = np.flatnonzero(risky.any(axis=0))
    if not (entries := members[classes].tocoo()).nnz:
        return logs
    roots, least = np.exp(-2j * np.pi * np.arange(width) / width), np.log(1e-18 / weights)
    state, turn = np.nonzero((risky.max(axis=1, keepdims=True) > 0) & (logs.real > -60))
    done = 0
    while done < entries.nnz and len(state):
        block = slice(done, done + max(_CELLS // 4 // len(state), 1))
        chance = risky[state[:, None], classes[entries.row[block]]]
        z = roots[turn[:, None] * steps[entries.col[block]] % width]
        logs[state, turn] += np.log(1 - chance + chance * z) @ entries.data[block]
        dead = logs.real[state, turn] < least[state]
        logs[state[dead], turn[dead]] = -np.inf
        state, turn, done = state[~dead], turn[~dead], block.stop
    return logs
