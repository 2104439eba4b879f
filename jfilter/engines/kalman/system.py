"""How a model describes itself to the Kalman engine, and its exact steps in continuous time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jfilter.numerics import small
from jfilter.numerics.loops import repeat
from jfilter.numerics.storing import stored

# A series of this many terms is exact for a gap this short, in units of the drift's norm.
_TERMS, _SHORT = 10, 0.1
_MOST_HALVINGS, _FOR_EVER = 32, 56


class Steps(NamedTuple):
    """Across each gap, x becomes `transition x + offset`, plus a shock with this covariance."""

    transition: Float[Array, "S N N B"]
    offset: Float[Array, "S N B"]
    covariance: Float[Array, "S N N B"]

    def predicted(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        moved = small.apply(self.transition, mean) + self.offset
        return moved, small.sandwich(self.transition, covariance) + self.covariance

    def widened(self, transition: Array, covariance: Array) -> "Steps":
        """With more states, which are independent of these and have no offset."""
        offset = jnp.pad(self.offset, ((0, 0), (0, covariance.shape[1]), (0, 0)))
        transition = small.blocks(self.transition, transition)
        return Steps(transition, offset, small.blocks(self.covariance, covariance))


class System(NamedTuple):
    """B linear Gaussian models of N states and D columns, with the series axis last.

    A step ends with `design x + intercept` seen through independent noise, whose variance may be
    zero. Noise that is correlated in any way is put in the state.
    """

    mean: Float[Array, "N B"]
    covariance: Float[Array, "N N B"]
    steps: Steps
    design: Float[Array, "D N B"]
    intercept: Float[Array, "D B"]
    variance: Float[Array, "D B"]


def covariance_of(sigma: Array, correlation: Array | None) -> Array:
    """[N, N, B] from volatilities [B, N] and correlations [B, N, N]."""
    scale = small.outer(sigma.T, sigma.T)
    if correlation is None:
        return scale * small.identity(scale)
    return scale * jnp.moveaxis(correlation + correlation.mT, 0, -1) / 2


def discretised(
    drift: Array, offset: Array, covariance: Array, gaps: Array, halvings: int | None = None
) -> Steps:
    """Steps [S, B] of dx = (drift x + offset) dt + noise, whatever the drift's eigenvalues.

    A long gap is a short one doubled again and again. That carries the transition less the
    identity, and only ever adds covariances, so nothing cancels. By default each gap has just the
    `halvings` that it needs. A gap that needs more than it has is NaN.
    """
    needed = jnp.maximum(jnp.frexp(lax.stop_gradient(_norm(drift)[None] * gaps) / _SHORT)[1], 0)
    taken = needed if halvings is None else jnp.full_like(needed, halvings)
    lengths = gaps * 0.5 ** taken.astype(gaps.dtype)
    lengths = jnp.where(needed > (halvings or _MOST_HALVINGS), jnp.nan, lengths)

    size = len(drift)

    # One array [..., N, 2N + 1, B] holds all three parts, which keeps the compiled program small.
    def parted(whole: Array) -> Steps:
        return Steps(whole[..., :size, :], whole[..., size, :], whole[..., size + 1 :, :])

    def joined(left: Array, shock: Array) -> Array:
        return jnp.concatenate([left[..., : size + 1, :], shock], axis=-2)

    # The series is in units of the longest length, so that no power overflows.
    unit = lax.stop_gradient(jnp.nan_to_num(lengths).max(axis=0))
    unit = jnp.where(unit > 0, unit, 1)

    def term(whole: Array, k: Array) -> tuple[Array, Array]:
        pushed = small.product(drift, whole)
        spread = parted(pushed).covariance
        return joined(pushed, spread + small.transposed(spread)) * (unit / k)[None, None], whole

    first = jnp.concatenate([drift, offset[:, None], covariance], axis=1) * unit[None, None]
    terms = lax.scan(term, first, jnp.arange(2, _TERMS + 2, dtype=gaps.dtype))[1]
    shares = (lengths / unit[None]).T
    powers = jnp.stack([shares**k for k in range(1, _TERMS + 1)], axis=1)

    def summed(terms: Array) -> Array:
        return stored(jnp.einsum("bks,k...b->s...b", powers, terms, precision="highest"))

    def double(i: Array, whole: Array) -> Array:
        move = parted(whole).transition
        pushed = whole + small.product(move, whole)
        half = parted(pushed).covariance
        doubled = whole + joined(pushed, half + small.product(half, small.transposed(move)))
        return jnp.where(i < taken[:, None, None], doubled, whole)

    def longer(terms: Array) -> Steps:
        return parted(repeat(double, needed.max(), _MOST_HALVINGS, summed(terms)))

    def short(terms: Array) -> Steps:
        return Steps(*map(summed, parted(terms)))

    if halvings is None:
        steps = lax.cond(needed.any(), jax.checkpoint(longer), short, terms)
    else:
        steps = parted(lax.fori_loop(0, halvings, double, summed(terms)))
    return steps._replace(transition=small.identity(steps.transition) + steps.transition)


def stationary(drift: Array, offset: Array, covariance: Array) -> tuple[Array, Array]:
    """The mean and covariance after a gap so long that a stable state has forgotten its start."""
    gap = _SHORT * 2.0 ** (_FOR_EVER - 1) / lax.stop_gradient(_norm(drift))
    steps = discretised(drift, offset, covariance, gap[None], _FOR_EVER)
    return steps.offset[0], steps.covariance[0]


def _norm(drift: Array) -> Array:
    return small.total(abs(drift), 1).max(axis=0)
