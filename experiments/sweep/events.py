"""Draws for the CIR and chain engines: defaults, counts, ratings and sampled signals."""

import warnings
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

import jfilter as jf
from experiments.sweep import draws
from experiments.sweep.draws import Draw, Drawer, log_uniform
from jfilter.core.arrays import replace
from jfilter.core.results import judge
from jfilter.engines.hawkes import HawkesEngine

Generator = np.random.Generator
_STEPS, _DATES, _GRADES = 256, 24, ("A", "B", "C", "D")


def _cir(rng: Generator, periods: Any = None) -> tuple[Any, Any, Any]:
    """Kappa, theta and sigma, from far inside Feller's condition to far outside it."""
    kappa, shape = log_uniform(rng, 0.05, 5, periods), log_uniform(rng, 0.1, 20, periods)
    theta = draws.hazard(rng) * log_uniform(rng, 0.3, 3, periods)
    return kappa, theta, np.sqrt(2 * kappa * theta / shape)


def _events(rng: Generator, model: jf.Model, rate: float, end: float) -> jf.Events:
    """From one name to a book that expects 60 defaults; an outlier is a cluster of six."""
    exposure = float(np.clip(np.round(log_uniform(rng, 0.3, 60) / rate / end), 1, 1e5))
    drawn = jf.simulate(model, draws.key(rng), end=end, exposure=exposure).observations
    times = drawn.event_times()[0]
    if draws.has_outlier(rng):
        times = np.sort(np.append(times, end * (rng.uniform(0, 0.95) + 0.05 * rng.random(6))))
    if len(times) >= _STEPS:
        times, end = times[: _STEPS - 1], times[_STEPS - 1]
    return jf.Events.from_times(times, end=end, exposure=exposure).padded(_STEPS)


def _window(rng: Generator) -> float:
    return float(log_uniform(rng, 1, 30))


def _horizons(rng: Generator) -> np.ndarray:
    return draws.horizons(draws.maturity(rng))


def cir(rng: Generator) -> Draw:
    kappa, theta, sigma = _cir(rng)
    model = jf.CoxCIR(kappa, theta, sigma)
    events = _events(rng, model, theta, _window(rng))
    return Draw(model, events, replace(model, levels=_STEPS), _horizons(rng))


def piecewise_cir(rng: Generator) -> Draw:
    kappa, theta, _ = _cir(rng, 3)
    model = jf.PiecewiseCIR((2.0, 6.0), kappa, theta, log_uniform(rng, 0.1, 20))
    events = _events(rng, model, theta.mean(), _window(rng))
    return Draw(model, events, replace(model, levels=_STEPS), _horizons(rng))


def frailty(rng: Generator) -> Draw:
    """Against a CIR intensity that all but stands still."""
    shape, theta, kappa = log_uniform(rng, 0.1, 20), draws.hazard(rng), 1e-20
    model = jf.GammaFrailty(shape, shape / theta)
    still = jf.CoxCIR(kappa, theta, np.sqrt(2 * kappa * theta / shape), levels=_STEPS)
    return Draw(model, _events(rng, model, theta, _window(rng)), still, _horizons(rng))


class _PairwiseEngine(HawkesEngine):
    """Sums the kernel over all pairs of events, and looks ahead in many more steps."""

    stride: ClassVar[float] = 0.1

    def filter(self, observations: jf.Events, at: Any, prior: Any) -> jf.FilterResult:
        times, is_event = observations.times[0], observations.marks[0] >= 0
        base, jump, decay = self.base[0], self.jump[0], self.decay[0]
        earlier = jnp.tri(len(times), k=-1, dtype=bool) & is_event[None]
        kernel = jnp.where(earlier, jnp.exp(-decay * abs(times[:, None] - times[None])), 0)
        intensity, exposure = base + jump * kernel.sum(axis=1), observations.exposure[0, 0, 0]
        spent = jnp.where(is_event, -jnp.expm1(-decay * (times[-1] - times)), 0).sum()
        value = jnp.where(is_event, jnp.log(exposure * intensity), 0).sum()
        value -= exposure * (base * times[-1] + jump / decay * spent)
        posterior = jf.StateProbabilities(times[-1:], jnp.ones((1, 1)), intensity[None, -1:])
        return jf.FilterResult(*judge(value[None], jnp.zeros(1)), posterior)


class _Pairwise(jf.Hawkes):
    @property
    def engine(self) -> _PairwiseEngine:
        return _PairwiseEngine(self, self.base, self.jump, self.decay)


def hawkes(rng: Generator) -> Draw:
    """In a book of up to 1,000 names, each default causes from 0.01 to 0.95 more."""
    names, decay = round(log_uniform(rng, 1, 1000)), log_uniform(rng, 0.05, 50)
    end, branching = _window(rng), log_uniform(rng, 0.01, 0.95)
    base = log_uniform(rng, 0.3, 60) * (1 - branching) / (names * end)
    values = base, branching * decay / names, decay
    drawn = jf.simulate(jf.Hawkes(*values), draws.key(rng), end=end, exposure=names).observations
    events = drawn.padded(max(drawn.steps, _STEPS))
    return Draw(jf.Hawkes(*values), events, _Pairwise(*values), _horizons(rng), {"pool": names})


def grid_cir(rng: Generator) -> Draw:
    """Half of the draws keep one Gamma shape, and so have an exact filter."""
    kappa, theta, sigma = _cir(rng, 3)
    exact = jf.PiecewiseCIR((2.0, 6.0), kappa, theta, log_uniform(rng, 0.1, 20))
    steady = rng.random() < 0.5
    model = jf.GridCIR(exact.breaks, kappa, theta, exact.sigma if steady else sigma)
    events = _events(rng, model, theta.mean(), _window(rng))
    return Draw(model, events, exact if steady else _finer(model, events), _horizons(rng))


def _finer(model: Any, observations: Any) -> jf.Model:
    """Another grid, with twice the points that the model ends with, or 500 more."""
    with warnings.catch_warnings(action="ignore", category=jf.FilterWarning):
        points = jf.filter(model, observations).posterior.values.shape[-1]
    return replace(model, states=min(points + min(points, 500) + 45, 4097), substeps=2**18)


def _pull(x: Any, c: Any) -> Any:
    return -jnp.exp(c[0]) * x


def _spread(x: Any, c: Any) -> Any:
    return jnp.sqrt(2 * jnp.exp(c[0]))


def _squared(x: Any, c: Any) -> Any:
    return jnp.exp(c[1]) * x**2


def diffusion(rng: Generator) -> Draw:
    """The square of an Ornstein-Uhlenbeck process is CIR, with the Gamma shape one half."""
    kappa, theta, _ = _cir(rng)
    exact = jf.CoxCIR(kappa, theta, np.sqrt(4 * kappa * theta))
    model = jf.GridDiffusion(
        np.log([kappa / 2, theta]), tuple(np.linspace(-9, 9, 128)), _pull, _spread, _squared
    )
    return Draw(model, _events(rng, exact, theta, _window(rng)), exact, _horizons(rng))


def _generator(rng: Generator, states: int = 3) -> np.ndarray:
    """Regimes that last from a month to decades, and in one draw of two only reach neighbours."""
    rates = log_uniform(rng, 0.02, 12, (states, states)) * (1 - np.eye(states))
    rates = np.triu(np.tril(rates, 1), -1) if rng.random() < 0.5 else rates
    return rates - np.diag(rates.sum(axis=1))


def _intensities(rng: Generator) -> np.ndarray:
    return draws.hazard(rng) * np.sort(log_uniform(rng, 0.1, 10, 3))


def _in_logs(model: Any, observations: Any, horizons: Any = None, **curve: Any) -> Draw:
    return Draw(model, observations, replace(model, log_space=True), horizons, curve)


def markov(rng: Generator) -> Draw:
    model = jf.MarkovPoisson(_generator(rng), _intensities(rng))
    events = _events(rng, model, float(model.intensities.mean()), _window(rng))
    return _in_logs(model, events, _horizons(rng))


def infectious(rng: Generator) -> Draw:
    model = jf.InfectiousDefaults(log_uniform(rng, 0.1, 12, 2), _intensities(rng), rng.random(1))
    events = _events(rng, model, float(model.intensities.mean()), _window(rng))
    return _in_logs(model, events, _horizons(rng), pool=10)


def _migration(rng: Generator) -> np.ndarray:
    rates = np.zeros((4, 4))
    rates[:3, :3] = log_uniform(rng, 0.005, 0.3, (3, 3)) * (1 - np.eye(3))
    rates[:3, 3] = np.sort([draws.hazard(rng) for _ in range(3)])
    return rates


def _histories(rng: Generator, model: Any) -> Draw:
    """An outlier is a history from an economy with ten times the migrations."""
    name = "rates" if isinstance(model, jf.MarkovRatings) else "base"
    source = replace(model, **{name: getattr(model, name) * (10 if draws.has_outlier(rng) else 1)})
    drawn = jf.simulate(source, draws.key(rng), end=_window(rng), population=15).observations
    histories = drawn.padded(max(drawn.steps, _STEPS)).trimmed(_STEPS)
    return _in_logs(model, histories, _horizons(rng), grade="B")


def ratings(rng: Generator) -> Draw:
    rates = [_migration(rng), _migration(rng)]
    return _histories(rng, jf.MarkovRatings(_GRADES, _generator(rng, 2), rates))


def factor_ratings(rng: Generator) -> Draw:
    factors = [np.ones(3), log_uniform(rng, 0.2, 8, 3)]
    return _histories(rng, jf.FactorRatings(_GRADES, _generator(rng, 2), _migration(rng), factors))


def _counts(rng: Generator, model: jf.Model) -> jf.Counts:
    """Monthly to yearly, of 20 to 100,000 obligors; an outlier triples one period's defaults."""
    period, obligors = rng.choice(draws.SPACINGS[2:]), round(log_uniform(rng, 20, 1e5))
    design: dict[str, Any] = {"end": 12 * period, "exposure": obligors, "period": period}
    drawn = jf.simulate(model, draws.key(rng), **design).observations
    defaults = np.array(drawn.defaults)
    if draws.has_outlier(rng):
        row = rng.integers(12)
        defaults[0, row] = np.minimum(3 * defaults[0, row] + 2, obligors)
    return jf.Counts.from_periods(drawn.obligors, defaults, length=period)


def counts(rng: Generator) -> Draw:
    model = jf.MarkovCounts(_generator(rng), np.outer(_intensities(rng), [0.2, 1]))
    return _in_logs(model, _counts(rng, model), _horizons(rng), grade=1)


def cir_counts(rng: Generator) -> Draw:
    kappa, theta, sigma = _cir(rng)
    model = jf.CIRCounts(kappa, sigma / np.sqrt(theta), [theta / 5, theta])
    panel = _counts(rng, model)
    return Draw(model, panel, _finer(model, panel), _horizons(rng), {"grade": 1})


def _samples(rng: Generator, model: jf.Model, shock: float, **design: Any) -> jf.Signals:
    """An outlier moves one sample by `shock` times the root of the gap."""
    dates = draws.dates(rng, _DATES)
    drawn = jf.simulate(model, draws.key(rng), end=dates[-1], at=dates, **design).observations
    values = np.array(drawn.values[0])[~np.isnan(drawn.values[0, :, 0])]
    values[rng.integers(_DATES)] += draws.has_outlier(rng) * shock * np.sqrt(dates[0])
    return jf.Signals.from_samples([dates], [values])


def signal(rng: Generator) -> Draw:
    noise = log_uniform(rng, 0.01, 1)
    drift = noise * log_uniform(rng, 0.3, 30) * rng.standard_normal((3, 1))
    model = jf.MarkovSignal(_generator(rng), drift, [noise])
    return _in_logs(model, _samples(rng, model, 20 * noise))


def short_rate(rng: Generator) -> Draw:
    kappa, sigma = log_uniform(rng, 0.05, 5), log_uniform(rng, 0.001, 0.03)
    model = jf.RegimeShortRate(_generator(rng), kappa, rng.uniform(-0.01, 0.15, 3), sigma)
    return _in_logs(model, _samples(rng, model, 20 * sigma, rate=0.03))


def categories(rng: Generator) -> Draw:
    model = jf.MarkovCategories(_generator(rng), rng.dirichlet(np.full(4, 0.3), 3))
    return _in_logs(model, _samples(rng, model, 0))


DRAWERS: dict[str, Drawer] = {
    drawer.__name__.replace("_", "-"): drawer
    for drawer in (
        *(cir, piecewise_cir, grid_cir, frailty, markov, infectious, ratings, factor_ratings),
        *(counts, cir_counts, signal, short_rate, categories, diffusion, hawkes),
    )
}
