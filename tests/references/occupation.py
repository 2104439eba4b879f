"""Occupation times by simulation and by Owen's T, from the definitions and without jfilter."""

import numpy as np
from scipy import special


def half_line_tail(distance, left, needed):
    """P(time below a level >= needed), for standard Brownian motion `distance` above it."""
    depth, share = distance / left**0.5, np.clip(needed / left, 1e-15, 1 - 1e-15)
    odds = share / (1 - share) if depth >= 0 else (1 - share) / share
    value = special.erfc(abs(depth) / 2**0.5) - 4 * special.owens_t(depth, odds**0.5)
    return np.select([needed <= 0, needed >= left], [1, 0], value if depth >= 0 else 1 - value)


def bridged(rng, times, values, band, paths, substeps=64):
    """[paths] time in the band of Brownian bridges through the samples, from zero."""
    spent, shares = np.zeros(paths), np.linspace(0, 1, substeps + 1)[1:]
    for span, start, end in zip(np.diff(times, prepend=0), [0, *values], values, strict=False):
        gaps = np.subtract.outer([start, end], band)
        if (gaps[0] * gaps[1] > 10 * span).all():  # neither edge is touched, but for exp(-20)
            spent += span * (band[0] < start < band[1])
            continue
        walk = (span / substeps) ** 0.5 * rng.standard_normal((paths, substeps)).cumsum(axis=1)
        path = start + walk + (end - start - walk[:, -1:]) * shares
        inside = (path > band[0]) & (path < band[1])
        first = band[0] < start < band[1]
        spent += span / substeps * (inside.sum(axis=1) + first / 2 - inside[:, -1] / 2)
    return spent


def default_times(rng, start, band, needed, step, left):
    """When free paths have each spent their `needed` in the band; past `left` if not by then.

    A path far outside is brought back at once, by the law of its first passage.
    """
    position, time = np.full(len(needed), float(start)), np.zeros(len(needed))
    needed, near = needed.copy(), np.add(band, np.array([-3, 3]) * step**0.5)
    while len(rows := np.flatnonzero((needed > 0) & (time <= left))):
        before = position[rows].clip(*near)
        time[rows] += ((position[rows] - before) / rng.standard_normal(len(rows))) ** 2 + step
        position[rows] = after = before + step**0.5 * rng.standard_normal(len(rows))
        needed[rows] -= step / 2 * sum((x > band[0]) & (x < band[1]) for x in (before, after))
    return time


def posterior(prior, free, now):
    """The chance of default, from the free process' chances at time zero and now."""
    return prior * now / free / (prior * now / free + (1 - prior) * (1 - now) / (1 - free))


def gamma_paths(rng, shape, paths, steps=500):
    """Logarithms [paths, steps] of a gamma process, whose steps may be too small for a float."""
    each = shape / steps
    logs = np.log(rng.gamma(1 + each, size=(paths, steps))) - rng.exponential(
        1 / each, (paths, steps)
    )
    return np.logaddexp.accumulate(logs, axis=1)
