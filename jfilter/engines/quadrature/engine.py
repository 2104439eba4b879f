"""The quadrature engine's driver: from a model's `Line` to likelihoods and posteriors."""

from abc import abstractmethod
from functools import partial
from typing import Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import larger, replace, take
from jfilter.core.engine import Engine, Resolution
from jfilter.core.results import Evidence, FilterResult, Residuals, judge
from jfilter.core.status import Causes, Status
from jfilter.engines.batches import Result
from jfilter.engines.quadrature import recursion
from jfilter.engines.quadrature.between import law_at
from jfilter.engines.quadrature.line import Dates, Line, preceding
from jfilter.engines.quadrature.placement import CROWDED_NODES, SMOOTH_NODES
from jfilter.engines.quadrature.posterior import NodeLaw
from jfilter.engines.quadrature.recursion import Lattice
from jfilter.numerics import bessel
from jfilter.numerics.moments import Moments, compared
from jfilter.observations.signals import Signals

MAX_NODES = 1024
_MOST_PAIRS = 2**28  # of nodes over all dates, that refinement goes to
_ALLOWED = 0.02  # largest error of a log-likelihood that counts as `Status.OK`
_HERMITE = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6


class HasLine(Protocol):
    @property
    def nodes(self) -> int | None: ...

    def parameters(self) -> dict[str, Array]: ...

    def line(self) -> Line:
        """For one row of parameters."""

    def has_one_peak(self) -> bool:
        """Whether a date's quotes can only point to one place."""


Described = TypeVar("Described", bound=HasLine)


class LineEngine(Engine[Described, Signals, NodeLaw], Generic[Described]):
    """The error of a result is twice its distance from a run with half as many nodes again."""

    @abstractmethod
    def law(self, series: Signals, time: Array, states: Array, masses: Array) -> NodeLaw:
        """The posterior at one time."""

    def dates(self, series: Signals, from_start: bool) -> Dates:
        return Dates.of(series, from_start)

    @property
    def size(self) -> int:
        return self.model.nodes or (SMOOTH_NODES if self.model.has_one_peak() else CROWDED_NODES)

    def state_size(self, observations: Signals) -> int:
        return self.size**2

    def magnitude(self, observations: Signals) -> Array:
        sizes = abs(observations.values) / floored(self.model.parameters()["noise"])[:, None]
        return super().magnitude(observations) + jnp.nansum(sizes, axis=(1, 2))

    def target(self, observations: Signals) -> Array:
        exact = jax.dtypes.canonicalize_dtype(observations.dtype) == jnp.float64
        each = 1e-4 if not exact else 1e-8 if self.model.has_one_peak() else 1e-6
        return each * (10 + jnp.asarray(observations.counts, observations.dtype))

    def rescaled(
        self, to: Resolution, observations: Signals | None = None, causes: Causes = ()
    ) -> Described:
        size, steps = 2 * self.size, observations.steps if observations else 1
        if to is Resolution.FINER and size <= MAX_NODES and steps * size**2 <= _MOST_PAIRS:
            return replace(self.model, nodes=size)
        return self.model

    def matching(self, posterior: NodeLaw) -> Described:
        size = posterior.values.shape[-1]
        return replace(self.model, nodes=size) if size > self.size else self.model

    def log_likelihood(self, observations: Signals) -> Evidence:
        """Its error only flags a plain need for nodes, since a fit's loop refines on any error."""
        return jax.vmap(_evidence)(self, observations)

    def filter(
        self, observations: Signals, at: Array | None, prior: NodeLaw | None
    ) -> FilterResult:
        return jax.vmap(partial(_result, False))(self, observations, at, prior)

    def smooth(self, observations: Signals, at: Array) -> FilterResult:
        return jax.vmap(partial(_result, True))(self, observations, at, None)

    def audit(
        self, observations: Signals, result: Result, at: Array | None, prior: NodeLaw | None
    ) -> Evidence:
        finer = replace(self, model=replace(self.model, nodes=self.size * 3 // 2))
        if isinstance(result, FilterResult) and at is not None:
            other = finer.filter(observations, at, prior)
            one, two = result.posterior, other.posterior
            apart = abs(one.mean - two.mean) / (abs(two.mean) + jnp.sqrt(two.variance))
            change = abs(other.log_likelihood - result.log_likelihood)
            change = jnp.maximum(change, jnp.nan_to_num(apart).max(axis=1))
        else:
            value = jax.vmap(_evidence)(finer, observations, prior).log_likelihood
            change = abs(value - result.log_likelihood)
        # No nodes mend the rounding of a nearly exact quote, which `magnitude` reports.
        change -= 4 * jnp.finfo(change.dtype).eps * self.magnitude(observations)
        error = result.error + 2 * jnp.where(jnp.isnan(change), jnp.inf, jnp.maximum(change, 0))
        error += 0 if prior is None else jax.vmap(_prior_error)(self, observations, prior)
        error += bessel.ERROR * jnp.asarray(observations.counts, error.dtype)
        status = jnp.where(error <= _ALLOWED, 0, jnp.int32(Status.QUADRATURE))
        return Evidence(result.log_likelihood, error, status)

    def residuals(self, observations: Signals) -> Residuals | None:
        return jax.vmap(_residuals)(self, observations)

    def laid_out(
        self, series: Signals, prior: NodeLaw | None, filtering: bool
    ) -> tuple[Line, Dates, Lattice]:
        lines = (model.line() for model in (self.model, lax.stop_gradient(self.model)))
        line, still = (x._replace(noise=floored(x.noise)) for x in lines)
        dates = self.dates(series, prior is not None)
        nodes = recursion.lattice(line, still, dates, self.size, prior, filtering)
        return line, dates, nodes


def floored(noise: Array) -> Array:
    """[..., D] A fit often sends one noise to zero. Far below the rest, it only adds rounding."""
    least = lax.stop_gradient(jnp.maximum(1e-6 * noise.max(axis=-1, keepdims=True), 1e-10))
    return larger(noise, least)


def _judged(value: Array, nodes: Lattice) -> Evidence:
    return judge(value, nodes.coarse.astype(value.dtype), Status.QUADRATURE)


def _evidence(engine: LineEngine, series: Signals, prior: NodeLaw | None = None) -> Evidence:
    line, dates, nodes = engine.laid_out(series, prior, False)
    return _judged(recursion.run(line, dates, nodes).log_likelihood, nodes)


def _result(
    smoothing: bool, engine: LineEngine, series: Signals, at: Array | None, prior: NodeLaw | None
) -> FilterResult:
    parts = engine.laid_out(series, prior, at is not None and not smoothing)
    found, masses = recursion.smoothed(*parts) if smoothing else (recursion.run(*parts), None)

    def law(time: Array) -> NodeLaw:
        return engine.law(series, time, *law_at(*parts, found, masses, time))

    posterior = law(series.end) if at is None else lax.map(law, at)
    return FilterResult(*_judged(found.log_likelihood, parts[2]), posterior)


def _prior_error(engine: LineEngine, series: Signals, prior: NodeLaw) -> Array:
    """A prior's nodes cannot be refined: the new data may lie past them, or fall between them."""
    line, dates, nodes = engine.laid_out(series, prior, False)
    masses, places = recursion.smoothed(line, dates, nodes)[1][0], nodes.places[0]
    gain, variance = take(nodes.moves, 1).envelope()
    mean = (masses * places).sum()
    spread = jnp.minimum(variance / gain**2, 2 * (masses * (places - mean) ** 2).sum())
    spacing = jnp.gradient(places) + jnp.finfo(places.dtype).tiny ** 0.25
    between = jnp.where(dates.active[1], 2 * jnp.exp(-2 * np.pi**2 * spread / spacing**2), 0)
    lowest = (places == places.min()) & (prior.probabilities[0] < 1e-6)  # else it is at a wall
    return (masses * (between + (lowest | (places == places.max())))).sum()


def _residuals(engine: LineEngine, series: Signals) -> Residuals:
    """A forecast takes three points of the move from each node, which is exact for parabolas."""
    line, dates, nodes = engine.laid_out(series, None, True)
    masses = jnp.exp(recursion.run(line, dates, nodes).log_masses)
    x, (points, shares) = line.start.state(nodes.places), (y.astype(masses.dtype) for y in _HERMITE)
    mean, variance = jax.vmap(lambda move, x: move.moments(x))(nodes.moves, preceding(x))
    ahead = jnp.hstack([mean + point * jnp.sqrt(variance) for point in points])
    weights = jnp.hstack([share * preceding(masses) for share in shares])
    noise = line.noise**2
    if line.tail is not None:  # with two degrees of freedom or fewer there is no variance
        noise *= jnp.where(line.tail > 2, line.tail / (line.tail - 2), jnp.nan)
    forecast = Moments(line.at(ahead, dates), noise[None, None]).mixed(weights)
    filtered = Moments(line.at(x, dates), noise[None, None]).mixed(masses)
    values = dates.values
    if line.opening is not None:  # the first date is given, not forecast
        values = values.at[0].set(jnp.nan)
    found = take(compared(values, forecast, filtered), dates.owners)
    seen = ~jnp.isnan(series.values[:, : values.shape[1]])
    return Residuals(*(jnp.where(seen, part, jnp.nan) for part in found))
