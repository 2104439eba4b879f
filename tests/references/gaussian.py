"""Slow references for Gaussian filters, bridge noise and bond prices.

Equations (6.x) are Ikpe's, and the others are Frey and Runggaldier's. Bond loadings enter as
exp(-A - B x - x'C x), so A has the opposite sign to theirs.
"""

from collections import namedtuple

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.special import exprel, hyp1f1, ndtr, ndtri

Posterior = namedtuple(
    "Posterior", "log_likelihood filtered_means filtered_covs smoothed_means smoothed_covs"
)
# dX = drift X dt + vol dB from N(mean, variance), and dY = rate(t) X dt + noise d(bridge).
# The rate is alpha t / horizon with `ramp`, as in (6.37), and alpha without, as in (6.38).
Bridge = namedtuple(
    "Bridge",
    "alpha horizon drift vol noise mean variance ramp",
    defaults=(1.0, -1.0, 1.0, 1.0, 0.0, 1.0, True),
)
# `curve(t)` is the initial forward curve, and the state is (r, f(t, tau), psi).
HJM = namedtuple("HJM", "curve tau sigma delta decay kappa psi_bar b gamma", defaults=(0.0,) * 4)


def _integrate(slope, size, ends):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14}
    return np.array([solve_ivp(slope, (0, e), np.zeros(size), **options).y[:, -1] for e in ends])


def quadratic_loadings(drift, offset, covariance, shift, linear, quadratic, maturities):
    """(A, B, C) of (32): x drifts at offset + drift x, and r = shift + linear x + x'quadratic x."""
    drift, offset, cov, quadratic = map(np.asarray, (drift, offset, covariance, quadratic))
    n = len(offset)

    def slope(_, state):
        b, c = state[1 : n + 1], state[n + 1 :].reshape(n, n)
        da = shift + offset @ b + np.trace(cov @ c) - b @ cov @ b / 2
        db = linear + drift.T @ b + 2 * c @ (offset - cov @ b)
        dc = (quadratic + quadratic.T) / 2 + drift.T @ c + c @ drift - 2 * c @ cov @ c
        return np.r_[da, db, dc.ravel()]

    out = _integrate(slope, 1 + n + n * n, maturities)
    return out[:, 0], out[:, 1 : n + 1], out[:, n + 1 :].reshape(-1, n, n)


def vasicek_loadings(kappa, theta_q, covariance, shift, maturities):
    """(A, B) for dx = kappa (theta_q - x) dt + noise and r = shift + sum(x)."""
    n = len(kappa)
    dynamics = (-np.diag(kappa), np.multiply(kappa, theta_q), covariance)
    return quadratic_loadings(*dynamics, shift, np.ones(n), np.zeros((n, n)), maturities)[:2]


def square_root_loadings(kappa, theta, sigma, shift, maturities):
    """(A, B) of (33) for r = shift + x. `theta` is a number, or a function of the time from now."""

    def slope(left, state, end):
        b, level = state[1], theta(end - left) if callable(theta) else theta
        return [shift + kappa * level * b, 1 - kappa * b - (sigma * b) ** 2 / 2]

    rows = [_integrate(lambda s, y, end=end: slope(s, y, end), 2, [end])[0] for end in maturities]
    return tuple(np.transpose(rows))


def _condition(states, observations, shocks, values):
    """Both are (means[S, k], loadings[S, k, Z]) on Z centred shocks of covariance `shocks`."""
    (x_mean, x_load), (y_mean, y_load) = states, observations
    seen = ~np.isnan(values)
    load, residual, step = y_load[seen], (values - y_mean)[seen], np.nonzero(seen)[0]
    y_cov, xy_cov = load @ shocks @ load.T, x_load @ (shocks @ load.T)

    def given(s, k):
        mean, cov, xy = x_mean[s], x_load[s] @ shocks @ x_load[s].T, xy_cov[s, :, :k]
        gain = cho_solve(cho_factor(y_cov[:k, :k]), xy.T).T if k else xy
        return mean + gain @ residual[:k], cov - gain @ xy.T

    filtered = zip(*(given(s, np.sum(step <= s)) for s in range(len(values))), strict=True)
    smoothed = zip(*(given(s, len(step)) for s in range(len(values))), strict=True)
    energy = np.linalg.slogdet(2 * np.pi * y_cov)[1] + residual @ np.linalg.solve(y_cov, residual)
    return Posterior(-energy / 2, *map(np.array, (*filtered, *smoothed)))


def joint_gaussian(
    initial_mean,
    initial_cov,
    transitions,
    offsets,
    noises,
    design,
    intercept,
    obs_cov,
    values,
    cross=None,
):
    """The state moves, then is observed. `cross[s]` is Cov(state noise, observation noise)."""
    values, design, obs_cov = np.asarray(values, float), np.asarray(design), np.asarray(obs_cov)
    (steps, d), n = values.shape, len(initial_mean)
    cross = np.zeros((steps, n, d)) if cross is None else np.asarray(cross)
    blocks = [np.block([[q, c], [c.T, obs_cov]]) for q, c in zip(noises, cross, strict=True)]
    shocks = block_diag(initial_cov, *blocks)
    unit = np.eye(len(shocks))
    fresh = unit[n:].reshape(steps, n + d, -1)
    means, loads = [np.asarray(initial_mean)], [unit[:n]]
    for s in range(steps):
        means.append(transitions[s] @ means[-1] + offsets[s])
        loads.append(transitions[s] @ loads[-1] + fresh[s, :n])
    means, loads = np.array(means[1:]), np.array(loads[1:])
    observations = (intercept + means @ design.T, design @ loads + fresh[:, n:])
    return _condition((means, loads), observations, shocks, values)


def _forecast(model, mean, variance, gap):
    growth = np.exp(model.drift * gap)
    return growth * mean, growth**2 * variance + model.vol**2 * gap * exprel(2 * model.drift * gap)


def simulate_bridge(model, times, paths, rng, substeps=20):
    """(X, Y), each [paths, times]. Only the integral of X is approximate, by trapezia."""
    x = model.mean + np.sqrt(model.variance) * rng.standard_normal(paths)
    now, signal, brownian, rows = 0.0, 0.0, 0.0, []
    for end in times:
        gap = (end - now) / substeps
        for t in now + gap * np.arange(substeps):
            rates = np.array([t, t + gap]) / model.horizon if model.ramp else (1, 1)
            mean, variance = _forecast(model, x, 0, gap)
            old, x = x, mean + np.sqrt(variance) * rng.standard_normal(paths)
            signal = signal + model.alpha * gap * (rates[0] * old + rates[1] * x) / 2
        now, brownian = end, brownian + np.sqrt(end - now) * rng.standard_normal(paths)
        rows.append((x, signal, brownian))
    last = brownian + np.sqrt(model.horizon - now) * rng.standard_normal(paths)
    x, signal, brownian = np.transpose(rows, (1, 2, 0))
    return x, signal + model.noise * (brownian - np.outer(last, times) / model.horizon)


def printed_filter(alpha, times, values, drift=1.0):
    """(means, variances) by (6.38) and Euler steps, errors included: (6.35) has drift -1."""
    grid = np.r_[0, times]
    variances = np.exp(2 * drift * grid) / (1 + alpha**2 * grid * exprel(2 * drift * grid))
    means = [0.0]
    for v, dt, dy in zip(variances[:-1], np.diff(grid), np.diff(values, prepend=0), strict=True):
        means.append(means[-1] * (1 + drift * dt) + v * alpha * (dy - alpha * means[-1] * dt))
    return np.array(means[1:]), variances[1:]


def bridge_filter(model, times, values, nodes=12):
    """The posterior of X, each field [times], given Y at increasing times in (0, horizon]."""
    # Ito's isometry, by Gauss-Legendre on each gap, makes each node an independent shock.
    points, weights = np.polynomial.legendre.leggauss(nodes)
    t, half = np.asarray(times, float)[:, None], np.diff(times, prepend=0)[:, None] / 2
    source = np.r_[0, (t + half * (points - 1)).ravel()]
    variances = np.r_[model.variance, model.vol**2 * (half * weights).ravel()]
    age = np.maximum(t - source, 0)
    x, y = np.exp(model.drift * age) * (age > 0), age * exprel(model.drift * age)
    if model.ramp:
        y = (source * y + age**2 * hyp1f1(2, 3, model.drift * age) / 2) / model.horizon
    x, y = np.c_[x, np.zeros((len(t), len(t)))], np.c_[model.alpha * y, np.eye(len(t))]
    bridge = model.noise**2 * (np.minimum(t, t.T) - t * t.T / model.horizon)
    laws = [(model.mean * load[:, :1], load[:, None]) for load in (x, y)]
    out = _condition(*laws, block_diag(np.diag(variances), bridge), np.reshape(values, (-1, 1)))
    return Posterior(out[0], *(field.ravel() for field in out[1:]))


def default_probability(model, t, mean, variance, prior=0.1):
    """P(X ends below a barrier), set to give `prior` at time 0. The thesis defines no event."""
    centre, spread = _forecast(model, model.mean, model.variance, model.horizon)
    mean, variance = _forecast(model, mean, variance, model.horizon - t)
    return ndtr((centre + np.sqrt(spread) * ndtri(prior) - mean) / np.sqrt(variance))


def linear_bond(model, t, mean, rate=0.05):
    """(6.36): the price of the payout X at the horizon."""
    return np.exp((model.drift - rate) * (model.horizon - t)) * mean


def binary_bond(model, t, mean, variance, rate=0.05, prior=0.1, recovery=0.0):
    """(6.13) for a payout of 1 or `recovery`. Plugging in the mean, as (6.14) does, is wrong."""
    loss = (1 - recovery) * default_probability(model, t, mean, variance, prior)
    return np.exp(-rate * (model.horizon - t)) * (1 - loss)


def _hjm_factors(model, t, state):
    """The short rate's excess over the initial curve, and its accumulated variance."""
    excess, left = state[0] - model.curve(t), model.tau - t
    carried = np.exp(model.decay * left) * (state[1] - model.curve(model.tau))
    return excess, (carried - excess) / (left * exprel(-model.decay * left))


def hjm_dynamics(model, t, state):
    """(drift, diffusion) of (36) for t < tau, on one Brownian motion. With psi = 0 it is (11)."""
    (r, _, psi), left = state, model.tau - t
    excess, accumulated = _hjm_factors(model, t, state)
    g, fade = model.sigma * np.abs(r) ** model.delta, np.exp(-model.decay * left)
    slope = (model.curve(t + 1e-5) - model.curve(t - 1e-5)) / 2e-5
    short = slope + accumulated - model.decay * excess + g * psi
    # Not affine in r, as it is printed, unless delta is 0 or 1/2.
    forward = g * fade * (g * left * exprel(-model.decay * left) + psi)
    drift = [short, forward, model.kappa * (model.psi_bar - psi)]
    return np.array(drift), np.array([g, g * fade, model.b * np.abs(psi) ** model.gamma])


def hjm_bond(model, t, state, maturity):
    """(12), for a bond that matures at the date `maturity`."""
    excess, accumulated = _hjm_factors(model, t, state)
    loading = (maturity - t) * exprel(-model.decay * (maturity - t))
    initial = quad(model.curve, t, maturity)[0]
    return np.exp(-initial - loading * excess - loading**2 * accumulated / 2)


def hjm_libor(model, t, state, start, end):
    """(1): the simple rate between the dates `start` and `end`."""
    return (hjm_bond(model, t, state, start) / hjm_bond(model, t, state, end) - 1) / (end - start)
