"""What the filtered economy implies for ratings, and for bonds whose payments depend on them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import as_floats, concrete
from jfilter.core.checks import not_negative
from jfilter.core.model import Model
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.observations.ratings import DEFAULT
from jfilter.pricing.curves import kinks_of
from jfilter.pricing.instruments import Sums

NO_DEFAULT = "nothing defaults on this rating scale, so every grade would be priced as free of risk"


def can_default(model: Any) -> bool:
    """Whether a model of ratings has a default grade, and a rate into it as far as `jit` shows."""
    if model.grade_labels()[-1] != DEFAULT:
        return False
    rates = concrete(model.event_rates())
    return rates is None or bool(np.any(rates != 0))


def transition_matrix(model: Model, posterior: Any, horizons: Any) -> Array:
    """[..., R, R] probability of each grade at each horizon, from each grade today.

    The leading axes are the posterior's, then those of `horizons`. If the last grade is default,
    the last column holds the default probabilities.
    """
    if not model.grade_labels():
        raise InputError(f"{type(model).__name__} is not a model of ratings")
    horizons = not_negative(horizons, "horizons")
    matrices = _matrices(model, posterior, horizons.reshape(-1))
    return matrices.reshape(posterior.time.shape + horizons.shape + matrices.shape[-2:])


@jax.jit
def _matrices(model: Any, posterior: Any, horizons: Array) -> Array:
    return each(lambda m, p: m.migration(p, horizons.astype(p.time.dtype)), model, posterior)


def rating_bond_price(
    model: Model,
    posterior: Any,
    maturities: Any,
    discount: Any = 0.0,
    *,
    coupons: Any,
    principals: Any,
) -> Array:
    """[..., R] price by today's grade of Norberg's bond (slides 30-35).

    While rated j it pays `coupons[j]` a year, continuously, and if rated j at maturity it pays
    `principals[j]`. The entry for default is thus a recovery at maturity.
    """
    size = len(model.grade_labels())
    coupons, principals = as_floats(coupons, "coupons"), as_floats(principals, "principals")
    if not coupons.shape == principals.shape == (size,):
        raise InputError(f"coupons and principals need one value for each of {size} ratings")
    owed = concrete(principals[: size - (DEFAULT in model.grade_labels())])
    # Principals that differ by grade are the caller's own account of what is lost.
    if not can_default(model) and owed is not None and np.ptp(owed) == 0:
        raise InputError(NO_DEFAULT)
    sums = Sums(kinks_of(model, posterior), maturities, discount, frequency=2)
    matrices = jnp.moveaxis(transition_matrix(model, posterior, sums.grid.times), -3, -2)
    value = sums.total(matrices @ coupons, sums.grid.integral)
    value += sums.total(matrices @ principals, sums.grid.maturity)
    return jnp.moveaxis(value, posterior.time.ndim, -1)
