"""Yields on any basis as continuously compounded zero yields."""

import numpy as np

from calibration.data.clock import DAYS_A_YEAR

DESCRIPTIONS = {
    "par": "par, compounded twice a year, and bootstrapped to zero yields",
    "zero": "taken as they are, not as par yields",
    "annual": "zero, compounded once a year, and converted",
    "semiannual": "zero, compounded twice a year, and converted",
    "discount": "bank discount rates on a year of 360 days, and converted",
    "simple": "simple interest",
    "money": "simple interest on a year of 360 days, and converted",
}


def to_zero(maturities: np.ndarray, values: np.ndarray, bases: list[str]) -> np.ndarray:
    """[dates, D] from a basis for each column. A quote that gives no positive price is infinite."""
    with np.errstate(all="ignore"):
        parts = [_converted(*x) for x in zip(maturities, values.T, bases, strict=True)]
    zeros = np.stack(parts, axis=1)
    zeros[np.isnan(zeros) & ~np.isnan(values)] = np.inf
    if "par" not in bases:
        return zeros
    return zero_yields(maturities, zeros, np.array(bases) != "par")


def _converted(years: float, rates: np.ndarray, basis: str) -> np.ndarray:
    if basis == "discount":
        # Bills of 1, 3, 6 and 12 months run for whole weeks: 4, 13, 26 and 52.
        days = years * DAYS_A_YEAR
        days = days if abs(days - round(days)) < 1e-6 else 7 * round(days / 7)
        return -np.log1p(-rates * days / 360) * DAYS_A_YEAR / days
    if basis in ("simple", "money"):
        return np.log1p(rates * years * (DAYS_A_YEAR / 360 if basis == "money" else 1)) / years
    times = {"annual": 1, "semiannual": 2}.get(basis)
    return times * np.log1p(rates / times) if times else rates


@np.errstate(all="ignore")  # a quote that has no zero yield comes back infinite
def zero_yields(
    maturities: np.ndarray, par: np.ndarray, given: np.ndarray | None = None
) -> np.ndarray:
    """Bootstrap each row of `par` [dates, D], which is NaN where missing; maturities increase.

    Par yields are compounded twice a year, and zero yields continuously.
    Up to half a year a yield is simple interest. Beyond, it is the coupon of a bond worth one.
    Zero yields are straight lines between a row's maturities, and flat before its first.
    The columns under the mask `given` are zero yields already.
    """
    coupons = [x - np.arange(np.ceil(2 * x - 1e-9))[::-1] / 2 for x in maturities]
    grid = np.unique(np.concatenate(coupons))
    curve, zeros = np.zeros((len(par), len(grid))), np.full(par.shape, np.nan)
    reached, last = np.zeros(len(par)), np.zeros(len(par))
    for column, (maturity, dates) in enumerate(zip(maturities, coupons, strict=True)):
        rows, place = np.flatnonzero(~np.isnan(par[:, column])), np.searchsorted(grid, dates)
        coupon, known = par[rows, column], reached[rows, None]
        share = np.clip((grid - known) / (maturity - known), 0, 1)
        share = np.where(known > 0, share, 1)
        fixed = np.where(grid <= known, curve[rows], last[rows, None] * (1 - share))
        flows = coupon[:, None] * np.diff(dates, prepend=0) + (dates == maturity)
        zero, miss = coupon.copy(), np.zeros(len(rows))
        for _ in range(12 * (given is None or not given[column])):  # Newton's method
            values = flows * np.exp(-dates * (fixed[:, place] + share[:, place] * zero[:, None]))
            miss = values.sum(axis=1) - 1
            zero += miss / (values * dates * share[:, place]).sum(axis=1)
        zeros[rows, column] = last[rows] = np.where(np.abs(miss) < 1e-10, zero, np.inf)
        curve[rows], reached[rows] = fixed + share * zero[:, None], maturity
    return zeros
