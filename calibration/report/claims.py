"""Prices that belong to one family of models, as columns by maturity for each series."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jfilter as jf
from calibration.fitting.layout import Layout
from jfilter.arrays import replace
from jfilter.observations.ratings import DEFAULT


def short_rate_prices(model: Any, posterior: Any, times: np.ndarray, rate: float) -> dict[str, Any]:
    return {"zero_bond": model.bond_prices(posterior, rate, times)}


def information_prices(
    model: Any, posterior: Any, times: np.ndarray, discount: Any, strike: float | None
) -> dict[str, Any]:
    """The bond, and with a strike the options that expire after each of the `times`."""
    prices = {"bond": np.outer(jf.cash_flow_price(model, posterior, discount), np.ones(len(times)))}
    if strike is not None:
        expiries = float(np.max(posterior.time)) + times
        for kind in ("call", "put"):
            values = [
                jf.option_price(model, posterior, strike, x, discount, kind=kind) for x in expiries
            ]
            prices[kind] = np.stack(values, axis=1)
    return prices


def rating_bonds(
    model: Any, posterior: Any, times: np.ndarray, discount: Any, coupons: Any, recovery: float
) -> Any:
    """[B, M, R] for a coupon in each living grade, and the recovery paid at maturity."""
    failed = np.array(model.grade_labels()) == DEFAULT
    if len(coupons) != np.sum(~failed):
        raise jf.InputError("--coupons needs a model of ratings, and a value for each but default")
    terms = {
        "coupons": np.append(coupons, [0] * failed.sum()),
        "principals": np.where(failed, recovery, 1),
    }
    return jf.rating_bond_price(model, posterior, times, discount, **terms)


def sensitivities(
    curve: jf.CreditCurve, times: np.ndarray, discount: Any, recovery: float, coupon: float
) -> list[dict[str, Any]]:
    """For each series, slopes [M] of two prices in the rate and parameters, the posterior held."""
    layout = Layout.of(curve.model)
    natural = layout.flatten(curve.model)

    def prices(shift: Any) -> dict[str, Any]:
        moved = replace(
            curve,
            model=layout.build(curve.model, jnp.asarray(natural).at[layout.index].add(shift[1:])),
        )
        shifted = replace(discount, rates=discount.rates + shift[0])
        return {
            "coupon_bond": jf.bond_price(moved, times, shifted, coupon=coupon, recovery=recovery),
            "cds_spread": jf.cds_legs(moved, times, shifted, recovery=recovery).par_spread,
        }

    slopes = jax.device_get(jax.jit(jax.jacfwd(prices))(np.zeros(1 + len(layout.free))))
    names = ["rate", *np.array(layout.labels())[layout.index].tolist()]
    return [
        {price: dict(zip(names, x[i].T, strict=True)) for price, x in slopes.items()}
        for i in range(len(curve.posterior.time))
    ]
