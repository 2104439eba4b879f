"""The standard contracts on a sheet of prices."""

import re
from typing import Any, NamedTuple

import numpy as np

import jfilter as jf
from calibration.data import clock
from calibration.data.columns import number_option
from calibration.data.contracts import date_option
from calibration.data.upfront import flat_legs
from jfilter.pricing.legs import CDSLegs
from jfilter.pricing.standard import Date

_USUAL_COUPON = 0.01


class Standard(NamedTuple):
    swaps: jf.StandardCDS
    coupons: np.ndarray  # [M]

    def record(self) -> dict[str, object]:
        swaps = self.swaps
        return {
            "trade_date": str(swaps.trade_date),
            "settlement": str(swaps.settlement),
            "accrual_start": str(swaps.accrual_start),
            "maturity_dates": swaps.maturity_dates.astype(str).tolist(),
            "coupons": self.coupons.tolist(),
            "accrued": (self.coupons * swaps.accrued).tolist(),
        }

    def prices(
        self, legs: CDSLegs, discount: jf.DiscountCurve, recovery: float
    ) -> dict[str, np.ndarray]:
        """[B, M] each. A quoted spread is NaN where no flat hazard gives the upfront."""
        protection, annuity = map(np.asarray, legs)
        upfronts = protection - self.coupons * annuity
        flat = (flat_legs(self.swaps, row, self.coupons, discount, recovery) for row in upfronts)
        return {
            "standard_spread": protection / annuity,
            "quoted_spread": np.array([np.divide(*x) for x in flat]),
            "upfront": upfronts,
            "cash_settlement": upfronts - self.coupons * self.swaps.accrued,
        }


def trade_day(
    given: Date | None, wanted: bool, about: dict[str, Any], now: float
) -> np.datetime64 | None:
    """The one `given`; or that of fitted quotes; or, if one is `wanted`, the window's last day."""
    if given is not None:
        return date_option(given, "--trade-date")
    if (known := as_of(about, now)) is None and wanted:
        raise jf.InputError("the result has no date, so standard contracts need --trade-date")
    return known if wanted or "standard" in about.get("quotes", {}) else None


def as_of(about: dict[str, Any], now: float) -> np.datetime64 | None:
    """The date of a posterior at the time `now`, if its data had dates."""
    if terms := about.get("quotes", {}).get("standard"):
        return np.datetime64(terms["trade_date"])
    if not about.get("origin"):
        return None
    return clock.dates_from(about["origin"], np.array([now]))[0].astype("datetime64[D]")


def standard_for(
    traded: np.datetime64, maturities: list[Any], coupon: float | str | None, quoted: dict[str, Any]
) -> Standard:
    """Without a `coupon`, each contract has that of the nearest quote that was fitted."""
    fitted = quoted.get("standard", {})
    roll = fitted["roll"] if fitted.get("trade_date") == str(traded) else None
    swaps = jf.StandardCDS(traded, maturities, roll=roll, holidays=fitted.get("holidays", ()))
    if coupon is None and "coupons" in quoted:
        nearest = np.abs(np.subtract.outer(swaps.horizons, quoted["maturities"])).argmin(axis=1)
        return Standard(swaps, np.array(quoted["coupons"])[nearest])
    rate = _USUAL_COUPON if coupon is None else _coupon(str(coupon))
    return Standard(swaps, np.full(len(maturities), rate))


def _coupon(text: str) -> float:
    bare, points = re.subn(r"\s*bps?$", "", text.strip(), flags=re.I)
    rate = number_option(bare, "--cds-coupon") / (1e4 if points else 1)
    if not 0 <= rate < 0.25:
        raise jf.InputError(f"--cds-coupon must be like 0.05, 5% or 500bp; got {text!r}")
    return rate
