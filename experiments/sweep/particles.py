"""Draws of the models that are filtered by simulation.

Each is checked against an exact model that equals it, where the draw has one, or else against an
independent run with many more particles and a quarter of the time step. Those that quadrature
filters by default are checked against many more nodes.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from numpy.random import Generator

import jfilter as jf
from experiments.sweep import draws
from experiments.sweep.draws import Draw, Drawer, log_uniform
from jfilter.core.arrays import replace
from jfilter.engines.particle.engine import ParticleModel

SIGMAS = 4
DATES, MOST_EVENTS, STEPS = 24, 96, 128  # one shape, so that draws share compiled programs
MATURITIES = 1 / 12, 1.0, 5.0, 30.0
POOL = 8


def _finer(model: ParticleModel, gaps: int = 0) -> ParticleModel:
    """Inexact moves cut each of the `gaps` in four at least, so it takes more to cut them finer."""
    if not model.particles:  # then it is filtered by quadrature
        return replace(model, nodes=384)
    more = 4 if gaps else 16
    return replace(model, oversampling=more, seed=1, substeps=max(4 * model.substeps, 16 * gaps))


def _draw(
    rng: Generator, model: ParticleModel, data: Any, finer: jf.Model | None = None, **curve: Any
) -> Draw:
    horizons = draws.horizons(draws.maturity(rng)) if model.has_events() else None
    return Draw(
        model, data, finer or _finer(model), horizons, curve, SIGMAS if model.particles else 1
    )


def _speed(rng: Generator, size: int | None = None) -> Any:
    return log_uniform(rng, 0.05, 4, size)


def _volatility(rng: Generator, kappa: Any, theta: Any) -> Any:
    """Of a square-root factor. Half of them break Feller's condition, some by a factor of 30."""
    return np.sqrt(2 * kappa * theta / log_uniform(rng, 1 / 30, 30, np.shape(kappa)))


def _names(rng: Generator, rate: float, end: float) -> float:
    """A portfolio of up to 5,000, but of no more than are expected to give 40 defaults."""
    return float(np.ceil(min(log_uniform(rng, 10, 5000), 40 / (rate * end))))


def _events(rng: Generator, model: ParticleModel, rate: float) -> jf.Events:
    """The outlier is three more defaults within a fiftieth of the window."""
    end = draws.maturity(rng)
    names = _names(rng, rate, end)
    drawn = jf.simulate(model, draws.key(rng), end=end, exposure=names, at=[end]).observations
    times = drawn.event_times()[0]
    if draws.has_outlier(rng):
        times = np.sort(np.append(times, end * (rng.uniform(0, 0.98) + rng.uniform(0, 0.02, 3))))
    if len(times) > MOST_EVENTS:
        times, end = times[:MOST_EVENTS], times[MOST_EVENTS]
    return jf.Events.from_times(times, end=end, exposure=names).padded(STEPS)


def _samples(rng: Generator, model: jf.Model, noise: Any, **design: Any) -> jf.Signals:
    """Some columns are missing. The outlier moves a whole date by 4 to 6 times the `noise`."""
    dates = draws.dates(rng, DATES)
    drawn = jf.simulate(model, draws.key(rng), end=dates[-1], at=dates, **design).observations
    values = np.array(drawn.values[0, :DATES])
    if draws.has_outlier(rng):
        values[rng.integers(DATES)] += rng.choice([-1, 1]) * rng.uniform(4, 6) * noise
    missing = np.less(rng.random(values.shape[1]), 0.25)
    missing[rng.integers(len(missing))] = False
    return jf.Signals.from_samples(dates, np.where(missing, np.nan, values))


def _prices(rng: Generator, model: ParticleModel, rate: float, noise: float) -> jf.Signals:
    """A signal's level, with defaults. The outlier is a step of 4 to 6 standard deviations."""
    dates = draws.dates(rng, DATES)
    names = _names(rng, 2 * rate, dates[-1])
    drawn = jf.simulate(model, draws.key(rng), end=dates[-1], at=dates, exposure=names).observations
    values, times = drawn.values[0, :, 0], drawn.event_times()[0][:MOST_EVENTS]
    values = values[~np.isnan(values)]
    if draws.has_outlier(rng):
        step = rng.choice([-1, 1]) * rng.uniform(4, 6) * noise * np.sqrt(dates[0])
        values[rng.integers(DATES) :] += step
    events = jf.Events.from_times(times, end=dates[-1], exposure=names)
    return jf.Signals.from_samples(dates, values, initial=0, events=events).padded(STEPS)


def _quote_noise(rng: Generator) -> np.ndarray:
    """From about one basis point to twenty."""
    return log_uniform(rng, 1.5e-4, 1.5e-3) * log_uniform(rng, 0.7, 1.4, len(MATURITIES))


def multi_cir(rng: Generator) -> Draw:
    rate = draws.hazard(rng)
    kappa, theta = _speed(rng, 2), rate * rng.dirichlet([1, 1])
    sigma, exact = _volatility(rng, kappa, theta), None
    if rng.random() < 0.5:  # factors of one speed and volatility sum to one
        kappa[1], sigma[:] = kappa[0], _volatility(rng, kappa[0], rate)
        exact = jf.CoxCIR(kappa[0], rate, sigma[0])
    model = jf.MultiFactorCIR(kappa, theta, sigma)
    return _draw(rng, model, _events(rng, model, rate), exact)


def affine(rng: Generator) -> Draw:
    rate, kappa, share = draws.hazard(rng), _speed(rng, 1), rng.uniform(0.1, 0.9)
    theta, jump_rate = np.array([rate * (1 - share)]), log_uniform(rng, 0.05, 5, 1)
    jumps = jump_rate, share * rate * kappa / jump_rate
    terms = kappa, theta, _volatility(rng, kappa, theta), *jumps
    if rng.random() < 0.5:
        model = jf.AffineJumpDiffusion(*terms)
        return _draw(rng, model, _events(rng, model, rate))
    # So small that even 5,000 names do not set off an endless chain of defaults.
    contagion = kappa * log_uniform(rng, 0.05, 0.8) / 5000
    noise = rate * log_uniform(rng, 0.3, 3)
    model = jf.AffineJumpDiffusion(*terms, contagion, [noise])
    return _draw(rng, model, _prices(rng, model, rate, noise), pool=POOL)


def ou_frailty(rng: Generator) -> Draw:
    rate, kappa, spread = draws.hazard(rng), _speed(rng), rng.uniform(0.1, 1.5)
    model = jf.OUFrailty(kappa, spread * np.sqrt(2 * kappa), [rate * np.exp(-(spread**2) / 2)])
    return _draw(rng, model, _events(rng, model, rate))


def beliefs(rng: Generator) -> Draw:
    rate, (up, down) = draws.hazard(rng), _speed(rng, 2)
    intensities = rate * np.array([[1 / log_uniform(rng, 2, 30)], [1]])
    terms = [[-up, up], [down, -down]], intensities, [0, log_uniform(rng, 0.2, 4)]
    if rng.random() < 0.5:
        model = jf.MarketBeliefs(*terms)
        return _draw(rng, model, _events(rng, model, rate), model.chain())
    noise = log_uniform(rng, 0.1, 2)
    model = jf.MarketBeliefs(*terms, [[0.0], [1.0]], [noise])
    return _draw(rng, model, _prices(rng, model, rate, noise))


def cds(rng: Generator) -> Draw:
    kappa, theta = _speed(rng), draws.hazard(rng)
    noise = _quote_noise(rng) + theta * log_uniform(rng, 0.002, 0.03)  # wide names, wide quotes
    terms = MATURITIES, kappa, theta, _volatility(rng, kappa, theta), noise
    model = jf.CIRSpreads(
        *terms, rate=0.03, tail=rng.uniform(2, 10) if rng.random() < 0.25 else None
    )
    return _draw(rng, model, _samples(rng, model, noise))


def quadratic_yields(rng: Generator) -> Draw:
    count, noise = int(rng.integers(1, 3)), _quote_noise(rng)
    kappa, spread = _speed(rng, count), log_uniform(rng, 0.02, 0.15, count)
    theta = log_uniform(rng, 0.02, 0.25, count)
    model = jf.QuadraticYields(MATURITIES, kappa, theta, spread * np.sqrt(2 * kappa), noise)
    return _draw(rng, model, _samples(rng, model, noise))


def square_root_yields(rng: Generator) -> Draw:
    kappa, theta, noise = _speed(rng), log_uniform(rng, 0.003, 0.15), _quote_noise(rng)
    sigma, physical = _volatility(rng, kappa, theta), kappa * log_uniform(rng, 0.5, 2)
    model = jf.SquareRootYields(MATURITIES, kappa, theta, sigma, noise, None, physical)
    return _draw(rng, model, _samples(rng, model, noise))


def libor(rng: Generator) -> Draw:
    level, elasticity, noise = log_uniform(rng, 0.005, 0.1), rng.uniform(0, 1), _quote_noise(rng)
    curve = level * (1 + rng.uniform(-0.2, 0.6) * np.array([0, 0.2, 0.6, 1]))
    sigma = min(level * log_uniform(rng, 0.05, 0.4), 0.015) / level**elasticity
    risk = {"risk_speed": _speed(rng), "risk_mean": rng.uniform(-0.3, 0.3)}
    decay = log_uniform(rng, 0.05, 1)
    model = jf.HJMLibor(MATURITIES, curve, sigma, decay, noise, elasticity, **risk, tenor=1 / 12)
    data = _samples(rng, replace(model, substeps=16 * DATES), noise)
    return _draw(rng, model, data, _finer(model, DATES))


def _stationary(noise: Array, c: Array) -> Array:
    return c[1] * noise


def _reversion(x: Array, c: Array) -> Array:
    return -c[0] * x


def _rising_volatility(x: Array, c: Array) -> Array:
    return c[1] * jnp.sqrt(2 * c[0]) * (1 + c[5] * jnp.tanh(x))


def _intensity(x: Array, c: Array) -> Array:
    return c[2] * jnp.exp(x)


def _jump_rate(x: Array, c: Array) -> Array:
    return c[3]


def _jump(x: Array, noise: Array, c: Array) -> Array:
    return c[4] * (1 + noise / 2)


def jump_diffusion(rng: Generator) -> Draw:
    """A log-intensity that reverts, jumps, and is more volatile when it is high."""
    rate, kappa, spread = draws.hazard(rng), _speed(rng), rng.uniform(0.1, 1.2)
    jumps = kappa * log_uniform(rng, 0.05, 1), rng.uniform(0, 1)
    coefficients = [kappa, spread, rate * np.exp(-(spread**2) / 2), *jumps, rng.uniform(0, 0.3)]
    functions = _stationary, _reversion, _rising_volatility, _intensity, _jump_rate, _jump
    model = jf.JumpDiffusion(coefficients, *functions)
    return _draw(rng, model, _events(rng, model, 2 * rate))


def _transition(x: Array, noise: Array, gap: Array, c: Array) -> Array:
    return jnp.exp(-c[0] * gap) * x + c[1] * jnp.sqrt(-jnp.expm1(-2 * c[0] * gap)) * noise


def _log_density(x: Array, values: Array, c: Array) -> Array:
    return norm.logpdf(values, x, c[2])


def state_space(rng: Generator) -> Draw:
    kappa, spread = _speed(rng), log_uniform(rng, 1e-3, 10)
    noise = spread * log_uniform(rng, 0.05, 3)
    exact = jf.LinearGaussian([[-kappa]], [spread * np.sqrt(2 * kappa)], [[1.0]], [noise])
    model = jf.StateSpace([kappa, spread, noise], _stationary, _transition, _log_density)
    return _draw(rng, model, _samples(rng, exact, noise), exact)


DRAWERS: dict[str, Drawer] = {
    "multi-cir": multi_cir,
    "affine": affine,
    "ou-frailty": ou_frailty,
    "beliefs": beliefs,
    "cds": cds,
    "quadratic-yields": quadratic_yields,
    "sqrt-yields": square_root_yields,
    "libor": libor,
    "jump-diffusion": jump_diffusion,
    "state-space": state_space,
}
