"""The filter of noisy reports against NumPy grid filters with forward differences."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np

import jfilter as jf
from experiments.benchmarks import harness
from jfilter.core.arrays import replace

NAMES, VALUES, ASSETS = ("drift", "volatility", "barrier", "noise"), (0.03, 0.25, 1.0, 0.1), 2.0
GAP, TOLERANCE, BLOCK = 0.25, 1e-6, 32


def normal(x: np.ndarray, variance: Any) -> np.ndarray:
    return np.exp(x**2 * (-0.5 / variance)) / np.sqrt(2 * np.pi * variance)


def kernel(old: np.ndarray, new: np.ndarray, drift: Any, variance: Any) -> np.ndarray:
    """[firms, old, new] density of moves that stay above the barrier."""
    old, new, drift, variance = old[..., None], new[:, None], drift[..., None], variance[..., None]
    free = normal(new - (old + drift * GAP), variance * GAP)
    return free * -np.expm1(old * (-2 / (variance * GAP)) * new)


def by_numpy(x: np.ndarray, reports: np.ndarray, late: np.ndarray, size: int, fixed: bool) -> Any:
    """Gauss-Legendre nodes: `fixed`, with one kernel for each row of `x`, or around each report."""
    drift, variance, floor, noise = (x.T ** np.c_[[1, 2, 1, 2]])[..., None]
    drift, floor = drift - variance / 2, np.log(floor)
    reports, (places, weights) = reports - floor, np.polynomial.legendre.leggauss(size)
    points, masses, total = np.log(ASSETS) - floor, np.ones((len(reports), 1)), np.zeros(len(late))
    top = np.nanmax(reports, axis=1, initial=0, keepdims=True)
    for k, report in enumerate(reports.T[..., None]):
        if len(rows := np.flatnonzero(np.isnan(report[:, 0]) & ~np.isnan(late[:, k]))):
            start, mean, spread = (y[rows % len(y)] for y in (points, drift, variance))
            wait, chance = late[rows, k, None], np.ones(len(reports))
            hit = start / wait * normal(start + mean * wait, spread * wait)
            chance[rows] = (masses[rows] * hit).sum(axis=1)
            total = total + np.log(chance)
        if k < 2 or not fixed:
            middle, reach = np.nan_to_num(report, nan=1), 6 * np.sqrt(noise)
            low = 0 * reach if fixed else np.maximum(middle - reach, 0)
            high = (top.max(keepdims=True) if len(x) == 1 else top) if fixed else middle
            half = (np.maximum(high, 0) + reach - low) / 2
            new = low + half * (places + 1)
            moves, points = kernel(points, new, drift, variance) * (half * weights)[:, None], new
        masses = masses @ moves[0] if len(moves) == 1 else (masses[:, None] @ moves)[:, 0]
        masses *= np.where(np.isnan(report), 1, normal(points - np.nan_to_num(report), noise))
        sums = masses.sum(axis=1, keepdims=True)
        masses, total = masses / sums, total + np.where(np.isnan(report), 0, np.log(sums))[:, 0]
    return total


def blocked(x: np.ndarray, reports: np.ndarray, late: np.ndarray, *grid: Any) -> np.ndarray:
    """Blocks of firms keep their kernels in the cache."""
    if len(x) == 1 and grid[1]:
        return by_numpy(x, reports, late, *grid)
    x, blocks = np.broadcast_to(x, (len(late), 4)), range(0, len(late), BLOCK)
    parts = ([y[i : i + BLOCK] for y in (x, reports, late)] for i in blocks)
    return np.concatenate([by_numpy(a, b, c, *grid) for a, b, c in parts])


def differences(function: Callable[..., Any], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value = function(x)
    return value, np.stack([(function(x + h) - value) / 1e-7 for h in 1e-7 * np.eye(4)], axis=1)


def accurate(values: np.ndarray, exact: np.ndarray) -> bool:
    """A default within hours of a report would cost NumPy hundreds of nodes, so 1% may miss."""
    return bool(np.isfinite(values).all() and np.mean(abs(values - exact) < TOLERANCE) >= 0.99)


def main() -> None:
    size = harness.set_up(__doc__)
    firms, dates = size(1000, 8), GAP * np.arange(1, 21)
    truth: Any = jf.NoisyAssets(*VALUES, assets=ASSETS)  # type: ignore[call-arg]
    data = jf.simulate(truth, jax.random.key(0), end=5.0, paths=firms, at=dates).observations
    reports, late = np.full((2, firms, len(dates)), np.nan)
    firm, step = np.nonzero(~np.isnan(data.values[..., 0]))
    reports[firm, np.searchsorted(dates, data.times[firm, step])] = data.values[firm, step, 0]
    firm, step = np.nonzero(data.marks >= 0)
    late[firm, (data.times[firm, step] // GAP).astype(int)] = data.times[firm, step] % GAP
    rows = []
    for own in (True, False):
        x = np.array([VALUES]) * (np.linspace(0.97, 1.03, firms)[:, None] if own else 1)
        model = replace(
            truth.broadcast(firms), **dict(zip(NAMES, x.T + np.zeros(firms), strict=True))
        )
        exact, sizes = np.asarray(jf.log_likelihood(model, data)), {}
        runs: dict[str, Any] = {}
        for fixed, count in product((True, False), (20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128)):
            peer = partial(lambda x, n, f: blocked(x, reports, late, n, f), n=count, f=fixed)
            if fixed not in sizes and accurate(peer(x), exact):
                sizes[fixed], runs[str(fixed)] = count, partial(differences, peer, x)
        for points in range(28, 64, 4):  # with fewer, some firms need the slower route
            small = replace(model, points=points, reach=6.0)
            runs["ours"] = harness.on_all_devices(harness.value_and_gradient, small, data, own=True)
            values = harness.on_all_devices(jf.log_likelihood, small, data, own=True)()
            if accurate(np.ravel(values), exact):
                break
        found = harness.race(runs)
        ours = found.pop("ours")
        slopes = np.stack([getattr(ours.result[1], name).ravel() for name in NAMES], axis=1)
        for theirs in found.values():
            assert np.isclose(slopes, theirs.result[1], 1e-4, 1e-3).all(axis=1).mean() >= 0.98
        times = [
            found[str(fixed)].seconds / harness.CORES / ours.seconds for fixed in (True, False)
        ]
        cells = [f"{harness.ratio(y, 5)}, {sizes[not i]} nodes" for i, y in enumerate(times)]
        speed = f"{ours.seconds / firms / len(dates) * 1e6:.1f}"
        rows.append(
            [
                "each firm's own" if own else "shared",
                points // 2,
                speed,
                *cells,
                f"{ours.first:.0f}",
            ]
        )
    harness.section(
        f"`structural`: {firms:,} firms with {len(dates)} quarterly reports, {len(firm)} defaults",
        f"""Value with gradient in four parameters; NumPy's time over jfilter's. Each side takes its
        fewest nodes for an error under {TOLERANCE:g} in 99% of the firms. NumPy is vectorised over
        firms and credited with all cores. On a fixed grid it builds a kernel once for all dates,
        which needs even dates, and with shared parameters once for all firms.""",
        ["parameters", "nodes", "µs a report", "fixed grid", "moving grid", "compiling, s"],
        rows,
    )


if __name__ == "__main__":
    main()
