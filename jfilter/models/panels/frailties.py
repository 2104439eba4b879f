"""The frailties that a panel can have, as models for the engines. Users do not build these."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jfilter.core.constraints import Positive, Real
from jfilter.core.engine import Engine
from jfilter.core.model import Model
from jfilter.core.parameters import Scalar, parameter, setting
from jfilter.core.results import Evidence, FilterResult, judge
from jfilter.core.steps import Observations
from jfilter.engines.chain.description import Chain, sampled_chain
from jfilter.engines.chain.grid import GridModel
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.engines.discrete import StateProbabilities
from jfilter.models.counts.cir_counts import CIRCounts
from jfilter.models.panels.tallies import Tallies
from jfilter.models.regimes.markov_poisson import MarkovPoisson
from jfilter.numerics.generators import Bands, birth_death
from jfilter.observations.events import Events

_DEVIATIONS = 7.5  # to either side of a normal law's mean


def _by_period(model: RegimeModel | GridModel, observations: Tallies) -> Chain:
    """The state at a period's end governs the whole period."""
    logs = observations.step_factors(model.state_values())
    initial = model.initial_law(observations.start)
    return sampled_chain(initial, model.transitions(), log_factors=logs)


class RegimesByPeriod(MarkovPoisson):
    observes: ClassVar[type[Observations]] = Tallies
    chain = _by_period


class SquareRootByPeriod(CIRCounts):
    observes: ClassVar[type[Observations]] = Tallies
    chain = _by_period


class LogNormalByDate(GridModel):
    """The exponential of an Ornstein-Uhlenbeck process that never rests."""

    kappa: Scalar = parameter(Positive())
    sd: Scalar = parameter(Positive())
    _: KW_ONLY
    states: int = setting(default=128)
    reach: float = setting(default=1.0)

    def state_values(self) -> Array:
        top = _DEVIATIONS * self.reach * self.sd
        return jnp.exp(jnp.linspace(-top, top, self.states, axis=-1, dtype=top.dtype))

    def bands_on(self, grid: Array) -> Bands:
        logs = jnp.log(grid)[..., None, :]
        kappa, sd = (x[..., None, None] for x in (self.kappa, self.sd))
        return birth_death(logs, -kappa * logs, jnp.broadcast_to(2 * kappa * sd**2, logs.shape))

    def rates_on(self, grid: Array) -> Array:
        return grid[..., None]


class NoFrailty(Model):
    """One at all times."""

    level: Scalar = parameter(Real())

    @property
    def engine(self) -> "SteadyEngine":
        return SteadyEngine(self)


class SteadyEngine(Engine[NoFrailty, Tallies | Events, StateProbabilities]):
    def log_likelihood(self, observations: Tallies | Events) -> Evidence:
        if isinstance(observations, Tallies):
            terms = observations.log_factors(self.model.level[:, None, None])[..., 0]
        else:
            rates = observations.exposure[..., 0] * self.model.level[:, None]
            terms = jnp.log(jnp.where(observations.marks >= 0, rates, 1))
            terms -= rates * observations.gaps
        return judge(terms.sum(axis=1), jnp.zeros_like(self.model.level))

    def filter(
        self, observations: Tallies | Events, at: Array | None, prior: StateProbabilities | None
    ) -> FilterResult:
        times = observations.end if at is None else at
        ones = jnp.ones_like(times)[..., None]
        posterior = StateProbabilities(times, ones, ones)
        return FilterResult(*self.log_likelihood(observations), posterior)

    def smooth(self, observations: Tallies | Events, at: Array) -> FilterResult:
        return self.filter(observations, at, None)
