"""Laws from generating functions, and what follows from the law of a count."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from calibration.forecasting.laws import ROUNDING, Law, on_lattice, unit_for
from jfilter import InputError

# From 1 - z [F], which keeps its digits near z = 1, to E[z^N] at each horizon [H, F].
Generating = Callable[[np.ndarray], np.ndarray]

MOST_POINTS = 2**23
_STEP, _WRAPPED, _RARE = 1e-30, 1e-11, 1e-9
_BLOCK = 2**14  # points of the circle at a time


def inverted(generating: Generating, reach: int = 0) -> list[Law]:
    """P(N = k) for each horizon: the Fourier coefficients of E[z^N] on the unit circle.

    With n points, counts from n on wrap around. That lowers the mean by at least n times their
    probability, so the exact mean, from a complex step, bounds the error. The points are doubled
    until it is negligible.
    """
    means = generating(np.array([-1j * _STEP]))[:, 0].imag / _STEP
    if not means.max() < MOST_POINTS / 2:  # or NaN
        raise InputError(
            f"{means.max():.3g} events are expected, and a law holds up to {MOST_POINTS // 2:,}"
        )
    size = 1 << int(max(2 * means.max() + 32, reach)).bit_length()
    values = _on_circle(generating, np.arange(size // 2 + 1) / size)
    while True:
        rows = fft.irfft(values, size)
        wrapped = abs(means - rows @ np.arange(size)) / size
        if wrapped.max() < _WRAPPED or size >= MOST_POINTS:
            break
        between = _on_circle(generating, (np.arange(size // 2) + 0.5) / size)
        values, size = np.insert(values, np.arange(1, size // 2 + 1), between, axis=1), 2 * size
    return [
        Law(row, error=error + 1e-12, floor=max(ROUNDING, -row.min()), exact_mean=mean).trimmed(
            reach
        )
        for row, error, mean in zip(rows, wrapped.tolist(), means.tolist(), strict=True)
    ]


def _on_circle(generating: Generating, turns: np.ndarray) -> np.ndarray:
    blocks = np.split(turns, np.arange(_BLOCK, len(turns), _BLOCK))
    return np.concatenate([generating(-np.expm1(-2j * np.pi * x)) for x in blocks], axis=1)


def sharpened(law: Law, generating: Generating, count: int) -> Law:
    """The law at one horizon, with the digits that rounding took from a very unlikely `count`.

    Weighted by r^k, the law has the generating function G(r z) / G(r). At the r that minimises
    G(r) / r^count it is centred on that count.
    """
    if law.probability(count) > _RARE or not law.mean > 0:
        return law
    logs = np.geomspace(1e-4, 1, 96) * np.log((count + 0.1) / law.mean)
    with np.errstate(all="ignore"):
        values = generating(-np.expm1(logs) + 0j)[0]
        heights = np.log(values.real)
        # Past the radius of convergence the formula goes on, but no longer as a real, rising one.
        sound = np.isfinite(heights) & (abs(values.imag) <= 1e-9 * values.real)
        sound &= np.diff(heights, prepend=0) * logs > 0
    if not (usable := int(np.logical_and.accumulate(sound).sum())):
        return law
    best = (heights - count * logs)[:usable].argmin()
    radius, height = np.exp(logs[best]), values.real[best]
    (tilted,) = inverted(lambda x: generating(1 - radius + radius * x) / height, count)
    size = min(len(law.probabilities), len(tilted.probabilities))
    scales = np.exp(np.minimum(heights[best] - np.arange(size) * logs[best], 0))
    probabilities = law.probabilities.copy()
    better = np.flatnonzero(scales < 1)
    probabilities[better] = tilted.probabilities[better] * scales[better]
    return replace(law, probabilities=probabilities, floor=tilted.floor * scales[count])


def hits_needed(names: int, count: int) -> int:
    """About how many hits strike this many different names."""
    return int(-names * np.log1p(-min(count, names - 0.5) / names)) + 1 if count else 0


def distinct(hits: Law, names: int, reach: int = 0) -> Law:
    """The defaults in a closed pool, from the events of an open one of its size.

    Let each event hit one of the names at random. Given the integrated intensity L, the names are
    then hit independently, each with probability 1 - exp(-L). A hit adds to d names that have
    been hit with probability 1 - d / names, so every term is positive.
    """
    size = min(names, len(hits.probabilities) - 1) + 1
    fresh, struck, law = 1 - np.arange(size) / names, np.zeros(size + 1), np.zeros(size)
    struck[0], low, high = 1.0, 0, 1
    for k, chance in enumerate(hits.probabilities.tolist()):
        if low == names:
            law[-1] += hits.probabilities[k:].sum()
            break
        law[low:high] += chance * struck[low:high]
        moved = struck[low:high] * fresh[low:high]
        struck[low:high] -= moved
        struck[low + 1 : high + 1] += moved
        high = min(high + 1, size)
        while struck[low] < 1e-40 and low < high - 1:
            low += 1
    return replace(hits, probabilities=law, exact_mean=None).trimmed(reach)


def compound(count: Law, amounts: np.ndarray) -> Law:
    """The sum of that many independent draws from `amounts`: sum of P(N = k) s(z)^k."""
    most, rms = len(count.probabilities) - 1, float(np.mean(amounts**2)) ** 0.5
    # By Bernstein's inequality, hardly any sum is larger.
    span = min(
        most * amounts.mean() + 8 * rms * most**0.5 + 20 * amounts.max(), most * amounts.max()
    )
    points = int(np.clip(16 * span / rms, 2**14, 2**20))
    unit = unit_for(amounts, span, points)
    single = on_lattice(amounts / unit, np.full(len(amounts), 1 / len(amounts)))
    size = fft.next_fast_len(int(span / unit + 8 * most**0.5) + len(single) + 1, real=True)
    step = fft.rfft(single, size)
    sums, live, power = np.zeros_like(step), np.arange(len(step)), np.ones_like(step)
    for block in np.split(count.probabilities, np.arange(32, most + 1, 32)):
        part = np.zeros_like(power)
        for chance in block.tolist():
            part += chance * power
            power *= step
        sums[live] += part
        kept = abs(power) > 1e-17
        live, power, step = live[kept], power[kept], step[kept]
    mean = count.mean * float(amounts.mean())
    return replace(count, probabilities=fft.irfft(sums, size), unit=unit, exact_mean=mean).trimmed()
