"""Prices that belong to one family of models, as columns by maturity for each series."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jfilter as jf
from jfilter.core.arrays import replace
from jfilter.core.layout import Layout
from jfilter.observations.ratings import DEFAULT
from jfilter.pricing import schedule


def short_rate_prices(model: Any, posterior: Any, times: np.ndarray, rate: float) -> dict[str, Any]:
    return {"zero_bond": model.bond_prices(posterior, rate, times)}


def term_structure_prices(
    model: Any, posterior: Any, times: np.ndarray, coupon: float
) -> dict[str, Any]:
    zero, grid = model.bond_prices(posterior, times), schedule.grid(times, 2, (), [])
    dates = grid.payments.any(axis=0)
    annuity = model.bond_prices(posterior, grid.times[dates]) @ grid.payments[:, dates].T
    return {
        "zero_bond": zero,
        "zero_yield": -np.log(zero) / times[None],
        "par_yield": (1 - zero) / annuity,
        "coupon_bond": zero + coupon * annuity,
    }


def bridge_factor_prices(
    model: Any, posterior: Any, discount: Any, recovery: float
) -> dict[str, Any]:
    return {
        "survival": 1 - model.default_probabilities(posterior)[:, None],
        "bond": model.bond_price(posterior, discount, recovery)[:, None],
    }


def information_prices(
    model: Any, posterior: Any, times: np.ndarray, discount: Any, strike: float | None
) -> dict[str, Any]:
    """The bond, and with a strike the options that expire after each of the `times`."""
    rows = np.ones(1 if strike is None else len(times))
    prices = {"bond": np.outer(jf.cash_flow_price(model, posterior, discount), rows)}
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
