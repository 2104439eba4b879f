"""The chain engine's driver: from a model's description to likelihoods, posteriors and paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from jfilter.core.arrays import take_steps
from jfilter.core.results import Evidence, FilterResult, Residuals, judge
from jfilter.core.status import InputError
from jfilter.core.steps import Observations
from jfilter.engines.chain import defaults, forward
from jfilter.engines.chain.description import Chain
from jfilter.engines.discrete import StateProbabilities
from jfilter.numerics.generators import off_diagonal
from jfilter.numerics.moments import Moments, compared
from jfilter.numerics.storing import series_last
from jfilter.observations.events import NO_EVENT
from jfilter.simulation import EventModel


class LikeliestPath(NamedTuple):
    """`states` [B, S] at the observations' `times`, and their log-probability with the data."""

    log_likelihood: Array
    error: Array
    status: Array
    states: Array


class ChainModel(EventModel):
    """A model whose hidden state is a finite Markov chain."""

    # What a model supplies. With observations, parameters have a leading axis; otherwise the
    # methods serve any leading axes.

    def chain(self, observations: Any) -> Chain:
        """By default, `Events` that arrive at the `event_rates`."""
        killing, factors = _event_terms(self.event_rates(), observations)
        jumps = _jump_terms(self.event_jumps(), observations)
        initial = self.initial_law(observations.start)
        return Chain(initial, self.transitions(), killing, factors, jumps=jumps)

    def sampled_chain(self, observations: Any, **factors: Array) -> Chain:
        """The chain for data without events: gaps say nothing, and steps end with `factors`."""
        initial = self.initial_law(observations.start)
        return Chain(initial, self.transitions(), jnp.zeros_like(initial[:, None]), **factors)

    def transitions(self) -> Any:
        """The generator [..., N, N], or `Bands`."""
        raise NotImplementedError

    def initial_law(self, time: Array) -> Array:
        """[..., N]"""
        raise NotImplementedError

    def state_values(self) -> Array:
        """[..., N] the number that stands for each state."""
        raise NotImplementedError

    def event_rates(self) -> Array:
        """[..., N, J] per unit of exposure."""
        raise InputError(f"this {type(self).__name__} has no default intensities")

    def event_jumps(self) -> Array | None:
        """[..., J, N, N] how each type of event moves the hidden state."""
        return None

    def readings(self, observations: Any) -> tuple[Array, Moments] | None:
        """Any sampled values [B, S, D], and their moments in each state [B, S or 1, N, D]."""
        return None

    # What the dense and the banded engine supply.

    def switching_rates(self) -> Array:
        """[..., P, N, N] in each period; the diagonal is ignored."""
        raise NotImplementedError

    def cuts(self, observations: Observations) -> Array | None:
        """[B, M] times at which steps must end."""
        return None

    def sweep(
        self, chain: Chain, observations: Observations, probe: Array | None, fast: bool
    ) -> tuple[Evidence, forward.Pass]:
        raise NotImplementedError

    def log_matrices(self, chain: Chain, observations: Observations) -> tuple[Any, Any]:
        """A function from one step's inputs to its log transition matrix, and those inputs."""
        raise NotImplementedError

    # Inference.

    def evidence(self, observations: Observations) -> Evidence:
        observations, _ = self._prepared(observations, None)
        return self.sweep(self.chain(observations), observations, None, fast=True)[0]

    def forward(self, observations: Observations, at: Array | None, prior: Any) -> FilterResult:
        data, index = self._prepared(observations, at)
        chain = self.chain(data)
        if prior is not None:
            if prior.probabilities.shape != chain.initial.shape:
                raise InputError("the prior has another number of states than the model")
            chain = chain._replace(initial=prior.probabilities)
        evidence, out = self.sweep(chain, data, None, fast=False)
        kept = index[:, -1:] if at is None else index
        posterior = self._posterior(out.probabilities, kept, data)
        if at is None:
            posterior = jax.tree.map(lambda x: x[:, 0], posterior)
        compensator = take_steps(-jnp.cumsum(out.log_no_event, axis=0).T, index)
        return FilterResult(*evidence, posterior, compensator if self.has_events() else None)

    def backward(self, observations: Observations, at: Array) -> FilterResult:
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
        if (found := self.readings(observations)) is None:
            return None
        data, index = self._prepared(observations.doubled(), None)
        out = self.sweep(self.chain(data), data, None, fast=False)[1]
        laws = take_steps(jnp.moveaxis(out.probabilities, -1, 0), index)
        return compared(found[0], found[1].mixed(laws[:, ::2]), found[1].mixed(laws[:, 1::2]))

    def likeliest(self, observations: Observations) -> LikeliestPath:
        data, index = observations, None
        if self.change_times():
            data, _, index = data.split(self.change_cuts(data))
        chain = self.chain(data)
        states, score = forward.viterbi(chain, *self.log_matrices(chain, data))
        states = states.T if index is None else take_steps(states.T, index)
        return LikeliestPath(*judge(score, jnp.zeros_like(score)), states)

    def has_events(self) -> bool:
        return "marks" in self.observes.at_end

    def _prepared(self, observations: Observations, at: Array | None) -> tuple[Any, Array]:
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
        values = jnp.broadcast_to(self.state_values()[:, None], probabilities.shape)
        return StateProbabilities(take_steps(data.times, index), probabilities, values)

    # Prediction, from one posterior.

    def outlook(self, posterior: StateProbabilities) -> defaults.Outlook:
        rates = self.switching_rates(), self.event_rates(), self.event_jumps()
        return defaults.Outlook(posterior.probabilities, *rates)

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        lengths = self.period_lengths(posterior.time, horizons)
        return defaults.alive(self.outlook(posterior), lengths, exposure, grade).sum(axis=1)

    def default_law(self, posterior: Any, horizon: Array, names: tuple[int, ...]) -> Array:
        lengths = self.period_lengths(posterior.time, horizon[None])
        return defaults.joint_law(self.outlook(posterior), lengths, names)

    def rates_under(self, posterior: StateProbabilities) -> Array:
        """[N, J] the event rates in the states of this posterior."""
        return self.event_rates()

    def after_default(self, posterior: Any, grade: Any) -> StateProbabilities:
        rates, jumps = self.rates_under(posterior), self.event_jumps()
        flows = posterior.probabilities[:, None] * rates
        flows = flows if jumps is None else jnp.einsum("ij,jik->kj", flows, jumps)
        weights = flows.sum(axis=1) if grade is None else flows[:, grade]
        return StateProbabilities(posterior.time, weights / weights.sum(), posterior.values)

    def contagious(self) -> bool:
        return self.event_jumps() is not None

    # Simulation, for one path.

    def draw_initial(self, key: Array, time: Array) -> Array:
        return random.categorical(key, jnp.log(self.initial_law(time)))

    def arrival_rates(self, state: Array, exposure: Array, covariates: Any) -> Array:
        """[J] rate of each type of event."""
        return self.event_rates()[state] * exposure if self.has_events() else jnp.zeros(1)

    def advance(
        self, key: Array, state: Array, time: Array, horizon: Array, exposure: Array, values: Any
    ) -> tuple[Array, Array, Array]:
        switching = off_diagonal(self.switching_rates()[self.period_at(time)])[state]
        rates = jnp.concatenate([switching, self.arrival_rates(state, exposure, values)])
        first, second, third = random.split(key, 3)
        wait = random.exponential(first) / rates.sum()
        choice = random.choice(second, len(rates), p=rates / rates.sum())
        mark = jnp.where(
            (wait < horizon) & (choice >= len(switching)), choice - len(switching), NO_EVENT
        )
        state = jnp.where((wait < horizon) & (mark < 0), choice, state)
        if (jumps := self.event_jumps()) is not None:
            state = jnp.where(
                mark >= 0, random.categorical(third, jnp.log(jumps[mark, state])), state
            )
        return jnp.minimum(wait, horizon), mark, state


def _event_terms(rates: Array, events: Any) -> tuple[Array, Array]:
    """Killing rates and factors of a `Chain`, from intensities [B, N, J] and `Events`."""
    exposure, marks = events.exposure, events.marks
    if events.types == 1:
        # With the series last, so that the engine's own transpositions cancel these.
        killing = series_last(exposure) * series_last(rates[:, None, :, 0])
        factors = jnp.where(series_last(marks)[:, None] >= 0, killing, 1)
        return jnp.moveaxis(killing, -1, 0), jnp.moveaxis(factors, -1, 0)
    killing = jnp.einsum("bsj,bnj->bsn", exposure, rates, precision="highest")
    kind = jnp.maximum(marks, 0)
    exposure = jnp.broadcast_to(exposure, (*marks.shape, events.types))
    at_risk = jnp.take_along_axis(exposure, kind[..., None], axis=2)
    factors = at_risk * take_steps(rates.swapaxes(1, 2), kind)
    return killing, jnp.where(marks[..., None] >= 0, factors, 1)


def _jump_terms(jumps: Array | None, events: Any) -> Array | None:
    """Each step's jump matrix, from those of the event types [B, J, N, N]."""
    if jumps is None:
        return None
    stay = jnp.eye(jumps.shape[-1], dtype=jumps.dtype)[None, None]
    chosen = take_steps(jumps, jnp.maximum(events.marks, 0))
    return jnp.where(events.marks[..., None, None] >= 0, chosen, stay)
