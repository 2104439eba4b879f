"""The Laplace transform of an integrated CIR intensity, on the host and at complex exposures."""

from typing import Protocol, runtime_checkable

import numpy as np
from scipy.special import expm1, log1p  # NumPy's lose digits for small complex arguments

import jfilter as jf
from jfilter.engines.cir.engine import Coefficients
from jfilter.numerics.periods import Periods


@runtime_checkable
class HasCoefficients(Protocol):
    def coefficients(self) -> Coefficients: ...


def laplace(
    model: HasCoefficients,
    periods: Periods,
    posterior: jf.GammaMixture,
    horizons: np.ndarray,
    exposure: np.ndarray,
) -> np.ndarray:
    """[H, F] E[exp(-y * integral)] for each y in `exposure`, in the terms of `Gap`.

    Backwards through the periods it is exp(A - B x) at the intensity x. Under the posterior, the
    mean of exp(-B x) is the sum of weights[k] (1 + B / rate)^-(shape + k). It is NaN at a real y
    so far below zero that the mean is infinite.
    """
    kappas, sigmas, shape = (np.asarray(x) for x in model.coefficients()[:3])
    ahead = np.maximum(np.array(periods.changes) - posterior.time, 0)
    lengths = np.diff(np.minimum.outer([0, *ahead, np.inf], horizons), axis=0)[..., None]
    logs = tilt = np.zeros((len(horizons), len(exposure)), complex)
    finite = np.ones(logs.shape, bool)
    for kappa, sigma, length in zip(kappas[::-1], sigmas[::-1], lengths[::-1], strict=True):
        g = np.sqrt(kappa**2 + 2 * sigma**2 * exposure)
        lead, elapsed = 2 * sigma**2 * exposure / (g + kappa), -expm1(-g * length)
        half = elapsed / (2 * g)
        excess = (sigma**2 * tilt - lead) * half
        finite &= ((1 + excess) * np.exp(0.5j * g.imag * length)).real > 0
        logs = logs - shape * (lead * length / 2 + log1p(excess))
        tilt = ((1 - elapsed + lead * half) * tilt + 2 * exposure * half) / (1 + excess)
    ratio, weights = tilt / np.asarray(posterior.rate), np.asarray(posterior.weights)
    weights = weights[: np.flatnonzero(weights > 1e-30).max() + 1] / weights.sum()
    logs -= np.asarray(posterior.shape) * log1p(ratio)
    values = np.exp(logs) * np.polyval(weights[::-1], 1 / (1 + ratio))
    return np.where((exposure.imag != 0) | (finite & (ratio.real > -1)), values, np.nan)
