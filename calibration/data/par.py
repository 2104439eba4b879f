"""From par yields, compounded twice a year, to continuously compounded zero yields."""

import numpy as np


@np.errstate(all="ignore")  # a quote that has no zero yield comes back infinite
def zero_yields(
    maturities: np.ndarray, par: np.ndarray, given: np.ndarray | None = None
) -> np.ndarray:
    """Bootstrap each row of `par` [dates, D], which is NaN where missing; maturities increase.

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
