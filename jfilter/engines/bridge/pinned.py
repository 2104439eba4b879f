"""Exact draws of pinned Lévy processes, on the host. `clock` [..., M + 1] ends at the maturity."""

import numpy as np

from jfilter.core.constraints import Values


def brownian(rng: np.random.Generator, terminal: np.ndarray, clock: Values) -> np.ndarray:
    steps = np.diff(clock, prepend=0)
    walk = np.cumsum(np.sqrt(steps) * rng.standard_normal((len(terminal), clock.shape[-1])), axis=1)
    return (walk + (terminal[:, None] - walk[:, -1:]) * clock / clock[..., -1:])[:, :-1]


def gamma(rng: np.random.Generator, terminal: np.ndarray, clock: Values) -> np.ndarray:
    walk = np.cumsum(rng.gamma(np.diff(clock, prepend=0), size=(len(terminal), len(clock))), axis=1)
    return terminal[:, None] * (walk[:, :-1] / walk[:, -1:])


def stable(rng: np.random.Generator, terminal: np.ndarray, clock: Values) -> np.ndarray:
    """A function of each step is chi-square; one of its two roots is taken at random."""
    rest, steps = terminal.astype(float), []
    for now, later in zip(np.diff(clock, prepend=0)[:-1], clock[-1] - clock[:-1], strict=True):
        ratio, lift = later / now, rng.standard_normal(len(rest)) ** 2 * rest / (2 * now**2)
        large = ratio + lift + np.sqrt(lift * (lift + 2 * ratio))
        small = ratio**2 / large
        chance = ratio * (1 + small) / ((1 + ratio) * (ratio + small))
        odds = np.where(rng.random(len(rest)) < chance, small, large)
        steps.append(rest / (1 + odds))
        rest = steps[-1] * odds
    return np.cumsum(steps, axis=0).T
