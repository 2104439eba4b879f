"""Payment dates, and quadrature between them. Everything here is fixed before compilation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, concrete
from jfilter.core.status import InputError

_ORDER, _HALVINGS, _MOST_KINKS, _MOST_PANELS = 8, 14, 8, 200
MAX_MATURITY = 200.0
Kinks = Sequence[float] | None


class Grid(NamedTuple):
    """Shared `times` [T], and for each of M maturities the weights [M, T] of sums over them."""

    shape: tuple[int, ...]  # of the maturities
    times: np.ndarray
    integral: np.ndarray  # from 0 to the maturity
    maturity: np.ndarray  # picks out the maturity
    payments: np.ndarray  # length of the period that ends there, at payment dates
    accrued: np.ndarray  # time since the period began


def quadrature(
    dates: np.ndarray, first: float, knots: Sequence[float], kinks: Kinks
) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights [T] from zero to the last date. The panels' ends have a weight of zero.

    Panels end at every date and knot, and from `first` they halve towards zero, for distressed
    names. They also halve towards each of the survival curve's `kinks`; if those are many, or None
    for unknown, all panels are short instead.
    """
    last = dates.max()
    kinks = None if kinks is None else [x for x in kinks if x < last]
    if kinks is None or len(kinks) > _MOST_KINKS:
        extra = np.append(np.linspace(0, last, 65), (kinks or [])[:_MOST_PANELS])
    else:
        extra = np.add.outer(kinks, np.append(0, 0.25 ** np.arange(1, 8))).ravel()
    edges = np.concatenate([[0.0], first / 2.0 ** np.arange(_HALVINGS), dates, knots, extra])
    edges = np.unique(edges[(edges >= 0) & (edges <= last)])
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    half = np.diff(edges)[:, None] / 2
    times = np.concatenate([(edges[:-1, None] + half * (nodes + 1)).ravel(), edges[1:]])
    return times, np.concatenate([(half * weights).ravel(), np.zeros(len(half))])


def grid(maturities: ArrayLike, frequency: int, knots: Sequence[float], kinks: Kinks) -> Grid:
    """Payments count back from each maturity, so any short period is the first."""
    given = concrete(as_floats(maturities, "maturities"))
    if given is None or not given.size or not ((given > 0) & (given <= MAX_MATURITY)).all():
        raise InputError(f"maturities must be fixed numbers above 0, up to {MAX_MATURITY:g}")
    if not isinstance(frequency, int | np.integer) or not 1 <= frequency <= 12:
        raise InputError(f"frequency must be from 1 to 12 payments a year, got {frequency}")
    ends = given.astype(np.float64).ravel()
    periods = (np.arange(np.ceil(x * frequency - 1e-6))[::-1] for x in ends)
    dates = [np.round(x - back / frequency, 12) for x, back in zip(ends, periods, strict=True)]
    times, weights = quadrature(np.concatenate(dates), min(row[0] for row in dates), knots, kinks)
    rows = []
    for row in dates:
        accrued = times - np.append(0, row)[np.minimum(np.searchsorted(row, times), len(row) - 1)]
        paid = np.isin(times, row) & (weights == 0)
        integral, maturity = weights * (times < row[-1]), paid & (times == row[-1])
        rows.append([integral, maturity, paid * accrued, accrued])
    return Grid(given.shape, times, *np.moveaxis(np.array(rows, dtype=np.float64), 1, 0))
