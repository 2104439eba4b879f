"""CDS quotes as a payment up front beside a fixed coupon, and the par spreads that they imply."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from calibration.data.cells import words
from calibration.data.table import Table
from jfilter import DiscountCurve
from jfilter.pricing.discount import HostDiscount
from jfilter.pricing.implied import HIGHEST_HAZARD
from jfilter.pricing.legs import Swaps, horizons_of, leg_weights

_UPFRONT = re.compile(
    r"up ?front|\bp?uf\b|\bpoints\b(?<!basis points)|"
    r"^((clean|dirty|cds|mid|bid|ask|quoted|\d+[my]) )*price\b"  # and not a share's or a bond's
)
_COUPON = re.compile(r"coupon|running|\bcpn\b|fixed rate")
_PAR = re.compile(r"\b(par|quoted|conv|conventional|flat)\b")
_QUOTED = re.compile(r"\b(quoted|conv|conventional|flat)\b")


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


def is_quoted(column: str) -> bool:
    """Whether a header names the spread of a flat hazard, as dealers quote it."""
    return bool(_QUOTED.search(words(column)))


class _Legs:
    """Of M swaps, in NumPy, so that reading compiles nothing."""

    def __init__(
        self, swaps: Swaps, discount: DiscountCurve, recovery: float, kinks: Sequence[float] = ()
    ) -> None:
        self.weights, self.recovery = leg_weights(swaps, HostDiscount(discount), kinks), recovery

    def solved(
        self, i: int, coupon: float, upfront: float, spent: np.ndarray | float, span: np.ndarray
    ) -> tuple[float, float, float]:
        """The hazard over `span`, after what is `spent`, that gives swap i its quote; and its legs.

        All are NaN if there is none.
        """
        _, loss, premium, opening = self.weights

        def legs(hazard: float) -> tuple[float, float]:
            failed = -np.expm1(-spent - hazard * span)
            return (1 - self.recovery) * loss[i] @ failed, opening[i] + premium[i] @ (1 - failed)

        def miss(hazard: float) -> float:
            protection, annuity = legs(hazard)
            return protection - coupon * annuity - upfront

        if not miss(0.0) < 0 < miss(HIGHEST_HAZARD):
            return np.nan, np.nan, np.nan
        hazard = brentq(miss, 0.0, HIGHEST_HAZARD, xtol=1e-15)
        return hazard, *legs(hazard)


def par_spreads(
    swaps: Swaps,
    upfronts: np.ndarray,
    coupons: np.ndarray,
    discount: DiscountCurve,
    recovery: float,
) -> np.ndarray:
    """Spreads at increasing maturities, under a hazard that is constant between them.

    Each hazard solves `upfront = protection - coupon * annuity`. From the first quote that no
    hazard gives, the spreads are NaN.
    """
    ends = horizons_of(swaps)
    legs, spreads = _Legs(swaps, discount, recovery, ends.tolist()), np.empty(len(ends))
    spent = np.zeros_like(times := legs.weights.times)
    for i, (start, end) in enumerate(pairwise([0, *ends])):
        span = np.clip(times, start, end) - start
        hazard, protection, annuity = legs.solved(i, coupons[i], upfronts[i], spent, span)
        spreads[i], spent = protection / annuity, spent + hazard * span
    return spreads


def flat_legs(
    swaps: Swaps,
    upfronts: np.ndarray,
    coupons: np.ndarray,
    discount: DiscountCurve,
    recovery: float,
) -> np.ndarray:
    """[2, M] protection and annuity of each swap, at the flat hazard that gives its own quote."""
    legs, quotes = _Legs(swaps, discount, recovery), enumerate(zip(coupons, upfronts, strict=True))
    return np.array([legs.solved(i, *x, 0.0, legs.weights.times)[1:] for i, x in quotes]).T
