import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jfilter as jf
from jfilter.core.arrays import replace, take
from tests.helpers import close, frequency_matches
from tests.references import structural as reference

MODEL = jf.LinearAccounts(0.5, 0.08, 0.5, [0.2, -2.0], 0.3, [0.5, 20.0], 0.8, 1.0, states=97)
NAN = np.nan


def history(times, rows, jumps=(), end=None):
    events = jf.Events.from_times([list(jumps)], end=end or times[-1])
    return jf.Signals.from_samples(times, np.array(rows, float), events=events).padded(8)


def test_the_filter_agrees_with_the_particle_engine():
    theirs = jf.JumpDiffusion(
        [0.0],
        initial=lambda z, c: np.log(0.1) + 0 * z,
        drift=lambda y, c: 0.04 * jnp.exp(-y) - 0.5 - 0.125,
        volatility=lambda y, c: 0.5,
        intensity=lambda y, c: 0.5 + 20 * jnp.exp(y),
        price=lambda y, time, exposure, c: 0.2 - 2 * jnp.exp(y) - 0.045,
        noise=[0.3],
        particles=2**14,
        substeps=64,
    )
    times, prices, jumps = np.arange(4) / 3, np.array([0, -0.2, -0.5, -0.4]), [0.2, 0.5, 0.55]
    rows = np.column_stack([prices, np.full(4, NAN), [0.1, NAN, NAN, NAN]])
    model = replace(MODEL, states=256, substeps=128)
    ours, opening = (
        jf.filter(model, history(*x)) for x in ((times, rows, jumps), (times[:1], rows[:1]))
    )
    found = jf.filter(theirs, history(times, prices, jumps))
    close(ours.log_likelihood - opening.log_likelihood, found.log_likelihood, 0.02)
    close(0.5 + 20 * ours.posterior.mean, found.posterior.mean, 0, 0.01)


def test_short_steps_follow_the_equations_of_the_mean_and_the_forward_intensity():
    """(3.66) and (3.56). A return is tried either way, which cancels its first-order part."""
    first = [[0.0, 0.4, 0.1], [-0.1, NAN, NAN]]
    law = take(jf.filter(MODEL, history([0.0, 0.5], first)).posterior, 0)
    masses, grid = np.asarray(law.probabilities), np.asarray(law.values)
    signal, gamma = (0.2 - 2 * grid) / 0.3, 0.5 + 20 * grid
    rates = np.asarray(take(MODEL.broadcast(1).engine.switching_rates(), (0, 0)))
    generate = (rates - np.diag(rates.sum(axis=1))).__matmul__
    alive, slope = reference.linear_example(grid, 0.4, 0.8, 2.0)
    expected = np.transpose(
        [
            reference.mean_terms(masses, grid, generate(grid), signal, gamma),
            reference.forward_terms(
                masses, alive, slope, generate(alive), generate(slope), signal, gamma
            ),
        ]
    )
    close(generate(grid) @ masses, 0.5 * (0.08 - law.mean), 1e-4)

    def after(step, shock, jumps=()):
        change = (masses @ signal * 0.3 - 0.045) * step + 0.3 * shock * step**0.5
        data = history([0.0, 0.5, 0.5 + step], [*first, [-0.1 + change, NAN, NAN]], jumps)
        law = jf.filter(MODEL, data).posterior
        return np.array([law.mean[0], jf.CreditCurve(MODEL, law).hazard(1.5 - step)[0]])

    now = np.array([law.mean, reference.yang_curve(masses, grid, lambda _: (alive, slope))[1]])
    errors = []
    for step in (1e-2, 1e-4):
        up, down, jumped = after(step, 1), after(step, -1), after(step, 0, [0.5 + step / 2])
        found = [((up + down) / 2 - now) / step, (up - down) / 2 / step**0.5, jumped - now]
        errors.append(np.abs(found - expected).max())
    assert errors[1] < min(errors[0] / 50, 1e-4)


def test_late_accounts_reset_the_filter_from_their_own_date():
    times, model = [0.0, 0.2, 0.4, 0.6, 0.8], replace(MODEL, delay=0.3)
    rows = np.array(
        [[0, 0.4, 0.1], [0.1, NAN, NAN], [0, 0.3, 0.08], [-0.2, NAN, NAN], [0, 0.5, 0.06]]
    )
    at = np.array([0.1, 0.65, 0.75])
    late = jf.filter(model, history(times, rows), at=at).posterior
    for i, known in enumerate((0, 2, 3)):
        visible = np.where((np.arange(5) >= known)[:, None] & [False, True, True], NAN, rows)
        close(
            late.probabilities[0, i],
            jf.filter(MODEL, history(times, visible), at=at).posterior.probabilities[0, i],
            1e-9,
        )
    close(np.nan_to_num([late.assets[0], late.dated[0]], nan=-1), [[-1, 0.4, 0.3], [-1, 0, 0.4]])


@pytest.mark.parametrize("plug_in", [False, True])
def test_curves_are_yangs(plug_in):
    model = replace(MODEL, plug_in=plug_in)
    law = jf.filter(MODEL, history([0.0, 0.5], [[0.0, 0.4, 0.1], [-0.1, NAN, NAN]])).posterior
    for horizon in (0.0, 1.5):
        conditional = lambda x, h=horizon: reference.linear_example(x, 0.4, 0.8, 0.5 + h)  # noqa: E731
        alive, forward = reference.yang_curve(
            *map(np.asarray, (law.probabilities[0], law.values[0])), conditional, plug_in
        )
        close(model.survival_since_accounts(law, horizon), alive)
        close(jf.CreditCurve(model, law).hazard(horizon), forward)


def test_simulated_defaults_match_the_predicted_ones():
    """Given the hidden factor today, the assets run on it from the accounts to the horizon."""
    model, rng = replace(MODEL, states=72, substeps=16), np.random.default_rng(0)
    design = {"at": [0.25, 0.5], "accounts": [0.0], "assets": 1e3}
    data, hidden = jf.simulate(model, jax.random.key(0), end=0.5, paths=600, **design)
    law = replace(jf.filter(model, data).posterior, assets=np.full(600, 0.4))
    variance = hidden.values[:, -1:].repeat(5, axis=1) * 2.0
    ends = rng.normal(0.4 + 0.3 * variance, np.sqrt(variance))
    alive = rng.exponential(size=ends.shape) < 2 * 0.4 * ends / variance
    predicted = np.asarray(model.survival_since_accounts(law, 1.5))
    for half in (predicted < np.median(predicted), predicted >= np.median(predicted)):
        frequency_matches(alive[half].ravel(), predicted[half].mean())


def test_coefficients_change_with_the_accounts():
    """The factor has no bearing on these assets, so their part of the likelihood stands alone."""
    drifts, sigmas, barriers = [0.05, -0.1, 0.0], [0.3, 0.2, 0.4], [1.0, 1.2, 1.1]
    market = [lambda x, c: -x, lambda x, c: 0.5, lambda x, c: x, lambda x, c: 1.0]
    credit = [tuple(lambda x, c, y=y: y for y in ys) for ys in (drifts, sigmas, barriers)]
    model = jf.DelayedAccounts([0.0], 0.3, *market, *credit, breaks=[0.5, 1.5], states=49)

    def value(rows, default=None):
        times = [0.0, 0.5, 1.0][: len(rows)]
        found = {"marks": [[1] * bool(default)], "types": 2, "end": default or 1.0}
        events = jf.Events.from_times(
            [[default] * bool(default)], exposure=jf.Schedule([0], [[0, 1]]), **found
        )
        values = [[NAN, x, NAN] for x in rows]
        return jf.filter(model, jf.Signals.from_samples(times, values, events=events).padded(8))

    def killed(period, start, end):
        drift, spread = (drifts[period] - sigmas[period] ** 2 / 2) / 2, sigmas[period] * 0.5**0.5
        floor = np.log(barriers[period])
        missed = -np.expm1(-2 * (start - floor) * (end - floor) / spread**2)
        return stats.norm.pdf(end, start + drift, spread) * missed

    found = value([0.4, 0.35, 0.3])
    close(found.log_likelihood, np.log(killed(0, 0.4, 0.35) * killed(1, 0.35, 0.3)), 1e-8)
    overtaken = integrate.quad(lambda x: killed(0, 0.4, x), 0, np.log(1.2))[0]
    close(value([0.4], 0.5).log_likelihood, np.log(overtaken), 1e-8)
    known = jf.BlackCox(np.exp(0.3), barriers[1:], drifts[1:], sigmas[1:], [0.5])
    close(jf.CreditCurve(model, found.posterior).survival([0.4, 2])[0], known.survival([0.4, 2]))
    with pytest.raises(jf.InputError, match=r"none within two days of the break at 0\.5"):
        value([0.4, NAN, 0.3])

    design = {"at": [1.0], "accounts": [0.0], "assets": np.exp(0.4), "paths": 800}
    data = jf.simulate(model, jax.random.key(0), end=1.0, **design).observations
    frequency_matches(((data.marks == 1) & (data.times == 0.5)).any(axis=1), overtaken)
    whole = jf.BlackCox(np.exp(0.4), barriers, drifts, sigmas, [0.5, 1.5])
    frequency_matches(~(data.marks == 1).any(axis=1), whole.survival(1.0))


def test_the_linear_example_takes_later_values():
    terms = [*MODEL.parameters().values()]
    model = jf.LinearAccounts(*terms, breaks=[2.0], later_barrier=[1.3])
    close(model.periods(jnp.array(0.1)).barrier, [1.0, 1.3])
    with pytest.raises(jf.InputError, match="there are 0 breaks"):
        jf.LinearAccounts(*terms, later_barrier=[1.3])
