"""Draws of the information bridges and the compound bridges.

A maturity is compiled into the program. So each draw picks one in years, with its dates and its
threshold, and then counts time in that maturity, which changes no probability.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy import stats

import jfilter as jf
from experiments.sweep import draws
from experiments.sweep.draws import Draw, Drawer, log_uniform
from jfilter.core.arrays import replace
from jfilter.engines.bridge import pinned
from jfilter.engines.bridge.banded import BandModel
from jfilter.engines.bridge.information import MAX_NODES, InformationModel

_MOST_DATES = 250
_SUBSTEPS = 16  # in each gap, to measure an occupation


def _calendar(rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """The maturity in years, and even dates short of it, as shares of it."""
    years = draws.maturity(rng)
    spacing = rng.choice([x for x in draws.SPACINGS if 2 * x < years]) / years
    most = min(_MOST_DATES, int(np.ceil(1 / spacing)) - 1)
    return years, spacing * np.arange(1, rng.integers(1, most + 1) + 1)


def _signals(dates: np.ndarray, values: np.ndarray) -> jf.Signals:
    return jf.Signals.from_samples(dates, values).padded(_MOST_DATES + 1)


def _with_outlier(rng: np.random.Generator, path: np.ndarray, size: float) -> np.ndarray:
    """Now and then, one sample is off by several times `size`, as a misprint would be."""
    if draws.has_outlier(rng):
        path = path.copy()
        path[rng.integers(len(path))] += rng.choice([-1, 1]) * rng.uniform(5, 12) * size
    return path


# Information about a cash flow.


def _cash_flow(rng: np.random.Generator) -> dict[str, Any]:
    """A bond with two levels of recovery, of face 1 or 100, whose payoffs may be uncertain."""
    face, chance = rng.choice([1.0, 100.0]), draws.default_probability(rng)
    payoffs = face * np.array([rng.uniform(0.05, 0.4), rng.uniform(0.4, 0.8), 1])
    prior = np.append(chance * rng.dirichlet([2, 2]), 1 - chance)
    widths = log_uniform(rng, 0.002, 0.3, 3) if rng.random() < 0.5 else None
    return {"maturity": 1.0, "payoffs": payoffs, "prior": prior, "widths": widths}


def _informed(rng: np.random.Generator, model: InformationModel, dates: np.ndarray) -> Draw:
    """Half of the names head for a default, however unlikely the prior makes it."""
    levy = model.levy()
    if model.widths is not None and not levy.increasing:
        model = replace(model, widths=model.widths * model.payoffs)
    cash = model.payoffs[rng.choice(3, p=[0.25, 0.25, 0.5])] * model.terminal_scale()
    path = model.draw_bridge(rng, np.array([cash]), dates)[0]
    if not levy.increasing:
        path = _with_outlier(rng, path, np.diff(path, prepend=0).std() + 1e-3 * abs(cash))
    elif draws.has_outlier(rng):  # half of all that is left to come, in one step
        later = np.arange(len(path)) >= rng.integers(len(path))
        path = np.where(later, (path + cash) / 2, path)
    if levy.increasing and levy.activity is None:  # a file would drop the repeated values
        rises = np.diff(path, prepend=0) > 0
        dates, path = dates[rises], path[rises]
    finer = replace(model, nodes=MAX_NODES // 2) if model.engine.integrates() else model
    return Draw(model, _signals(dates, path), finer)


def bridge(rng: np.random.Generator) -> Draw:
    dates = _calendar(rng)[1]
    terms = _cash_flow(rng)
    sigma = log_uniform(rng, 0.1, 10) / terms["payoffs"][-1]
    draw = _informed(rng, jf.BrownianInformation(sigma, **terms), dates)
    # The general quadrature is another route to the closed form.
    model: Any = draw.model
    widths = None if terms["widths"] is None else model.widths * sigma
    terms |= {"payoffs": terms["payoffs"] * sigma, "widths": widths}
    general = jf.LevyInformation([0.0], normal_density, nodes=MAX_NODES // 2, **terms)
    return Draw(model, draw.observations, general)


def gamma_bridge(rng: np.random.Generator) -> Draw:
    dates = _calendar(rng)[1]
    activity = log_uniform(rng, 1, 500)
    return _informed(rng, jf.GammaInformation(activity, **_cash_flow(rng)), dates)


def stable_bridge(rng: np.random.Generator) -> Draw:
    dates = _calendar(rng)[1]
    terms = _cash_flow(rng)
    activity = log_uniform(rng, 0.3, 20) * terms["payoffs"][-1] ** 0.5
    return _informed(rng, jf.StableInformation(activity, **terms), dates)


def nig_bridge(rng: np.random.Generator) -> Draw:
    dates = _calendar(rng)[1]
    terms = _cash_flow(rng)
    face = terms["payoffs"][-1]
    alpha, delta = log_uniform(rng, 0.5, 50) / face, log_uniform(rng, 0.05, 5) * face
    return _informed(rng, jf.NIGInformation(alpha, delta, **terms), dates)


def levy_bridge(rng: np.random.Generator) -> Draw:
    """A gamma process written as a user's own, against the preset."""
    dates = _calendar(rng)[1]
    activity, terms = log_uniform(rng, 1, 500), _cash_flow(rng)
    model = jf.LevyInformation([activity], gamma_density, True, _pinned_gamma, **terms)
    draw = _informed(rng, model, dates)
    preset = jf.GammaInformation(activity, nodes=MAX_NODES // 2, **terms)
    return Draw(model, draw.observations, preset)


def normal_density(size: Array, time: Array, coefficients: Array) -> Array:
    return -(size**2 / time + jnp.log(2 * np.pi * time)) / 2


def gamma_density(size: Array, time: Array, coefficients: Array) -> Array:
    shape = coefficients[0] * time
    return (shape - 1) * jnp.log(size) - size - gammaln(shape)


def _pinned_gamma(
    rng: np.random.Generator, ends: np.ndarray, dates: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    return pinned.gamma(rng, ends, coefficients[0] * np.append(dates, 1))


# Default by occupation.


def _default_terms(rng: np.random.Generator, years: float) -> dict[str, Any]:
    threshold = log_uniform(rng, 2 / 365, years / 2) / years
    chance = draws.default_probability(rng)
    return {"maturity": 1.0, "threshold": threshold, "default_probability": chance}


def _fine_clock(dates: np.ndarray) -> np.ndarray:
    return dates[0] * np.arange(1, _SUBSTEPS * len(dates) + 1) / _SUBSTEPS


def _walk(
    rng: np.random.Generator, clock: np.ndarray, volatility: float, edge: float
) -> np.ndarray:
    """A quiet name moves freely, and a distressed one is at the edge well before its last date."""
    path = volatility * clock[0] ** 0.5 * rng.standard_normal(len(clock)).cumsum()
    if rng.random() < 0.6:
        arrival = rng.integers(len(clock) // 2, len(clock))
        path += (edge - path[arrival]) * np.minimum(clock / clock[arrival], 1)
    return path


def _occupied(
    rng: np.random.Generator,
    model: Any,
    dates: np.ndarray,
    path: np.ndarray,
    gains: np.ndarray,
    step: float,
) -> Draw:
    """From the path and its occupation's gains on the fine clock; a third show the occupation."""
    values, spent = path[_SUBSTEPS - 1 :: _SUBSTEPS], gains.cumsum()[_SUBSTEPS - 1 :: _SUBSTEPS]
    values = _with_outlier(rng, values, step) if step else values
    values = np.column_stack([values, spent]) if rng.random() < 1 / 3 else values
    finer = replace(model, points=8192)
    finer = replace(finer, steps=256) if isinstance(model, BandModel) else finer
    return Draw(model, _signals(dates, values), finer, draws.horizons(1 - dates[-1]))


def _time_inside(model: BandModel, path: np.ndarray, clock: np.ndarray) -> np.ndarray:
    return clock[0] * ((path > model.band[0]) & (path < model.band[1]))


def clrb(rng: np.random.Generator) -> Draw:
    """The edge is up to three and a half deviations of the whole life away, or just passed."""
    years, dates = _calendar(rng)
    volatility, terms = log_uniform(rng, 0.05, 2) * years**0.5, _default_terms(rng, years)
    edge = -rng.uniform(-0.1, 3.5) * volatility * (1 - terms["threshold"]) ** 0.5
    # A band that the path crosses within the threshold's time would rule default out.
    width = log_uniform(rng, 0.7, 20) * volatility * terms["threshold"] ** 0.5
    band = [None if rng.random() < 0.5 else edge - width, edge]
    model, clock = jf.BrownianCLRB(volatility, band=band, **terms), _fine_clock(dates)
    path = _walk(rng, clock, volatility, edge)
    gains = _time_inside(model, path, clock)
    return _occupied(rng, model, dates, path, gains, volatility * dates[0] ** 0.5)


def gamma_clrb(rng: np.random.Generator) -> Draw:
    """The band gives the free process a chance of default between 0.01% and a half, or so."""
    years, dates = _calendar(rng)
    activity, scale = log_uniform(rng, 1, 500), log_uniform(rng, 0.01, 10)
    terms, chance, kind = (
        _default_terms(rng, years),
        draws.default_probability(rng),
        rng.random(),
    )
    needed, rest = activity * terms["threshold"], activity * (1 - terms["threshold"])
    width = max(stats.gamma.ppf(chance**0.5, needed), 0.01)
    if kind < 0.4:  # losses that pass a limit too soon
        band = [scale * stats.gamma.isf(chance, rest), None]
    elif kind < 0.6:  # gains that take too long to reach one
        band = [None, scale * width]
    else:
        low = stats.gamma.isf(chance**0.5, rest)
        band = [scale * low, scale * (low + width)]
    model, clock = jf.GammaCLRB(activity, scale, band=band, **terms), _fine_clock(dates)
    path = rng.gamma(activity * clock[0], scale, len(clock)).cumsum()
    if rng.random() < 0.6:  # distressed: within the band towards the end
        goal = (band[0] or 0) + rng.random() * scale * width
        path *= goal / max(path[rng.integers(len(clock) // 2, len(clock))], 1e-6 * path[-1], 1e-99)
    if draws.has_outlier(rng):
        path[rng.integers(len(path)) :] += rng.uniform(5, 12) * scale
    return _occupied(rng, model, dates, path, _time_inside(model, path, clock), 0.0)


def local_time_clrb(rng: np.random.Generator) -> Draw:
    """The threshold is the local time that some days, or years, beside the level would bring."""
    years, dates = _calendar(rng)
    volatility, terms = log_uniform(rng, 0.05, 2) * years**0.5, _default_terms(rng, years)
    terms["threshold"] = volatility * terms["threshold"] ** 0.5
    level, clock = -rng.uniform(0, 3.5) * volatility, _fine_clock(dates)
    path = _walk(rng, clock, volatility, level)
    steps = np.diff(path, prepend=0)
    detours = np.sqrt(steps**2 + 2 * volatility**2 * clock[0] * rng.exponential(size=len(path)))
    gains = np.maximum(detours - abs(path - level) - abs(path - steps - level), 0)
    model = jf.LocalTimeCLRB(volatility, level, **terms)
    return _occupied(rng, model, dates, path, gains, volatility * dates[0] ** 0.5)


def levy_clrb(rng: np.random.Generator) -> Draw:
    """Brownian motion or a gamma process written as a user's own, against the preset.

    Its grid needs a threshold of some steps, and a default that is not very rare.
    """
    dates = np.linspace(0, rng.uniform(0.1, 0.9), rng.integers(2, 14))[1:]
    clock, threshold = _fine_clock(dates), rng.uniform(0.08, 0.5)
    terms: dict[str, Any] = {"maturity": 1.0, "threshold": threshold}
    terms["default_probability"] = draws.default_probability(rng)
    preset: BandModel
    if rng.random() < 0.5:
        edge = -rng.uniform(-0.1, 2) * (1 - threshold) ** 0.5
        terms["band"] = [None if rng.random() < 0.5 else edge - rng.uniform(0.7, 3), edge]
        model, preset = jf.LevyCLRB([0.0], normal_density, **terms), jf.BrownianCLRB(1.0, **terms)
        path = _walk(rng, clock, 1.0, edge)
    else:
        activity = log_uniform(rng, 1, 50)
        limit = stats.gamma.isf(rng.uniform(0.05, 0.5), activity * (1 - threshold))
        terms["band"] = [limit, None]
        model = jf.LevyCLRB([activity], gamma_density, True, **terms)
        preset = jf.GammaCLRB(activity, 1.0, **terms)
        path = (rng.gamma(activity * clock[0], 1.0, len(clock)) + 1e-9).cumsum()
    draw = _occupied(rng, preset, dates, path, _time_inside(preset, path, clock), 0.0)
    # Each padded step would cost a grid of its own.
    return Draw(model, draw.observations.trimmed(14), draw.finer, draw.horizons)


DRAWERS: dict[str, Drawer] = {
    "bridge": bridge,
    "gamma-bridge": gamma_bridge,
    "stable-bridge": stable_bridge,
    "nig-bridge": nig_bridge,
    "levy-bridge": levy_bridge,
    "clrb": clrb,
    "gamma-clrb": gamma_clrb,
    "local-time-clrb": local_time_clrb,
    "levy-clrb": levy_clrb,
}
