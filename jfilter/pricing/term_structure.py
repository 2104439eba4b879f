"""Risk-free bonds under a model of yields, which takes these functions as its methods."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats
from jfilter.core.checks import not_negative
from jfilter.core.model import Model, require
from jfilter.core.protocols import HasYieldCurve
from jfilter.core.results import Posterior
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.pricing.discount import DiscountCurve

_KNOTS = (*(np.arange(1, 12) / 12), *np.arange(1, 10, 0.25), *np.arange(10.0, 51))


def as_maturities(values: ArrayLike) -> tuple[float, ...]:
    maturities = np.ravel(as_floats(values, "maturities"))
    if not len(maturities) or not ((maturities >= 0) & (maturities < np.inf)).all():
        raise InputError(f"maturities must be finite and not negative, got {values}")
    return tuple(maturities.tolist())


def bond_prices(self: Model, posterior: Posterior, maturities: ArrayLike) -> Array:
    """Zero-coupon bonds that mature this long after the posterior's time (equation 18)."""
    times = not_negative(maturities, "maturities")
    prices = _prices(self, posterior, times.reshape(-1))
    return prices.reshape(prices.shape[:-1] + times.shape)


def discount_curve(self: Model, posterior: Posterior, maturities: Any = _KNOTS) -> DiscountCurve:
    """The filtered curve of one series, for `bond_price` and `cds_legs`."""
    if np.size(posterior.time) != 1:
        raise InputError("a discount curve is for the posterior of one series at one time")
    rates = -jnp.log(bond_prices(self, posterior, maturities)).ravel() / np.ravel(maturities)
    return DiscountCurve(maturities, rates)


@jax.jit
def _prices(model: Model, posterior: Posterior, maturities: Array) -> Array:
    def one(model: Model, law: Posterior) -> Array:
        curve = require(model, HasYieldCurve, "has no yield curve")
        return curve.filtered_prices(law, maturities.astype(law.time.dtype))

    return each(one, model, posterior)
