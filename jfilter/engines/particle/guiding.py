"""Draws that look ahead to readings, which would leave a blind draw no weight if they are precise.

A draw is a function of normal noise. Gauss-Newton steps find where that noise is likeliest, given
the readings, and the noise is then drawn around there. Its weight corrects for the proposal
exactly, however rough that is, as long as no likely region is missed.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jfilter.engines.particle import dynamics
from jfilter.engines.particle.dynamics import Readings, Step, scored, thick_tailed
from jfilter.numerics import small

_Seen = Callable[[Array], Array]  # from noise to the state that is read
_ROUNDS, _ROUNDS_AMONG_ROOTS = 3, 7
_FIRST_LIMIT = 4.0  # of a step, in standard deviations; each later one may be this much longer
_ALL_SIGNS = 5  # factors up to which every root is sought; with more, two change sign at most
Onward = tuple[int, Callable[[Array, Array], Array]]  # a move, after its number of noises


class Peak(NamedTuple):
    """A Gaussian approximation of the noise's law, around one of its modes."""

    centre: Array
    root: Array  # upper triangular, of the precision
    log_mass: Array


def guided(
    draw: Callable[[Array], tuple[Array, Array | None]],
    readings: Readings,
    step: Step,
    noise: Array,
    then: Onward = (0, lambda state, _: state),
) -> tuple[Array, Array]:
    """`draw`, guided. The `noise` has one entry more than `draw` takes, to choose among modes.

    `then` is any further move before the readings, with its number of noises, which are integrated
    out.
    """
    (later, onward), noise, choice = then, noise[:-1], noise[-1]

    def seen(point: Array) -> Array:
        return onward(draw(point[later:])[0], point[:later])

    origin = jnp.zeros(later + len(noise), noise.dtype)
    if readings.vertices is None:
        peaks = jax.tree.map(lambda x: x[None], _peak(seen, readings, step, origin))
    else:
        peaks = _peaks_around_vertices(seen, readings, step, origin)
    centres, roots = peaks.centre[:, later:], peaks.root[:, later:, later:]
    # At the start later data may yet favour a minor mode, so it gets more than its share.
    log_shares = jax.nn.log_softmax(peaks.log_mass / (2 if step.opening else 1))
    index = (jnp.cumsum(jnp.exp(log_shares))[:-1] < ndtr(choice)).sum()

    def chosen(values: Array) -> Array:
        return lax.select_n(index.astype(jnp.int32), *values)

    change = small.solve_upper(chosen(roots)[..., None], thick_tailed(noise)[:, None])
    curved = readings.vertices is not None and len(noise) > 1 and not later

    def sag(centre: Array, offset: Array) -> Array:
        return _sag(lambda x: readings.misses(seen(x), step)[0], centre, offset)

    point = chosen(centres) + change[:, 0]
    point += sag(chosen(centres), change[:, 0]) if curved else 0
    offsets = point[None] - centres
    offsets -= jax.vmap(sag)(centres, offsets) if curved else 0
    scores = small.total(roots * offsets[:, None], 2)
    each = dynamics.thick_tailed_log_density(scores)
    each += jnp.log(small.diagonal(roots[..., None])[..., 0])
    proposal = jax.nn.logsumexp(log_shares + small.total(each, 1))
    state, weight = draw(point)
    ratio = -small.total(point**2 + float(np.log(2 * np.pi)), 0) / 2 - proposal
    return state, ratio + scored(chosen(log_shares)) + (0 if weight is None else weight)


def _sag(misses: Callable[[Array], Array], centre: Array, offset: Array) -> Array:
    """The shift that takes a point from the tangent at `centre` back to the readings' ridge.

    A sum of parabolas is level on a ring, which precise readings make too thin for a straight
    Gaussian to follow. The shift is across the ridge and depends only on the distance along it,
    so it keeps volumes, and subtracting it undoes it.
    """
    slopes, missed = jax.jacfwd(lambda x: (misses(x),) * 2, has_aux=True)(centre)
    across = small.total(_gram(slopes) * small.total(slopes, 0)[None], 1)
    across *= lax.rsqrt(small.total(across**2, 0) + 1e-12)
    along = offset - across * small.total(across * offset, 0)
    straight = missed + small.total(slopes * along[None], 1)
    steep = small.total(slopes * across[None], 1)
    reach = small.total(along**2, 0) + 1e-6

    def improve(shift: Array, _: None) -> tuple[Array, None]:
        excess = misses(centre + along + shift * across) - straight
        shift -= small.total(steep * excess, 0) / (1 + small.total(steep**2, 0))
        # Past the ring there is no root.
        return shift * (1 + (shift**2 / reach) ** 2) ** -0.25, None

    return across * lax.scan(improve, jnp.zeros_like(reach), length=_ROUNDS)[0]


def _peaks_around_vertices(seen: _Seen, readings: Readings, step: Step, origin: Array) -> Peak:
    """A search from each side of each vertex, as far from it as the state is expected to be."""
    vertices = jnp.asarray(readings.vertices)
    count = len(vertices)
    offset, slopes = (x(origin)[:count] for x in (seen, jax.jacfwd(seen)))
    offset, variance = offset - vertices, small.total(slopes**2, 1)
    flips = [x for x in itertools.product((1, -1), repeat=count) if _sought(x)]

    def search(signs: Array) -> Peak:
        distance = (signs * jnp.sqrt(offset**2 + variance) - offset) / variance
        peak = _peak(seen, readings, step, small.total(slopes * distance[:, None], 0))
        # Only its mass on its own side counts, or a mode found twice would count twice.
        both = jnp.concatenate([_gram(peak.root), slopes.T], axis=1)
        spread = small.total(small.root(both[..., None])[:, -count:, 0] ** 2, 0)
        inside = signs * (seen(peak.centre)[:count] - vertices) * lax.rsqrt(spread)
        return peak._replace(log_mass=peak.log_mass + jax.nn.log_sigmoid(1.7 * inside).sum())

    return jax.vmap(search)(jnp.array(flips, origin.dtype))


def _sought(signs: tuple[int, ...]) -> bool:
    return len(signs) <= _ALL_SIGNS or signs.count(-1) <= 2


def _gram(rows: Array) -> Array:
    return small.total(rows[:, :, None] * rows[:, None], 0)


def _peak(seen: _Seen, readings: Readings, step: Step, start: Array) -> Peak:
    def misses(state: Array) -> Array:
        return readings.misses(state, step)[0]

    def improve(peak: Peak, limit: Array) -> tuple[Peak, None]:
        point = peak.centre
        slopes, missed = jax.jacfwd(lambda x: (misses(seen(x)),) * 2, has_aux=True)(point)
        curvature = _gram(slopes) + jnp.eye(len(point), dtype=point.dtype)
        if readings.vertices is not None:
            curvature += bending(point, missed, len(readings.vertices))
        descent = -small.total(slopes * missed[:, None], 0) - point
        root = small.root(jnp.concatenate([curvature, descent[:, None]], 1)[..., None])
        change = small.solve_upper(root[:, :-1], root[:, -1])[:, 0]
        change *= lax.rsqrt(1 + small.total((change / limit) ** 2, 0))
        misfit = small.total(missed**2, 0) + small.total(point**2, 0)
        log_mass = -misfit / 2 - small.total(jnp.log(small.diagonal(root[:, :-1])[:, 0]), 0)
        return Peak(point + change, root[:, :-1, 0], log_mass), None

    def bending(point: Array, missed: Array, count: int) -> Array:
        """The curvature that Gauss-Newton leaves out, where positive. At a vertex it is all."""
        state, slopes = seen(point), jax.jacfwd(seen)(point)[:count]
        along = (jnp.arange(len(state)) < count).astype(state.dtype)
        slope = jax.grad(lambda x: small.total(misses(x) * missed, 0))
        bends = jax.jvp(slope, (state,), (along,))[1][:count]
        bends *= jax.nn.sigmoid(bends * small.total(slopes**2, 1))
        return small.total(bends[:, None, None] * slopes[:, :, None] * slopes[:, None], 0)

    rounds = _ROUNDS if readings.vertices is None else _ROUNDS_AMONG_ROOTS
    limits = jnp.asarray(_FIRST_LIMIT ** np.arange(1, rounds + 1), start.dtype)
    blank = Peak(start, jnp.zeros(start.shape * 2, start.dtype), jnp.zeros_like(start[0]))
    return lax.scan(improve, blank, limits)[0]
