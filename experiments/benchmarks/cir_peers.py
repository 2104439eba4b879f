"""Peers of the CIR engine: the same recursion in numba and NumPy, and a particle filter."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.optimize import Bounds, minimize


@numba.njit(fastmath=True, error_model="numpy")
def _ladder(
    gaps: np.ndarray, kappa: float, theta: float, sigma: float, levels: int, with_error: bool
) -> tuple[float, float]:
    """One series' log-likelihood and truncation error. Every gap but the last ends in an event."""
    steps = len(gaps)
    a, g = 2 * kappa * theta / sigma**2, math.sqrt(kappa**2 + 2 * sigma**2)
    h = np.arange(levels) * 1.0
    below, stay = h * (h + a - 1), 2 * h + a
    decay, rates, tilts, slopes = np.empty((4, steps))
    rate, tilt, total, product = 2 * kappa / sigma**2, 0.0, 0.0, 1.0
    for s in range(steps):
        e = decay[s] = math.exp(-g * gaps[s])
        top = rate * ((g - kappa) * e + g + kappa) + 2 * (1 - e)
        product *= 2 * g * rate / top
        rate = rates[s] = top / ((g + kappa) * e + g - kappa + sigma**2 * rate * (1 - e))
        total += a * (kappa - g) * gaps[s] / 2
        if s % 16 == 15 or s == steps - 1:
            total, product = total + a * math.log(product), 1.0
    for s in range(steps - 1, -1, -1):
        e, tilts[s] = decay[s], tilt
        inverse = 1 / (sigma**2 * tilt * (1 - e) + (g - kappa) * e + g + kappa)
        tilt = (tilt * ((g + kappa) * e + g - kappa) + 2 * (1 - e)) * inverse
        slopes[s] = 4 * g * g * e * inverse**2
    z, moved, n = np.zeros(levels + 1), np.zeros(levels + 1), np.empty(levels)
    touched, mixed = np.zeros(levels + 1), np.zeros(levels + 1)
    z[0] = moved[0] = touched[levels] = mixed[levels] = 1
    for s in range(steps - 1):
        scale = 1 / (rates[s] + tilts[s])
        ratio = slopes[s + 1] * scale * (rates[s + 1] + tilts[s + 1])
        for k in range(levels):
            n[k] = below[k] + z[k] * (stay[k] + z[k + 1])
        if with_error:
            for k in range(levels - 1):
                inverse = 1 / n[k]
                moved[k + 1] = ratio * n[k + 1] * z[k] * inverse
                above = stay[k] * touched[k + 1] + z[k + 1] * touched[k + 2]
                mixed[k + 1] = (below[k] * touched[k] + z[k] * above) * inverse
            touched, mixed = mixed, touched
        else:
            for k in range(levels - 1):
                moved[k + 1] = ratio * n[k + 1] * z[k] / n[k]
        z, moved = moved, z
        product *= n[0] * scale
        if s % 16 == 15 or s == steps - 2:
            total, product = total + math.log(product), 1.0
    return total, touched[1]


@numba.njit(parallel=True)
def numba_ladder(
    gaps: np.ndarray, kappa: float, theta: float, sigma: float, levels: int, with_error: bool
) -> np.ndarray:
    """[2, B], on all cores."""
    out = np.empty((2, len(gaps)))
    for b in numba.prange(len(gaps)):
        out[0, b], out[1, b] = _ladder(gaps[b], kappa, theta, sigma, levels, with_error)
    return out


def numba_likelihood(
    gaps: np.ndarray, kappa: float, theta: float, sigma: float, levels: int = 32
) -> float:
    return _ladder(gaps, kappa, theta, sigma, levels, False)[0]


def numpy_likelihood(
    gaps: np.ndarray, kappa: float, theta: float, sigma: float, levels: int = 32
) -> float:
    """The same recursion, vectorised over the levels, and over the steps wherever it can be."""
    a, g = 2 * kappa * theta / sigma**2, math.sqrt(kappa**2 + 2 * sigma**2)
    e = np.exp(-g * gaps)
    stay, fade = (g - kappa) * e + g + kappa, (g + kappa) * e + g - kappa
    maps = np.column_stack([stay, 2 * (1 - e), sigma**2 * (1 - e), fade]).tolist()
    forward, backward = [2 * kappa / sigma**2], [0.0]
    for (p, q, r, s), (t, u, v, w) in zip(maps, maps[::-1], strict=True):
        forward.append((p * forward[-1] + q) / (r * forward[-1] + s))
        backward.append((w * backward[-1] + u) / (v * backward[-1] + t))
    rates, tilts = np.array(forward), np.array(backward[-2::-1])
    quiet = (kappa - g) * gaps / 2 + np.log(2 * g / (stay + 2 * (1 - e) / rates[:-1]))
    totals = rates[1:] + tilts
    slopes = 4 * g * g * e / (sigma**2 * tilts * (1 - e) + stay) ** 2
    h, z, factors = np.arange(levels), np.eye(levels + 1)[0], []
    below, level = h * (h + a - 1), 2 * h + a
    for ratio in (slopes[1:] * totals[1:] / totals[:-1]).tolist():
        n = below + z[:-1] * (level + z[1:])
        z[1:-1] = ratio * n[1:] * z[:-2] / n[:-1]
        factors.append(n[0])
    return float(a * quiet.sum() + np.log(factors / totals[:-1]).sum())


def scipy_fit(
    likelihood: Callable[..., float], gaps: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates, and standard errors from a Hessian of ten evaluations."""

    def loss(logs: np.ndarray) -> float:
        return -likelihood(gaps, *np.exp(logs).tolist())

    with np.errstate(all="ignore"):
        origin = np.log(start)
        found = minimize(loss, origin, method="L-BFGS-B", bounds=Bounds(origin - 10, origin + 10))
        steps = 1e-4 * np.eye(3)
        singles, hessian = [loss(found.x + step) for step in steps], np.empty((3, 3))
        for i, j in zip(*np.triu_indices(3), strict=True):
            both = loss(found.x + steps[i] + steps[j])
            hessian[i, j] = hessian[j, i] = (both - singles[i] - singles[j] + found.fun) / 1e-8
        variances = np.diag(np.linalg.pinv(np.nan_to_num(hessian)))
        return np.exp(found.x), np.exp(found.x) * np.sqrt(variances)


def bootstrap_filter(
    gaps: np.ndarray, kappa: float, theta: float, sigma: float, size: int, seed: int
) -> float:
    """Log-likelihood of one series: exact CIR moves, and the trapezoid rule over short substeps."""
    import particles

    rng, a = np.random.default_rng(seed), 2 * kappa * theta / sigma**2
    np.random.seed(seed)  # particles resamples with NumPy's global generator

    def move(intensity: np.ndarray, length: float) -> np.ndarray:
        parts = math.ceil(length / 0.1)
        step, integral = length / parts, np.zeros_like(intensity)
        scale = -(sigma**2) * math.expm1(-kappa * step) / (4 * kappa)
        for _ in range(parts):
            moved = scale * rng.noncentral_chisquare(
                2 * a, intensity * math.exp(-kappa * step) / scale
            )
            integral, intensity = integral + (intensity + moved) * step / 2, moved
        return np.stack([intensity, integral], axis=1)

    class Cox(particles.FeynmanKac):
        def M0(self, N: int) -> np.ndarray:
            return move(rng.gamma(a, theta / a, N), gaps[0])

        def M(self, t: int, previous: np.ndarray) -> np.ndarray:
            return move(previous[:, 0], gaps[t])

        def logG(self, t: int, previous: Any, now: np.ndarray) -> np.ndarray:
            return np.log(now[:, 0]) * (t < len(gaps) - 1) - now[:, 1]

    smc = particles.SMC(fk=Cox(T=len(gaps)), N=size, resampling="systematic", collect="off")
    smc.run()
    return float(smc.logLt)
