"""Default counts by period and grade, under a hidden regime."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jfilter.core.constraints import Generator, NonNegative, Real, Simplex
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.models.counts.panels import PanelModel


class MarkovCounts(PanelModel, RegimeModel):
    """Over a period t, an obligor of grade g fails with chance `1 - exp(-t intensities[h, g])`.

    The regime h at the period's end governs the whole period.

    Attributes:
        generator, initial, log_space: as in `MarkovPoisson`.
        intensities: [N, G].
    """

    generator: Any
    intensities: Any
    initial: Any = None

    regime_axes: ClassVar[dict[str, tuple[int, ...]]] = {"intensities": (-2,)}
    constraints: ClassVar[Mapping[str, Real]] = {
        "generator": Generator(),
        "intensities": NonNegative(2),
        "initial": Simplex(),
    }

    def event_types(self) -> int:
        return self.intensities.shape[-1]

    def event_rates(self) -> Array:
        return self.intensities

    def state_values(self) -> Array:
        return self.intensities.mean(axis=-1)

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        rates, span = observations.crude_rates(pooled)
        return [
            common | {"intensities": rates[:, None] * np.exp(levels / 2)[None, :, None]}
            for common, levels in self.regime_starts(span, count)
        ]

    def scouts(self, observations: Any, pooled: bool) -> list[dict[str, np.ndarray]]:
        if self.states < 2:
            return []
        rates, (usual,) = observations.crude_rates(pooled)[0], self.starts(observations, pooled, 1)
        at_risk = (observations.obligors * observations.spans[..., None]).reshape(
            len(rates), -1, rates.shape[1]
        )
        expected = (at_risk * rates[:, None]).sum(axis=2)
        seen = np.sum(observations.defaults, axis=2).reshape(expected.shape)
        worst = ((seen + 0.5) / (expected + 0.5)).max(axis=1, keepdims=True)
        gap = np.reshape(observations.spans, expected.shape).max(axis=1)
        return [
            self.with_rare_regime(usual, np.where(gap > 0, gap, 1), "intensities", rates * worst)
        ]
