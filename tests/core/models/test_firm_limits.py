"""Each firm model against an exact model that it contains, in value and in score."""

from itertools import product

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy import stats as densities
from jax.scipy.special import logsumexp
from scipy import linalg, stats

import jfilter as jf
from jfilter.core.arrays import replace
from jfilter.numerics import brownian
from tests.helpers import close
from tests.references import structural as reference

S, NAN = jf.Signals.from_samples, np.nan
TIMES, REPORTS = np.array([0.004, 0.25, 0.5, 1.5]), np.array([0.02, -0.1, 0.45, 0.3])
REMOTE = np.exp(-30)  # a barrier that is never reached


def agree(ours, exact, point, tolerance):
    """Two log-likelihoods as functions of the same parameters."""
    found, wanted = (jax.jit(jax.value_and_grad(f))(np.array(point)) for f in (ours, exact))
    close(found[0], wanted[0], tolerance)
    close(found[1] * np.abs(point), wanted[1] * np.abs(point), 3 * tolerance)


def test_a_remote_barrier_leaves_a_kalman_filter():
    data = S(TIMES, REPORTS)

    def ours(x):
        return jf.log_likelihood(jf.NoisyAssets(x[0], x[1], REMOTE, x[2], x[3]), data)[0]

    def exact(x):
        start = {"initial_mean": jnp.log(x[3:]), "initial_sd": [0.0]}
        walk = jf.LinearGaussian([[0.0]], x[1:2], [[1.0]], x[2:3], x[:1] - x[1] ** 2 / 2, **start)
        return jf.log_likelihood(walk, data)[0]

    agree(ours, exact, [0.05, 0.2, 0.03, 1.1], 1e-8)


def test_exact_reports_leave_black_and_cox():
    data = S(TIMES, REPORTS, events=jf.Events.from_times([2.0], end=2.0))

    def exact(x):
        heights, terms = np.append(0, REPORTS) - jnp.log(x[2]), (x[0] - x[1] ** 2 / 2, x[1] ** 2)
        steps = brownian.log_kernel(heights[:-1], heights[1:], *terms, np.diff(TIMES, prepend=0))
        return steps.sum() + brownian.log_passage(heights[-1], *terms, 0.5)

    ours = lambda x: jf.log_likelihood(jf.NoisyAssets(*x, 0.0, 1.0), data)[0]  # noqa: E731
    agree(ours, exact, [0.05, 0.3, 0.8], 1e-7)


def test_regimes_far_from_the_barrier_are_a_mixture_of_normals():
    paths, gaps = np.array(list(product(range(2), repeat=4))), np.diff(TIMES, prepend=0)
    moving = lambda x: jnp.array([[1 - x[0], x[0]], [0.3, 0.7]])  # noqa: E731

    def ours(x):
        terms = moving(x), x[1:3], x[3:5], REMOTE, x[5], x[6:], 1.0, None, [0.6, 0.4]
        return jf.log_likelihood(jf.RegimeAssets(*terms, points=192), S(TIMES, REPORTS))[0]

    def exact(x):
        def given(path):
            chance = jnp.array([0.6, 0.4])[path[0]] * moving(x)[path[:-1], path[1:]].prod()
            variance = x[3:5][path] ** 2
            mean = jnp.cumsum((x[1:3][path] - variance / 2) * gaps) + x[6:][path]
            spread = jnp.cumsum(variance * gaps)
            covariance = spread[np.minimum(*np.indices((4, 4)))] + x[5] ** 2 * np.eye(4)
            return jnp.log(chance) + densities.multivariate_normal.logpdf(REPORTS, mean, covariance)

        return logsumexp(jax.vmap(given)(paths))

    agree(ours, exact, [0.2, 0.05, -0.1, 0.15, 0.4, 0.1, 0.03, -0.05], 1e-7)


@pytest.mark.parametrize("assets", [None, pytest.param(1.2, marks=pytest.mark.slow)])
def test_an_initial_report_is_a_first_report(assets):
    model = jf.NoisyAssets(0.05, 0.3, 0.7, 0.1, assets, assets and 0.2)
    times, values = np.append(0, TIMES), np.append(0.1, REPORTS)
    whole, first, given = (
        jf.filter(model, data.padded(6))
        for data in (S(times, values), S(times[:1], values[:1]), S(TIMES, REPORTS, initial=0.1))
    )
    close(given.log_likelihood, whole.log_likelihood - first.log_likelihood, 1e-9)
    close(given.posterior.mean, whole.posterior.mean, 1e-9)


LINEAR = jf.LinearAccounts(0.2, 0.04, 0.9, [0.1, -2.0], 0.3, [0.5, 20.0], 0.8, 60.0)


@pytest.mark.parametrize("model", [jf.NoisyAssets(0.05, 0.3, 0.7, 0.1, 1.0), LINEAR])
def test_what_a_firm_cannot_use_is_refused(model):
    types = 1 + (model is LINEAR)
    for match, more in {
        "covariates": {"covariates": jf.Schedule([0.0], [1.0])},
        "exposure to default": {"exposure": 50.0},
    }.items():
        events = jf.Events.from_times([[]], marks=[[]], end=1.0, types=types, **more)
        with pytest.raises(jf.InputError, match=match):
            jf.filter(model, S([1.0], [[0.1, NAN, NAN]], events=events))
    with pytest.raises(jf.InputError, match="as a sample, not as `initial`"):
        jf.filter(model, S([1.0], [[0.1, 1.0, NAN]], initial=[0.0, 1.0, NAN]))


@pytest.mark.parametrize("regimes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_curve_is_within_its_error(regimes):
    model, horizons = jf.NoisyAssets(0.03, 0.25, 0.7, 0.1, 1.0), np.array([0.01, 1.0, 30.0])
    if regimes:
        model = jf.RegimeAssets(np.full((2, 2), 0.5), [0.03] * 2, [0.25] * 2, 0.7, 0.1, assets=1.0)
    result = jf.filter(model, S([1.0], [np.log(0.7) + 0.2]))
    terms = -np.log(0.7), 0.03 - 0.25**2 / 2, 0.25, 1.0, 0.2, 0.1
    exact = np.exp(-horizons * [reference.duffie_lando_curve(*terms, x)[1] for x in horizons])
    curve = jf.CreditCurve(model, result.posterior)
    errors = curve.error(horizons)[0]
    assert ((errors > 0) & (errors < 1e-8)).all()
    assert (abs(curve.survival(horizons)[0] - exact) <= errors + result.error).all()


@pytest.mark.slow
def test_a_curve_shows_when_regimes_outrun_its_nodes():
    terms = [[0.9, 0.1], [0.1, 0.9]], [0.05, -0.1], [0.01, 0.9], 0.7, 0.01
    model, data = jf.RegimeAssets(*terms, assets=1.0), S([0.25], [0.0])
    curve = jf.CreditCurve(model, jf.filter(model, data).posterior)
    assert curve.error(0.1) < 1e-9  # before the first change of regime
    assert curve.error(5.0) == 1


@pytest.mark.parametrize("variance", [1e-4, 1.0, 3e3, 1e6, 1e12])
@pytest.mark.parametrize("distance", [1e-12, 0.4])
def test_survival_keeps_its_digits_when_default_is_all_but_sure(distance, variance):
    with mp.workdps(80):
        drift, spread = -mp.mpf(variance) / 2, mp.sqrt(variance)
        image = mp.ncdf((drift - distance) / spread) * mp.exp(distance)
        expected = float(mp.log(mp.ncdf((drift + distance) / spread) - image))
    found = brownian.log_survival(np.array(distance), -variance / 2, variance, 1.0)
    close(found, expected, 1e-2 if distance < 1e-9 else 1e-8, 1e-12)


def test_a_heavy_tailed_variance_on_daily_prices():
    """Against the matrix exponential of plain differences, on a grid that stops far sooner."""
    times = np.arange(61) / 250
    prices = np.random.default_rng(0).normal(0, 0.3 / 250**0.5, 61).cumsum()
    events = jf.Events.from_times([[]], end=times[-1])
    result = jf.filter(LINEAR, S(times, np.c_[prices, np.full((61, 2), NAN)], events=events))

    logs, step = np.linspace(-7.5, 3, 500, retstep=True)
    theta, shape = np.exp(logs), 1 + 2 * 0.2 / 0.9**2
    law = stats.invgamma(shape, scale=0.04 * (shape - 1)).pdf(theta) * theta * step
    drift, spread = (0.2 * (0.04 / theta - 1) - 0.9**2 / 2) / (2 * step), 0.9**2 / 2 / step**2
    rates = np.diag((spread + drift)[:-1], 1) + np.diag((spread - drift)[1:], -1)
    move = linalg.expm((rates - np.diag(rates.sum(axis=1) + 0.5 + 20 * theta)) / 250)
    for change in np.diff(prices):
        law = law @ move * stats.norm((0.1 - 2 * theta - 0.045) / 250, 0.3 / 250**0.5).pdf(change)
    assert abs(result.log_likelihood[0] - np.log(law.sum())) <= result.error[0] < 1e-2
    close(result.posterior.mean, law @ theta / law.sum(), 0, result.error[0])


@pytest.mark.slow
def test_a_revealed_variance_has_its_inverse_gamma_law():
    """With no slopes, the prices and the jumps are those of constant coefficients."""
    events = jf.Events.from_times([0.3], end=0.5)
    data = S([0.0, 0.5], [[0.0, NAN, NAN], [0.2, NAN, 0.15]], events=events)

    def ours(x):
        terms = jnp.array([x[3], 0]), x[4], jnp.array([x[5], 0]), 0.8, 1.0
        model = jf.LinearAccounts(*x[:3], *terms, states=1521, substeps=2**16)
        return jf.log_likelihood(model, data)[0]

    def exact(x):
        shape = 1 + 2 * x[0] / x[2] ** 2
        factor = densities.gamma.logpdf(1 / 0.15, shape, scale=1 / (x[1] * (shape - 1)))
        price = densities.norm.logpdf(0.2, (x[3] - x[4] ** 2 / 2) / 2, x[4] * 0.5**0.5)
        return factor - 2 * np.log(0.15) + price + jnp.log(x[5]) - x[5] / 2

    agree(ours, exact, [0.2, 0.04, 0.9, 0.1, 0.3, 2.0], 2e-4)


NORMAL = jf.DelayedAccounts(
    [0.8, 0.6, -0.4, 0.25],
    0.3,
    factor_drift=lambda x, c: -c[0] * x,
    factor_volatility=lambda x, c: c[1],
    stock_drift=lambda x, c: c[2] * x,
    jump_rate=lambda x, c: 0.0,
    asset_drift=lambda x, c: 0.05,
    asset_volatility=lambda x, c: c[3],
    barrier=lambda x, c: 1.0,
)
QUARTERS = np.arange(5) / 4
ROWS = np.array(
    [[0, 0.3, 0.2], [-0.1, NAN, NAN], [0.1, 0.2, -0.5], [0, NAN, NAN], [-0.3, NAN, NAN]]
)
ACCOUNTS = S(QUARTERS, ROWS, events=jf.Events.from_times([1.2], marks=[1], types=2, end=1.2))


def by_kalman(c):
    """A normal factor seen exactly and through returns, beside Black and Cox's assets."""
    terms = -c[:1, None], c[1:2], jnp.array([[c[2] / 4], [1.0]]), [0.15, 0.0]
    model = jf.LinearGaussian(*terms, intercept=[-0.045 / 4, 0.0])
    market = jf.log_likelihood(
        model, S(QUARTERS, np.c_[np.diff(ROWS[:, 0], prepend=NAN), ROWS[:, 2]])
    )
    motion = 0.05 - c[3] ** 2 / 2, c[3] ** 2
    credit = brownian.log_kernel(0.3, 0.2, *motion, 0.5) + brownian.log_passage(0.2, *motion, 0.7)
    return market[0] + credit


def test_accounts_refine_themselves_to_the_kalman_filter():
    result = jf.filter(NORMAL, ACCOUNTS)
    miss = abs(result.log_likelihood[0] - jax.jit(by_kalman)(NORMAL.coefficients))
    assert result.posterior.values.shape[-1] > NORMAL.states
    assert miss <= result.error[0] < min(10 * miss, 3e-3)


@pytest.mark.slow
def test_accounts_have_the_kalman_filters_score():
    def ours(c):
        model = replace(NORMAL, coefficients=c, states=761, substeps=2**16)
        return jf.log_likelihood(model, ACCOUNTS)[0]

    agree(ours, by_kalman, NORMAL.coefficients, 5e-4)


@pytest.mark.slow
def test_a_grid_too_coarse_for_its_accounts_is_a_status_under_jit():
    assert jax.jit(jf.filter)(replace(NORMAL, states=20), ACCOUNTS).status[0] == jf.Status.COARSE


@pytest.mark.slow
def test_the_error_counts_long_steps():
    """Ten years between two accounts, with a hazard that moves with the factor."""
    model = replace(
        NORMAL, asset_volatility=lambda x, c: c[3] * jnp.exp(x), states=257, substeps=2**16
    )
    data = S([0.0, 10.0], [[NAN, 0.05, 1.0], [NAN, 1.0, NAN]])
    cut = replace(model, states=1025)  # and so 170 cuts in place of 64
    results = [jf.filter(x, data) for x in (model, cut)]
    miss = abs(results[0].log_likelihood - results[1].log_likelihood)
    assert 1e-3 < miss <= results[0].error
