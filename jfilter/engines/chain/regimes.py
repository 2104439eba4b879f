"""The dense engine: a few regimes with any generator."""

from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import concrete, replace
from jfilter.core.results import Evidence, failing, judge, tolerance
from jfilter.core.status import Causes, InputError, Status
from jfilter.core.steps import Observations
from jfilter.engines.chain import eigen, forward, modes, spectral, transport
from jfilter.engines.chain.description import Chain
from jfilter.engines.chain.engine import ChainModel
from jfilter.numerics import expm
from jfilter.numerics.blocks import WIDE
from jfilter.numerics.generators import generator_of, off_diagonal, stationary
from jfilter.numerics.storing import series_last

MAX_REGIMES = 64


class RegimeModel(ChainModel):
    """Subclasses have a `generator` [N, N] and an `initial` law, which None makes stationary."""

    log_space: bool = eqx.field(default=False, static=True, kw_only=True)

    # The axes of each parameter that run over regimes, counted from its end.
    regime_axes: ClassVar[dict[str, tuple[int, ...]]] = {}

    def transitions(self) -> Any:
        return self.generator  # type: ignore[attr-defined]

    def regime_axes_of(self, name: str) -> tuple[int, ...]:
        return {"generator": (-2, -1), "initial": (-1,), **self.regime_axes}.get(name, ())

    @property
    def states(self) -> int:
        return self.transitions().shape[-1]

    def check_shapes(self) -> None:
        if self.states > MAX_REGIMES:
            raise InputError(f"at most {MAX_REGIMES} regimes; a grid model can hold more states")
        for name in self.parameters():
            if any(self.shape_of(name)[axis] != self.states for axis in self.regime_axes_of(name)):
                raise InputError(
                    f"{name} has shape {self.shape_of(name)}, but there are {self.states} regimes"
                )
        self.check_start()

    def check_start(self) -> None:
        rates = concrete(self.transitions())
        if getattr(self, "initial", None) is None and rates is not None:
            reach = (rates > 0) | np.eye(self.states, dtype=bool)
            for _ in range(self.states.bit_length()):
                reach = reach @ reach
            if not reach.all(axis=-2).any(axis=-1).all():
                raise InputError("this generator has no single stationary law, so give `initial`")

    def initial_law(self, time: Array) -> Array:
        initial = getattr(self, "initial", None)
        if initial is None:
            return stationary(self.transitions())
        return initial / initial.sum(axis=-1, keepdims=True)

    def switching_rates(self) -> Array:
        return self.transitions()[..., None, :, :]

    def state_size(self, observations: Observations) -> int:
        return self.states ** (3 if self.log_space else 2) * 3

    def refined(self, observations: Observations, causes: Causes = ()) -> Self | None:
        return None if self.log_space else replace(self, log_space=True)

    def evidence(self, observations: Observations) -> Evidence:
        chain, gaps = self.chain(observations), observations.gaps

        def by_series() -> Evidence:
            return self.sweep(chain, observations, None, fast=True)[0]

        # float32 has no digits to spare for the cancellation that eigenvalues bring.
        wide = len(gaps) >= WIDE and gaps.dtype == jnp.float64 and not self.log_space
        plain = chain.jumps is None and chain.log_factors is None
        if not (wide and plain and 2 <= self.states <= eigen.MOST_STATES):
            return by_series()
        inputs: Any = chain.initial, chain.killing, gaps, chain.factors
        initial, killing, *steps = map(series_last, inputs)
        if len(killing) == 1:
            matrix = series_last(generator_of(self.transitions(), chain.killing[:, 0]))
            roots, safe = spectral.eigenvalues(matrix)
            value: Any = partial(spectral.log_likelihood, initial, matrix, roots, *steps)
        else:
            generator = series_last(generator_of(self.transitions()))
            found, safe = modes.log_likelihood(initial, generator, killing, *steps)
            value = partial(jnp.asarray, found)
        safe = (safe & ~self._stiff(gaps)).all()
        return lax.cond(
            safe, lambda: judge(value(), jnp.zeros_like(gaps[:, 0])), jax.checkpoint(by_series)
        )

    def _stiff(self, gaps: Array) -> Array:
        """Each switch that a gap could hold costs one rounding error."""
        return self._switches(gaps) * jnp.finfo(gaps.dtype).eps > tolerance(gaps.dtype)

    def _switches(self, gaps: Array) -> Array:
        return off_diagonal(self.transitions()).sum(axis=-1).max(axis=-1) * gaps.sum(axis=1)

    def magnitude(self, observations: Observations) -> Array:
        return super().magnitude(observations) + self._switches(observations.gaps)

    def sweep(
        self, chain: Chain, observations: Observations, probe: Array | None, fast: bool
    ) -> tuple[Evidence, forward.Pass]:
        gaps = observations.gaps
        if self.log_space:
            out = forward.logarithmic(chain, self.log_matrices(chain, observations)[1], probe)
        else:
            across = transport.dense(chain.rates, chain.killing, gaps, fast)  # type: ignore[arg-type]
            out = forward.linear(chain, across, probe, fast)
        evidence = judge(out.log_likelihood, out.underflow, Status.UNDERFLOW)
        return failing(evidence, self._stiff(gaps), Status.STIFF), out

    def log_matrices(self, chain: Chain, observations: Observations) -> tuple[Any, Any]:
        logs = transport.exponents(chain.rates, chain.killing, observations.gaps, expm.log_expm)  # type: ignore[arg-type]
        return lambda matrix: matrix, logs

    def in_order(self, other: Self) -> Self:
        order = np.argsort(np.asarray(self.state_values()), kind="stable")
        values = other.parameters()
        for name in values:
            for axis in self.regime_axes_of(name):
                values[name] = np.take(values[name], order, axis=axis)
        return replace(other, **values)

    def memory(self) -> float | None:
        fastest = -float(np.diag(self.transitions()).min())
        return 1 / fastest if fastest > 0 else None

    def degenerate(self, names: set[str]) -> str | None:
        if "generator" in names:
            return "The data may hold fewer regimes than the model; compare by BIC with fewer."
        return None

    def regime_starts(self, span: np.ndarray, count: int) -> list[tuple[dict[str, Any], Any]]:
        """Generators and initial laws for windows of `span`, each with a level [N] per regime.

        The levels are evenly spread around zero, more widely in some starts than in others.
        """
        size, starts = self.states, []
        moves = (np.ones((size, size)) - size * np.eye(size)) / max(size - 1, 1)
        for i in range(count):
            switches = 2 * 10 ** ((0.3 + 0.618 * i) % 1)
            levels = (np.arange(size) - (size - 1) / 2) / max(size - 1, 1) ** 0.5
            common = {
                "generator": moves * (switches / span)[:, None, None],
                "initial": np.full((len(span), size), 1 / size),
            }
            starts.append((common, levels * (0.5 + 2.5 * ((0.4 + 0.414 * i) % 1))))
        return starts

    def with_rare_regime(
        self, start: dict[str, Any], gap: np.ndarray, name: str, value: np.ndarray
    ) -> dict[str, Any]:
        """The `start` with a last regime that lasts one `gap`, and has this `value` of `name`."""
        rates, values = np.array(start["generator"]), np.array(start[name])
        rates[:, -1], values[:, -1] = (1 / gap / (self.states - 1))[:, None], value
        rates[:, :-1, -1] = np.minimum(rates[:, :-1, -1], 0.05 / gap[:, None])
        rates *= 1 - np.eye(self.states)
        generator = rates - rates.sum(axis=2, keepdims=True) * np.eye(self.states)
        return start | {"generator": generator, name: values}
