"""Slow references for a Cox process with a CIR intensity.

A series is a list of steps (gap, exposure, is_event): a gap at constant exposure, which may end
in an event at that exposure. kappa, theta and sigma are scalars or one value per step, with
2 kappa theta / sigma^2 constant. The intensity starts from a Gamma law of that shape, whose rate
is `initial_rate`, or else the stationary rate of the first step's parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import gammaln, logsumexp, xlogy

DIGITS = 60


class Transform(NamedTuple):
    log_likelihood: float
    mean: float
    variance: float
    mgf: Callable[[float], float]


class Moments(NamedTuple):
    mean: float
    variance: float


class Mixture(NamedTuple):
    """The posterior is the sum over k of weights[k] * Gamma(shape + k, rate)."""

    log_likelihood: float
    weights: np.ndarray
    shape: float
    rate: float
    mean: float
    compensator: np.ndarray


def _prepare(number, steps, kappa, theta, sigma, initial_rate):
    """Rows (gap, exposure, is_event, kappa, sigma^2), shape and initial rate, cast by `number`."""
    kappa, theta, sigma = (
        [number(float(x)) for x in np.broadcast_to(values, max(len(steps), 1))]
        for values in (kappa, theta, sigma)
    )
    shapes = [2 * k * t / s**2 for k, t, s in zip(kappa, theta, sigma, strict=True)]
    if max(shapes) - min(shapes) > 1e-9 * shapes[0]:
        raise ValueError("2 * kappa * theta / sigma**2 must be the same at every step")
    rows = [
        (number(float(gap)), number(float(y)), bool(is_event), kappa[i], sigma[i] ** 2)
        for i, (gap, y, is_event) in enumerate(steps)
    ]
    rate = 2 * kappa[0] / sigma[0] ** 2 if initial_rate is None else number(float(initial_rate))
    return rows, shapes[0], rate


def _multiply(left, right):
    """The product of two power series, as long as the first."""
    return [mp.fdot((left[j], right[n - j]) for j in range(n + 1)) for n in range(len(left))]


def _power(constant, slope, exponent, length):
    """The series of (constant + slope * x) ** exponent."""
    series = [constant**exponent]
    for n in range(1, length):
        series.append(series[-1] * (exponent - n + 1) / n * slope / constant)
    return series


def _differentiate(series):
    return [n * series[n] for n in range(1, len(series))]


def _unnormalised_mgf(rows, shape, rate, s, order, index=None, power=0):
    """Taylor coefficients at `s`, up to `order`, of g(s) = E[exp(s * intensity) * likelihood].

    Following Leijdekker and Spreij (2011), a gap turns g(s) into factor(s) * g(inner(s)), their
    (4.2), and an event turns it into exposure * g'(s), their (5.1). Inserting exp(u * intensity)
    after step `index` gives g(s + u), so `power` derivatives in u at 0 are derivatives in s.
    """
    length = order + power + sum(row[2] for row in rows) + 1
    point, gaps = mp.mpf(s), []
    for gap, y, _, kappa, rho in reversed(rows):
        tau = mp.sqrt(kappa**2 + 2 * rho * y)
        decay = mp.exp(-tau * gap)
        top_slope, bottom_slope = (tau + kappa) * decay + tau - kappa, rho * (decay - 1)
        top = top_slope * point + 2 * y * (decay - 1)
        bottom = bottom_slope * point + (tau - kappa) * decay + tau + kappa
        if bottom <= 0:
            raise ValueError("the moment-generating function is infinite at this argument")
        scale = mp.exp(shape * (kappa - tau) * gap / 2) * (2 * tau) ** shape
        factor = [scale * c for c in _power(bottom, bottom_slope, -shape, length)]
        inner = _multiply(_power(bottom, bottom_slope, -1, length), [top, top_slope] + [0] * length)
        point = inner[0]
        gaps.append((factor, [0, *inner[1:]]))
    if point >= rate:
        raise ValueError("the moment-generating function is infinite at this argument")

    series = _power(1 - point / rate, -1 / rate, -shape, length)
    for i, (_, y, is_event, _, _) in enumerate(rows):
        factor, inner = gaps.pop()
        composed = [0] * len(series)
        for coefficient in reversed(series):
            composed = _multiply(composed, inner)
            composed[0] += coefficient
        series = _multiply(composed, factor)
        if is_event:
            series = [y * c for c in _differentiate(series)]
        if i == index:
            for _ in range(power):
                series = _differentiate(series)
    return series


def transform_filter(steps, kappa, theta, sigma, initial_rate=None):
    """Likelihood and final posterior by the transform, at 60 digits. For a dozen events or so."""
    with mp.workdps(DIGITS):
        model = _prepare(mp.mpf, steps, kappa, theta, sigma, initial_rate)
        mass, first, half_second = _unnormalised_mgf(*model, 0, 2)
        mean = first / mass
        variance = 2 * half_second / mass - mean**2

        def mgf(s):
            with mp.workdps(DIGITS):
                return float(_unnormalised_mgf(*model, float(s), 0)[0] / mass)

        return Transform(float(mp.log(mass)), float(mean), float(variance), mgf)


def transform_smoother(steps, index, kappa, theta, sigma, initial_rate=None):
    """Mean and variance of the intensity at the end of step `index`, given all the steps."""
    index = range(len(steps))[index]
    with mp.workdps(DIGITS):
        model = _prepare(mp.mpf, steps, kappa, theta, sigma, initial_rate)
        mass, first, second = (_unnormalised_mgf(*model, 0, 0, index, n)[0] for n in range(3))
        return Moments(float(first / mass), float(second / mass - (first / mass) ** 2))


def mixture_filter(steps, kappa, theta, sigma, initial_rate=None):
    """The whole Gamma mixture, with float64 log weights. For several hundred events.

    compensator[i] is minus the log probability, given the past, of no event in the gap of step i.
    """
    rows, shape, rate = _prepare(float, steps, kappa, theta, sigma, initial_rate)
    log_weights, log_likelihood, compensator = np.zeros(1), 0.0, []
    for gap, y, is_event, reversion, rho in rows:
        g = np.sqrt(reversion**2 + 2 * rho * y)
        excess = 2 * rho * y / (g + reversion)  # g - kappa, without the cancellation
        decay, rest = np.exp(-g * gap), -np.expm1(-g * gap)
        top = rate * (excess * decay + g + reversion) + 2 * y * rest
        bottom = (g + reversion) * decay + excess + rho * rate * rest
        log_keep = np.log(4 * g**2 * rate / (top * bottom)) - g * gap
        drop = rho * rest * rate / bottom

        k = np.arange(len(log_weights))
        log_factorial = gammaln(k + 1)
        source, dropped = log_weights + log_factorial, xlogy(k, drop) - log_factorial
        log_weights = k * log_keep - log_factorial
        for j in k:
            log_weights[j] += np.logaddexp.reduce(source[j:] + dropped[: len(k) - j])
        log_mass = logsumexp(log_weights)
        log_weights -= log_mass
        log_no_event = log_mass + shape * (np.log(2 * g * rate / top) - excess * gap / 2)
        compensator.append(-log_no_event)
        log_likelihood += log_no_event
        rate = top / bottom

        if is_event:
            log_weights = np.append(-np.inf, log_weights + np.log(y * (shape + k) / rate))
            log_mass = logsumexp(log_weights)
            log_weights -= log_mass
            log_likelihood += log_mass
    weights = np.exp(log_weights)
    mean = weights @ (shape + np.arange(len(weights))) / rate
    return Mixture(float(log_likelihood), weights, shape, rate, mean, np.array(compensator))


def survival(intensity, horizon, kappa, theta, sigma, exposure=1):
    """E[exp(-exposure * integrated intensity)] to a scalar horizon, by the Riccati equation."""

    def slopes(_, state):
        loading = state[0]
        return [exposure - kappa * loading - sigma**2 * loading**2 / 2, kappa * theta * loading]

    solution = solve_ivp(slopes, (0, horizon), [0.0, 0.0], "DOP853", rtol=1e-13, atol=1e-15)
    if not solution.success:
        raise RuntimeError(solution.message)
    loading, level = solution.y[:, -1]
    return np.exp(-level - loading * np.asarray(intensity))
