"""Default counts by period and grade, under a hidden regime."""

from typing import ClassVar

import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Generator, NonNegative, Simplex
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.models.counts.panels import panel_chain, panel_readings, sample_panel
from jfilter.models.regimes.starting import regime_starts, with_rare_regime
from jfilter.observations.counts import Counts


class MarkovCounts(RegimeModel):
    """Over a period t, an obligor of grade g fails with chance `1 - exp(-t intensities[h, g])`.

    The regime h at the period's end governs the whole period.

    Attributes:
        generator, initial, log_space: as in `MarkovPoisson`.
        intensities: [N, G].
    """

    generator: Float[Parameter, "*B regimes regimes"] = parameter(Generator())
    intensities: Float[Parameter, "*B regimes grades"] = parameter(NonNegative())
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)

    observes: ClassVar[type[Counts]] = Counts
    chain, readings, sample = panel_chain, panel_readings, sample_panel

    def event_rates(self) -> Array:
        return self.intensities

    def state_values(self) -> Array:
        return self.intensities.mean(axis=-1)

    def starts(self, observations: Counts, pooled: bool, count: int) -> Starts:
        rates, span = observations.crude_rates(pooled)
        return [
            common | {"intensities": rates[:, None] * np.exp(levels / 2)[None, :, None]}
            for common, levels in regime_starts(self.states, span, count)
        ]

    def scouts(self, observations: Counts, pooled: bool) -> Starts:
        if self.states < 2:
            return []
        rates, (usual,) = observations.crude_rates(pooled)[0], self.starts(observations, pooled, 1)
        at_risk = observations.obligors * observations.spans[..., None]
        expected = (at_risk.reshape(len(rates), -1, rates.shape[1]) * rates[:, None]).sum(axis=2)
        seen = np.sum(observations.defaults, axis=2).reshape(expected.shape)
        worst = ((seen + 0.5) / (expected + 0.5)).max(axis=1, keepdims=True)
        gap = np.reshape(observations.spans, expected.shape).max(axis=1)
        return [with_rare_regime(usual, np.where(gap > 0, gap, 1), "intensities", rates * worst)]
