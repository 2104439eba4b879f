"""The banded engine: a one-dimensional diffusion as a birth-death chain on a grid."""

from dataclasses import fields
from itertools import pairwise
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import replace
from jfilter.core.results import Evidence, FilterResult, judge, tolerance
from jfilter.core.status import Causes, InputError, Status
from jfilter.core.steps import Observations
from jfilter.engines import grid_errors
from jfilter.engines.chain import defaults, forward, transport
from jfilter.engines.chain.description import Chain
from jfilter.engines.chain.engine import ChainModel
from jfilter.engines.discrete import StateProbabilities
from jfilter.numerics import expm
from jfilter.numerics.generators import Bands, generator_of
from jfilter.numerics.storing import series_last

MAX_STATES, MAX_SUBSTEPS = 4097, 2**16
_MOST_CUTS = 256  # further substeps are taken only inside the cuts that need them
_MOST_WIDENING = 8  # times the usual reach
_MOST_PRICED = 520  # states: the cost is cubic in them, and survival is smooth in the state
_FEWEST_CONVERGING = 12  # states; from fewer, halving the spacing may not even halve the error
FEWEST_HALVED = 32  # states; a third grid with fewer would say nothing about the error


class GridModel(ChainModel):
    """`substeps` cuts each window evenly, so that no step outruns the uniformised series.

    The grid's error comes from running the filter again on a half and a quarter of its points.
    All settings are fixed under `jit`, and elsewhere grow by themselves.
    """

    substeps: int = eqx.field(default=256, static=True, kw_only=True)

    # What a model of events supplies, for a grid [..., N] of its state.

    def bands_on(self, grid: Array) -> Bands:
        raise NotImplementedError

    def rates_on(self, grid: Array) -> Array:
        """[..., N, J] intensities per unit of exposure."""
        return super().event_rates()

    def transitions(self) -> Bands:
        return self.bands_on(self.state_values())

    def event_rates(self) -> Array:
        return self.rates_on(self.state_values())

    # Resolution.

    def grid_size(self) -> int:
        return self.states  # type: ignore[attr-defined]

    def coarser(self) -> Self:
        """The model on a grid of twice the spacing."""
        return replace(self, states=(self.grid_size() + 1) // 2)

    def finer(self) -> Self:
        """The model with a new point between every two of its grid."""
        return replace(self, states=2 * self.grid_size() - 1)

    def wider(self) -> Self | None:
        """The model on a grid that reaches further, if it may."""
        reach = 2 * self.reach  # type: ignore[attr-defined]
        return None if reach > _MOST_WIDENING * self._usual("reach") else replace(self, reach=reach)

    def _usual(self, setting: str) -> Any:
        return next((x.default for x in fields(self) if x.name == setting), None)

    def grid_order(self) -> int:
        return 2

    def target(self, observations: Observations) -> Any:
        return grid_errors.target(observations, chosen=self.grid_size() != self._usual("states"))

    def refined(self, observations: Observations, causes: Causes = ()) -> Self | None:
        # Unused substeps cost next to nothing, and each new number of them is compiled anew.
        ample = replace(self, substeps=MAX_SUBSTEPS)
        if (not causes or Status.TOO_FEW_SUBSTEPS in causes) and self.substeps < MAX_SUBSTEPS:
            return ample
        if Status.GRID_EDGE in causes and (wider := ample.wider()) is not None:
            return wider
        if Status.COARSE in causes and 2 * self.grid_size() - 1 <= MAX_STATES:
            return ample.finer()
        return None

    def matching(self, posterior: StateProbabilities) -> Self:
        model, size = self, jnp.shape(getattr(posterior, "probabilities", np.zeros(1)))[-1]
        while 2 * model.grid_size() - 1 <= size:
            model = replace(model.finer(), substeps=MAX_SUBSTEPS)
        return model

    def adopted(self, posterior: StateProbabilities) -> StateProbabilities:
        if not isinstance(posterior, StateProbabilities):
            raise InputError("the prior must be the `.posterior` of a model on a grid")
        grid = self.state_values()
        grid = grid.reshape(len(grid), *[1] * (posterior.values.ndim - 2), -1)
        return posterior.moved_to(jnp.broadcast_to(grid, (*posterior.time.shape, grid.shape[-1])))

    def audited(self, observations: Any, result: Any, at: Array | None, prior: Any) -> Evidence:
        def rerun(model: Self) -> Evidence | FilterResult:
            if isinstance(result, Evidence):
                return model.evidence(observations)
            return model.forward(observations, at, prior and model.adopted(prior))

        models = [self.coarser()]
        if models[0].grid_size() >= FEWEST_HALVED:
            models.append(models[0].coarser())
        runs = [result, *map(rerun, models)]
        error = grid_errors.from_halvings([_distance(*pair) for pair in pairwise(runs)])
        if models[0].grid_size() < _FEWEST_CONVERGING:
            error *= 2
        return grid_errors.judged(result, error, observations)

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

    def cut_count(self) -> int:
        return min(self.substeps, _MOST_CUTS)

    def state_size(self, observations: Observations) -> int:
        return self.grid_size() * (1 + self.cut_count() // observations.steps)

    def cuts(self, observations: Observations) -> Array:
        start, end, dtype = (
            observations.start[:, None],
            observations.end[:, None],
            observations.dtype,
        )
        even = (
            start + (end - start) * jnp.linspace(0, 1, self.cut_count(), False, dtype=dtype)[None]
        )
        return jnp.concatenate([even, self.change_cuts(observations)], axis=1)

    def sweep(
        self, chain: Chain, observations: Observations, probe: Array | None, fast: bool
    ) -> tuple[Evidence, forward.Pass]:
        period = self.period_at(observations.beginnings())
        rounds = -(-self.substeps // self.cut_count())
        across = transport.banded(chain.rates, period, chain.killing, observations.gaps, rounds)  # type: ignore[arg-type]
        out = forward.linear(chain, across, probe)
        evidence = judge(out.log_likelihood, across.error, Status.TOO_FEW_SUBSTEPS)
        edges = lax.stop_gradient(out.probabilities[:, jnp.array([0, -1])]).max(axis=0)
        low, high = (
            jnp.where(is_open, x, 0) for is_open, x in zip(self.open_edges(), edges, strict=True)
        )
        beyond = jnp.maximum(jnp.maximum(low, high), out.underflow) > tolerance(low.dtype)
        # The value stays: a search may pass through here, and a coarser grid's is still needed.
        status = jnp.where(beyond & (evidence.status == 0), int(Status.GRID_EDGE), evidence.status)
        return evidence._replace(status=status), out

    def log_matrices(self, chain: Chain, observations: Observations) -> tuple[Any, Any]:
        rates, series = self.switching_rates(), jnp.arange(len(observations))
        killing = jnp.broadcast_to(chain.killing, (*observations.gaps.shape, self.grid_size()))
        period = self.period_at(observations.beginnings())

        def log_matrix(step: tuple[Array, Array, Array]) -> Array:
            matrix = generator_of(rates[series, step[0]], step[1].T) * step[2][:, None, None]
            scaled, log_scale = expm.expm(jnp.moveaxis(matrix, 0, -1), reverse_mode=False)
            return expm.finite_log(scaled) + log_scale[None, None]

        return log_matrix, tuple(map(series_last, (period, killing, observations.gaps)))

    # Prediction, from one posterior and on its own grid.

    def rates_under(self, posterior: StateProbabilities) -> Array:
        return self.rates_on(posterior.values)

    def outlook(self, posterior: StateProbabilities) -> defaults.Outlook:
        probabilities, grid = (law := _priced(posterior)).probabilities, law.values
        return defaults.Outlook(probabilities, self.bands_on(grid), self.rates_on(grid))

    def survival_error(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        laws = [_priced(posterior)]
        while len(laws) < 3 and len(laws[-1].values) >= FEWEST_HALVED // (3 - len(laws)) ** 2:
            laws.append(laws[-1].halved())
        lengths = self.period_lengths(posterior.time, horizons)
        alive = [defaults.alive(self.outlook(law), lengths, exposure, grade) for law in laws]
        changes = [abs(a.sum(axis=1) - b.sum(axis=1)) for a, b in pairwise(alive)]
        low, high = (
            jnp.where(is_open, alive[0][:, end], 0)
            for is_open, end in zip(self.open_edges(), (0, -1), strict=True)
        )
        return grid_errors.from_halvings(changes) + low + high


def _priced(posterior: StateProbabilities) -> StateProbabilities:
    while len(posterior.values) > _MOST_PRICED:
        posterior = posterior.halved()
    return posterior


def _distance(fine: Evidence | FilterResult, coarse: Evidence | FilterResult) -> Array:
    """[B] the change in the log-likelihood, or any larger relative one in a posterior's mean."""
    change = abs(fine.log_likelihood - coarse.log_likelihood)
    if isinstance(fine, Evidence) or isinstance(coarse, Evidence):
        return change
    law = fine.posterior
    shift = abs(law.mean - coarse.posterior.mean) / (abs(law.mean) + jnp.sqrt(law.variance))
    return jnp.maximum(change, jnp.nan_to_num(shift).reshape(len(change), -1).max(axis=1))
