"""A hidden chain seen through dated categories, such as outlooks or recommendations."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import concrete, take_steps
from jfilter.core.constraints import Generator, Simplex
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.protocols import Starts
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.chain.description import Chain, sampled_chain
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.engines.dates import sample_dates
from jfilter.models.regimes.starting import regime_starts
from jfilter.numerics.moments import Moments, of_categories
from jfilter.observations.initial import refuse_initial
from jfilter.observations.signals import Signals, check_columns


class MarkovCategories(RegimeModel):
    """At each date, regime h shows category c with `probabilities[h, c]`; c counts from 0.

    `generator`, `initial` and `log_space` are as in `MarkovPoisson`.
    """

    generator: Float[Parameter, "*B regimes regimes"] = parameter(Generator())
    probabilities: Float[Parameter, "*B regimes categories"] = parameter(Simplex())
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)

    observes: ClassVar[type[Signals]] = Signals
    check_departure = refuse_initial

    def check(self, observations: Signals) -> None:
        super().check(observations)
        check_columns(observations, 1, self.has_events())
        if (values := concrete(observations.values)) is not None:
            wrong = ~np.isnan(values) & ~np.isin(values, np.arange(self.probabilities.shape[-1]))
            if wrong.any():
                raise InputError(
                    f"series {np.argwhere(wrong)[0, 0]}: {values[wrong][0]:g} is not one of the "
                    f"{self.probabilities.shape[-1]} categories, counted from 0"
                )

    def has_events(self) -> bool:
        return False

    def state_values(self) -> Array:
        codes = np.arange(self.probabilities.shape[-1], dtype=self.probabilities.dtype)
        return self.probabilities @ codes

    def readings(self, observations: Signals) -> tuple[Array, Moments]:
        return observations.values, of_categories(self.probabilities[:, None])

    def chain(self, observations: Signals) -> Chain:
        values = observations.values
        code = jnp.nan_to_num(values[..., 0]).astype(jnp.int32)
        known = (values >= 0) & (values < self.probabilities.shape[-1]) & (values % 1 == 0)
        chances = jnp.where(known, take_steps(self.probabilities.swapaxes(1, 2), code), 0)
        factors = jnp.where(jnp.isnan(values), 1, chances)
        return sampled_chain(
            self.initial_law(observations.start), self.transitions(), factors=factors
        )

    def sample(
        self, key: Array, start: float, end: float, paths: int, at: ArrayLike | None = None
    ) -> Simulation:
        dates, (first, second) = sample_dates(at, start, end), random.split(key)
        states = self.engine.draw_steps(first, start, end, paths, dates).states_at(dates)
        chances = take_steps(jnp.asarray(self.probabilities), states)
        codes = random.categorical(second, jnp.log(chances))
        signals = Signals.from_samples([dates] * paths, codes, start=start, end=end)
        return Simulation(signals, HiddenPath(dates, states))

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        size = self.probabilities.shape[-1]
        seen = (np.asarray(observations.values) == np.arange(size)).sum(axis=1) + 0.5
        seen = seen.sum(axis=0)[None] if pooled else seen
        starts, span = [], observations.crude_rates(pooled)[2]
        for common, levels in regime_starts(self.states, span, count):
            tilted = seen[:, None] * np.exp(np.outer(levels, np.linspace(-1, 1, size)))
            starts.append(common | {"probabilities": tilted / tilted.sum(axis=-1, keepdims=True)})
        return starts
