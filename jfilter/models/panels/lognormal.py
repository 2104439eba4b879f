"""A frailty whose logarithm is constant in each period, and moves as an Ornstein-Uhlenbeck process.

With u the logarithm, r = exp(-kappa period) and q = sd^2 (1 - r^2), the filter is

    a_s(u) = f_s(u) * integral of Normal(u; r v, q) a_(s-1)(v) dv

where f_s is the probability of the period's outcome. The integrands are smooth and vanish at both
ends, so sums over even points converge geometrically. Each period has its own points, placed by a
normal approximation, so their number need not grow as more obligors pin the frailty down.
"""

import math
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import Arrays, Pair, larger, replace
from jfilter.core.constraints import Positive
from jfilter.core.engine import Engine, Resolution
from jfilter.core.model import Model
from jfilter.core.parameters import Scalar, parameter, setting
from jfilter.core.results import Evidence, FilterResult, judge
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines.discrete import StateProbabilities
from jfilter.models.panels.tallies import Tallies
from jfilter.numerics.expm import finite_log
from jfilter.numerics.exponential import exp

USUAL_POINTS, MOST_POINTS = 49, 1537
_DEPTH = 28.0  # how far a log-density falls by the end of the usual points
_MOST_CELLS = 2**20  # of kernels in flight


class LogNormalFrailty(Model):
    """Stationary, with the mean zero and the standard deviation `sd` in its logarithm."""

    kappa: Scalar = parameter(Positive())
    sd: Scalar = parameter(Positive())
    _: KW_ONLY
    period: float = setting(default=1.0)
    states: int | None = setting(default=None)

    observes: ClassVar[type[Tallies]] = Tallies

    @property
    def engine(self) -> "LogNormalEngine":
        return LogNormalEngine(self)


class _Path(NamedTuple):
    """One series, on N points in each of S periods."""

    pull: Array  # [S] r
    variance: Array  # [S] q
    log_factors: Array  # [S, N]
    points: Array  # [S + 1, N] the first are those of the law before the window
    initial: Array  # [N] that law's logarithm
    real: Array  # [S] false for padding


class _Laws(NamedTuple):
    log_likelihood: Array
    filtered: Array  # [S + 1, N] logarithms
    smoothed: Array  # [S, N]
    by_pull: Array  # [S] slopes of the log-likelihood
    by_variance: Array


class LogNormalEngine(Engine[LogNormalFrailty, Tallies, StateProbabilities]):
    @property
    def size(self) -> int:
        """Short periods have small moves, which take more points."""
        usual = USUAL_POINTS if self.model.period >= 0.5 else 2 * USUAL_POINTS - 1
        return self.model.states or usual

    @property
    def depth(self) -> float:
        """More points also reach further."""
        return _DEPTH * math.sqrt(self.size / USUAL_POINTS)

    def state_size(self, observations: Tallies) -> int:
        return self.size * (1 + (self.size + observations.hazards.shape[1]) // observations.steps)

    def rescaled(
        self, to: Resolution, observations: Tallies | None = None, causes: Causes = ()
    ) -> LogNormalFrailty:
        finer = to is Resolution.FINER and 2 * self.size - 1 <= MOST_POINTS
        return replace(self.model, states=2 * self.size - 1) if finer else self.model

    def matching(self, posterior: StateProbabilities) -> LogNormalFrailty:
        if not isinstance(posterior, StateProbabilities):
            raise InputError("the prior must be the `.posterior` of a model with this frailty")
        size = posterior.values.shape[-1]
        return replace(self.model, states=size) if size > self.size else self.model

    def log_likelihood(self, observations: Tallies) -> Evidence:
        path = self._path(observations, None)
        return self._judged(jax.vmap(_laws_for_likelihood)(path), path, observations)

    def filter(
        self, observations: Tallies, at: Array | None, prior: StateProbabilities | None
    ) -> FilterResult:
        return self._result(observations, at, prior, False)

    def smooth(self, observations: Tallies, at: Array) -> FilterResult:
        return self._result(observations, at, None, True)

    def _result(
        self, data: Tallies, at: Array | None, prior: StateProbabilities | None, smoothing: bool
    ) -> FilterResult:
        path = self._path(data, prior)
        laws, times = jax.vmap(_laws)(path), data.end[:, None] if at is None else at
        logs = laws.filtered
        if smoothing:
            logs = jnp.concatenate([logs[:, :1], finite_log(laws.smoothed)], axis=1)

        def series(model: LogNormalFrailty, data: Tallies, *rest: Array) -> Pair:
            points, logs, times = rest

            def law(time: Array) -> Pair:
                ended = ((data.times <= time) & (data.periods >= 0)).sum()
                ahead = time - jnp.append(data.start, data.times)[ended]
                unknown = (ended == 0) & (prior is None)
                stays = (ahead <= 0) & ~unknown
                pull, variance = _move(model, jnp.where(stays, model.period, ahead), unknown)
                later = _forecast(points[ended], logs[ended], pull, variance, self.depth)
                now = points[ended], jnp.exp(logs[ended])
                return jnp.where(stays, now[0], later[0]), jnp.where(stays, now[1], later[1])

            return lax.map(law, times, batch_size=max(_MOST_CELLS // self.size**2, 1))

        points, probabilities = jax.vmap(series)(self.model, data, path.points, logs, times)
        posterior = StateProbabilities(times, probabilities, jnp.exp(points))
        if at is None:
            posterior = jax.tree.map(lambda x: x[:, 0], posterior)
        return FilterResult(*self._judged(laws, path, data), posterior)

    def _path(self, data: Tallies, prior: StateProbabilities | None) -> _Path:
        lengths = jnp.full(data.steps, self.model.period, data.dtype)
        unknown = (np.arange(data.steps) == 0) & (prior is None)
        pull, variance = jax.vmap(_move, (0, None, None))(self.model, lengths, unknown)
        before = jnp.zeros((len(data), self.size), data.dtype)
        initial = before - math.log(self.size)
        if prior is not None:
            widths = (0, 0), (0, self.size - prior.values.shape[-1])
            before = jnp.pad(jnp.log(prior.values), widths, mode="edge")
            initial = finite_log(jnp.pad(prior.probabilities, widths))
        # The integrals do not depend on where their points lie, so nor do their derivatives.
        still = lax.stop_gradient((pull, variance, data, before, initial))
        ends = jax.vmap(_ends, (0, 0, 0, 0, 0, None))(
            *still[:2], _sites(still[2]), *still[3:], self.depth
        )
        points = jnp.linspace(*ends, self.size, axis=-1, dtype=data.dtype)
        logs = data.log_factors(jnp.exp(points))
        points = jnp.concatenate([before[:, None], points], axis=1)
        return _Path(pull, variance, logs, points, initial, data.periods >= 0)

    def _judged(self, laws: _Laws, path: _Path, data: Tallies) -> Evidence:
        """The error is the mass at the ends, and the aliasing that Poisson's formula gives:

        2 exp(-2 pi^2 / (spacing^2 curvature)), averaged over the law of the frailty.
        """
        model, still, path, data = lax.stop_gradient((self.model, laws, path, data))
        pull, variance = _move(model, model.period, False)
        points, counts = path.points[:, 1:], data.summed(jnp.ones_like(data.hazards))[..., None]
        frailty = jnp.exp(points)
        by_defaults = jnp.minimum(data.summed(data.hazards)[..., None] * frailty, counts) / 2
        curvature = data.survivors[..., None] * frailty + by_defaults
        curvature += ((1 + pull**2) / variance)[:, None, None]
        spacing = (points[..., -1:] - points[..., :1]) / (self.size - 1)
        weights = 2 * jnp.exp(-2 * math.pi**2 / (spacing**2 * curvature))
        # Finer points leave more of a tail beyond the last of them.
        weights = weights.at[..., :: self.size - 1].add(1 + self.size / USUAL_POINTS)
        mass = jnp.maximum(jnp.exp(still.filtered[:, 1:]), still.smoothed)
        error = 2 * jnp.where(path.real, (mass * weights).sum(axis=2), 0).sum(axis=1)
        return judge(laws.log_likelihood, error, Status.COARSE)


def _move(model: LogNormalFrailty, length: Array | float, unknown: Array | bool) -> Pair:
    """r and q over a time. From an `unknown` state the move is to the stationary law."""
    pull, share = jnp.exp(-model.kappa * length), -jnp.expm1(-2 * model.kappa * length)
    return jnp.where(unknown, 0, pull), model.sd**2 * jnp.where(unknown, 1, share)


def _laws(path: _Path) -> _Laws:
    """Forward in logarithms, and back by the law of each point given the next.

    By Fisher's identity the slopes in r and q are those of log Normal(u; r v, q), averaged over
    the smoothed law of the pair.
    """

    def joint(logs: Array, pull: Array, variance: Array, before: Array, points: Array) -> Pair:
        moves = points[None] - pull * before[:, None]
        return logs[:, None] - moves**2 * (0.5 / variance), moves

    def total(terms: Array) -> Array:
        return jnp.matmul(ones, terms, precision="highest")

    def forward(logs: Array, step: Arrays) -> tuple[Array, Arrays]:
        terms = joint(logs, *step[:4])[0]
        top = lax.stop_gradient(terms).max(axis=0)
        predicted = top + jnp.log(total(exp(terms - top[None])))
        evidence = jax.nn.logsumexp(predicted + step[4])
        logs = predicted + step[4] - evidence
        return logs, (logs, predicted, evidence)

    def backward(later: Array, step: Arrays) -> tuple[Array, Arrays]:
        logs, *move, predicted, own, is_last = step
        law = jnp.where(is_last, exp(own), later)
        terms, moves = joint(logs, *move)
        pairs = exp(terms - predicted[None]) * law[None]
        sums = total(jnp.stack([pairs, pairs * moves, pairs * moves**2]).swapaxes(1, 2))
        return sums[0], (law, (sums[1] * move[2]).sum(), sums[2].sum())

    ones, variance = jnp.ones_like(path.initial), path.variance
    moves = path.pull, variance, path.points[:-1], path.points[1:]
    steps = *moves, path.log_factors
    logs, predicted, evidence = lax.scan(forward, path.initial, steps)[1]
    filtered = jnp.concatenate([path.initial[None], logs])
    is_last = ~jnp.append(path.real[1:], False)
    steps = filtered[:-1], *moves, predicted, logs, is_last
    smoothed, crossed, squared = lax.scan(backward, ones, steps, reverse=True)[1]
    spacing = (path.points[1:, -1] - path.points[1:, 0]) / (len(ones) - 1)
    evidence += jnp.log(spacing) - jnp.log(2 * math.pi * variance) / 2
    terms = evidence, crossed / variance, (squared / variance - 1) / (2 * variance)
    evidence, by_pull, by_variance = (jnp.where(path.real, x, 0) for x in terms)
    return _Laws(evidence.sum(), filtered, smoothed, by_pull, by_variance)


@jax.custom_jvp
def _laws_for_likelihood(path: _Path) -> _Laws:
    """Only the log-likelihood has derivatives, and they cost no further pass."""
    return _laws(path)


@_laws_for_likelihood.defjvp
def _by_fisher(primals: tuple[_Path], tangents: tuple[_Path]) -> tuple[_Laws, _Laws]:
    (path,), (change,) = primals, tangents
    laws = _laws(path)
    slope = (laws.by_pull * change.pull + laws.by_variance * change.variance).sum()
    slope += (jnp.where(path.real[:, None], laws.smoothed, 0) * change.log_factors).sum()
    return laws, jax.tree.map(jnp.zeros_like, laws)._replace(log_likelihood=slope)


def _forecast(before: Array, logs: Array, pull: Array, variance: Array, depth: float) -> Pair:
    """Points and probabilities after a move without data."""
    before = lax.stop_gradient(before)
    mean = (jnp.exp(logs) * before).sum()
    reach = jnp.sqrt((pull * (before[:: len(before) - 1] - mean)) ** 2 + 2 * depth * variance)
    ends = lax.stop_gradient((pull * mean - reach[0], pull * mean + reach[1]))
    points = jnp.linspace(*ends, len(before), dtype=before.dtype)
    terms = logs[:, None] - (points[None] - pull * before[:, None]) ** 2 / (2 * variance)
    return points, jax.nn.softmax(jax.nn.logsumexp(terms, axis=0))


# Where the points go.


def _sites(data: Tallies) -> Array:
    """[B, S, 3] d and E such that log f(u) is about d u - E exp(u); and the survivors' part of E.

    The slope and the curvature match near each period's own estimate of the frailty.
    """
    counts = data.summed(jnp.ones_like(data.hazards))
    expected = data.survivors + data.summed(jnp.minimum(data.hazards, 1)) / 2
    frailty = (counts + 1) / (expected + 1)
    hazards = jnp.clip(data.hazards * jnp.take_along_axis(frailty, data.owners, 1), 1e-6, 30)
    slopes = hazards / jnp.expm1(hazards)
    bends = data.summed(larger(slopes * (hazards + slopes - 1), 0))
    sites = data.summed(slopes) + bends, data.survivors + bends / frailty, data.survivors
    return jnp.stack(sites, axis=-1)


def _ends(
    pull: Array, variance: Array, sites: Array, before: Array, initial: Array, depth: float
) -> Pair:
    """[S] the ends of points that cover the filtered law and the smoothed one, for one series."""

    def forward(law: Array, step: Arrays) -> tuple[Array, Array]:
        pull, variance, (defaults, exposure, survivors) = step
        mean, (spread, tail) = pull * law[0], pull**2 * law[1:] + variance
        mode = _mode(mean + spread * defaults, spread * exposure)
        frailty = jnp.exp(mode)
        narrower = spread / (1 + spread * exposure * frailty)
        # The lower tail is heavier than the curvature at the mode says, and has its own variance.
        lower = _below(tail, survivors * frailty, depth) ** 2 / (2 * depth)
        law = jnp.stack([mode, narrower, lower])
        return law, jnp.stack([mean, spread, tail, mode, narrower])

    def backward(later: Array, step: Arrays) -> Pair:
        mode, gain, predicted = step
        smoothed = mode + gain * (later - predicted)
        return smoothed, smoothed

    mean = (jnp.exp(initial) * before).sum()
    spread = (jnp.exp(initial) * (before - mean) ** 2).sum()
    law = jnp.stack([mean, spread, larger((mean - before[0]) ** 2 / (2 * depth), spread)])
    mean, spread, tail, mode, narrower = lax.scan(forward, law, (pull, variance, sites))[1].T
    gains = jnp.append(narrower[:-1] * pull[1:] / spread[1:], 0 * pull[:1])
    smoothed = lax.scan(backward, mode[-1], (mode, gains, jnp.roll(mean, -1)), reverse=True)[1]
    modes = jnp.stack([mode, smoothed])
    expected = sites[None, :, 2] * jnp.exp(modes)
    low = modes - _below(tail[None], expected, depth)
    return low.min(axis=0), (modes + _above(spread[None], expected, depth)).max(axis=0)


def _mode(top: Array, weight: Array) -> Array:
    """The u with u + weight exp(u) = top, by Newton's steps from above."""
    mode = jnp.minimum(top, jnp.log(larger(top + jnp.log(weight), 1) / weight))
    for _ in range(3):
        pressure = weight * jnp.exp(mode)
        mode -= (mode + pressure - top) / (1 + pressure)
    return mode


def _below(variance: Array, expected: Array, depth: float) -> Array:
    """At least the x with x^2 / (2 variance) + expected (exp(-x) - 1 + x) = depth."""
    distance = jnp.sqrt(2 * depth * variance)
    for _ in range(4):
        distance = jnp.sqrt(2 * depth / (1 / variance + 2 * expected / (2 + distance)))
    return distance


def _above(variance: Array, expected: Array, depth: float) -> Array:
    """At least the x with x^2 / (2 variance) + expected (exp(x) - 1 - x) = depth."""
    distance = jnp.sqrt(2 * depth / (1 / variance + expected))
    distance = jnp.minimum(distance, jnp.log1p(distance + depth / expected))
    for _ in range(2):
        grown = jnp.expm1(distance)
        excess = distance**2 / (2 * variance) + expected * (grown - distance) - depth
        distance -= excess / (distance / variance + expected * grown)
    return distance
