"""The banded engine: a one-dimensional diffusion as a birth-death chain on a grid."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jfilter.arrays import replace, series_last
from jfilter.engines.chain import expm, forward, transport
from jfilter.engines.chain.description import Chain, generator_of
from jfilter.engines.chain.engine import ChainModel
from jfilter.observations.base import Observations
from jfilter.results import Evidence, failing, judge, tolerance
from jfilter.status import Causes, InputError, Status

MAX_STATES, MAX_SUBSTEPS = 2000, 2**16


class GridModel(ChainModel):
    """`substeps` cuts each window evenly, so that no step outruns the uniformised series.

    It is fixed under `jit`, and elsewhere grows by itself.
    """

    substeps: int = eqx.field(default=256, static=True, kw_only=True)

    def grid_size(self) -> int:
        return self.states  # type: ignore[attr-defined]

    def coarser(self) -> Self:
        """The model on a grid of twice the spacing."""
        return replace(self, states=(self.grid_size() + 1) // 2)

    def grid_order(self) -> int:
        return 2

    def prices_together(self) -> int | None:
        return None

    def open_edges(self) -> Any:
        """Whether the process itself goes on below, and above, the grid; by default, to zero."""
        return self.state_values()[..., 0] > 0, True

    def check_shapes(self) -> None:
        if type(self.substeps) is not int or not 1 <= self.substeps <= MAX_SUBSTEPS:
            raise InputError(f"substeps must be a whole number from 1 to {MAX_SUBSTEPS}")
        if type(self.grid_size()) is not int or not 8 <= self.grid_size() <= MAX_STATES:
            raise InputError(f"a grid has from 8 to {MAX_STATES} states, got {self.grid_size()}")

    def switching_rates(self) -> Array:
        return self.transitions().dense()

    def state_size(self, observations: Observations) -> int:
        return self.grid_size() * (1 + self.substeps // observations.steps)

    def refined(self, observations: Observations, causes: Causes = ()) -> Self | None:
        finer = min(4 * self.substeps, MAX_SUBSTEPS)
        return None if finer == self.substeps else replace(self, substeps=finer)

    def cuts(self, observations: Observations) -> Array:
        start, end, dtype = (
            observations.start[:, None],
            observations.end[:, None],
            observations.dtype,
        )
        even = start + (end - start) * jnp.linspace(0, 1, self.substeps, False, dtype=dtype)[None]
        return jnp.concatenate([even, self.change_cuts(observations)], axis=1)

    def sweep(
        self, chain: Chain, observations: Observations, probe: Array | None, fast: bool
    ) -> tuple[Evidence, forward.Pass]:
        period = self.period_at(observations.beginnings())
        across = transport.banded(chain.rates, period, chain.killing, observations.gaps)  # type: ignore[arg-type]
        out = forward.linear(chain, across, probe)
        evidence = judge(out.log_likelihood, across.error, Status.TOO_FEW_SUBSTEPS)
        edges = lax.stop_gradient(out.probabilities[:, jnp.array([0, -1])]).max(axis=0)
        low, high = (
            jnp.where(is_open, x, 0) for is_open, x in zip(self.open_edges(), edges, strict=True)
        )
        beyond = jnp.maximum(jnp.maximum(low, high), out.underflow) > tolerance(low.dtype)
        return failing(evidence, beyond & (evidence.status == 0), Status.GRID_EDGE), out

    def log_matrices(self, chain: Chain, observations: Observations) -> tuple[Any, Any]:
        rates, series = self.switching_rates(), jnp.arange(len(observations))
        killing = jnp.broadcast_to(chain.killing, (*observations.gaps.shape, self.grid_size()))
        period = self.period_at(observations.beginnings())

        def log_matrix(step: tuple[Array, Array, Array]) -> Array:
            matrix = generator_of(rates[series, step[0]], step[1].T) * step[2][:, None, None]
            scaled, log_scale = expm.expm(jnp.moveaxis(matrix, 0, -1), reverse_mode=False)
            return expm.finite_log(scaled) + log_scale[None, None]

        return log_matrix, tuple(map(series_last, (period, killing, observations.gaps)))
