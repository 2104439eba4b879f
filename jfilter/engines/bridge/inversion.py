"""The path behind a compound bridge's bond prices, found date by date.

The market sees the process at the dates, and sees default. Let m_k be the free law of the
occupation given the positions so far, and u(y, c, t) the free chance of gaining c within t from
the distance y to the band. With T the maturity and H the threshold,

    m_k    = m_(k-1) * law of the gap's occupation, given y_(k-1) and y_k
    more_k = sum over a < H of m_k(a) u(y_k, H - a, T - t_k)
    less_k = sum over a < H of m_k(a) (1 - u(y_k, H - a, T - t_k))

and the log-odds of default are log(more_k / less_k) plus a constant of the prior. They fall as y_k
rises, so each price gives one y_k. Distances are in units of the volatility, positive outside.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.arrays import Arrays, Pair, larger, smaller, unit_clip
from jfilter.engines.bridge import half_line
from jfilter.engines.bridge.cells import Cells
from jfilter.engines.bridge.hidden import BELOW, Past, margin_of, sharp_weights

_MOST_ROUNDS = 60
_CERTAIN = 1e4  # stands for the log-odds where nothing is left of survival


class State(NamedTuple):
    """After a date. `past.throughout` is the chance that the edge was never touched, and
    `past.elapsed` the occupation in that case: none from outside, and all the time from inside.
    """

    time: Array
    distance: Array
    past: Past
    more: Array
    less: Array

    @property
    def odds(self) -> Array:
        """Log-odds of default under the free law."""
        least = jnp.finfo(self.more.dtype).tiny ** 0.25
        odds = jnp.log(larger(self.more, least)) - jnp.log(larger(self.less, least))
        return jnp.where(self.less > least, odds, _CERTAIN)


class Recursion(NamedTuple):
    """One path's step, on a lattice of `size` amounts around [0, `threshold`]."""

    start: Array  # the distance at time zero
    threshold: Array
    maturity: float
    size: int

    def first(self) -> State:
        zero, past = jnp.zeros_like(self.start), Past.empty(self.threshold, self.size)
        more, less = _tails(self.start, zero + self.maturity, self.threshold)
        return State(zero, self.start, past, more, less)

    def advance(self, state: State, time: Array, distance: Array) -> State:
        past = self._gained(state, time - state.time, distance)
        return State(time, distance, past, *self._chances(past, distance, self.maturity - time))

    def _gained(self, state: State, span: Array, distance: Array) -> Past:
        past, size, inside = state.past, self.size, self.start < 0
        most = smaller(span, (size + BELOW) * past.spacing)  # any more falls off the lattice
        ends = state.distance / jnp.sqrt(span), distance / jnp.sqrt(span)
        gap = Cells.from_tails(most, half_line.pinned_above(*ends, most / span, max(size // 4, 8)))
        outside, within = gap.masses[0], gap.masses[-1]

        def placed(masses: Array, offset: Array | int) -> Array:
            index, weights = sharp_weights((gap.nodes[:, 1:] / past.spacing + offset).ravel())
            weights *= jnp.tile(masses / 2, 2)[:, None]
            return jnp.zeros_like(past.masses).at[index].add(weights, mode="drop")

        spectra = (jnp.fft.rfft(x, 2 * size) for x in (past.masses, placed(gap.masses[1:], BELOW)))
        moved = jnp.fft.irfft(jnp.multiply(*spectra), 2 * size)
        moved = moved[BELOW : BELOW + size].at[0].add(moved[:BELOW].sum())
        # The paths that touch the edge for the first time leave the atom for the lattice.
        touching = gap.masses[1:].at[-1].set(0)
        offset = (smaller(past.elapsed, self.threshold) - past.lowest) / past.spacing
        masses = outside * past.masses + moved + past.throughout * placed(touching, offset)
        elapsed = jnp.where(inside, past.elapsed + span, 0)
        stays = jnp.where(inside, jnp.where(elapsed < self.threshold, within, 0), outside)
        return past._replace(masses=masses, throughout=past.throughout * stays, elapsed=elapsed)

    def _chances(self, past: Past, distance: Array, left: Array) -> Pair:
        """`more` and `less`. Half of the node at the threshold is still alive."""
        count, step = self.size - margin_of(self.size), past.spacing
        needed = larger(step * jnp.arange(count - 1, -1, -1, dtype=step.dtype), step / 4)
        # The chance jumps where the amount needed passes the time left, so a node does by degrees.
        in_time = jnp.append(unit_clip((left - needed) / step + 0.5), jnp.ones_like(step))
        needed = smaller(needed, larger(left - step / 4, left / 2))
        untouched = jnp.where(past.elapsed < self.threshold, self.threshold - past.elapsed, step)
        more, less = jax.vmap(partial(_tails, distance, left))(jnp.append(needed, untouched))
        masses = jnp.append(past.masses[:count].at[-1].multiply(0.5), past.throughout)
        return (masses * in_time * more).sum(), (masses * (in_time * less + (1 - in_time))).sum()

    def _dated(self, state: State, seen: Array, time: Array) -> Array:
        """A step without a price is taken to a harmless time, and then discarded."""
        return jnp.where(seen, time, (state.time + self.maturity) / 2)

    def forward(self, times: Array, distances: Array) -> Array:
        """[S] the free log-odds along a known path."""

        def step(state: State, date: Pair) -> tuple[State, Array]:
            state = self.advance(state, *date)
            return state, state.odds

        return lax.scan(step, self.first(), (times, distances))[1]

    def invert(self, seen: Array, times: Array, odds: Array) -> tuple[State, Array, Array]:
        """From the free log-odds [S]: the states [S + 1] from time zero on, the odds' slopes in
        the distance [S], and whether [S] each date was solved. None is after the first that fails.
        """

        def step(carry: tuple[State, Array, Array], date: Arrays) -> tuple[tuple, tuple]:
            (state, earlier_slope, sound), (seen, time, wanted) = carry, date
            active = seen & sound
            time = self._dated(state, active, time)

            def miss(distance: Array) -> tuple[Array, State]:
                later = self.advance(state, time, distance)
                return jnp.where(active, later.odds - wanted, state.distance - distance), later

            reach = 2 * jnp.sqrt(self.maturity - time)
            move = jnp.where(active, (wanted - state.odds) / earlier_slope, 0)
            guess = lax.stop_gradient(state.distance + move.clip(-reach, reach))
            solve = partial(_falling_root, lax.stop_gradient(reach))
            root = lax.custom_root(lambda x: miss(x)[0], guess, solve, _divide)
            rest, slope, later = jax.jvp(miss, (root,), (jnp.ones_like(root),), has_aux=True)
            solved = (abs(rest) < _tolerance(rest)) & (slope < 0)
            new, old = (later, slope), (state, earlier_slope)
            kept = jax.tree.map(partial(jnp.where, active & solved), new, old)
            return (*kept, sound & solved), (*kept, sound & solved)

        first = self.first()
        carry = first, jnp.full_like(self.start, -3 / self.maturity**0.5), jnp.array(True)
        states, slopes, solved = lax.scan(step, carry, (seen, times, odds))[1]
        states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, states)
        return states, slopes, solved


def _tails(distance: Array, length: Array, amount: Array) -> Pair:
    possible = amount < length
    share = jnp.where(possible, amount / length, 0.5)
    more, less = half_line.tails(distance / jnp.sqrt(length), share)
    return jnp.where(possible, more, 0), jnp.where(possible, less, 1)


def _tolerance(like: Array) -> float:
    """Newton's step from this close ends within rounding."""
    return float(jnp.finfo(like.dtype).eps) ** 0.45


def _divide(linear: Callable[[Array], Array], value: Array) -> Array:
    return value / linear(jnp.ones_like(value))


def _falling_root(reach: Array, function: Callable[[Array], Array], guess: Array) -> Array:
    """Newton's method, in steps of at most `reach`. It bisects where it would leave the bracket."""

    def step(search: Arrays) -> Arrays:
        point, low, high, _, rounds = search
        value, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
        low, high = jnp.where(value > 0, point, low), jnp.where(value > 0, high, point)
        newton = point - value / slope
        trusted = (slope < 0) & (newton >= low) & (newton <= high)
        later = jnp.where(trusted, newton, (low + high) / 2).clip(point - reach, point + reach)
        return later, low, high, value, rounds + 1

    def goes_on(search: Arrays) -> Array:
        return (abs(search[3]) > _tolerance(guess)) & (search[4] < _MOST_ROUNDS)

    far = jnp.full_like(guess, jnp.inf)
    return lax.while_loop(goes_on, step, (guess, -far, far, far, jnp.int32(0)))[0]
