"""Slow references for a hidden continuous-time Markov chain.

A step is (rates, gap, update). It multiplies a row vector by expm(rates * gap), where `rates` is
the generator less any killing on the diagonal, and then by `update`: None, a vector standing for
a diagonal matrix, or a full matrix. mpmath numbers do not underflow, so nothing is rescaled.
"""

from itertools import pairwise, product
from typing import NamedTuple

import mpmath as mp
import numpy as np

DIGITS = 40


class Posterior(NamedTuple):
    """`filtered` and `smoothed` are [steps, states], taken after each step's update."""

    log_likelihood: float
    filtered: np.ndarray
    smoothed: np.ndarray


class Path(NamedTuple):
    """`log_joint` is the log density of these states together with the observations."""

    states: np.ndarray
    log_joint: float


def _matrix(values):
    return mp.matrix(np.atleast_2d(np.asarray(values, dtype=float)).tolist())


def _probabilities(masses):
    total = mp.fsum(masses)
    return [float(mass / total) for mass in masses]


def _kernels(steps):
    """One matrix for each step: its gap, then its update."""
    kernels, exponentials = [], {}
    for rates, gap, update in steps:
        key = (np.asarray(rates, dtype=float).tobytes(), float(gap))
        if key not in exponentials:
            exponentials[key] = mp.expm(_matrix(rates) * float(gap))
        kernel = exponentials[key]
        if update is not None:
            kernel = kernel * _matrix(np.diag(update) if np.ndim(update) == 1 else update)
        kernels.append(kernel)
    return kernels


def forward_backward(initial, steps):
    """The log-likelihood, and the filtered and smoothed probabilities after each step."""
    size = len(initial)
    with mp.workdps(DIGITS):
        kernels = _kernels(steps)
        forward = [_matrix(initial)]
        for kernel in kernels:
            forward.append(forward[-1] * kernel)
        likelihood = mp.fsum(forward[-1])
        if likelihood == 0:
            raise ValueError("the observations have probability zero")

        filtered, smoothed = np.empty((2, len(kernels), size))
        backward = mp.ones(size, 1)
        for i in reversed(range(len(kernels))):
            row = forward[i + 1]
            filtered[i] = _probabilities([row[j] for j in range(size)])
            smoothed[i] = _probabilities([row[j] * backward[j] for j in range(size)])
            backward = kernels[i] * backward
        return Posterior(float(mp.log(likelihood)), filtered, smoothed)


def best_path(initial, steps):
    """The likeliest states after each step, the initial one summed out, by trying every path."""
    with mp.workdps(DIGITS):
        kernels = _kernels(steps)
        first = _matrix(initial) * kernels[0]

        def joint(states):
            mass = first[states[0]]
            for kernel, (before, after) in zip(kernels[1:], pairwise(states), strict=True):
                mass *= kernel[before, after]
            return mass

        best = max(product(range(len(initial)), repeat=len(kernels)), key=joint)
        return Path(np.array(best), float(mp.log(joint(best))))


def markov_poisson_steps(generator, intensities, times, end, marks=None, exposure=1):
    """Steps from time 0: one for each event, then a last one to `end` without an event.

    `intensities` is [states] or [states, types], and `marks` holds each event's type.
    `exposure` is a scalar, [types], or [steps, types].
    """
    generator = np.asarray(generator, dtype=float)
    intensities = np.asarray(intensities, dtype=float).reshape(len(generator), -1)
    types = intensities.shape[1]
    if marks is None:
        if types > 1 and len(times) > 0:
            raise ValueError("several event types need marks")
        marks = [0] * len(times)
    gaps = np.diff([0.0, *times, end])
    if np.any(gaps < 0):
        raise ValueError("times must be sorted and lie between 0 and end")
    exposure = np.broadcast_to(exposure, (len(gaps), types))

    steps = []
    for gap, mark, at_risk in zip(gaps, [*marks, None], exposure, strict=True):
        arrivals = intensities * at_risk
        update = None if mark is None else arrivals[:, mark]
        steps.append((generator - np.diag(arrivals.sum(axis=1)), float(gap), update))
    return steps


def stationary(generator):
    """The stationary law of a generator that has only one."""
    size = len(generator)
    with mp.workdps(DIGITS):
        equations = _matrix(generator).T
        for j in range(size):
            equations[j, j] = -mp.fsum(equations[i, j] for i in range(size) if i != j)
        equations[size - 1, :] = mp.ones(1, size)
        solution = mp.lu_solve(equations, [0] * (size - 1) + [1])
        return np.array([float(solution[i]) for i in range(size)])
