"""Bonds and credit default swaps, per unit of face value, on any credit curve.

Integration by parts leaves only survival probabilities under the integrals, never their slope.
Rates are independent of default, and time is in years.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats
from jfilter.core.checks import fraction
from jfilter.core.status import InputError
from jfilter.pricing import schedule
from jfilter.pricing.curves import Curve
from jfilter.pricing.discount import Discount, as_discount
from jfilter.pricing.legs import CDSLegs, Swaps, leg_weights
from jfilter.pricing.standard import StandardCDS


class Sums:
    """Discounted sums, for each maturity, of functions given at the grid's times."""

    def __init__(
        self, kinks: schedule.Kinks, maturities: ArrayLike, discount: Discount, frequency: int
    ) -> None:
        discount = as_discount(discount)
        self.grid = schedule.grid(maturities, frequency, discount.maturities, kinks)
        self.factor = discount.factor(self.grid.times)
        self.forward = discount.forward(self.grid.times)

    def total(self, values: Array, weights: Array | np.ndarray) -> Array:
        weights = (weights * self.factor[None]).astype(values.dtype)
        sums = jnp.matmul(values, weights.T, precision="highest")
        return sums.reshape(values.shape[:-1] + self.grid.shape)

    def at_default(self, failed: Array) -> Array:
        """Value of one paid at default, if that comes before the maturity."""
        return self.total(failed, self.grid.maturity + self.grid.integral * self.forward[None])

    def legs(self, failed: Array, alive: Array, recovery: Array | float, accrual: bool) -> CDSLegs:
        grid, forward = self.grid, self.forward[None]
        weights = grid.integral * (1 - forward * grid.accrued) if accrual else grid.payments
        return CDSLegs((1 - recovery) * self.at_default(failed), self.total(alive, weights))


def paid_at_default(recovery_at: str) -> bool:
    if recovery_at not in ("default", "maturity"):
        raise InputError(f"recovery_at must be 'default' or 'maturity', got {recovery_at!r}")
    return recovery_at == "default"


def bond_price(
    curve: Curve,
    maturities: ArrayLike,
    discount: Discount = 0.0,
    *,
    coupon: ArrayLike = 0.0,
    frequency: int = 2,
    recovery: ArrayLike = 0.0,
    recovery_at: str = "default",
) -> Array:
    """Price of a bond that pays `coupon` a year, in `frequency` parts, and one at maturity.

    Coupons stop at default. `recovery`, a fraction of face value, is paid at `"default"` or at
    `"maturity"`. `discount` is a continuously compounded rate or a `DiscountCurve`. A short first
    period pays in proportion, so no interest has accrued.
    """
    rate, share = as_floats(coupon, "coupon"), fraction(recovery, "recovery")
    sums = Sums(curve.panel_ends(), maturities, discount, frequency)
    alive = curve.survival(sums.grid.times)
    promised = sums.total(alive, sums.grid.maturity + rate * sums.grid.payments)
    if paid_at_default(recovery_at):
        return promised + share * sums.at_default(1 - alive)
    return promised + share * sums.total(1 - alive, sums.grid.maturity)


def cds_legs(
    curve: Curve,
    maturities: Swaps,
    discount: Discount = 0.0,
    *,
    recovery: ArrayLike = 0.4,
    frequency: int = 4,
    accrual: bool = True,
) -> CDSLegs:
    """Legs of swaps that start now, with premiums in arrears and the loss paid at default.

    With `accrual`, the buyer also pays the premium accrued at default. In place of
    `maturities`, a `StandardCDS` gives the market's contracts: their legs are valued at cash
    settlement, and the annuity is net of the accrued premium that the buyer gets back then.
    """
    if isinstance(maturities, StandardCDS):
        if not accrual:
            raise InputError("a standard contract pays the premium accrued at default")
        weights = leg_weights(maturities, as_discount(discount), curve.panel_ends(), frequency)
        legs = weights.legs(curve.survival(weights.times), fraction(recovery, "recovery"))
        return CDSLegs._make(x.reshape(x.shape[:-1] + maturities.shape) for x in legs)
    sums = Sums(curve.panel_ends(), maturities, discount, frequency)
    alive = curve.survival(sums.grid.times)
    return sums.legs(1 - alive, alive, fraction(recovery, "recovery"), accrual)
