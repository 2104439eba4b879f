"""The dense engine: a few regimes with any generator."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import PyTree

from jfilter.core.arrays import concrete, replace, safe_log
from jfilter.core.engine import Resolution
from jfilter.core.model import Model, reordered
from jfilter.core.parameters import setting
from jfilter.core.results import Evidence, failing, judge, tolerance
from jfilter.core.status import Causes, InputError, Status
from jfilter.core.steps import Observations
from jfilter.engines.chain import defaults, eigen, forward, modes, spectral, transport
from jfilter.engines.chain.description import Chain, event_terms, jump_terms
from jfilter.engines.chain.engine import ChainEngine, Swept
from jfilter.engines.discrete import StateProbabilities
from jfilter.engines.events import Stretch
from jfilter.numerics import expm
from jfilter.numerics.blocks import WIDE
from jfilter.numerics.generators import generator_of, off_diagonal, stationary
from jfilter.numerics.storing import series_last
from jfilter.observations.events import Events

MAX_REGIMES = 64


class RegimeModel(Model):
    """A hidden chain with a `generator`, and an `initial` law that None makes stationary.

    By default the data are `Events` that arrive at the `event_rates`. For other data, write
    `chain`. Axes of parameters that run over the regimes must be named `regimes`.
    """

    _: KW_ONLY
    log_space: bool = setting(default=False)

    observes: ClassVar[type[Observations]] = Events

    @abstractmethod
    def state_values(self) -> Array:
        """[..., N] the number that stands for each regime."""

    def has_events(self) -> bool:
        return "marks" in self.observes.at_end

    def event_rates(self) -> Array:
        """[..., N, J] per unit of exposure."""
        raise InputError(f"this {type(self).__name__} has no default intensities")

    @property
    def engine(self) -> "RegimeEngine":
        return RegimeEngine(self)

    @property
    def states(self) -> int:
        return self.transitions().shape[-1]

    def transitions(self) -> Array:
        return self.parameters()["generator"]

    def initial_law(self, time: Array) -> Array:
        if (initial := self.parameters().get("initial")) is None:
            return stationary(self.transitions())
        return initial / initial.sum(axis=-1, keepdims=True)

    def event_jumps(self) -> Array | None:
        """[..., J, N, N] how each type of event moves the regime."""
        return self.parameters().get("jumps")

    def exposure_factor(self, covariates: Array) -> Array:
        """What covariates [..., S, C] multiply every intensity by, [..., S]."""
        return jnp.exp((covariates * self.parameters()["coefficients"][..., None, :]).sum(axis=-1))

    def chain(self, observations: Any) -> Chain:
        if observations.covariates is not None:
            factor = self.exposure_factor(observations.covariates)[..., None]
            observations = replace(observations, exposure=observations.exposure * factor)
        initial, rates = self.initial_law(observations.start), self.transitions()
        killing, factors = event_terms(self.event_rates(), observations)
        jumps = jump_terms(self.event_jumps(), observations)
        return Chain(initial, rates, killing, factors, jumps=jumps)

    def check_shapes(self) -> None:
        if self.states > MAX_REGIMES:
            raise InputError(f"at most {MAX_REGIMES} regimes; a grid model can hold more states")
        rates = concrete(self.parameters().get("generator", 0.0))
        if rates is not None and rates.ndim and "initial" not in self.parameters():
            reach = (rates > 0) | np.eye(self.states, dtype=bool)
            for _ in range(self.states.bit_length()):
                reach = reach @ reach
            if not reach.all(axis=-2).any(axis=-1).all():
                raise InputError("this generator has no single stationary law, so give `initial`")

    def in_order(self, other: Self) -> Self:
        order = np.argsort(np.asarray(self.state_values()), kind="stable")
        return replace(other, **reordered(other, "regimes", order))

    def memory(self) -> float | None:
        fastest = -float(np.diag(self.transitions()).min())
        return 1 / fastest if fastest > 0 else None

    def degenerate(self, names: set[str]) -> str | None:
        if "generator" in names:
            return "The data may hold fewer regimes than the model; compare by BIC with fewer."
        return None


class RegimeEngine(ChainEngine[RegimeModel]):
    def switching_rates(self) -> Array:
        return self.model.transitions()[..., None, :, :]

    def state_size(self, observations: Observations) -> int:
        return self.model.states ** (3 if self.model.log_space else 2) * 3

    def rescaled(
        self, to: Resolution, observations: Observations | None = None, causes: Causes = ()
    ) -> RegimeModel:
        finer = to is Resolution.FINER and not self.model.log_space
        return replace(self.model, log_space=True) if finer else self.model

    def log_likelihood(self, observations: Observations) -> Evidence:
        chain, gaps = self.chain(observations), observations.gaps

        def by_series() -> Evidence:
            return self.sweep(chain, observations, None, fast=True)[0]

        # float32 has no digits to spare for the cancellation that eigenvalues bring.
        wide = len(gaps) >= WIDE and gaps.dtype == jnp.float64 and not self.model.log_space
        plain = chain.jumps is None and chain.log_factors is None
        if not (wide and plain and 2 <= self.model.states <= eigen.MOST_STATES):
            return by_series()
        assert chain.factors is not None
        initial, killing = series_last(chain.initial), series_last(chain.killing)
        steps = series_last(gaps), series_last(chain.factors)
        if len(killing) == 1:
            matrix = series_last(generator_of(self.model.transitions(), chain.killing[:, 0]))
            roots, safe = spectral.eigenvalues(matrix)
            value = partial(spectral.log_likelihood, initial, matrix, roots, *steps)
        else:
            generator = series_last(generator_of(self.model.transitions()))
            found, safe = modes.log_likelihood(initial, generator, killing, *steps)
            value = partial(jnp.asarray, found)
        safe, error = (safe & ~self._stiff(gaps)).all(), jnp.zeros_like(gaps[:, 0])
        return lax.cond(safe, lambda: judge(value(), error), jax.checkpoint(by_series))

    def _stiff(self, gaps: Array) -> Array:
        """Each switch that a gap could hold costs one rounding error."""
        return self._switches(gaps) * jnp.finfo(gaps.dtype).eps > tolerance(gaps.dtype)

    def _switches(self, gaps: Array) -> Array:
        return off_diagonal(self.model.transitions()).sum(axis=-1).max(axis=-1) * gaps.sum(axis=1)

    def magnitude(self, observations: Observations) -> Array:
        return super().magnitude(observations) + self._switches(observations.gaps)

    def sweep(self, chain: Chain, data: Observations, probe: Array | None, fast: bool) -> Swept:
        gaps = data.gaps
        if self.model.log_space:
            out = forward.logarithmic(chain, self.log_matrices(chain, data)[1], probe)
        else:
            across = transport.dense(jnp.asarray(chain.rates), chain.killing, gaps, fast)
            out = forward.linear(chain, across, probe, fast)
        evidence = judge(out.log_likelihood, out.underflow, Status.UNDERFLOW)
        return failing(evidence, self._stiff(gaps), Status.STIFF), out

    def log_matrices(self, chain: Chain, observations: Observations) -> tuple[Any, PyTree]:
        terms = jnp.asarray(chain.rates), chain.killing, observations.gaps
        return lambda matrix: matrix, transport.exponents(*terms, expm.log_expm)

    def em_obstacle(self) -> None:
        return None

    def expectation(self, observations: Observations) -> tuple[Evidence, Callable[[Model], Array]]:
        """The E step, which needs no recursion of its own.

        By Fisher's identity, the log-likelihood's gradient in the chain's description holds the
        expected time in each regime and the expected switches and events.
        """

        def describe(model: Model) -> PyTree:
            chain = replace(self, model=model).chain(observations)
            return chain._replace(rates=off_diagonal(jnp.asarray(chain.rates)))

        def total(chain: Chain) -> tuple[Array, Evidence]:
            evidence = self.sweep(chain, observations, None, fast=True)[0]
            return evidence.log_likelihood.sum(), evidence

        anchor = describe(self.model)
        slopes, evidence = jax.grad(total, has_aux=True)(anchor)
        occupied = -slopes.killing.sum(axis=1)[..., None]
        # Expected counts multiply logarithms; expected times multiply the rates themselves.
        counts = jax.tree.map(jnp.multiply, anchor, slopes._replace(rates=slopes.rates + occupied))

        def complete(other: Model) -> Array:
            chain = describe(other)
            gain = (slopes.killing * (chain.killing - anchor.killing)).sum()
            gain -= (occupied * (chain.rates - anchor.rates)).sum()
            if chain.log_factors is not None:
                gain += _weighted(slopes.log_factors, chain.log_factors, anchor.log_factors)
            for name in ("initial", "rates", "factors", "jumps"):
                count, now, before = (getattr(x, name) for x in (counts, chain, anchor))
                if now is not None:
                    gain += _weighted(count, safe_log(now), safe_log(before))
            return gain

        return evidence, complete

    def outlook(self, posterior: StateProbabilities) -> defaults.Outlook:
        rates = self.switching_rates(), self.model.event_rates(), self.model.event_jumps()
        return defaults.Outlook(posterior.probabilities, *rates)

    def after_default(self, posterior: StateProbabilities, grade: int | None) -> StateProbabilities:
        return defaults.after_default(posterior, *self.outlook(posterior)[2:], grade)

    def contagious(self) -> bool:
        return self.model.event_jumps() is not None

    def arrival_rates(self, state: Array, stretch: Stretch) -> Array:
        rates, values = super().arrival_rates(state, stretch), stretch.covariates
        return rates if values is None else rates * self.model.exposure_factor(values[None])

    def jumped(self, key: Array, state: Array, mark: Array) -> Array:
        if (jumps := self.model.event_jumps()) is None:
            return state
        return jnp.where(mark >= 0, random.categorical(key, jnp.log(jumps[mark, state])), state)


def _weighted(weights: Array, logs: Array, anchor: Array) -> Array:
    return (weights * jnp.where((weights > 0) & jnp.isfinite(anchor), logs - anchor, 0)).sum()
