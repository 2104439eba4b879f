"""What all bridges share: paths from zero, and a likelihood of increments times one weight.

With f the free process' density of an increment, and h the prior's weight of the last sample,

    likelihood = f(x_1 - x_0; t_1 - t_0) ... f(x_n - x_(n-1); t_n - t_(n-1)) h(t_n, x_n).
"""

from abc import abstractmethod
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jfilter.core.arrays import concrete, take
from jfilter.core.constraints import Values
from jfilter.core.engine import Engine, Law
from jfilter.core.parameters import Parameter
from jfilter.core.results import Evidence, FilterResult, Residuals, failing, judge, tolerance
from jfilter.core.status import REFINABLE, InputError, Status
from jfilter.engines.batches import Result
from jfilter.engines.bridge import residuals
from jfilter.engines.bridge.levy import HasLevy, Levy, Moves, Point, gaussian
from jfilter.engines.dates import generator_from, sample_dates
from jfilter.engines.events import Described
from jfilter.observations.signals import Signals, Summary, refuse_samples

_ROUNDINGS = 8  # that a term of the log-likelihood goes through


class BridgeEngine(Engine[Described, Signals, Law]):
    """Methods without a batch of observations see one path and one row of parameters."""

    most_columns: ClassVar[int] = 1
    takes_default: ClassVar[bool] = False
    excess: ClassVar[Status] = Status.QUADRATURE  # what too large an error means

    @property
    def maturity(self) -> float:
        return cast(HasLevy, self.model).maturity

    @property
    def levy(self) -> Levy:
        return cast(HasLevy, self.model).levy()

    @abstractmethod
    def conclude(
        self, points: Point, moves: Moves | None, upto: Array, prior: Law | None
    ) -> tuple[Any, Array]:
        """Posteriors at the M `points`, which follow the steps `upto`, and their errors [M]."""

    def information(self, path: Signals, prior: Law | None) -> tuple[Self, Signals, Array]:
        """The engine and path behind what was observed, and the log-Jacobian between them."""
        return self, path, jnp.zeros((), path.dtype)

    def needs_path(self, observations: Signals) -> bool:
        """Whether the likelihood needs more than the samples' summary."""
        return self.levy.volatility is None

    def check(self, observations: Signals) -> None:
        if observations.values.shape[-1] > (most := self.most_columns):
            raise InputError(f"{type(self.model).__name__} takes at most {most} columns")
        # Device arrays were put there for speed; the status still reports their faults.
        if isinstance(observations.values, np.ndarray) and observations.values.ndim == 3:
            if (observations.marks >= 0).any() and not self.takes_default:
                raise InputError(
                    "the data have events, which a bridge does not use; only the prices of a "
                    "Brownian CLRB can end in a default"
                )
            seen = ~np.isnan(observations.values).all(axis=-1)
            for cause, wrong in self.faults(observations).items():
                refuse_samples(observations, wrong & seen, cause)

    def check_departure(self, observations: Signals, prior: Any) -> None:
        """An `initial` value must be where the path is known to be, since no other is used."""
        times = observations.start, 0.0 if prior is None else prior.observed
        start, known = map(concrete, times)
        if isinstance(observations.values, np.ndarray) and start is not None and known is not None:
            cause = (
                "it follows an `initial` value at a time with no known position: give that value "
                "as a sample, or pass the `prior` that ends with it"
            )
            given = ~np.isnan(initial_by_step(observations)).all(axis=-1)
            refuse_samples(observations, given & ~np.isclose(start, known)[..., None], cause)

    def faults(self, data: Signals) -> dict[str, Values]:
        """Each thing that can be wrong with a sample, and where [B, S] it is."""
        values, opening = data.values[..., 0], data.times == 0
        late = f"a time at or past the maturity {self.maturity:g}"
        faults: dict[str, Values] = {late: data.times >= self.maturity}
        faults["a time before zero"] = data.times < 0
        faults["the start, where paths must be zero"] = opening & (values != 0)
        moved = np.nan_to_num(initial_by_step(data)).any(axis=-1) & (data.start == 0)[:, None]
        faults["after an `initial` value at time zero, where paths must be zero"] = moved
        if self.levy.increasing:
            rise = values - np.nan_to_num(data.previous[..., 0])
            faults["a point where the path falls, but it must rise"] = rise < 0
            if self.levy.activity is None:
                faults["a point where the path stays, but it must rise"] = (rise == 0) & ~opening
        return faults

    def caution(self, observations: Signals) -> str | None:
        ties = np.sum(observations.values[..., 0] == observations.previous[..., 0])
        if self.levy.activity is None or not ties:
            return None
        return (
            f"{ties} steps of zero were taken to be too small for a float. If they come from "
            "rounding, the activity is too low; use fewer dates or more digits."
        )

    def admits(self, summary: Summary) -> Array:
        """[B] what `faults` finds on the host, for use under `jit`."""
        return summary.opening == 0

    def state_size(self, observations: Signals) -> int:
        return 32 if self.needs_path(observations) else 4

    def log_likelihood(self, observations: Signals) -> Evidence:
        if self.needs_path(observations):
            return super().log_likelihood(observations)
        value, error = jax.vmap(type(self)._summarised)(self, observations.summary)
        # Only the first step is read, since the summary is there to spare a pass over the others.
        initial = observations.previous[:, 0]
        moved = ~jnp.isnan(initial) & ((initial != 0) | (observations.start != 0)[:, None])
        return self._judged(observations, jnp.where(moved.any(axis=1), -jnp.inf, value), error)

    def audit(
        self, observations: Signals, result: Result, at: Array | None, prior: Law | None
    ) -> Evidence:
        terms = abs(result.log_likelihood) + observations.summary.samples + 1
        terms += jax.vmap(type(self).cancelled)(self)
        rounding = _ROUNDINGS * jnp.finfo(terms.dtype).eps * terms
        lost = ~(rounding <= 0.1 + 1e-3 * observations.summary.samples)
        status = jnp.where(lost, jnp.int32(Status.ROUNDING), result.status)
        return Evidence(result.log_likelihood, result.error + rounding, status)

    def cancelled(self) -> Array | float:
        """The size of terms that the log-weight adds and takes away again."""
        return 0.0

    def filter(self, observations: Signals, at: Array | None, prior: Law | None) -> FilterResult:
        value, error, posterior = jax.vmap(type(self)._path)(self, observations, at, prior)
        return FilterResult(*self._judged(observations, value, error), posterior)

    def smooth(self, observations: Signals, at: Array) -> FilterResult:
        # What is hidden is the end point, so the smoother is the last filter.
        ends = jnp.broadcast_to(observations.end[:, None], at.shape)
        return self.filter(observations, ends, None)

    def residuals(self, observations: Signals) -> Residuals:
        def one(engine: Self, path: Signals) -> Residuals:
            (engine, path, _), zero = engine.information(path, None), jnp.zeros((), path.dtype)
            moves = _moves(path, Point(zero, zero, zero))
            return residuals.of_moves(engine.levy, moves, path.times)

        return jax.vmap(one)(self, observations)

    def _judged(self, observations: Signals, value: Array, error: Array) -> Evidence:
        evidence = judge(value, error, self.excess)
        if self.excess not in REFINABLE:
            evidence = failing(evidence, ~(error <= tolerance(error.dtype)), self.excess)
        return failing(evidence, ~self.admits(observations.summary), Status.IMPOSSIBLE)

    def _summarised(self, path: Summary) -> tuple[Array, Array]:
        occupation = path.last[1:] if len(path.last) > 1 else None
        point = Point(path.last_time[None], path.last[:1], occupation)
        law, error = self.conclude(point, None, point.time, None)
        value = gaussian(*path[:3], self.levy.volatility) + law.log_weight[0]
        return jnp.where(path.last_time < self.maturity, value, -jnp.inf), error[0]

    def _path(self, path: Signals, at: Array | None, prior: Any) -> tuple[Array, Array, Any]:
        engine, path, log_jacobian = self.information(path, prior)
        zero = jnp.zeros((), path.dtype)
        origin = Point(zero, zero, zero) if prior is None else prior.point
        moves = _moves(path, origin)
        values, seen = path.values[:, 0], moves.seen
        steps = jnp.where(seen, jnp.arange(len(seen), dtype=jnp.int32), -1)
        upto = steps.max()[None]
        if at is not None:
            reached = jnp.searchsorted(path.times, at, side="right") - 1
            upto = jnp.concatenate([jax.lax.cummax(steps)[jnp.maximum(reached, 0)], upto])
            upto = upto.at[:-1].set(jnp.where(reached < 0, -1, upto[:-1]))

        def latest(column: Array, otherwise: Parameter) -> Array:
            return jnp.where(upto < 0, otherwise, jnp.where(seen, column, 0)[upto])

        given = latest(path.values[:, 1], origin.occupation) if path.values.shape[1] > 1 else None
        points = Point(latest(path.times, origin.time), latest(values, origin.position), given)
        laws, errors = engine.conclude(points, moves, upto, prior)
        value = engine.levy.log_increments(moves) + log_jacobian + laws.log_weight[-1]
        possible = (points.time[-1] < self.maturity) & _departs(path, origin)
        value = jnp.where(possible, value, -jnp.inf)
        value -= 0 if prior is None else prior.log_weight
        laws = jax.tree.map(lambda x: x[-1] if at is None else x[:-1], laws)
        return value, jax.lax.stop_gradient(errors).max(), laws

    def dates(
        self, key: Array, start: float, end: float, at: ArrayLike | None
    ) -> tuple[np.ndarray, np.random.Generator, Self]:
        """The dates, a NumPy generator, and the one row of parameters that all paths share."""
        if start != 0 or not 0 < end < self.maturity:
            raise InputError(
                f"a bridge starts at 0, and end must be before its maturity {self.maturity:g}"
            )
        if any((x != x[:1]).any() for x in self.model.parameters().values()):
            raise InputError("simulate a bridge with one set of parameters at a time")
        return sample_dates(at, start, end), generator_from(key), take(self, 0)


def _moves(path: Signals, origin: Point) -> Moves:
    values, previous = path.values[:, 0], path.previous[:, 0]
    first = jnp.cumsum(~jnp.isnan(values)) == 1
    spans = path.spans[:, 0] + jnp.where(first, path.start - origin.time, 0)
    seen = ~jnp.isnan(values) & (spans > 0)
    before = jnp.where(seen, jnp.where(jnp.isnan(previous), origin.position, previous), 0)
    return Moves(seen, before, jnp.where(seen, values, 1), jnp.where(seen, spans, 1))


def initial_by_step(data: Signals) -> np.ndarray:
    """[B, S, D] each column's `initial` value at its first sample, and NaN elsewhere."""
    seen = ~np.isnan(data.values)
    return np.where(seen & (seen.cumsum(axis=-2) == 1), data.previous, np.nan)


def _departs(path: Signals, origin: Point) -> Array:
    """Whether any `initial` value is the origin, to within the rounding of a price's inverse."""
    initial = path.previous[(~jnp.isnan(path.values[:, 0])).argmax()]
    known = jnp.stack([x for x in origin[1:] if x is not None][: len(initial)])
    slack = jnp.finfo(path.dtype).eps ** 0.5
    apart = abs(initial - known) > slack * (1 + abs(known))
    apart |= ~jnp.isnan(initial) & (abs(path.start - origin.time) > slack * path.start)
    return ~apart.any()
