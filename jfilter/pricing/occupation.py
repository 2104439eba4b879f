"""Claims on a compound bridge's occupation and position (Ikpe, 4.3 and 4.4).

They are priced at the latest sample, and discount curves count from there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.arrays import as_floats, larger
from jfilter.engines.bridge.banded import BandModel
from jfilter.pricing.curves import each, not_negative
from jfilter.pricing.discount import as_discount
from jfilter.pricing.instruments import paid_at_default
from jfilter.status import InputError

Payment = Callable[[Array], Array] | float


def corridor_price(
    model: Any, posterior: Any, discount: Any = 0.0, *, strike: Any = 0.0, digital: bool = False
) -> Array:
    """Value of `max(A - strike, 0) / time left`, paid at maturity, for the further occupation A.

    A strike of zero is the corridor bond (4.23), and others the corridor option (4.27). A `digital`
    pays one if A exceeds the strike. The axes of `strike` come last.
    """
    _check(model)
    strike = not_negative(strike, "strike")
    values = _corridor(model, posterior, strike.reshape(-1), as_discount(discount), digital)
    return values.reshape(posterior.time.shape + strike.shape)


@partial(jax.jit, static_argnums=4)
def _corridor(model: Any, posterior: Any, strikes: Array, discount: Any, digital: bool) -> Array:
    def one(model: Any, law: Any) -> Array:
        cells, left = model.further_gain(law), model.maturity - law.observed

        def value(strike: Array) -> Array:
            share = jnp.where(cells.edges[1:] > strike, cells.beyond(strike), 0)
            excess = (cells.edges[1:] + larger(cells.edges[:-1], strike)) / 2 - strike
            return cells.masses @ (share if digital else share * excess / left)

        return discount.factor(left).astype(left.dtype) * jax.vmap(value)(
            strikes.astype(left.dtype)
        )

    return each(one, model, posterior)


def claim_price(
    model: Any,
    posterior: Any,
    discount: Any = 0.0,
    *,
    promised: Payment = 1.0,
    recovery: Payment = 0.0,
    recovery_at: str = "default",
    coupon_times: Any = (),
    coupons: Any = 0.0,
) -> Array:
    """The general cash flow (4.10), given no default so far, on the model's grid.

    `promised` is paid at maturity without default, and `recovery` at `"default"` or `"maturity"`
    with it. Each is a number, or a function of the position at that time. `coupons` are paid at
    `coupon_times`, on the path's clock, until default. `bond_price` is better for fixed amounts.
    """
    _check(model)
    times = np.ravel(not_negative(coupon_times, "coupon_times"))
    if (times > model.maturity).any() or np.shape(coupons) not in ((), times.shape):
        raise InputError("coupon_times must not pass the maturity, and need one coupon each")
    amounts, discount = (
        jnp.broadcast_to(as_floats(coupons, "coupons"), times.shape),
        as_discount(discount),
    )

    def paid(payment: Payment, positions: Array) -> Array:
        return jax.vmap(payment)(positions) if callable(payment) else payment + 0 * positions

    def one(model: Any, law: Any) -> Array:
        flows = model.flows(law)[0]
        final, recovered = (
            discount.factor(model.maturity - law.observed),
            paid(recovery, flows.positions),
        )
        value = final * flows.survivors @ paid(promised, flows.positions)
        if paid_at_default(recovery_at):
            value += discount.factor(flows.times) @ flows.defaults @ recovered
        else:
            value += final * flows.failures @ recovered
        ahead = times - law.observed
        alive, living = flows.alive(ahead)
        value += jnp.where(ahead > 0, amounts * discount.factor(ahead) * living, 0).sum()
        return jnp.where(alive > 0, value / jnp.where(alive > 0, alive, 1), 0)

    return each(one, model, posterior)


def _check(model: Any) -> None:
    if not isinstance(model, BandModel):
        raise InputError(f"{type(model).__name__} is not a compound bridge with a band")
