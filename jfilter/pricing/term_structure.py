"""What models of the risk-free curve have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import as_floats
from jfilter.core.checks import not_negative
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.pricing.discount import DiscountCurve

_KNOTS = (*(np.arange(1, 12) / 12), *np.arange(1, 10, 0.25), *np.arange(10.0, 51))


def as_maturities(values: Any) -> tuple[float, ...]:
    maturities = np.ravel(as_floats(values, "maturities"))
    if not len(maturities) or not ((maturities >= 0) & (maturities < np.inf)).all():
        raise InputError(f"maturities must be finite and not negative, got {values}")
    return tuple(maturities.tolist())


class TermStructure:
    """A model whose state gives bond prices. They are averaged over the posterior (equation 18)."""

    def filtered_prices(self, posterior: Any, maturities: Array) -> Array:
        """[M] for one row of parameters and one posterior."""
        raise NotImplementedError

    def bond_prices(self, posterior: Any, maturities: Any) -> Array:
        """Zero-coupon bonds that mature this long after the posterior's time."""
        maturities = not_negative(maturities, "maturities")
        prices = _prices(self, posterior, maturities.reshape(-1))
        return prices.reshape(prices.shape[:-1] + maturities.shape)

    def discount_curve(self, posterior: Any, maturities: Any = _KNOTS) -> DiscountCurve:
        """The filtered curve of one series, for `bond_price` and `cds_legs`."""
        if np.size(posterior.time) != 1:
            raise InputError("a discount curve is for the posterior of one series at one time")
        rates = -jnp.log(self.bond_prices(posterior, maturities)).ravel() / np.ravel(maturities)
        return DiscountCurve(maturities, rates)


@jax.jit
def _prices(model: Any, posterior: Any, maturities: Array) -> Array:
    maturities = maturities.astype(posterior.time.dtype)
    return each(lambda one, law: one.filtered_prices(law, maturities), model, posterior)


def yield_moments(observations: Any, pooled: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean, standard deviation and volatility [N, D]; N is one if `pooled`."""
    axes = (0, 1) if pooled else 1
    values = np.ma.masked_invalid(np.asarray(observations.values, float))
    changes = np.ma.masked_invalid(values - observations.previous)
    spans = np.ma.array(observations.spans, mask=np.ma.getmaskarray(changes))
    found = (
        values.mean(axes),
        values.std(axes),
        np.ma.sqrt((changes**2).sum(axes) / spans.sum(axes)),
    )
    mean, spread, volatility = (x.reshape(-1, values.shape[-1]) for x in found)
    mean, spread, volatility = (
        np.where(np.ma.getmaskarray(x), x.mean(axis=1, keepdims=True).filled(0), x.data)
        for x in (mean, spread, volatility)
    )
    return mean, np.maximum(spread, 1e-5), np.maximum(volatility, 1e-5)
