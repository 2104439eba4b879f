"""Draws of the structural models: one firm, from a quiet one to one that is about to fail."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

import jfilter as jf
from experiments.sweep import draws
from experiments.sweep.draws import Draw, Drawer, log_uniform
from jfilter.core.arrays import replace
from jfilter.engines.passage.description import EQUITY

REPORTS, PRICES = 12, 24


def _distance(rng: np.random.Generator, drift: float, volatility: float) -> float:
    """The log(assets / barrier) that gives a drawn default probability at a drawn maturity."""
    chance, time = draws.default_probability(rng), draws.maturity(rng)
    drift, spread = drift - volatility**2 / 2, volatility * time**0.5

    def excess(x: float) -> float:
        image = log_ndtr((drift * time - x) / spread) - 2 * drift * x / volatility**2
        return ndtr((-x - drift * time) / spread) + np.exp(image) - chance

    return brentq(excess, 1e-9, 100)


def _observed(
    rng: np.random.Generator, model: jf.Model, at: np.ndarray, steps: int, **design: Any
) -> jf.Signals:
    """A simulated history. An outlier is a report or a price off by ten of its typical changes."""
    data = jf.simulate(model, draws.key(rng), end=at[-1], at=at, **design).observations
    seen = np.flatnonzero(~np.isnan(data.values[0]).all(axis=1))
    values = np.array(data.values[0, seen])
    if draws.has_outlier(rng) and len(seen) > 3:
        column = EQUITY if values.shape[1] > EQUITY else 0
        size = 10 * np.nanmedian(abs(np.diff(values[:, column])))
        values[rng.integers(1, len(seen)), column] += rng.choice([-1, 1]) * size
    marks = data.marks[0][data.marks[0] >= 0]
    events = jf.Events.from_times(data.event_times(), marks=[marks], types=data.types, end=at[-1])
    data = jf.Signals.from_samples(data.times[0, seen], values, events=events)
    return data.padded(steps * -(-data.steps // steps))


def noisy_assets(rng: np.random.Generator) -> Draw:
    """From a bank's volatility to a start-up's, and from audited reports to rumours."""
    drift, volatility = rng.uniform(-0.05, 0.12), log_uniform(rng, 0.03, 0.8)
    distance, at = _distance(rng, drift, volatility), draws.dates(rng, REPORTS)
    terms = {"noise": log_uniform(rng, 0.002, 0.4), "assets": np.exp(distance)}
    terms["spread"] = log_uniform(rng, 0.002, 0.4)
    design, kind = {}, rng.integers(6)
    if kind == 0:
        design, terms = {"assets": terms["assets"]}, {"noise": terms["noise"]}
    if kind == 1:
        terms["cuts"] = distance * np.sort(rng.uniform(0.3, 1.7, 2))
        terms["news_noise"] = distance * log_uniform(rng, 0.05, 1)
        terms["signal_slope"] = rng.normal() / distance
        terms["signal_noise"] = log_uniform(rng, 0.1, 1)
    barrier = 1.0
    if kind == 4:  # equity, with noise from a bid-ask bounce to a thin market's
        barrier, terms = np.exp(rng.uniform(-1, 0.3) * volatility), {}
        terms["equity_noise"] = log_uniform(rng, 1e-4, 0.1)
        design = {"assets": barrier * np.exp(distance), "rate": rng.uniform(-0.005, 0.08)}
    if kind == 5:  # changes at a report, and after the last one
        terms["breaks"] = rng.choice(at), at[-1] + draws.maturity(rng) / 4
        terms["later_drift"] = rng.uniform(-0.05, 0.12, 2)
        terms["later_volatility"] = volatility * log_uniform(rng, 0.5, 2, 2)
        terms["later_barrier"] = np.exp(distance * rng.uniform(-0.5, 0.5, 2))
        terms["barrier_growth"] = rng.uniform(-0.1, 0.1) * volatility
    model = jf.NoisyAssets(drift, volatility, barrier, **terms)
    data, finer = _observed(rng, model, at, 16, **design), replace(model, points=256, reach=14.0)
    return Draw(model, data, finer, draws.horizons(draws.maturity(rng)))


def regime_assets(rng: np.random.Generator) -> Draw:
    """A calm regime, and a stressed one that is up to five times as volatile."""
    drift, calm = rng.uniform([0, -0.3], [0.12, 0.05]), log_uniform(rng, 0.03, 0.4)
    volatility, leaving = (
        calm * np.array([1, log_uniform(rng, 1, 5)]),
        log_uniform(rng, 0.01, 0.5, 2),
    )
    noise, spread = log_uniform(rng, 0.002, 0.4, 2)
    model = jf.RegimeAssets(
        [[1 - leaving[0], leaving[0]], [leaving[1], 1 - leaving[1]]],
        drift,
        volatility,
        1.0,
        noise,
        noise * rng.normal(size=2),
        np.exp(_distance(rng, drift.mean(), volatility.mean())),
        spread,
    )
    data = _observed(rng, model, draws.dates(rng, REPORTS), 16)
    finer = replace(model, points=384, reach=16.0)
    return Draw(model, data, finer, draws.horizons(draws.maturity(rng)))


def _accounts(
    rng: np.random.Generator, model: jf.Model, kappa: float, drift: float, volatility: float
) -> Draw:
    """Prices at every date, and accounts each quarter, or each year if the prices are yearly."""
    at, assets = draws.dates(rng, PRICES), np.exp(_distance(rng, drift, volatility))
    accounts = at[np.diff(np.floor(4 * at + 1e-9), prepend=0) > 0]
    data = _observed(rng, model, at, 96, accounts=accounts, assets=assets)
    # Accounts are sharpest for a slow factor. A fast one needs fewer states, and each costs more.
    sharp = len(accounts) > 3 and kappa * at[-1] < 2.5
    finer = replace(model, states=3041 if sharp else 761, reach=7.0, substeps=2**16)
    return Draw(model, data, finer, draws.horizons(draws.maturity(rng)))


def linear_accounts(rng: np.random.Generator) -> Draw:
    """The variance's long-run law runs from nearly normal to one without a variance of its own."""
    mean, asset_drift = log_uniform(rng, 0.05, 0.6) ** 2, rng.uniform(0, 1.5)
    model = jf.LinearAccounts(
        log_uniform(rng, 0.1, 4),
        mean,
        log_uniform(rng, 0.15, 1.2),
        [rng.uniform(0, 0.15), -rng.uniform(0, 0.2) / mean],
        log_uniform(rng, 0.15, 0.8),
        log_uniform(rng, 0.05, 1, 2) * [1, 1 / mean],
        asset_drift,
        1.0,
    )
    return _accounts(rng, model, float(model.kappa), asset_drift * mean, mean**0.5)


# Of a normal factor that raises the volatility, the jumps and the barrier.
_COEFFICIENTS: dict[str, Any] = {
    "factor_drift": lambda x, c: -c[0] * x,
    "factor_volatility": lambda x, c: c[1],
    "stock_drift": lambda x, c: 0.06 - c[2] * x,
    "jump_rate": lambda x, c: c[3] * jnp.exp(x),
    "asset_drift": lambda x, c: c[4] - x / 50,
    "asset_volatility": lambda x, c: c[5] * jnp.exp(x / 3),
    "barrier": lambda x, c: jnp.exp(c[6] * jnp.tanh(x)),
}


def delayed_accounts(rng: np.random.Generator) -> Draw:
    kappa, spread = log_uniform(rng, 0.1, 4), log_uniform(rng, 0.2, 1.2)
    drift, volatility = rng.uniform(-0.03, 0.1), log_uniform(rng, 0.05, 0.6)
    factor = kappa, spread * (2 * kappa) ** 0.5, rng.uniform(0, 0.3), log_uniform(rng, 0.05, 1)
    terms = [*factor, drift, volatility, rng.uniform(0, 0.1) * volatility]
    model = jf.DelayedAccounts(terms, log_uniform(rng, 0.15, 0.8), **_COEFFICIENTS)
    return _accounts(rng, model, kappa, drift, volatility)


DRAWERS: dict[str, Drawer] = {
    "structural": noisy_assets,
    "structural-regimes": regime_assets,
    "structural-delayed": linear_accounts,
    "delayed-accounts": delayed_accounts,
}
