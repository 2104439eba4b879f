"""What a panel's features can and cannot tell, and how much. All of it stays on the host."""

from collections.abc import Iterator

import numpy as np

from jfilter.observations.panel import NOBODY, Panel

_BLOCK = 2**17  # rows at a time
_SAMPLE = 2048  # rows that give a rough covariance
_DEPENDENT = 1e-7  # share of a feature's variance that the others leave unexplained
_CONSTANT = 1e-13  # range of a feature, over its size


def faults(panel: Panel, names: list[str]) -> dict[int, str]:
    """The features whose coefficients have no estimate, by their numbers, each with the reason."""
    width, found = len(names), dict[int, str]()
    struck = _defaulters(panel)
    if not width or not struck.shape[1]:
        return found
    centre, count = struck.mean(axis=1), 0
    low, high = np.full(width, np.inf), np.full(width, -np.inf)
    sums, products = np.zeros(width), np.zeros((width, width))
    for block in _survivors(panel):
        low, high = np.minimum(low, block.min(axis=1)), np.maximum(high, block.max(axis=1))
        block -= centre[:, None]
        count, sums, products = (
            count + block.shape[1],
            sums + block.sum(1),
            products + block @ block.T,
        )
    least, most = struck.min(axis=1), struck.max(axis=1)
    bottom, top = np.minimum(low, least), np.maximum(high, most)
    if not panel.dated:  # a dated row survives up to its default, and so is counted already
        block = struck - centre[:, None]
        count, products = count + block.shape[1], products + block @ block.T
    for i, name in enumerate(names):
        if top[i] - bottom[i] <= _CONSTANT * abs(top[i]):
            found[i] = f"{name!r} is constant, at {top[i]:g}"
        elif least[i] >= high[i] or most[i] <= low[i]:
            side, edge = ("below", least[i]) if least[i] >= high[i] else ("above", most[i])
            found[i] = (
                f"{name!r} separates the defaults, none of which has it {side} {edge:g}, so its "
                "estimate would be infinite"
            )
    covariance = products - np.outer(sums, sums) / count
    return dict(sorted((found | _collinear(covariance, names, set(found))).items()))


def _collinear(covariance: np.ndarray, names: list[str], skipped: set[int]) -> dict[int, str]:
    """Each feature against those before it."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation, kept, found = covariance / np.outer(sizes, sizes), list[int](), {}
    for i in (i for i in range(len(names)) if i not in skipped):
        weights = np.linalg.solve(correlation[np.ix_(kept, kept)], correlation[kept, i])
        if 1 - weights @ correlation[kept, i] > _DEPENDENT:
            kept.append(i)
        else:
            others = (repr(names[j]) for j, x in zip(kept, weights, strict=True) if abs(x) > 1e-3)
            found[i] = f"{names[i]!r} is collinear with {', '.join(others)}"
    return found


def information_root(panel: Panel, level: float) -> np.ndarray:
    """[1 + F, 1 + F] R, such that R'R is roughly the information in intercept and coefficients.

    At the estimate, hazards weight the rows much as the defaults sample them. So the defaulters'
    mean and covariance will do, with a few rows' worth of everyone's in case they are few. `level`
    is the most information that a frailty leaves about the overall hazard.
    """
    struck, width = _defaulters(panel), panel.features.shape[1]
    stride = max(panel.obligors.size // _SAMPLE, 1)
    present = np.asarray(panel.obligors)[:, ::stride] != NOBODY
    sample = np.moveaxis(np.asarray(panel.features)[..., ::stride], 1, 0)[:, present].astype(float)
    count = struck.shape[1]
    centre = (struck if count else sample).sum(axis=1) / max(count or sample.shape[1], 1)
    struck, sample = struck - centre[:, None], sample - centre[:, None]
    scatter = struck @ struck.T + sample @ sample.T * 4 / max(sample.shape[1], 1)
    sizes = np.sqrt(np.diag(scatter))
    sizes = np.where(sizes > 1e3 * _CONSTANT * abs(centre), sizes, 1 + abs(centre))
    root = np.zeros((1 + width, 1 + width))
    root[0] = np.sqrt(np.clip(count, 1, level)) * np.append(1, centre)
    correlation = scatter / np.outer(sizes, sizes)
    np.fill_diagonal(correlation, 1 + _DEPENDENT)
    root[1:, 1:] = np.linalg.cholesky(correlation).T * sizes
    return root


def _defaulters(panel: Panel) -> np.ndarray:
    """[F, defaults]"""
    rows = np.asarray(panel.default_rows)
    series, place = np.nonzero(rows != NOBODY)
    return np.asarray(panel.features)[series, :, rows[series, place]].T.astype(float)


def _survivors(panel: Panel) -> Iterator[np.ndarray]:
    """[F, rows] copies, a block at a time, of the rows that survive for any time."""
    parts = (np.asarray(x) for x in (panel.features, panel.obligors, panel.failed))
    for features, obligors, failed in zip(*parts, strict=True):
        for first in range(0, len(obligors), _BLOCK):
            rows = slice(first, first + _BLOCK)
            if (chosen := (obligors[rows] != NOBODY) & (panel.dated | ~failed[rows])).any():
                yield features[:, rows].compress(chosen, axis=1).astype(float, copy=False)
