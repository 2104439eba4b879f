from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jfilter as jf
from jfilter.core.arrays import cast, replace, take
from jfilter.numerics import brownian, nodes
from tests.helpers import close, frequency_matches
from tests.references import structural as reference

MODEL = jf.NoisyAssets(0.03, 0.25, 70.0, 0.1, 100.0)
START, DRIFT, SIGMA, FLOOR = np.log(100 / 70), 0.03 - 0.25**2 / 2, 0.25, np.log(70)


def firm(times, distances, end=None, default=None):
    events = jf.Events.from_times([[] if default is None else [default]], end=end or times[-1])
    values = np.array(distances, float).reshape(len(times), -1)
    values[:, 0] += FLOOR
    return jf.Signals.from_samples(times, values, events=events).padded(8)


@pytest.mark.parametrize(("report", "noise"), [(0.2, 0.1), (-0.1, 0.1), (1.5, 0.02), (0.05, 1.0)])
def test_one_report_has_the_closed_form(report, noise):
    model, data = replace(MODEL, noise=np.array(noise)), firm([1.0], [report])
    density, likelihood, intensity = reference.duffie_lando(START, DRIFT, SIGMA, 1.0, report, noise)
    result, points = jf.filter(model, data), np.linspace(0, 2, 201)
    close(result.log_likelihood, np.log(likelihood), 1e-9)
    close(result.posterior.density(points)[0], density(points), 1e-7)
    curve = jf.CreditCurve(model, result.posterior)
    horizons = np.array([1e-7, 0.01, 5.0])
    spreads = [
        reference.duffie_lando_curve(START, DRIFT, SIGMA, 1.0, report, noise, x)[1]
        for x in horizons[1:]
    ]
    close(curve.spread(horizons)[0, 1:], spreads, 1e-8)
    close(curve.hazard(0.0), intensity, 1e-8, 1e-6)
    close(curve.spread(horizons)[0, 0], intensity, 1e-8, 5e-3)


def test_no_noise_is_black_and_cox():
    model, data = replace(MODEL, noise=np.array(0.0)), firm([0.5, 1.0], [0.3, 0.15])
    result, horizons = jf.filter(model, data), np.array([1e-4, 0.01, 5.0])
    steps = reference.killed_density(
        np.array([START, 0.3]), np.array([0.3, 0.15]), DRIFT, SIGMA, 0.5
    )
    close(result.log_likelihood, np.log(steps).sum(), 1e-9)
    curve = jf.CreditCurve(model, result.posterior)
    close(
        curve.survival(horizons)[0],
        jf.BlackCox(70 * np.exp(0.15), 70, 0.03, 0.25).survival(horizons),
        1e-9,
    )
    close([curve.hazard(0.0)[0], curve.spread(horizons)[0, 0]], 0, 1e-12)
    with pytest.warns(jf.FilterWarning):
        assert np.isnan(jf.log_likelihood(model, firm([0.5, 1.0], [0.3, -0.1]))[0])


def test_a_default_the_day_after_a_report():
    data = firm([1.0], [0.2], 2.0, 1.003)
    density, likelihood, _ = reference.duffie_lando(START, DRIFT, SIGMA, 1.0, 0.2, 0.1)
    points = np.linspace(0, 0.2, 20001)
    flux = np.trapezoid(
        density(points) * reference.default_density(points, DRIFT, SIGMA, 0.003), points
    )
    result = jf.filter(MODEL, data)
    close(result.log_likelihood, np.log(likelihood * flux), 1e-8)
    close(jf.CreditCurve(MODEL, result.posterior).survival(np.array([1e-4, 0.01, 5.0])), 0, 0)
    with pytest.raises(jf.InputError, match="after the firm's default"):
        jf.filter(MODEL, firm([1.0], [0.2], 2.0, 0.5))


def test_news_signals_and_close_dates_match_a_dense_grid():
    model = jf.NoisyAssets(0.03, 0.25, 70.0, 0.1, 100.0, None, [0.2, 0.5], 0.15, 2.0, 0.4)
    times, nan = np.array([0.3, 0.5, 0.503, 0.9]), np.nan
    values = [[0.3, nan, 0.0], [nan, 2, 0.2], [0.4, nan, nan], [nan, 0, 0.3]]
    factors = [
        reference.report_likelihood(0.3, 0.1),
        lambda x: (
            reference.news_likelihood(2, [0.2, 0.5], 0.15)(x)
            * reference.signal_likelihood(0.2, 0.2, lambda x: 2 * x, 0.4)(x)
        ),
        reference.report_likelihood(0.4, 0.1),
        lambda x: (
            reference.news_likelihood(0, [0.2, 0.5], 0.15)(x)
            * reference.signal_likelihood(0.1, 0.4, lambda x: 2 * x, 0.4)(x)
        ),
    ]
    steps = list(zip(np.diff(times, prepend=0), factors, strict=True))
    total, nodes, masses, intensities = reference.grid_filter(START, DRIFT, SIGMA, steps, 2.0, 500)
    result = jf.filter(model, firm(times, values), at=times)
    close(result.log_likelihood, total, 1e-8)
    close(result.posterior.mean[0], masses @ nodes, 1e-8)
    close(jf.CreditCurve(model, result.posterior).hazard(0.0)[0], intensities, 1e-7)


def test_online_updates_equal_one_run():
    whole = jf.filter(MODEL, firm([0.5, 1.0], [0.3, 0.15]))
    first = jf.filter(MODEL, firm([0.5], [0.3], 0.7))
    later = jf.Signals.from_samples([1.0], [0.15 + FLOOR], start=0.7)
    second = jf.filter(MODEL, later, prior=first.posterior)
    close(first.log_likelihood + second.log_likelihood, whole.log_likelihood, 1e-8)
    close(second.posterior.mean, whole.posterior.mean, 1e-8)


def test_a_narrow_grid_is_a_status_under_jit():
    cramped, data = replace(MODEL, reach=2.5), firm([0.5, 1.0], [0.3, 0.15])
    assert (
        jax.jit(lambda m, d: m.broadcast(1).engine.log_likelihood(d))(cramped, data).status[0]
        == jf.Status.GRID_EDGE
    )


def test_simulated_defaults_and_distances_match_the_filter_and_smoother():
    model = jf.NoisyAssets(0.03, 0.25, 70.0, 0.1)
    data, hidden = jf.simulate(
        model, jax.random.key(0), end=2.0, paths=1500, at=[0.5, 1.0], assets=90
    )
    times = np.array([x[0] if len(x) else np.inf for x in data.event_times()])
    law = jf.filter(model, data[:1], at=[0.0]).posterior
    for horizon, alive in zip(
        (0.2, 2.0), jf.CreditCurve(model, law).survival([0.2, 2.0])[0, 0], strict=True
    ):
        frequency_matches(times > horizon, alive)
    some = np.flatnonzero(times > 0.5)[:300]
    law = jf.smooth(model, data[some], at=[0.5]).posterior
    scores = (hidden.values[some, 0] - law.mean[:, 0]) / np.sqrt(law.variance[:, 0])
    close([scores.mean(), scores.std()], [0, 1], 0.15)


def test_hidden_regimes_match_a_dense_grid():
    moves, sigmas, biases = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.2, 0.35]), [0.05, -0.05]
    model = jf.RegimeAssets(
        moves, [0.05, -0.1], sigmas, 70.0, 0.1, biases, 100.0, initial=[0.6, 0.4], period=0.5
    )
    drifts, steps = model.drift - sigmas**2 / 2, [(0.5, 0.3), (0.5, 0.1)]
    terms = START, [0.6, 0.4], moves, drifts, sigmas, biases, 0.1
    total, nodes, masses = reference.regime_filter(*terms, steps, 3.0)
    result = jf.filter(model, firm([0.5, 1.0], [0.3, 0.1]))
    close(result.log_likelihood, total, 1e-8)
    close(result.posterior.regimes[0], masses.sum(axis=1), 1e-8)
    weights = reference._legendre(0, 3.0, 200)[1]
    kernels = reference.killed_density(
        nodes[:, None], nodes, drifts[:, None, None], sigmas[:, None, None], 0.5
    )
    later = moves.T @ (np.einsum("ki,kij->kj", masses, kernels) * weights)
    alive = [
        (x * reference.survival(nodes, drifts[:, None], sigmas[:, None], 0.3)).sum()
        for x in (masses, later)
    ]
    close(jf.CreditCurve(model, result.posterior).survival([0.3, 0.8])[0], alive, 1e-7)


def test_the_first_passage_value():
    close(jf.BlackCox(100, 70, 0.05, 0.3).survival(2.0, level=90), 0.530889, 5e-7)


@given(st.floats(0.01, 3), st.floats(-1, 1), st.floats(0.01, 1), st.floats(0.01, 30))
def test_survival_and_failure_add_to_one(distance, drift, variance, time):
    both = jax.jit(brownian.failure), jax.jit(brownian.log_survival)
    failed, log_alive = (function(distance, drift, variance, time) for function in both)
    close(failed + np.exp(log_alive), 1, 1e-12)


@pytest.mark.parametrize("at", ["default", "maturity"])
@pytest.mark.parametrize(("rate", "growth", "payout"), [(0.04, 0.0, 0.0), (0.01, 0.05, -0.07)])
def test_bonds_under_full_information(at, rate, growth, payout):
    bond = jf.black_cox_bond(
        100,
        90,
        60,
        0.3,
        4.0,
        rate,
        payout=payout,
        growth=growth,
        early_recovery=0.7,
        recovery=0.9,
        recovery_at=at,
    )
    close(
        bond, reference.black_cox(100, 90, 60, rate, 0.3, 4.0, payout, growth, 0.7, 0.9, at), 1e-9
    )
    bond = jf.merton_bond(100, 90, 0.3, 4.0, rate, payout=payout, recovery=0.9)
    close(bond, reference.merton(100, 90, rate, 0.3, 4.0, payout, 0.9), 1e-11)
    curve = lambda time: reference.survival(START, DRIFT, SIGMA, time)  # noqa: E731
    price = jf.bond_price(jf.BlackCox(100, 70, 0.03, 0.25), 4.0, rate, recovery=0.4, recovery_at=at)
    close(price, reference.zero_bond(curve, 4.0, rate, 0.4, at), 1e-9)


def test_piecewise_coefficients():
    curve = jf.BlackCox(100, [70, 85, 60], [0.05, -0.02, 0.1], [0.3, 0.2, 0.4], breaks=[1.0, 1.5])
    pieces = [(1.0, 0.05, 0.3, 70), (0.5, -0.02, 0.2, 85), (2.0, 0.1, 0.4, 60)]
    expected = [
        reference.piecewise_survival(np.array(100.0), x) for x in ([(0.4, 0.05, 0.3, 70)], pieces)
    ]
    close(curve.survival([0.4, 3.5]), expected, 1e-9)


@pytest.mark.parametrize("delay", [0.0, 0.5])
def test_switching_regimes_under_delay(delay):
    rates, drift, sigmas = (
        np.array([[-0.5, 0.5], [1.0, -1.0]]),
        np.array([0.05, -0.1]),
        np.array([0.15, 0.4]),
    )
    curve = jf.SwitchingFirm(100, 70, drift, sigmas, rates, 1, delay)
    expected = [
        reference.regime_survival(START, rates, drift - sigmas**2 / 2, sigmas, x, delay)[1]
        for x in (0.3, 5.0)
    ]
    close(curve.survival([0.3, 5.0]), expected, 1e-7)
    assert (curve.hazard(0.0) > 0.1) == (delay > 0)


def test_the_copula():
    chances, units = np.linspace(0.01, 0.3, 12), np.arange(12) % 3 + 1
    close(
        jf.copula_distribution(chances, 0.6, units),
        reference.copula_loss(chances, 0.6, units),
        1e-11,
    )
    with pytest.raises(jf.InputError, match="loading"):
        jf.copula_distribution(chances, 1.0)


def _awkward_firms():
    """Uneven dates, missing reports, defaults, and firms that are hard for a rule of few nodes."""
    rng = np.random.default_rng(0)
    times = [np.cumsum(rng.uniform(0.2, 0.6, 1 + i % 5)) for i in range(32)]
    values = [FLOOR + abs(rng.normal(0.3, 0.25, len(x))) for x in times]
    values[4][2], values[5][0], values[6][1] = np.nan, FLOOR - 0.3, FLOOR + 4
    times[7], values[7] = np.array([0.5, 0.501, 0.502]), FLOOR + np.array([0.1, 0.05, 0.1])
    values[8][1] = FLOOR - 6
    last = np.array([x[-1] for x in times])
    defaults = [[x + 0.3 ** (i % 7)] if i % 3 == 0 else [] for i, x in enumerate(last)]
    ends = last + np.where(np.arange(32) % 3 == 0, 2, np.arange(32) % 2 * 0.4)
    events = jf.Events.from_times(defaults, end=ends)
    return jf.Signals.from_samples(times, values, events=events)


@pytest.mark.parametrize(
    "start",
    [
        {},
        pytest.param({"spread": np.array(0.15)}, marks=pytest.mark.slow),
        pytest.param({"assets": None}, marks=pytest.mark.slow),
    ],
)
def test_many_firms_agree_with_few(start):
    model, data = replace(MODEL, **start).broadcast(32), _awkward_firms()

    @jax.jit
    @partial(jax.grad, has_aux=True)
    def slopes(model, data):
        evidence = model.engine.log_likelihood(data)
        return evidence.log_likelihood.sum(), evidence

    together = slopes(model, data)
    halves = [slopes(*take((model, data), slice(i, i + 16))) for i in (0, 16)]
    apart = jax.tree.map(lambda *x: np.concatenate(x), *halves)
    assert (together[1].status == apart[1].status).all()
    assert np.flatnonzero(apart[1].status).tolist() == [8]
    together, apart = take((together, apart), np.arange(32) != 8)
    close(together[1].log_likelihood, apart[1].log_likelihood, 1e-8)
    # Each route has its own estimate of the error. Only reports hours apart need the grid.
    same_route = np.isclose(together[1].error, apart[1].error, rtol=1e-6, atol=0)
    assert np.flatnonzero(same_route).tolist() == [7]
    for found, wanted in zip(*(jax.tree.leaves(x[0]) for x in (together, apart)), strict=True):
        close(found, wanted, 1e-6, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.1, 0.0])
def test_many_firms_have_the_hessian_of_few(noise):
    data = _awkward_firms()[np.resize([0, 1, 2, 3, 9, 10, 12, 14], 32)]

    def total(x, data):
        model = replace(MODEL, drift=x[0], volatility=x[1], barrier=70 * x[2], noise=x[3] * noise)
        return jf.log_likelihood(model, data).sum()

    hessian, point = jax.jit(jax.hessian(total)), np.array([0.03, 0.25, 0.98, 1.0])
    close(hessian(point, data), 4 * hessian(point, data[:8]), 1e-5, 1e-7)
    program = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(point, data)
    assert "callback" not in program.mlir_module()


@pytest.mark.slow
def test_many_firms_in_float32():
    data = _awkward_firms()[np.resize([0, 1, 2, 3, 9, 10, 12, 14], 32)]
    close(
        jf.log_likelihood(MODEL, cast(data, np.float32))[:8],
        jf.log_likelihood(MODEL, data[:8]),
        1e-4,
    )


@pytest.mark.parametrize("size", [2, 11, 48])
def test_rules_for_a_cut_normal(size):
    places, weights = nodes.cut_normal(size)
    masses = weights * stats.norm.pdf(places)
    close(masses.sum(axis=1), stats.norm.cdf(nodes.MEANS), 0, 1e-11)
    close((masses * places).sum(axis=1), stats.norm.pdf(nodes.MEANS), 1e-13, 1e-11)
    assert (places > -nodes.MEANS[:, None]).all()
