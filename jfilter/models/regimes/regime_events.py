"""What the regime models of events have in common."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jax import Array

from jfilter.core.arrays import as_floats
from jfilter.core.constraints import NonNegative, Real
from jfilter.core.model import require_sizes
from jfilter.core.parameters import constraints_of
from jfilter.core.protocols import Starts
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.models.regimes.starting import regime_starts
from jfilter.observations.events import Events


class RegimeEvents(RegimeModel):
    """Regimes with `intensities` [N], or [N, J] for several types of event."""

    by_type: bool = eqx.field(default=False, static=True, init=False, repr=False)

    def __post_init__(self) -> None:
        given = self.parameters()
        name, rule = next(iter(self.constraints.items()))  # it shows any axis for the series
        if "intensities" in given:
            extra = as_floats(given[name], name).ndim - len(rule.axes)
            by_type = as_floats(given["intensities"], "intensities").ndim - extra > 1
            object.__setattr__(self, "by_type", by_type)
        super().__post_init__()

    @property
    def constraints(self) -> Mapping[str, Real]:
        axes = ("regimes", "types")[: 1 + self.by_type]
        return {**constraints_of(type(self)), "intensities": NonNegative(axes=axes)}

    def check_shapes(self) -> None:
        require_sizes(self, regimes=self.states, **{} if self.by_type else {"types": 1})
        super().check_shapes()

    def event_rates(self) -> Array:
        if (given := self.parameters().get("intensities")) is None:
            return super().event_rates()
        return given if self.by_type else given[..., None]

    def state_values(self) -> Array:
        return self.event_rates().sum(axis=-1)

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
        rates, _, span = observations.crude_rates(pooled)
        starts = []
        for common, levels in regime_starts(self.states, span, count):
            values = rates[:, None] * np.exp(levels)[None, :, None]
            starts.append(common | {"intensities": values if self.by_type else values[..., 0]})
        return starts
