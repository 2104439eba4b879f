"""What the regime models of events have in common."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from jfilter.core.arrays import as_floats
from jfilter.core.constraints import NonNegative, Real
from jfilter.core.status import InputError
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.observations.events import Events


class RegimeEvents(RegimeModel):
    """Regimes with `intensities` [N], or [N, J] for several types of event."""

    by_type: bool = eqx.field(default=False, static=True, init=False, repr=False)

    observes: ClassVar[type[Events]] = Events
    rules: ClassVar[Mapping[str, Real]]

    def __post_init__(self) -> None:
        name = next(iter(self.rules))  # it tells whether there is an axis for the series
        if (given := self.rates_given()) is not None:
            extra = as_floats(getattr(self, name), name).ndim - self.rules[name].ndim
            object.__setattr__(self, "by_type", as_floats(given, "intensities").ndim - extra > 1)
        super().__post_init__()

    @property
    def constraints(self) -> Mapping[str, Real]:  # type: ignore[override]
        return {**self.rules, "intensities": NonNegative(1 + self.by_type)}

    def rates_given(self) -> Any:
        return self.intensities  # type: ignore[attr-defined]

    def regime_axes_of(self, name: str) -> tuple[int, ...]:
        return {"intensities": (-1 - self.by_type,), "jumps": (-2, -1)}.get(
            name, super().regime_axes_of(name)
        )

    def check_shapes(self) -> None:
        super().check_shapes()
        jumps = self.event_jumps()
        if jumps is not None and jumps.shape[-3] != self.event_types():
            raise InputError(f"give one jump rule for each of {self.event_types()} event types")

    def event_types(self) -> int:
        return self.rates_given().shape[-1] if self.by_type else 1

    def event_rates(self) -> Array:
        if (given := self.rates_given()) is None:
            return super().event_rates()
        return given if self.by_type else given[..., None]

    def event_jumps(self) -> Array | None:
        return getattr(self, "jumps", None)

    def state_values(self) -> Array:
        return self.event_rates().sum(axis=-1)

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        rates, _, span = observations.crude_rates(pooled)
        starts = []
        for common, levels in self.regime_starts(span, count):
            values = rates[:, None] * np.exp(levels)[None, :, None]
            starts.append(common | {"intensities": values if self.by_type else values[..., 0]})
        return starts
