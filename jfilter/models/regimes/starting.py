"""Starting values for models with hidden regimes."""

import numpy as np

from jfilter.observations.ratings import RatingHistories
from jfilter.observations.signals import Signals

Start = dict[str, np.ndarray]


def regime_starts(size: int, span: np.ndarray, count: int) -> list[tuple[Start, np.ndarray]]:
    """Generators and initial laws for windows of `span`, each with a level [N] per regime.

    The levels are evenly spread around zero, more widely in some starts than in others.
    """
    starts = []
    moves = (np.ones((size, size)) - size * np.eye(size)) / max(size - 1, 1)
    for i in range(count):
        switches = 2 * 10 ** ((0.3 + 0.618 * i) % 1)
        levels = (np.arange(size) - (size - 1) / 2) / max(size - 1, 1) ** 0.5
        common = {
            "generator": moves * (switches / span)[:, None, None],
            "initial": np.full((len(span), size), 1 / size),
        }
        starts.append((common, levels * (0.5 + 2.5 * ((0.4 + 0.414 * i) % 1))))
    return starts


def with_rare_regime(start: Start, gap: np.ndarray, name: str, value: np.ndarray) -> Start:
    """The `start` with a last regime that lasts one `gap`, and has this `value` of `name`."""
    rates, values = np.array(start["generator"]), np.array(start[name])
    size = rates.shape[-1]
    rates[:, -1], values[:, -1] = (1 / gap / (size - 1))[:, None], value
    rates[:, :-1, -1] = np.minimum(rates[:, :-1, -1], 0.05 / gap[:, None])
    rates *= 1 - np.eye(size)
    generator = rates - rates.sum(axis=2, keepdims=True) * np.eye(size)
    return start | {"generator": generator, name: values}


def extreme_slopes(signals: Signals, pooled: bool) -> tuple[np.ndarray, list[np.ndarray]]:
    """The mean gap between samples [N], and the change per unit of time [N, D] over two steps:
    the sharpest fall of any column, and the sharpest rise. N is one if `pooled`.
    """
    shape = 1 if pooled else len(signals), -1, signals.values.shape[-1]
    changes = np.reshape(signals.values - signals.previous, shape)
    spans = np.reshape(signals.spans, shape)
    seen = ~np.isnan(changes) & (spans > 0)
    changes, spans = np.where(seen, changes, 0), np.where(seen, spans, 1)
    shocks = changes / np.sqrt(spans)
    shocks /= shocks.std(axis=1, keepdims=True) + 1e-300
    steps = shocks.min(axis=2).argmin(axis=1), shocks.max(axis=2).argmax(axis=1)
    gap = np.maximum((spans * seen).sum(axis=(1, 2)), 1e-6) / np.maximum(seen.sum(axis=(1, 2)), 1)
    return gap, [(changes / spans)[np.arange(len(gap)), step] for step in steps]


def crude_migration(observations: RatingHistories, pooled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Migrations over time at risk [N, R, R], and span [N]; N is one if `pooled`."""
    (moves, at_risk), span = observations.totals(), np.sum(observations.gaps, axis=1)
    if pooled:
        moves, at_risk, span = moves.sum(0)[None], at_risk.sum(0)[None], span.mean()[None]
    return moves / np.where(at_risk > 0, at_risk, 1.0)[..., None], np.asarray(span)
