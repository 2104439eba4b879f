"""What the chain models of count panels have in common."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.chain.description import Chain
from jfilter.engines.chain.engine import ChainModel
from jfilter.numerics.moments import Moments
from jfilter.observations.counts import Counts


class PanelModel(ChainModel):
    """Binomial defaults whose intensities by grade are the model's `event_rates`."""

    observes: ClassVar[type[Counts]] = Counts

    def check(self, observations: Any) -> None:
        super().check(observations)
        if observations.grades != self.event_types():
            raise InputError(
                f"the model has {self.event_types()} grades, the data {observations.grades}"
            )

    def chain(self, observations: Counts) -> Chain:
        logs = observations.log_factors(self.event_rates())
        return self.sampled_chain(observations, log_factors=logs)

    def magnitude(self, observations: Any) -> Array:
        # The log-factorials of the obligors all but cancel in a binomial coefficient.
        factorials = observations.obligors * jnp.log1p(observations.obligors)
        return super().magnitude(observations) + factorials.sum(axis=(1, 2)) / 4

    def readings(self, observations: Counts) -> tuple[Array, Moments]:
        hazard = observations.spans[..., None, None] * self.event_rates()[:, None]
        mean = -observations.obligors[:, :, None] * jnp.expm1(-hazard)
        values = jnp.where(observations.obligors > 0, observations.defaults, jnp.nan)
        return values, Moments(mean, mean * jnp.exp(-hazard))

    def intensities_at(self, states: np.ndarray) -> np.ndarray:
        """[B, M, G] for simulated hidden states [B, M]."""
        return np.take_along_axis(np.asarray(self.event_rates()), states[..., None], axis=1)

    def sample(  # type: ignore[override]
        self,
        key: Array,
        *,
        start: float,
        end: float,
        paths: int,
        exposure: Any = 1000,
        period: float = 1.0,
    ) -> Simulation:
        """Whole periods of length `period`, each with `exposure` obligors: a number, or [G]."""
        count = int((end - start) / period + 1e-9) if period > 0 else 0
        if count < 1 or np.shape(exposure) not in ((), (self.event_types(),)):
            raise InputError("a panel needs a whole period, and obligors as a number or by grade")
        dates = np.minimum(start + period * np.arange(1, count + 1), end)
        first, second = random.split(key)
        states = self.draw_steps(first, start, end, paths, 0.0, None, dates).states_at(dates)
        chances = -np.expm1(-period * self.intensities_at(states))
        obligors = np.broadcast_to(exposure, chances.shape)
        defaults = random.binomial(second, obligors.astype(float), chances)
        panel = Counts.from_periods(obligors, defaults, starts=dates - period, length=period)
        return Simulation(panel, HiddenPath(dates, states))
