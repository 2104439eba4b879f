"""What the filtered economy implies for ratings, and for bonds whose payments depend on them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, concrete
from jfilter.core.checks import not_negative
from jfilter.core.model import Model, require
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import HasRatings
from jfilter.core.results import Posterior
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.engines.chain.migration import NO_DEFAULT
from jfilter.observations.ratings import DEFAULT
from jfilter.pricing.curves import kinks_of
from jfilter.pricing.discount import Discount
from jfilter.pricing.instruments import Sums

NOT_RATED = "is not a model of ratings"


def transition_matrix(model: Model, posterior: Posterior, horizons: Parameter) -> Array:
    """[..., R, R] probability of each grade at each horizon, from each grade today.

    The leading axes are the posterior's, then those of `horizons`. If the last grade is default,
    the last column holds the default probabilities.
    """
    horizons = not_negative(horizons, "horizons")
    matrices = _matrices(model, posterior, horizons.reshape(-1))
    return matrices.reshape(posterior.time.shape + horizons.shape + matrices.shape[-2:])


@jax.jit
def _matrices(model: Model, posterior: Posterior, horizons: Array) -> Array:
    def one(model: Model, law: Posterior) -> Array:
        return require(model, HasRatings, NOT_RATED).migration(law, horizons.astype(law.time.dtype))

    return each(one, model, posterior)


def rating_bond_price(
    model: Model,
    posterior: Posterior,
    maturities: ArrayLike,
    discount: Discount = 0.0,
    *,
    coupons: Parameter,
    principals: Parameter,
) -> Array:
    """[..., R] price by today's grade of Norberg's bond (slides 30-35).

    While rated j it pays `coupons[j]` a year, continuously, and if rated j at maturity it pays
    `principals[j]`. The entry for default is thus a recovery at maturity.
    """
    rated = require(model, HasRatings, NOT_RATED)
    size = len(rated.grade_labels())
    coupons, principals = as_floats(coupons, "coupons"), as_floats(principals, "principals")
    if not coupons.shape == principals.shape == (size,):
        raise InputError(f"coupons and principals need one value for each of {size} ratings")
    owed = concrete(principals[: size - (DEFAULT in rated.grade_labels())])
    # Principals that differ by grade are the caller's own account of what is lost.
    if not rated.can_default() and owed is not None and np.ptp(owed) == 0:
        raise InputError(NO_DEFAULT)
    sums = Sums(kinks_of(model, posterior), maturities, discount, frequency=2)
    matrices = jnp.moveaxis(transition_matrix(model, posterior, sums.grid.times), -3, -2)
    value = sums.total(matrices @ coupons, sums.grid.integral)
    value += sums.total(matrices @ principals, sums.grid.maturity)
    return jnp.moveaxis(value, posterior.time.ndim, -1)
