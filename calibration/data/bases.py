"""Yields on any basis as continuously compounded zero yields."""

import numpy as np

from calibration.data.clock import DAYS_A_YEAR
from calibration.data.par import zero_yields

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
