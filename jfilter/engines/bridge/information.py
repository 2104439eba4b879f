"""Lévy random bridges whose end point reveals a cash flow."""

from abc import abstractmethod
from dataclasses import KW_ONLY, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import concrete, larger, replace, safe_log
from jfilter.core.constraints import Given, Positive, Simplex
from jfilter.core.engine import Resolution
from jfilter.core.model import Model
from jfilter.core.parameters import Parameter, parameter, setting
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines.bridge.engine import BridgeEngine
from jfilter.engines.bridge.levy import Levy, Moves, Point, as_maturity
from jfilter.engines.bridge.posterior import CashFlowLaw
from jfilter.observations.signals import Signals

MAX_NODES = 2**15
_RANGE = -45.0, 7.0  # of the stretched variable; the left end reaches sizes of exp(-1e17)


class InformationModel(Model):
    """The cash flow is `payoffs[k]` with probability `prior[k]`.

    With `widths` it is continuous: normal around each payoff with that standard deviation, or, for
    a process that only rises, log-normal with that median and log-scale deviation. The posterior is
    then a quadrature on `nodes` points, which grow by themselves outside `jit`.
    """

    _: KW_ONLY
    maturity: float = field(metadata={"static": True, "converter": as_maturity})
    payoffs: Float[Parameter, "*B outcomes"] = parameter(Given(), kw_only=True)
    prior: Float[Parameter, "*B outcomes"] = parameter(Simplex(), kw_only=True)
    widths: Float[Parameter, "*B outcomes"] | None = parameter(
        Positive(), default=None, kw_only=True
    )
    nodes: int = setting(default=1024, limits=(16, MAX_NODES))

    observes: ClassVar[type[Signals]] = Signals
    column_names: ClassVar[tuple[str, ...]] = ("value", "occupation")

    @abstractmethod
    def levy(self) -> Levy:
        """The free process."""

    @property
    def engine(self) -> "InformationEngine":
        return InformationEngine(self)

    @abstractmethod
    def draw_bridge(
        self, rng: np.random.Generator, terminal: np.ndarray, dates: np.ndarray
    ) -> np.ndarray:
        """[B, M] exact draws at the dates, of the process pinned to `terminal` [B] at maturity."""

    def terminal_scale(self) -> Parameter | float:
        """The end point is this times the cash flow."""
        return 1.0

    def check_shapes(self) -> None:
        payoffs = concrete(self.payoffs)
        if self.levy().increasing and payoffs is not None and (payoffs <= 0).any():
            raise InputError("payoffs must be positive for a process that only rises")

    def degenerate(self, names: set[str]) -> str | None:
        if "prior" in names:
            return "Each path is one draw from the prior, so it takes many paths to estimate it."
        return None

    def paid_in_full(self, posterior: CashFlowLaw) -> Array:
        if self.widths is not None:
            raise InputError("a continuous cash flow has no default; `jfilter price` values it")
        payoffs = posterior.values[..., 0]
        return (posterior.probabilities * (payoffs == payoffs.max(-1, keepdims=True))).sum(axis=-1)


class InformationEngine(BridgeEngine[InformationModel, CashFlowLaw]):
    def state_size(self, observations: Signals) -> int:
        return super().state_size(observations) if self.model.widths is None else self.model.nodes

    def integrates(self) -> bool:
        """Whether the posterior is a quadrature on `nodes`."""
        return self.model.widths is not None

    def target(self, observations: Signals) -> Array:
        # More nodes would not lessen the rounding, which the error includes.
        eps = jnp.finfo(jax.dtypes.canonicalize_dtype(observations.dtype)).eps
        return super().target(observations) + 1e3 * float(eps) * (1 + observations.summary.samples)

    def rescaled(
        self, to: Resolution, observations: Signals | None = None, causes: Causes = ()
    ) -> InformationModel:
        model, finer = self.model, min(4 * self.model.nodes, MAX_NODES)
        mends = to is Resolution.FINER and self.integrates() and set(causes) != {Status.ROUNDING}
        return replace(model, nodes=finer) if mends and finer > model.nodes else model

    def matching(self, posterior: CashFlowLaw) -> InformationModel:
        if not isinstance(posterior, CashFlowLaw):
            raise InputError(f"{type(self.model).__name__} needs the posterior of a cash flow")
        nodes = posterior.weights.shape[-1] // (1 if self.levy.increasing else 2)
        finer = self.integrates() and nodes > self.model.nodes
        return replace(self.model, nodes=nodes) if finer else self.model

    def cancelled(self) -> Array:
        ends = self.model.payoffs * self.model.terminal_scale()
        return abs(self.levy.increment(ends, jnp.full_like(ends, self.maturity))).max()

    def conclude(
        self, points: Point, moves: Moves | None, upto: Array, prior: object
    ) -> tuple[CashFlowLaw, Array]:
        return jax.vmap(self.law_at)(points.time, points.position)

    def law_at(self, time: Array, position: Array) -> tuple[CashFlowLaw, Array]:
        """The posterior at one sample, and the error of its log-weight and its probabilities."""
        left = jnp.where(time < self.maturity, self.maturity - time, 1)
        if self.model.widths is None:
            ends = self.model.payoffs[:, None] * self.model.terminal_scale()
            logs = self.levy.increment(self.levy.untied(ends - position, position), left)
            logs -= self.levy.increment(ends, left * 0 + self.maturity)
            coarse = logs
        else:
            ends, logs, coarse = self.spread_out(time, left, position)
        log_prior = safe_log(self.model.prior / self.model.prior.sum())[:, None]
        logs, coarse = logs + log_prior, coarse + log_prior
        total = jax.nn.logsumexp(logs)
        weights = jnp.exp(logs - total)
        changes = abs(weights.sum(axis=1) - jnp.exp(coarse - total).sum(axis=1))
        error = jnp.nan_to_num(changes.sum(), nan=0.0, posinf=1.0)
        values = ends / self.model.terminal_scale()
        return CashFlowLaw(time, time, position, total, values, weights), error

    def spread_out(self, time: Array, left: Array, position: Array) -> tuple[Array, Array, Array]:
        """End points [K, Q], their log-weights, and those of a rule with half the nodes.

        The trapezoid rule runs in a stretched logarithm of the distance from the position. That
        resolves each component, and the Lévy density's spike however little time is left.
        """
        assert self.model.widths is not None
        centre, width = self.model.payoffs[:, None], self.model.widths[:, None]
        spread = width * centre if self.levy.increasing else width
        nodes, sides = self.model.nodes, []
        grid = jnp.linspace(*_RANGE, nodes, dtype=time.dtype)[None]
        for sign in (1,) if self.levy.increasing else (1, -1):
            ahead, extent = lax.stop_gradient((sign * (centre - position), spread))
            anchor = larger(ahead, extent)
            scale = jnp.minimum(extent / anchor, 1)
            # The cap keeps the far nodes finite; the prior has no mass there.
            log_size = jnp.log(anchor) + jnp.minimum(scale * jnp.sinh(grid), 20)
            size = sign * jnp.exp(log_size)
            ends = position + size
            if self.levy.increasing:
                ends = larger(ends, jnp.finfo(ends.dtype).tiny ** 0.25)
                score, log_slope = jnp.log(ends / centre) / width, -jnp.log(ends * width)
            else:
                score, log_slope = (ends - centre) / width, -jnp.log(width)
            logs = self.levy.size_density(size, log_size, left)
            logs -= self.levy.increment(ends, left * 0 + self.maturity)
            logs += log_slope - score**2 / 2 - float(np.log(2 * np.pi)) / 2
            logs += jnp.log(scale * jnp.cosh(grid) * (_RANGE[1] - _RANGE[0]) / (nodes - 1))
            sides.append((ends, logs, logs[:, ::2] + float(np.log(2))))
        ends, logs, coarse = (jnp.concatenate(parts, axis=1) for parts in zip(*sides, strict=True))
        return ends, logs, coarse

    def closed_put(self, law: CashFlowLaw, strikes: Array, expiry: Array) -> Array | None:
        """Puts on the cash flow's mean at the `expiry`, where they have a closed form."""
        return None

    def sample(
        self, key: Array, start: float, end: float, paths: int, at: ArrayLike | None = None
    ) -> Simulation:
        """The path is sampled at the times `at`, and the hidden value is the cash flow."""
        dates, rng, engine = self.dates(key, start, end, at)
        model = jax.device_get(engine.model)
        kind = rng.choice(len(model.prior), paths, p=model.prior / model.prior.sum())
        cash = model.payoffs[kind]
        if model.widths is not None:
            noise = model.widths[kind] * rng.standard_normal(paths)
            cash = cash * np.exp(noise) if self.levy.increasing else cash + noise
        values = engine.quoted(dates, model.draw_bridge(rng, cash * model.terminal_scale(), dates))
        data = Signals.from_samples([dates] * paths, values, end=end)
        return Simulation(data, HiddenPath(dates, np.repeat(cash[:, None], len(dates), axis=1)))

    def quoted(self, dates: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """What is observed of the information at these positions."""
        return positions
