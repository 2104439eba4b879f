"""Time A that standard Brownian motion spends in a finite band during one unit of time.

Discount the time a inside at the rate k^2 / 2, and the time b outside at j^2 / 2. The laws then
have elementary transforms, which are inverted along a line in each of k and j. The lines lie just
right of the saddle points, so a path far from its ends' course keeps its relative accuracy.
Positions count from the band's lower edge.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jfilter.core.arrays import smaller, unit_clip
from jfilter.engines.bridge import half_line
from jfilter.engines.bridge.cells import fractions, interpolated


def nodes_for(steps: int, dtype: DTypeLike) -> int:
    """Each doubling of the steps gains two or three digits."""
    level = int(np.log2(steps))
    # Rounding limits float32. Neighbouring levels still differ, so that comparing them shows it.
    most = 24 if np.dtype(dtype) == np.float64 else 7 + level % 2
    return min(max(3 * level - 6, level), most)


def _line(time: Array, distance: Array, nodes: int, both: bool) -> tuple[Array, np.ndarray]:
    """Points k and weights w, with which F(k) exp(-k distance) is the transform of

    exp(-distance^2 / 2 time) / time * Re sum(w k sqrt(time / 2) F(k)).
    """
    step, kind = 1.4 / nodes**0.5, np.result_type(time.dtype, np.complex64)
    offsets = (0.39 * nodes) ** 0.5 + 1j * step * (np.arange(-nodes * both, nodes) + 0.5)
    points = (distance / time).astype(kind) + jnp.sqrt(2 / time).astype(kind) * offsets.astype(kind)
    return points, (np.exp(offsets**2) * step / np.pi * (2 - both)).astype(kind)


def _inverse(values: Array, inner: np.ndarray, outer: np.ndarray) -> Array:
    return (values * inner[:, None] * outer[None]).sum().real


def _parts(position: Array, width: Array) -> tuple[Array, Array]:
    """The nearest point of the band, and the distance to it."""
    below, above = position < 0, position > width
    nearest = jnp.where(below, 0, jnp.where(above, width, position))
    return nearest, jnp.where(below, -position, jnp.where(above, position - width, 0))


def tails(start: Array, width: Array, amount: Array, nodes: int) -> tuple[Array, Array]:
    """P(A >= amount) and P(A < amount), for 0 < amount < 1.

    With m = k tanh(k width / 2), the first from a distance d outside, and the second from x off
    the band's middle inside, have the transforms

        4 m exp(-j d) / (k^2 j^2 (j + m))     4 j cosh(k x) / (cosh(k width / 2) k^2 j^2 (j + m))
    """
    a, b, inside = amount, 1 - amount, (start >= 0) & (start <= width)
    nearest, distance = _parts(start, width)
    depth = jnp.where(2 * nearest < width, nearest, width - nearest)
    # Further off the result underflows anyway, and the contour would overflow.
    depth, distance = smaller(depth, 40 * jnp.sqrt(a)), smaller(distance, 40 * jnp.sqrt(b))
    (k, inner), (j, outer) = _line(a, depth, nodes, False), _line(b, distance, nodes, True)
    k, j = k[:, None], j[None]
    fall = jnp.expm1(-k * width.astype(k.dtype))
    m = -k * fall / (2 + fall)
    shape = (1 + jnp.exp(-k * (width - 2 * depth).astype(k.dtype))) / (2 + fall)
    total = _inverse(jnp.where(inside, shape * j, m) / (k * j * (j + m)), inner, outer)
    part = unit_clip(2 * total * jnp.exp(-(depth**2 / a + distance**2 / b) / 2) / jnp.sqrt(a * b))
    return jnp.where(inside, 1 - part, part), jnp.where(inside, part, 1 - part)


def pinned_density(start: Array, end: Array, width: Array, a: Array, b: Array, nodes: int) -> Array:
    """Of A at `a`, where b = 1 - a, given the end point.

    For ends at x and y off the middle of the band, or outside it by d in all, and with
    e = exp(-k width) and u = j (1 + e^2) + k (1 - e^2), the transform before pinning is

        4 e exp(-j d) [u cosh k(x + y) - 2 j e cosh k(x - y)] / (u^2 - 4 j^2 e^2)
    """
    (x, first), (y, second) = _parts(start, width), _parts(end, width)
    depth, distance = jnp.where(x + y < width, x + y, (width - x) + (width - y)), first + second
    (k, inner), (j, outer) = _line(a, depth, nodes, False), _line(b, distance, nodes, True)
    k, j = k[:, None], j[None]

    def decay(length: Array) -> Array:
        return jnp.exp(-k * length.astype(k.dtype))

    fall = jnp.expm1(-k * width.astype(k.dtype))
    across = -k * fall * (2 + fall)
    even, odd = j * (2 + fall) ** 2 + across, j * fall**2 + across
    direct = 1 + decay(2 * (width - depth))
    reflected = decay(2 * width - depth + x - y) + decay(2 * width - depth - x + y)
    values = k * j * (direct * (even + odd) - 4 * j * reflected) / (even * odd)
    front = jnp.exp(((end - start) ** 2 - depth**2 / a - distance**2 / b) / 2)
    return _inverse(values, inner, outer) * front * jnp.sqrt(np.pi / (2 * a * b))


def pinned_above(
    start: Array, end: Array, width: Array, share: Array, count: int, steps: int
) -> Array:
    """[count + 1] chances that A passes `share` times each edge of the `fractions`.

    The density is summed on cells that are even in v, where a / b = r tan(v)^2, and r crowds them
    where the law is needed. The atoms at 0 and 1 follow from the mean, which has a closed form, so
    they also take the thin layers that an end near an edge puts beside them.
    """
    cells, nodes = max(steps // 2, 4), nodes_for(steps, start.dtype)
    ratio = (1 / share + 0.5 / width) ** -0.5
    near = fractions(cells, start.dtype)[1]
    total = ratio * near + near[::-1]
    a, b = ratio * near / total, near[::-1] / total
    density = jax.vmap(lambda a, b: pinned_density(start, end, width, a, b, nodes))(a, b)
    masses = density * ratio * np.sqrt(near * near[::-1]) / total**2 * np.pi / cells
    # Of the two ways to take the difference, the one between small means is exact.
    side = jnp.where(start + end > width, 1, -1).astype(start.dtype)
    upper, lower = (half_line.pinned_mean(side * (start - x), side * (end - x)) for x in (width, 0))
    stays = side * (upper - lower) - masses @ a
    # Euler and Maclaurin's term makes the partial sums of fourth order.
    later = jnp.pad(jnp.cumsum(masses[::-1])[::-1], (0, 1)) - jnp.pad(jnp.diff(masses), 1) / 24
    edges = fractions(count, start.dtype)[0][2:-2]
    angles = jnp.arctan(jnp.sqrt(share * edges / ((1 - share + share * edges[::-1]) * ratio)))
    passed = interpolated(later, angles * 2 * cells / np.pi)
    return stays + jnp.concatenate([later[:1], passed, later[-1:]])
