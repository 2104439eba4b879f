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
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import Arrays, Pair, larger, smaller, unit_clip
from jfilter.engines.bridge import half_line
from jfilter.engines.bridge.cells import Cells, fractions
from jfilter.engines.bridge.hidden import BELOW, Past, margin_of, sharp_weights
from jfilter.numerics.storing import stored

_MOST_ROUNDS = 60
_NODES = 24  # of the quadrature for each amount, which every round of Newton's method repeats
_ROWS = np.array([[0], [1]], np.int32)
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
        # Cells much wider than the lattice's spacing would leave ripples in a default's density.
        above = half_line.pinned_above(*ends, most / span, size)
        gap = Cells.from_tails(most, stored(above))
        outside, within = gap.masses[0], gap.masses[-1]
        # One row moves the lattice. The other takes the paths that touch the edge for the first
        # time from the atom to the lattice.
        atom = (smaller(past.elapsed, self.threshold) - past.lowest) / past.spacing
        offsets = jnp.stack([jnp.full_like(atom, BELOW), atom])
        cells = jnp.stack([gap.masses[1:], gap.masses[1:].at[-1].set(0)])
        places = gap.nodes[None, :, 1:] / past.spacing + offsets[:, None, None]
        index, weights = sharp_weights(places.ravel())
        index = jnp.minimum(index, size).reshape(2, -1) + (size + 1) * _ROWS
        weights = weights.reshape(*places.shape, -1) * cells[:, None, :, None] / 2
        placed = jnp.zeros(2 * size + 2, weights.dtype).at[index.ravel()].add(weights.ravel())
        kernel, touching = placed.reshape(2, -1)[:, :size]

        spectra = jnp.fft.rfft(jnp.stack([past.masses, kernel]), 2 * size)
        moved = jnp.fft.irfft(spectra[0] * spectra[1], 2 * size)
        moved = moved[BELOW : BELOW + size].at[0].add(moved[:BELOW].sum())
        masses = outside * past.masses + moved + past.throughout * touching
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
        needed = stored(jnp.append(needed, self._needed(past)))
        more, less = map(stored, jax.vmap(partial(_tails, distance, left))(needed))
        masses = jnp.append(past.masses[:count].at[-1].multiply(0.5), past.throughout)
        return (masses * in_time * more).sum(), (masses * (in_time * less + (1 - in_time))).sum()

    def defaults_within(self, state: State, length: Array) -> Array:
        """The free chance of survival to the state's date, and default within `length` of it.

        That may be a day, and less than the lattice's spacing, so the amounts have their own cells.
        """
        past, most = state.past, smaller(length, self.threshold - state.past.lowest)
        edges, middles = fractions(self.size, most.dtype)
        above, below = past.split(self.threshold - most * edges[1:-1])
        masses = jnp.where(abs(above[-1]) < abs(below[0]), jnp.diff(above), -jnp.diff(below))
        needed = jnp.append(most * middles, self._needed(past))
        more = jax.vmap(partial(_tails, state.distance, length))(needed)[0]
        return (jnp.append(masses, past.throughout) * more).sum()

    def _needed(self, past: Past) -> Array:
        """By the paths that never touched the edge, while there are any."""
        return jnp.where(past.elapsed < self.threshold, self.threshold - past.elapsed, past.spacing)

    def _dated(self, state: State, seen: Array, time: Array) -> Array:
        """A step without a price is taken to a harmless time, and then discarded."""
        return jnp.where(seen, time, (state.time + self.maturity) / 2)

    def forward(self, times: Array, distances: Array) -> Array:
        """[S] the free log-odds along a known path."""

        def step(state: State, date: Pair) -> tuple[State, Array]:
            state = self.advance(state, *date)
            return state, state.odds

        return lax.scan(step, self.first(), (times, distances))[1]

    def invert(
        self, first: State, seen: Array, times: Array, odds: Array
    ) -> tuple[State, State, Array, Array]:
        """From the free log-odds [S]: the last state, and [S] each step's state, the odds' slope in
        the distance, and whether it was solved. None is solved after the first that fails.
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

        carry = first, jnp.full_like(self.start, -3 / self.maturity**0.5), jnp.array(True)
        (last, _, _), steps = lax.scan(step, carry, (seen, times, odds))
        return last, *steps


def _tails(distance: Array, length: Array, amount: Array) -> Pair:
    possible = amount < length
    share = jnp.where(possible, amount / length, 0.5)
    more, less = half_line.tails(distance / jnp.sqrt(length), share, _NODES)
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
    search: Arrays = guess, -far, far, far, jnp.int32(0)
    return lax.while_loop(goes_on, step, search)[0]
