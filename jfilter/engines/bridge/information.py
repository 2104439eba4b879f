"""Lévy random bridges whose end point reveals a cash flow."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import concrete, larger, replace, safe_log
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines.bridge.base import BridgeModel, Point
from jfilter.engines.bridge.posterior import CashFlowLaw
from jfilter.observations.signals import Signals

MAX_NODES = 2**15
_RANGE = -45.0, 7.0  # of the stretched variable; the left end reaches sizes of exp(-1e17)


class InformationModel(BridgeModel):
    """The cash flow is `payoffs[k]` with probability `prior[k]`.

    With `widths` it is continuous: normal around each payoff with that standard deviation, or, for
    a process that only rises, log-normal with that median and log-scale deviation. The posterior is
    then a quadrature on `nodes` points, which grow by themselves outside `jit`.
    """

    payoffs: Any = eqx.field(kw_only=True)
    prior: Any = eqx.field(kw_only=True)
    widths: Any = eqx.field(default=None, kw_only=True)
    nodes: int = eqx.field(default=1024, static=True, kw_only=True)

    has_spikes: ClassVar[bool] = False  # whether a short step's density may be infinite at zero

    def terminal_scale(self) -> Any:
        """The end point is this times the cash flow."""
        return 1.0

    def log_size_density(self, size: Array, log_size: Array, time: Array) -> Array:
        """`log_density` per unit of `log_size`."""
        return self.log_density(size, log_size, time) + log_size

    def draw_bridge(self, rng: Any, terminal: np.ndarray, dates: np.ndarray) -> np.ndarray:
        """[B, M] exact draws at the dates, of the process pinned to `terminal` [B] at maturity."""
        raise NotImplementedError

    def check_shapes(self) -> None:
        shapes = {
            self.shape_of(x) for x in ("payoffs", "prior", "widths") if x in self.parameters()
        }
        if len(shapes) > 1:
            raise InputError("payoffs, prior and widths need the same length")
        if (
            self.increasing
            and (payoffs := concrete(self.payoffs)) is not None
            and (payoffs <= 0).any()
        ):
            raise InputError("payoffs must be positive for a process that only rises")
        if type(self.nodes) is not int or not 16 <= self.nodes <= MAX_NODES:
            raise InputError(f"nodes must be a whole number from 16 to {MAX_NODES}")

    def state_size(self, observations: Any) -> int:
        return super().state_size(observations) if self.widths is None else self.nodes

    def integrates(self) -> bool:
        """Whether the posterior is a quadrature on `nodes`."""
        return self.widths is not None

    def target(self, observations: Signals) -> Array:
        # More nodes would not lessen the rounding, which the error includes.
        eps = jnp.finfo(jax.dtypes.canonicalize_dtype(observations.dtype)).eps
        return super().target(observations) + 1e3 * float(eps) * (1 + observations.summary.samples)

    def refined(self, observations: Any, causes: Causes = ()) -> Self | None:
        finer = min(4 * self.nodes, MAX_NODES)
        mends = self.integrates() and set(causes) != {Status.ROUNDING}
        return replace(self, nodes=finer) if mends and finer > self.nodes else None

    def matching(self, posterior: CashFlowLaw) -> Self:
        if not isinstance(posterior, CashFlowLaw):
            raise InputError(f"{type(self).__name__} needs the posterior of a cash flow")
        nodes = posterior.weights.shape[-1] // (1 if self.increasing else 2)
        return replace(self, nodes=nodes) if self.integrates() and nodes > self.nodes else self

    def cancelled(self) -> Array:
        ends = self.payoffs * self.terminal_scale()
        return abs(self.increment(ends, jnp.full_like(ends, self.maturity))).max()

    def degenerate(self, names: set[str]) -> str | None:
        if "prior" in names:
            return "Each path is one draw from the prior, so it takes many paths to estimate it."
        return None

    def conclude(self, points: Point, moves: Any, upto: Array, prior: Any) -> tuple[Any, Array]:
        return jax.vmap(self.law_at)(points.time, points.position)

    def law_at(self, time: Array, position: Array) -> tuple[CashFlowLaw, Array]:
        """The posterior at one sample, and the error of its log-weight and its probabilities."""
        left = jnp.where(time < self.maturity, self.maturity - time, 1)
        if self.widths is None:
            ends = self.payoffs[:, None] * self.terminal_scale()
            logs = self.increment(self.untied(ends - position, position), left) - self.increment(
                ends, left * 0 + self.maturity
            )
            coarse = logs
        else:
            ends, logs, coarse = self.spread_out(time, left, position)
        logs, coarse = (
            x + safe_log(self.prior / self.prior.sum())[:, None] for x in (logs, coarse)
        )
        total = jax.nn.logsumexp(logs)
        weights = jnp.exp(logs - total)
        changes = abs(weights.sum(axis=1) - jnp.exp(coarse - total).sum(axis=1))
        error = jnp.nan_to_num(changes.sum(), nan=0.0, posinf=1.0)
        values = ends / self.terminal_scale()
        return CashFlowLaw(time, time, position, total, values, weights), error

    def spread_out(self, time: Array, left: Array, position: Array) -> tuple[Array, Array, Array]:
        """End points [K, Q], their log-weights, and those of a rule with half the nodes.

        The trapezoid rule runs in a stretched logarithm of the distance from the position. That
        resolves each component, and the Lévy density's spike however little time is left.
        """
        centre, width = self.payoffs[:, None], self.widths[:, None]
        spread = width * centre if self.increasing else width
        grid = jnp.linspace(*_RANGE, self.nodes, dtype=time.dtype)[None]
        sides = []
        for sign in (1,) if self.increasing else (1, -1):
            ahead, extent = lax.stop_gradient((sign * (centre - position), spread))
            anchor = larger(ahead, extent)
            scale = jnp.minimum(extent / anchor, 1)
            # The cap keeps the far nodes finite; the prior has no mass there.
            log_size = jnp.log(anchor) + jnp.minimum(scale * jnp.sinh(grid), 20)
            size = sign * jnp.exp(log_size)
            ends = position + size
            if self.increasing:
                ends = larger(ends, jnp.finfo(ends.dtype).tiny ** 0.25)
                score, log_slope = jnp.log(ends / centre) / width, -jnp.log(ends * width)
            else:
                score, log_slope = (ends - centre) / width, -jnp.log(width)
            logs = self.log_size_density(size, log_size, left) - self.increment(
                ends, left * 0 + self.maturity
            )
            logs += log_slope - score**2 / 2 - float(np.log(2 * np.pi)) / 2
            logs += jnp.log(scale * jnp.cosh(grid) * (_RANGE[1] - _RANGE[0]) / (self.nodes - 1))
            sides.append((ends, logs, logs[:, ::2] + float(np.log(2))))
        ends, logs, coarse = (jnp.concatenate(parts, axis=1) for parts in zip(*sides, strict=True))
        return ends, logs, coarse

    def sample(  # type: ignore[override]
        self, key: Array, *, start: float, end: float, paths: int, at: Any = None
    ) -> Simulation:
        """The path is sampled at the times `at`, and the hidden value is the cash flow."""
        dates, rng, model = self.dates(key, start, end, at)
        kind = rng.choice(len(model.prior), paths, p=model.prior / model.prior.sum())
        cash = model.payoffs[kind]
        if model.widths is not None:
            noise = model.widths[kind] * rng.standard_normal(paths)
            cash = cash * np.exp(noise) if self.increasing else cash + noise
        values = model.quoted(dates, model.draw_bridge(rng, cash * model.terminal_scale(), dates))
        data = Signals.from_samples([dates] * paths, values, end=end)
        return Simulation(data, HiddenPath(dates, np.repeat(cash[:, None], len(dates), axis=1)))

    def quoted(self, dates: np.ndarray, positions: np.ndarray) -> Any:
        """What is observed of the information at these positions."""
        return positions
