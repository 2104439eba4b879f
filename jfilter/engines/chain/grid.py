"""The banded engine: a one-dimensional diffusion as a birth-death chain on a grid."""

from abc import abstractmethod
from dataclasses import KW_ONLY
from itertools import pairwise
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jfilter.core.arrays import replace
from jfilter.core.engine import Resolution
from jfilter.core.model import Model
from jfilter.core.parameters import is_default, setting, settings_of
from jfilter.core.protocols import Obligor
from jfilter.core.results import Evidence, FilterResult, judge, tolerance
from jfilter.core.status import Causes, InputError, Status
from jfilter.core.steps import Observations
from jfilter.engines import grid_errors
from jfilter.engines.batches import Result
from jfilter.engines.chain import defaults, forward, transport
from jfilter.engines.chain.description import Chain, event_terms
from jfilter.engines.chain.engine import ChainEngine, Swept
from jfilter.engines.discrete import StateProbabilities
from jfilter.engines.events import Advances
from jfilter.numerics import expm
from jfilter.numerics.generators import Bands, balanced, generator_of
from jfilter.numerics.periods import Periods
from jfilter.numerics.storing import series_last
from jfilter.observations.events import Events

MAX_STATES, MAX_SUBSTEPS = 4097, 2**16
_MOST_CUTS = 256  # further substeps are taken only inside the cuts that need them
_MOST_WIDENING = 8  # times the usual reach
_MOST_PRICED = 520  # states: the cost is cubic in them, and survival is smooth in the state
_FEWEST_CONVERGING = 12  # states; from fewer, halving the spacing may not even halve the error
FEWEST_HALVED = 32  # states; a third grid with fewer would say nothing about the error


class GridModel(Model):
    """A diffusion on a grid, whose size and width are by default the settings `states` and `reach`.

    `substeps` cuts each window evenly, so that no step outruns the uniformised series. The grid's
    error comes from running the filter again on a half and a quarter of its points. All settings
    are fixed under `jit`, and elsewhere grow by themselves.
    """

    _: KW_ONLY
    substeps: int = setting(default=256, limits=(1, MAX_SUBSTEPS))

    observes: ClassVar[type[Observations]] = Events

    @abstractmethod
    def state_values(self) -> Array:
        """[..., N] the grid."""

    def has_events(self) -> bool:
        return "marks" in self.observes.at_end

    @property
    def engine(self) -> "GridEngine":
        return GridEngine(self)

    @abstractmethod
    def bands_on(self, grid: Array) -> Bands:
        """The rates of moving up and down a grid [..., N]."""

    def rates_on(self, grid: Array) -> Array:
        """[..., N, J] intensities per unit of exposure."""
        raise InputError(f"this {type(self).__name__} has no default intensities")

    def transitions(self) -> Bands:
        return self.bands_on(self.state_values())

    def event_rates(self) -> Array:
        return self.rates_on(self.state_values())

    def initial_law(self, time: Array) -> Array:
        """By default the stationary law."""
        return balanced(*self.transitions())[..., 0, :]

    def chain(self, observations: Any) -> Chain:
        initial = self.initial_law(observations.start)
        return Chain(initial, self.transitions(), *event_terms(self.event_rates(), observations))

    def open_edges(self) -> tuple[Array | bool, Array | bool]:
        """Whether the process itself goes on below, and above, the grid; by default, to zero."""
        return self.state_values()[..., 0] > 0, True

    def grid_size(self) -> int:
        return vars(self)["states"]

    def regridded(self, size: int) -> Self:
        """The model on a grid of about half, or twice, as many points."""
        return replace(self, states=size)

    def check_shapes(self) -> None:
        if type(self.grid_size()) is not int or not 8 <= self.grid_size() <= MAX_STATES:
            raise InputError(f"a grid has from 8 to {MAX_STATES} states, got {self.grid_size()}")


class GridEngine(ChainEngine[GridModel]):
    abreast: ClassVar[int | None] = None
    widening: ClassVar[float] = 2.0  # of the reach, when the posterior comes to an edge

    def grid_order(self) -> int:
        return 2

    def target(self, observations: Observations) -> Array:
        return grid_errors.goal(observations, chosen=not is_default(self.model, "states"))

    def rescaled(
        self, to: Resolution, observations: Observations | None = None, causes: Causes = ()
    ) -> GridModel:
        model, size = self.model, self.model.grid_size()
        if to is not Resolution.FINER:
            return model.regridded((size + 1) // 2) if to is Resolution.COARSER else model
        # Unused substeps cost next to nothing, and each new number of them is compiled anew.
        ample = replace(model, substeps=MAX_SUBSTEPS)
        if (not causes or Status.TOO_FEW_SUBSTEPS in causes) and model.substeps < MAX_SUBSTEPS:
            return ample
        if Status.GRID_EDGE in causes and (usual := settings_of(model).get("reach")):
            reach = vars(model)["reach"]
            if 2 * reach / usual.default <= _MOST_WIDENING:
                return replace(ample, reach=self.widening * reach)
        finer = Status.COARSE in causes and 2 * size - 1 <= MAX_STATES
        return ample.regridded(2 * size - 1) if finer else model

    def matching(self, posterior: StateProbabilities) -> GridModel:
        if not isinstance(posterior, StateProbabilities):
            raise InputError("the prior must be the `.posterior` of a model on a grid")
        model = self.model
        while (size := 2 * model.grid_size() - 1) <= posterior.probabilities.shape[-1]:
            model = replace(model.regridded(size), substeps=MAX_SUBSTEPS)
        return model

    def filter(
        self, observations: Observations, at: Array | None, prior: StateProbabilities | None
    ) -> FilterResult:
        moved = prior and prior.moved_to(self.model.state_values())
        return super().filter(observations, at, moved)

    def audit(
        self, observations: Observations, result: Result, at: Array | None, prior: Any
    ) -> Evidence:
        def rerun(model: GridModel) -> Result:
            if isinstance(result, Evidence):
                return model.engine.log_likelihood(observations)
            return model.engine.filter(observations, at, prior)

        models = [self.rescaled(Resolution.COARSER)]
        if models[0].grid_size() >= FEWEST_HALVED:
            models.append(models[0].engine.rescaled(Resolution.COARSER))
        runs = [result, *map(rerun, models)]
        error = grid_errors.from_halvings([_distance(*pair) for pair in pairwise(runs)])
        if models[0].grid_size() < _FEWEST_CONVERGING:
            error *= 2
        return grid_errors.judged(result, error, observations)

    def switching_rates(self) -> Array:
        return self.model.transitions().dense()

    def cut_count(self) -> int:
        return min(self.model.substeps, _MOST_CUTS)

    def state_size(self, observations: Observations) -> int:
        return self.model.grid_size() * (1 + self.cut_count() // observations.steps)

    def cuts(self, observations: Observations) -> Array:
        start, end = observations.start[:, None], observations.end[:, None]
        shares = jnp.linspace(0, 1, self.cut_count(), False, dtype=observations.dtype)
        changes = Periods.of(self.model).cuts(observations)
        return jnp.concatenate([start + (end - start) * shares[None], changes], axis=1)

    def sweep(self, chain: Chain, data: Observations, probe: Array | None, fast: bool) -> Swept:
        period = Periods.of(self.model).at(data.beginnings())
        rounds = -(-self.model.substeps // self.cut_count())
        assert isinstance(chain.rates, Bands)
        across = transport.banded(chain.rates, period, chain.killing, data.gaps, rounds)
        out = forward.linear(chain, across, probe)
        evidence = judge(out.log_likelihood, across.error, Status.TOO_FEW_SUBSTEPS)
        edges = lax.stop_gradient(out.probabilities[:, jnp.array([0, -1])]).max(axis=0)
        low, high = self._where_open(*edges)
        beyond = jnp.maximum(jnp.maximum(low, high), out.underflow) > tolerance(low.dtype)
        # The value stays: a search may pass through here, and a coarser grid's is still needed.
        status = jnp.where(beyond & (evidence.status == 0), int(Status.GRID_EDGE), evidence.status)
        return evidence._replace(status=status), out

    def _where_open(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The masses at the grid's ends, or zero where the process ends there too."""
        below, above = self.model.open_edges()
        return jnp.where(below, low, 0), jnp.where(above, high, 0)

    def log_matrices(self, chain: Chain, observations: Observations) -> tuple[Any, PyTree]:
        rates, series = self.switching_rates(), jnp.arange(len(observations))
        killing = jnp.broadcast_to(chain.killing, (*observations.gaps.shape, rates.shape[-1]))
        period = Periods.of(self.model).at(observations.beginnings())

        def log_matrix(step: tuple[Array, Array, Array]) -> Array:
            matrix = generator_of(rates[series, step[0]], step[1].T) * step[2][:, None, None]
            scaled, log_scale = expm.expm(jnp.moveaxis(matrix, 0, -1), reverse_mode=False)
            return expm.finite_log(scaled) + log_scale[None, None]

        return log_matrix, tuple(map(series_last, (period, killing, observations.gaps)))

    def revealed(self, states: np.ndarray) -> np.ndarray:
        """The chain's own draws are numbers of points."""
        if isinstance(self.model, Advances):
            return states
        return np.take_along_axis(np.asarray(self.model.state_values()), states, axis=1)

    # Looking ahead, from one posterior and on its own grid.

    def outlook(self, posterior: StateProbabilities) -> defaults.Outlook:
        probabilities, grid = (law := _priced(posterior)).probabilities, law.values
        return defaults.Outlook(probabilities, self.model.bands_on(grid), self.model.rates_on(grid))

    def after_default(self, posterior: StateProbabilities, grade: int | None) -> StateProbabilities:
        return defaults.after_default(posterior, self.model.rates_on(posterior.values), None, grade)

    def survival_error(
        self, posterior: StateProbabilities, horizons: Array, obligor: Obligor
    ) -> Array:
        laws = [_priced(posterior)]
        while len(laws) < 3 and len(laws[-1].values) >= FEWEST_HALVED // (3 - len(laws)) ** 2:
            laws.append(laws[-1].halved())
        alive = [self.alive(law, horizons, obligor) for law in laws]
        changes = [abs(a.sum(axis=1) - b.sum(axis=1)) for a, b in pairwise(alive)]
        low, high = self._where_open(alive[0][:, 0], alive[0][:, -1])
        return grid_errors.from_halvings(changes) + low + high


def _priced(posterior: StateProbabilities) -> StateProbabilities:
    while len(posterior.values) > _MOST_PRICED:
        posterior = posterior.halved()
    return posterior


def _distance(fine: Result, coarse: Result) -> Array:
    """[B] the change in the log-likelihood, or any larger relative one in a posterior's mean."""
    change = abs(fine.log_likelihood - coarse.log_likelihood)
    if isinstance(fine, Evidence) or isinstance(coarse, Evidence):
        return change
    law = fine.posterior
    shift = abs(law.mean - coarse.posterior.mean) / (abs(law.mean) + jnp.sqrt(law.variance))
    return jnp.maximum(change, jnp.nan_to_num(shift).reshape(len(change), -1).max(axis=1))
