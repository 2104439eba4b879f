"""Draws of a compound bridge, on the host: free paths, accepted by their end point."""

import numpy as np

from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.bridge.occupation import CompoundModel
from jfilter.observations.signals import Signals

_MOST_DRAWS = 3_000_000


def simulate(
    model: CompoundModel,
    rng: np.random.Generator,
    dates: np.ndarray,
    end: float,
    paths: int,
    occupation: bool,
) -> Simulation:
    chance = model.default_probability
    wanted = np.zeros(paths, bool) if chance is None else rng.random(paths) < chance
    pool: list[tuple[np.ndarray, ...]] = []
    while True:
        positions, amounts = model.draw_free(rng, 1024, np.append(dates, model.maturity))
        weights = model.draw_weights(positions[:, -1], amounts[:, -1])
        kinds = (amounts[:, -1] >= model.threshold) & (chance is not None)
        pool.append((np.stack([positions, amounts], axis=-1), kinds, weights, rng.random(1024)))
        kinds, weights, tickets = (np.concatenate([x[i] for x in pool]) for i in (1, 2, 3))
        accepted = [
            np.flatnonzero(
                (kinds == kind) & (tickets * weights[kinds == kind].max(initial=0) < weights)
            )
            for kind in (False, True)
        ]
        if all(len(rows) >= np.sum(wanted == kind) for kind, rows in enumerate(accepted)):
            break
        if len(kinds) * len(dates) > 100 * _MOST_DRAWS or len(kinds) > _MOST_DRAWS:
            raise InputError("the prior wants outcomes that the free process almost never has")
    rows = np.empty(paths, int)
    for kind, found in enumerate(accepted):
        rows[wanted == kind] = found[: np.sum(wanted == kind)]
    drawn = np.concatenate([x[0] for x in pool])[rows]
    data = Signals.from_samples([dates] * paths, drawn[:, :-1, : 1 + occupation], end=end)
    return Simulation(data, HiddenPath(dates, drawn[:, :-1, 1], outcome=drawn[:, -1]))
