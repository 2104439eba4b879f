"""The chain engine's driver: from a model's description to likelihoods, posteriors and paths."""

from abc import abstractmethod
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import PyTree

from jfilter.core.arrays import take_steps
from jfilter.core.model import capability
from jfilter.core.protocols import Obligor
from jfilter.core.results import Evidence, FilterResult, LikeliestPath, Residuals, judge
from jfilter.core.status import InputError
from jfilter.core.steps import Observations
from jfilter.engines.chain import defaults, forward
from jfilter.engines.chain.description import Chain, HasChain, HasReadings
from jfilter.engines.discrete import StateProbabilities
from jfilter.engines.events import Described, EventEngine, Stretch
from jfilter.numerics.generators import off_diagonal
from jfilter.numerics.moments import compared
from jfilter.numerics.periods import Periods
from jfilter.observations.counts import Counts
from jfilter.observations.events import NO_EVENT

Swept = tuple[Evidence, forward.Pass]


class ChainEngine(EventEngine[Described, Observations, StateProbabilities]):
    """What the dense and the banded engine share."""

    @property
    def described(self) -> HasChain:
        return cast(HasChain, self.model)

    @abstractmethod
    def switching_rates(self) -> Array:
        """[..., P, N, N] in each period; the diagonal is ignored."""

    @abstractmethod
    def sweep(self, chain: Chain, data: Observations, probe: Array | None, fast: bool) -> Swept:
        """One pass of the filter. `probe` and `fast` are as in `forward.linear`."""

    @abstractmethod
    def log_matrices(self, chain: Chain, observations: Observations) -> tuple[Any, PyTree]:
        """A function from one step's inputs to its log transition matrix, and those inputs."""

    @abstractmethod
    def outlook(self, posterior: StateProbabilities) -> defaults.Outlook:
        """What moves one posterior on."""

    def chain(self, observations: Observations) -> Chain:
        return self.described.chain(observations)

    def cuts(self, observations: Observations) -> Array | None:
        """[B, M] times at which steps must end."""
        return None

    def magnitude(self, observations: Observations) -> Array:
        size = super().magnitude(observations)
        if isinstance(observations, Counts):  # whose log-factorials all but cancel
            size += (observations.obligors * jnp.log1p(observations.obligors)).sum(axis=(1, 2)) / 4
        return size

    def log_likelihood(self, observations: Observations) -> Evidence:
        observations, _ = self._prepared(observations, None)
        return self.sweep(self.chain(observations), observations, None, fast=True)[0]

    def filter(
        self, observations: Observations, at: Array | None, prior: StateProbabilities | None
    ) -> FilterResult:
        data, index = self._prepared(observations, at)
        chain = self.chain(data)
        if prior is not None:
            if prior.probabilities.shape != chain.initial.shape:
                raise InputError("the prior has another number of states than the model")
            chain = chain._replace(initial=prior.probabilities)
        evidence, out = self.sweep(chain, data, None, fast=False)
        posterior = self._posterior(out.probabilities, index[:, -1:] if at is None else index, data)
        if at is None:
            posterior = jax.tree.map(lambda x: x[:, 0], posterior)
        compensator = take_steps(-jnp.cumsum(out.log_no_event, axis=0).T, index)
        return FilterResult(
            *evidence, posterior, compensator if self.described.has_events() else None
        )

    def smooth(self, observations: Observations, at: Array) -> FilterResult:
        data, index = self._prepared(observations, at)
        chain = self.chain(data)

        def total(probe: Array) -> tuple[Array, Evidence]:
            evidence = self.sweep(chain, data, probe, fast=False)[0]
            return evidence.log_likelihood.sum(), evidence

        probe = jnp.zeros((data.steps, chain.initial.shape[1], len(data)), data.dtype)
        evidence: Evidence
        smoothed, evidence = jax.grad(total, has_aux=True)(probe)
        return FilterResult(*evidence, self._posterior(smoothed, index, data))

    def residuals(self, observations: Observations) -> Residuals | None:
        if (sampled := capability(self.model, HasReadings)) is None:
            return None
        values, moments = sampled.readings(observations)
        data, index = self._prepared(observations.doubled(), None)
        out = self.sweep(self.chain(data), data, None, fast=False)[1]
        laws = take_steps(jnp.moveaxis(out.probabilities, -1, 0), index)
        return compared(values, moments.mixed(laws[:, ::2]), moments.mixed(laws[:, 1::2]))

    def likeliest(self, observations: Observations) -> LikeliestPath:
        data, index = observations, None
        if (periods := Periods.of(self.model)).changes:
            data, _, index = data.split(periods.cuts(data))
        chain = self.chain(data)
        states, score = forward.viterbi(chain, *self.log_matrices(chain, data))
        states = states.T if index is None else take_steps(states.T, index)
        return LikeliestPath(*judge(score, jnp.zeros_like(score)), states)

    def _prepared(self, observations: Observations, at: Array | None) -> tuple[Observations, Array]:
        """The steps to run, and which of them end at `at`, or else at the caller's steps."""
        if at is None:
            index = jnp.broadcast_to(jnp.arange(observations.steps), observations.gaps.shape)
        else:
            observations, index = observations.stopping_at(at)
        if (cuts := self.cuts(observations)) is not None:
            observations, _, moved = observations.split(lax.stop_gradient(cuts))
            index = take_steps(moved, index)
        return observations, index

    def _posterior(self, history: Array, index: Array, data: Observations) -> StateProbabilities:
        probabilities = take_steps(jnp.moveaxis(history, -1, 0), index)
        values = jnp.broadcast_to(self.described.state_values()[:, None], probabilities.shape)
        return StateProbabilities(take_steps(data.times, index), probabilities, values)

    # Looking ahead, from one posterior.

    def survival(self, posterior: StateProbabilities, horizons: Array, obligor: Obligor) -> Array:
        if (names := obligor.pool) is None:
            return self.alive(posterior, horizons, obligor).sum(axis=1)
        # Under contagion it is the expected share of such names that is left.
        kind = obligor.grade or 0
        shares = (1 - np.indices([n + 1 for n in names])[kind] / names[kind]).astype(horizons.dtype)
        return lax.map(lambda t: (self.default_law(posterior, t, names) * shares).sum(), horizons)

    def alive(self, posterior: StateProbabilities, horizons: Array, obligor: Obligor) -> Array:
        """[H, N] probability of each state at each horizon, with no default before it."""
        lengths = Periods.of(self.model).lengths(posterior.time, horizons)
        return defaults.alive(self.outlook(posterior), lengths, obligor)

    def default_law(
        self, posterior: StateProbabilities, horizon: Array, names: tuple[int, ...]
    ) -> Array:
        lengths = Periods.of(self.model).lengths(posterior.time, horizon[None])
        return defaults.joint_law(self.outlook(posterior), lengths, names)

    # Simulation, for one path.

    def draw_initial(self, key: Array, time: Array) -> Array:
        return random.categorical(key, jnp.log(self.described.initial_law(time)))

    def arrival_rates(self, state: Array, stretch: Stretch) -> Array:
        """[J] rate of each type of event."""
        if not self.described.has_events():
            return jnp.zeros(1)
        return self.described.event_rates()[state] * stretch.exposure

    def advance(self, key: Array, state: Array, stretch: Stretch) -> tuple[Array, Array, Array]:
        period = Periods.of(self.model).at(stretch.time)
        switching = off_diagonal(self.switching_rates()[period])[state]
        rates = jnp.concatenate([switching, self.arrival_rates(state, stretch)])
        first, second, third = random.split(key, 3)
        wait = random.exponential(first) / rates.sum()
        choice = random.choice(second, len(rates), p=rates / rates.sum())
        within, kind = wait < stretch.horizon, choice - len(switching)
        mark = jnp.where(within & (kind >= 0), kind, NO_EVENT)
        state = jnp.where(within & (mark < 0), choice, state)
        return jnp.minimum(wait, stretch.horizon), mark, self.jumped(third, state, mark)

    def jumped(self, key: Array, state: Array, mark: Array) -> Array:
        """The state after an event of this type, or after none."""
        return state
