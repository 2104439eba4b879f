"""The likelihood of a firm whose equity is all that is seen of it.

A log price is y = log C(x) - noise z, with z standard normal. So each date's integral can be over
z, with the distance x(z) that the price then implies:

    L = integral of N(z_0) prod over t of N(z_t) k(x_(t-1), x_t) / (log C)'(x_t) dz_0 dz_1 ...

k is the density of a move that does not touch the barrier. A last factor is for the survival or the
default after the last price. The barrier is at z = -infinity, and without noise nothing depends on
z and L is Duan's likelihood. Each date takes a Gauss-Hermite rule around the likeliest z given all
prices, so a crash costs no accuracy. A pass with fewer nodes shows the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import roots_hermitenorm

from jfilter.core.arrays import Arrays, Pair
from jfilter.engines.passage.claim import Claim, implied
from jfilter.engines.passage.description import EQUITY, RATE, Assets
from jfilter.engines.passage.recursion import UNSEEN, Normal
from jfilter.numerics.brownian import log_normal, log_passage, log_survival
from jfilter.observations.initial import initial_values
from jfilter.observations.signals import Signals

_CHUNK = 64  # dates whose kernels are built together
_MOST_ROUNDS = 12


def prices_of(series: Signals) -> Arrays:
    """[1 + S] whether there is a price, its logarithm and the rate. Any `initial` one is first."""
    values = jnp.concatenate([initial_values(series)[None], series.values])
    seen = ~jnp.isnan(values[:, EQUITY])
    return seen, jnp.where(seen, values[:, EQUITY], 0), jnp.where(seen, values[:, RATE], 0)


class _History(NamedTuple):
    """One firm's T steps. Those with no price do nothing, and their time goes to the next."""

    claim: Claim
    noise: Array
    drift: Array
    variance: Array
    seen: Array  # [T]
    logs: Array  # [T]
    rate: Array  # [T]
    spans: Array  # [T] since the price before; zero for the first
    before: Array  # [T] the step of that price
    last: Array  # the step of the last price
    left: Array  # from then to the default, or to the window's end
    defaults: Array


class _Rules(NamedTuple):
    """[T] a normal approximation to the law of z given all prices."""

    centre: Array
    scale: Array
    distance: Array  # x at the centre
    slope: Array  # of x in z there
    later: Normal  # what the later prices say of x, as one report


def _history(motion: Assets, series: Signals) -> _History:
    assert motion.equity is not None and motion.noise is not None
    seen, logs, rate = prices_of(series)
    failed = jnp.append(False, series.marks >= 0)
    alive = jnp.cumsum(failed) == failed.astype(int)
    seen &= alive & ~failed
    steps = jnp.arange(len(seen))
    latest = lax.cummax(jnp.where(seen, steps, -1))
    before = jnp.append(-1, latest[:-1])
    spans = jnp.where(seen & (before >= 0), jnp.append(0, series.spans[:, EQUITY]), 0)
    left = jnp.where((alive & (steps > latest[-1]))[1:] & seen.any(), series.gaps, 0).sum()
    firm = motion.equity, motion.noise, motion.drift[0], motion.variance[0]
    return _History(*firm, seen, logs, rate, spans, before, latest[-1], left, failed.any())


def _others(history: _History, reports: Array, noises: Array) -> tuple[Normal, Normal]:
    """The law of each x given the earlier reports, and given the later ones, by Kalman's filter."""

    def step(law: Normal, inputs: Arrays) -> tuple[Normal, Normal]:
        (mean, variance), (seen, report, noise, shift, spread) = law, inputs
        gain = jnp.where(seen, variance / (variance + noise), 0)
        mean, variance = mean + gain * (report - mean), jnp.where(seen, gain * noise, variance)
        return (mean + shift, variance + spread), law

    shift, spread = history.drift * history.spans, history.variance * history.spans
    dated = history.seen, reports, noises
    vague = jnp.zeros_like(history.left), jnp.full_like(history.left, UNSEEN)
    struck = -history.drift * history.left, history.variance * history.left
    ending = tuple(jnp.where(history.defaults, *pair) for pair in zip(struck, vague, strict=True))
    earlier = lax.scan(step, vague, (*dated, jnp.roll(shift, -1), jnp.roll(spread, -1)))[1]
    return earlier, lax.scan(step, (ending[0], ending[1]), (*dated, -shift, spread), reverse=True)[
        1
    ]


def _rules(history: _History) -> _Rules:
    """By the Gauss-Newton method: where x(z) is straight, a price is a normal report of x."""
    claim, noise = history.claim, history.noise

    def improve(carry: tuple[Array, Array, _Rules]) -> tuple[Array, Array, _Rules]:
        count, _, old = carry
        logs = history.logs + noise * old.centre
        distance = implied(claim, logs, history.rate, old.distance)
        slope = noise / claim.log_value(distance, history.rate)[1]
        reports = distance - slope * old.centre
        earlier, later = _others(history, reports, slope**2)
        share = later[1] / (earlier[1] + later[1])
        mean, variance = later[0] + share * (earlier[0] - later[0]), share * earlier[1]
        change = slope * (mean - reports) / (variance + slope**2) - old.centre
        change = jnp.where(history.seen, change / (1 + noise * abs(change) / 2), 0)
        scale = jnp.where(history.seen, jnp.sqrt(variance / (variance + slope**2)), 1)
        # A straight line misplaces the centre by about this many of its standard deviations.
        off = (noise * abs(change) * (abs(change) + abs(old.centre)) / scale).max()
        rules = _Rules(old.centre + change, scale, distance + slope * change, slope, later)
        return count + 1, off, rules

    zeros = jnp.zeros_like(history.logs)
    first = _Rules(zeros, zeros, jnp.log1p(jnp.exp(history.logs)), zeros, (zeros, zeros))
    unsettled = lambda x: (x[0] < _MOST_ROUNDS) & (x[1] > 0.1)  # noqa: E731
    return lax.while_loop(unsettled, improve, (jnp.int32(0), jnp.ones_like(noise), first))[2]


def _terms(history: _History, rules: _Rules, size: int) -> Array:
    """[T + 1] terms of the log-likelihood, by rules of `size` nodes; the last is the ending's."""
    places, weights = (x.astype(history.logs.dtype)[None] for x in _hermite(size))
    away, rate = rules.scale[:, None] * places, history.rate[:, None]
    scores, centre = rules.centre[:, None] + away, rules.distance[:, None]
    logs, guess = (
        history.logs[:, None] + history.noise * scores,
        centre + rules.slope[:, None] * away,
    )
    distances = implied(history.claim, logs, rate, jnp.where(guess > 0, guess, abs(centre) / 8))
    moves = history.spans > 0
    slopes = history.claim.log_value(distances, rate)[1]
    masses = weights + jnp.log(rules.scale)[:, None] - scores**2 / 2
    masses -= jnp.where(moves[:, None], jnp.log(slopes), 0)
    # Weighing each date's masses by what is to come keeps them on its nodes. The weights cancel.
    offsets, (report, noise) = lax.stop_gradient(distances) - centre, rules.later
    ahead = -offsets * (offsets + 2 * (centre - report[:, None])) / (2 * noise[:, None])
    spans = jnp.where(moves, history.spans, 1)

    def step(masses: Array, inputs: Pair) -> Pair:
        seen, kernel = inputs
        moved = jnp.where(seen, (kernel * masses[:, None]).sum(axis=0), masses)
        total = jnp.where(seen, moved.sum(), 1)
        return moved / total, total

    @jax.checkpoint
    def chunk(masses: Array, inputs: Arrays) -> Pair:
        seen, moves, spans, old, new, out, into = inputs
        old, new, moves = old[:, :, None], new[:, None], moves[:, None, None]
        spread = history.variance * jnp.where(moves, spans[:, None, None], 1)
        free = jnp.where(
            moves, log_normal(new - old - history.drift * spans[:, None, None], spread), 0
        )
        logs = free + into[:, None] - jnp.where(moves, out[:, :, None], 0)
        top = lax.stop_gradient(logs.max(axis=(1, 2), keepdims=True))
        kernels = jnp.exp(logs - top) * jnp.where(moves, -jnp.expm1(-2 * old * new / spread), 1)
        masses, totals = lax.scan(step, masses, (seen, kernels))
        return masses, jnp.where(seen, top[:, 0, 0] + jnp.log(totals), 0)

    def chunked(values: Array) -> Array:
        length = min(_CHUNK, len(values))
        widths = [(0, -len(values) % length)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, widths).reshape(-1, length, *values.shape[1:])

    before, last, left = history.before, history.last, history.left
    inputs = history.seen, moves, spans, distances[before], distances, ahead[before], masses + ahead
    even = jnp.full_like(places[0], 1 / size)
    final, terms = lax.scan(chunk, even, tuple(chunked(x) for x in inputs))
    motion = distances[last], history.drift, history.variance
    struck = log_passage(*motion, jnp.where(history.defaults, left, 1))
    ending = jnp.where(history.defaults, struck, log_survival(*motion, left)) - ahead[last]
    top = lax.stop_gradient(ending.max())
    ending = jnp.where(last >= 0, top + jnp.log((final * jnp.exp(ending - top)).sum()), 0)
    return jnp.append(terms.ravel()[: len(spans)], ending)


def _hermite(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the logarithms of their weights for the integral of f(z) dz / sqrt(2 pi)."""
    places, weights = roots_hermitenorm(size)
    return places, np.log(weights / np.sqrt(2 * np.pi)) + places**2 / 2


def sensitivity(motion: Assets, series: Signals) -> Array:
    """[1 + S] about how far each date's term moves, for a unit of error in the equity's value."""
    history = _history(motion, series)
    spread = jnp.sqrt(history.variance * jnp.where(history.spans > 0, history.spans, jnp.inf))
    return jnp.where(history.seen, 2 / spread + 2 * jnp.exp(-history.logs), 0)


def log_likelihood(motion: Assets, series: Signals, size: int) -> Pair:
    """One firm's log-likelihood given its first price, and the error of the worst date."""
    history = _history(motion, series)
    fixed = lax.stop_gradient(history)
    rules = _rules(fixed)
    terms = _terms(history, rules, size)
    fine, coarse = lax.stop_gradient(terms), _terms(fixed, rules, size - max(size // 5, 1))
    # More nodes would not lessen rounding, which is reported apart.
    own = jnp.append(lax.stop_gradient(sensitivity(motion, series)), 0)
    rounding = 4 * jnp.finfo(fine.dtype).eps * (own + jnp.roll(own, 1)) * jnp.sqrt(1 + abs(fine))
    return terms.sum(), jnp.maximum(abs(fine - coarse) - rounding, 0).max()
