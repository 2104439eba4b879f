"""Defaults in a pool of names that share one hidden state."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jfilter.core.arrays import concrete, larger
from jfilter.core.checks import fraction, not_negative
from jfilter.core.model import Model, capability, require
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import HasDefaultLaw, HasRatings, HasSurvival, grade_labels
from jfilter.core.results import Posterior
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.engines.events import NO_DEFAULTS
from jfilter.numerics.binomial import binomial
from jfilter.observations.firms import ALONE
from jfilter.pricing.curves import grade_index, pool_sizes
from jfilter.pricing.ratings import NOT_RATED

MAX_NAMES = 1000


def default_distribution(
    model: Model,
    posterior: Posterior,
    names: ArrayLike,
    horizon: Parameter | float,
    *,
    grade: str | int | None = None,
    key: Array | None = None,
    draws: int = 20_000,
) -> Array:
    """[..., total + 1] probability of each number of defaults within `horizon`.

    `names` is a number, of `grade` if the model has several, or one number per grade. The result
    is exact, except for rating models: there it averages over `draws` simulated economies, each
    exact given its path, with a standard error of at most 0.5 / sqrt(draws). They need a `key`.
    """
    sizes = pool_sizes(model, names, None if grade is None else grade_index(model, grade))
    time = not_negative(horizon, "horizon")
    if time.ndim or not 1 <= sum(sizes) <= MAX_NAMES:
        raise InputError(f"give one horizon, and from 1 to {MAX_NAMES} names")
    if grade_labels(model):
        if key is None or draws < 1:
            raise InputError("for ratings the economy is simulated, so give a `key` and `draws`")
        return _simulated(model, posterior, time, sizes, jax.random.split(key, draws))
    law = _exact(model, posterior, time, sizes)
    values = concrete(jnp.isnan(law).any(axis=-1) & ~jnp.isnan(posterior.mean))
    if values is not None and values.any():
        raise InputError("the rates are too high for this horizon and pool; use fewer states")
    return law


@partial(jax.jit, static_argnums=3)
def _exact(model: Model, posterior: Posterior, horizon: Array, sizes: tuple[int, ...]) -> Array:
    totals = np.indices([size + 1 for size in sizes]).sum(axis=0)

    def one(model: Model, posterior: Posterior) -> Array:
        lack = ALONE if capability(model, HasSurvival) else NO_DEFAULTS
        pooled = require(model, HasDefaultLaw, lack)
        law = pooled.default_law(posterior, horizon.astype(posterior.time.dtype), sizes)
        return jnp.zeros(sum(sizes) + 1, law.dtype).at[totals].add(law)

    return each(one, model, posterior, alone=True)


@partial(jax.jit, static_argnums=3)
def _simulated(
    model: Model, posterior: Posterior, horizon: Array, sizes: tuple, keys: Array
) -> Array:
    def one(model: Model, posterior: Posterior) -> Array:
        rated = require(model, HasRatings, NOT_RATED)

        def given_path(key: Array) -> Array:
            chances = rated.default_chances(posterior, horizon.astype(posterior.time.dtype), key)
            law = jnp.ones(1, chances.dtype)
            for size, chance in zip(sizes, chances, strict=True):
                counts = jnp.arange(size + 1, dtype=chance.dtype)
                law = jnp.convolve(law, binomial(counts, size, chance), precision="highest")
            return law

        return lax.map(given_path, keys, batch_size=256).mean(axis=0)

    return each(one, model, posterior, alone=True)


def tranche_loss(
    distribution: Array, attachment: ArrayLike, detachment: ArrayLike, recovery: ArrayLike = 0.4
) -> Array:
    """Expected loss of a tranche, as a fraction of its size, from a `default_distribution`.

    Names have equal notionals. The attachment and detachment are fractions of the pool's.
    """
    low, high = fraction(attachment, "attachment"), fraction(detachment, "detachment")
    if (width := concrete(high - low)) is not None and width <= 0:
        raise InputError("the detachment must be above the attachment")
    losses = (1 - fraction(recovery, "recovery")) * np.linspace(0, 1, distribution.shape[-1])
    shares = (larger(losses - low, 0) - larger(losses - high, 0)) / (high - low)
    return distribution @ shares.astype(distribution.dtype)
