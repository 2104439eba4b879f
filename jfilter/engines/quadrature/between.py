"""The factor's law at any time, from its laws at the dates on either side."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.arrays import Pair, larger, smaller, take
from jfilter.engines.quadrature import placement, recursion, rules
from jfilter.engines.quadrature.line import Dates, Line, chosen
from jfilter.engines.quadrature.moves import Move
from jfilter.engines.quadrature.recursion import Filtered, Lattice, moments


def law_at(
    line: Line, dates: Dates, nodes: Lattice, found: Filtered, masses: Array | None, time: Array
) -> Pair:
    """States [N] and their masses: filtered, or smoothed if the smoothed `masses` are given.

    New nodes integrate the moves to either side. A move that is narrower than the spacing cannot
    be integrated so, but then it changes little: the near date's nodes are shifted and stretched to
    the mean and variance that the move gives.
    """
    size, state = nodes.places.shape[1], line.start.state
    after = (dates.times <= time).sum()  # dates so far
    left, right = jnp.maximum(after - 1, 0), jnp.minimum(after, len(dates.times) - 1)
    length, exposure = (jnp.append(x, 0)[after] for x in (dates.gaps, dates.exposure))
    elapsed = larger(time - jnp.where(after > 0, dates.times[left], dates.start), 0.0)
    inside = smaller(elapsed, length)
    first = line.move(exposure, inside).then(line.move(0 * exposure, elapsed - inside))
    first = chosen(after > 0, first, line.start.then(first))
    second = line.move(exposure, length - inside)
    pinned = (after < dates.active.sum()) & (masses is not None)

    old, log_masses = nodes.places[left], found.log_masses[left]
    earlier = jax.nn.softmax(log_masses + first.log_survival(state(old)))
    earlier, later = (earlier, earlier) if masses is None else (masses[left], masses[right])
    fine = _resolves(first, old, True), _resolves(second, nodes.places[right], False) | ~pinned
    early, late = chosen(fine[0], first, line.start), chosen(fine[1] & pinned, second, line.start)

    still = lax.stop_gradient((early, late, old, nodes.places[right], pinned))
    low, high = _interval(*still)
    places, log_weights, _ = take(rules.on_intervals(low, high, size, line.start.power()), 0)
    log_weights += recursion.carried(early, log_masses, old, places)
    if masses is not None:
        exponent, factor = late.density(places, nodes.places[right])
        ratios = recursion.floored_log(later) - found.log_forecasts[right]
        log_weights += jnp.where(
            pinned, recursion.log_sum(ratios[:, None] + exponent.T, factor.T), 0
        )
        log_weights += second.log_survival(state(places))
    resolved, near = fine[0] & fine[1], jnp.where(fine[0], right, left)
    x = state(jnp.where(resolved, places, nodes.places[near]))
    weights = jnp.where(resolved, jax.nn.softmax(log_weights), jnp.where(fine[0], later, earlier))

    ends = moments(state(old), earlier), moments(state(nodes.places[right]), later)
    filtered = moments(state(old), jnp.exp(log_masses))[1]
    mean, variance = _bridged(first, second, *ends, filtered, pinned)
    matched = _stretched(x, weights, mean, variance, line.start.power() is not None)
    return jnp.where(resolved & (masses is not None), x, matched), weights


def _stretched(x: Array, masses: Array, mean: Array, variance: Array, positive: bool) -> Array:
    """The states moved to these moments: along a line, or by a power if they must stay positive."""
    centre, own = moments(x, masses)
    if not positive:
        return mean + (x - centre) * jnp.sqrt((variance + 1e-30) / (own + 1e-30))

    def raised(log_power: Array) -> Array:
        shares = jnp.exp(jnp.exp(log_power) * jnp.log(x / centre))
        return shares / (masses * shares).sum()

    def miss(log_power: Array) -> Array:
        return jnp.log(moments(raised(log_power), masses)[1] * mean**2 / variance)

    def improve(log_power: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(miss, (log_power,), (jnp.ones_like(log_power),))
        return log_power - jnp.nan_to_num(value / slope), None

    return mean * raised(lax.scan(improve, jnp.zeros_like(mean), length=4)[0])


def _resolves(move: Move, places: Array, leaving: bool) -> Array:
    """Whether these nodes, at the move's beginning if `leaving`, are close enough for it."""
    gain, variance = lax.stop_gradient(move).envelope()
    spacing = (places.max() - places.min()) / len(places)
    return (spacing * (gain if leaving else 1)) ** 2 < variance


def _interval(first: Move, second: Move, before: Array, after: Array, pinned: Array) -> Pair:
    """[1] ends for z between two moves, from the ends of the nodes on either side."""
    (_, early), (gain, late) = first.envelope(), second.envelope()
    share = jnp.where(pinned, gain * early / (gain**2 * early + late), 0)

    def onward(move: Move, z: Array) -> Array:
        return move.coordinate(move.moments(move.state(z))[0])

    ends = onward(first, jnp.stack([before.min(), before.max()]))
    ends += share * (jnp.stack([after.min(), after.max()]) - onward(second, ends))
    reach = placement.reach_of(len(before), False)
    half = jnp.sqrt(jnp.diff(ends) ** 2 / 4 + reach**2 * early * (1 - share * gain))
    return ends.mean() - half, ends.mean() + half


def _bridged(
    first: Move, second: Move, left: Pair, right: Pair, filtered: Array, pinned: Array
) -> Pair:
    """Mean and variance between two moves, from those at both ends. Exact unless `pinned`."""
    mean, early = first.moments(left[0])
    aim, late = second.moments(mean)
    whole, decay = second.decay**2 * early + late + 1e-30, first.decay * second.decay
    share = jnp.where(pinned, second.decay * early / whole, 0)
    kept = first.decay - share * decay
    covariance = right[1] * decay * filtered / (decay**2 * filtered + whole)
    variance = kept**2 * left[1] + share**2 * right[1] + 2 * kept * share * covariance
    return mean + share * (right[0] - aim), variance + early * (1 - share * second.decay)
