"""CDS quotes as a payment up front beside a fixed coupon, and the par spreads that they imply."""

import re

import numpy as np
from scipy.optimize import brentq

from calibration.data.cells import words
from calibration.data.table import Table
from jfilter import DiscountCurve

_UPFRONT = re.compile(
    r"up ?front|\bp?uf\b|\bpoints\b(?<!basis points)|"
    r"^((clean|dirty|cds|mid|bid|ask|quoted|\d+[my]) )*price\b"  # and not a share's or a bond's
)
_COUPON = re.compile(r"coupon|running|\bcpn\b|fixed rate")
_PAR = re.compile(r"\b(par|quoted|conv|conventional|flat)\b")
_HIGHEST_HAZARD = 100.0


def is_upfront(column: str) -> bool:
    return bool(_UPFRONT.search(words(column)))


def is_coupon(column: str) -> bool:
    return bool(_COUPON.search(words(column)))


def is_par(table: Table, column: str) -> bool:
    """Whether a column of spreads holds par spreads, though upfronts may stand beside it."""
    if is_upfront(column) or is_coupon(column):
        return False
    others = [c for c in table.unused() if not table.missing(c).all()]
    in_doubt = any(map(is_upfront, others)) and not any(map(is_coupon, others))
    return bool(_PAR.search(words(column))) or not in_doubt


def par_spreads(
    maturities: np.ndarray,
    upfronts: np.ndarray,
    coupons: np.ndarray,
    discount: DiscountCurve,
    recovery: float,
) -> np.ndarray:
    """Spreads at increasing maturities, under a hazard that is constant between them.

    Each hazard solves `upfront = protection - coupon * annuity`, with quarterly premiums that
    accrue up to a default. From the first quote that no hazard gives, the spreads are NaN.
    """
    knots, rates = np.asarray(discount.maturities, float), np.asarray(discount.rates, float)
    spreads, hazards = np.full(len(maturities), np.nan), np.zeros(len(maturities))
    widths = np.diff(maturities, prepend=0)

    def factor(times: np.ndarray) -> np.ndarray:
        """`discount.factor` without JAX, so that reading compiles nothing."""
        ends, levels = np.append(0, knots), np.append(0, knots * rates)
        beyond = np.maximum(times - ends[-1], 0) * np.diff(levels)[-1] / np.diff(ends)[-1]
        return np.exp(-np.interp(times, ends, levels) - beyond)

    def legs(hazard: float, i: int) -> tuple[float, float]:
        hazards[i] = hazard
        paid = maturities[i] - np.arange(np.ceil(4 * maturities[i] - 1e-9))[::-1] / 4
        edges = np.linspace(np.append(0, paid[:-1]), paid, 33, axis=1)
        totals = np.append(0, (hazards * widths).cumsum())
        spent = np.interp(edges, np.append(0, maturities), totals)
        alive, middle = np.exp(-spent), (edges[:, 1:] + edges[:, :-1]) / 2
        lost = -np.diff(alive, axis=1) * factor(middle)
        premiums = (paid - edges[:, 0]) * alive[:, -1] * factor(paid)
        return (1 - recovery) * lost.sum(), premiums.sum() + (lost * (middle - edges[:, :1])).sum()

    def miss(hazard: float, i: int) -> float:
        protection, annuity = legs(hazard, i)
        return protection - coupons[i] * annuity - upfronts[i]

    for i in range(len(maturities)):
        if not miss(0.0, i) < 0 < miss(_HIGHEST_HAZARD, i):
            break
        spreads[i] = np.divide(*legs(brentq(miss, 0.0, _HIGHEST_HAZARD, args=(i,)), i))
    return spreads
