"""The textbook Kalman filter and smoother, with so many digits that nothing cancels."""

from itertools import pairwise

import mpmath as mp
import numpy as np

DIGITS = 90


def exactly(values):
    return np.frompyfunc(mp.mpf, 1, 1)(np.asarray(values, object))


def _floats(values):
    return np.array(values, object).astype(float)


def discretised(drift, offset, covariance, gap):
    """Van Loan's block exponential, with the offset as one more state."""
    size = len(drift)
    drift = np.block([[drift, offset[:, None]], [np.zeros((1, size + 1), object)]])
    covariance = np.pad(covariance, (0, 1), constant_values=mp.mpf(0))
    block = np.block([[-drift, covariance], [0 * drift, drift.T]]) * gap
    both = np.array(mp.expm(mp.matrix(block.tolist())).tolist(), object)
    move = both[size + 1 :, size + 1 :].T
    return (
        move[:size, :size],
        move[:size, size],
        (move @ both[: size + 1, size + 1 :])[:size, :size],
    )


def kalman(mean, covariance, steps, design, intercept, variance, values):
    """The log-likelihood, then the filtered and the smoothed (means, covariances)."""
    total, filtered, updates = mp.mpf(0), [], []
    for (move, offset, shock), row in zip(steps, values, strict=True):
        mean, covariance = move @ mean + offset, move @ covariance @ move.T + shock
        updates.append([])
        for d in np.flatnonzero(~np.isnan(row)):
            link = covariance @ design[d]
            size = link @ design[d] + variance[d]
            miss = mp.mpf(float(row[d])) - intercept[d] - design[d] @ mean
            total -= (miss**2 / size + mp.log(2 * mp.pi * size)) / 2
            mean, covariance = mean + link * (miss / size), covariance - np.outer(link, link / size)
            updates[-1].append((design[d], link / size, miss, size))
        filtered.append((mean, covariance))
    pull, stiffness, smoothed = 0 * mean, 0 * covariance, []
    for (move, _, _), (mean, covariance), made in list(zip(steps, filtered, updates, strict=True))[
        ::-1
    ]:
        smoothed.append(
            (mean + covariance @ pull, covariance - covariance @ stiffness @ covariance)
        )
        for loads, gain, miss, size in reversed(made):
            kept = np.eye(len(mean), dtype=int) - np.outer(gain, loads)
            pull = loads * (miss / size) + kept.T @ pull
            stiffness = np.outer(loads, loads / size) + kept.T @ stiffness @ kept
        pull, stiffness = move.T @ pull, move.T @ stiffness @ move
    laws = ([_floats(x) for x in zip(*each, strict=True)] for each in (filtered, smoothed[::-1]))
    return total, *laws


def linear_gaussian(parameters, times, values, cumulative=False, initial=0.0, start=0.0):
    """`LinearGaussian` from its parameters, with independent shocks and a given start."""
    terms = {name: exactly(value) for name, value in parameters.items()}
    drift, design, scales = terms["drift"], terms["design"], terms["sigma"]
    mean, spread, noise = terms["initial_mean"], terms["initial_sd"], terms["noise"]
    offset, intercept = terms.get("offset", 0 * mean), terms.get("intercept", 0 * noise)
    if cumulative:
        drift = np.hstack([np.vstack([drift, design]), 0 * np.outer(np.r_[mean, noise], noise)])
        offset, scales = np.r_[offset, intercept], np.r_[scales, noise]
        mean, spread = np.r_[mean, 0 * noise + exactly(initial)], np.r_[spread, 0 * noise]
        design = np.eye(len(mean), dtype=int)[-len(noise) :].astype(object)
        intercept = noise = 0 * noise
    gaps = [float(b) - float(a) for a, b in pairwise([start, *times])]
    found = {gap: discretised(drift, offset, np.diag(scales**2), mp.mpf(gap)) for gap in set(gaps)}
    steps = [found[gap] for gap in gaps]
    return kalman(mean, np.diag(spread**2), steps, design, intercept, noise**2, values)
