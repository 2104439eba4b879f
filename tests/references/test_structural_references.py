"""The structural references against known values, closed forms and each other."""

from functools import partial
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import multivariate_normal, norm

from tests.references import structural as ref

LAW = (0.01, 0.25)
FIRM = (0.4, *LAW)
REPORTED = (*FIRM, 1.0, 0.2, 0.15)

# The linear example, on a grid whose ends hold no mass to speak of.
GRID = np.geomspace(0.01, 0.6, 161)
A, A1, A2, B1, STOCK_SIGMA = 0.8, 0.04, -0.5, 0.5, 0.3
GENERATOR = ref.factor_generator(GRID, A1 + A2 * GRID, B1 * GRID)
STOCK_MU, GAMMA = 0.2 - 2 * GRID, 0.5 + 20 * GRID
MASSES = norm.pdf(np.log(GRID), np.log(0.08), 0.25)
MASSES /= MASSES.sum()


def test_first_passage_value():
    value = ref.survival(np.log(100 / 70), 0.005, 0.3, 2, np.log(90 / 70))
    assert_allclose(value, 0.530889, atol=1e-6)


def test_densities_integrate_to_survival():
    above = quad(lambda y: ref.killed_density(0.4, y, *LAW, 2), 0.1, 5)[0]
    assert_allclose(above, ref.survival(*FIRM, 2, 0.1))
    assert_allclose(quad(partial(ref.default_density, *FIRM), 0, 2)[0], 1 - ref.survival(*FIRM, 2))


def test_merton_is_black_cox_without_a_barrier():
    far = ref.black_cox(100, 80, 1, 0.04, 0.3, 2, payout=0.01, late=0.6)
    assert_allclose(ref.merton(100, 80, 0.04, 0.3, 2, 0.01, 0.6), far)


def test_a_claim_on_all_the_assets_is_worth_them():
    assert_allclose(ref.black_cox(100, 1e4, 70, 0.04, 0.3, 2, growth=0.02)[1], 100)


@pytest.mark.parametrize("at", ["default", "maturity"])
def test_recovery_of_face_is_recovery_of_assets_at_the_barrier(at):
    curve = partial(ref.survival, np.log(100 / 70), 0.04 - 0.045, 0.3)
    price = ref.black_cox(100, 70, 70, 0.04, 0.3, 3, early=0.4, at=at)[1]
    assert_allclose(70 * ref.zero_bond(curve, 3, 0.04, 0.4, at), price)


def test_piecewise_survival_is_a_time_change():
    pieces = [(0.5, 0.8 * 0.04, 0.2, 70), (1, 0.8 * 0.16, 0.4, 70), (0.7, 0.8 * 0.09, 0.3, 70)]
    expected = ref.survival(np.log(100 / 70), 0.3, 1, 0.02 + 0.16 + 0.063)
    assert_allclose(ref.piecewise_survival(100, pieces), expected, rtol=1e-11)


@pytest.mark.parametrize("barrier", [55, 85])
def test_a_barrier_that_steps(barrier):
    step = np.log(barrier / 70)

    def through(y):
        first = ref.killed_density(np.log(100 / 70), y, 0.005, 0.3, 1)
        return first * ref.survival(y - step, 0, 0.2, 0.5)

    value = ref.piecewise_survival(100, [(1, 0.05, 0.3, 70), (0.5, 0.02, 0.2, barrier)])
    assert_allclose(value, quad(through, max(step, 0), 4)[0])


def test_duffie_lando_against_the_grid():
    density, likelihood, intensity = ref.duffie_lando(*REPORTED)
    steps = [(0.3, None), (0.7, ref.report_likelihood(0.2, 0.15))]
    total, nodes, masses, intensities = ref.grid_filter(*FIRM, steps, 3)
    assert_allclose([total, intensities[-1]], [np.log(likelihood), intensity], rtol=1e-10)
    assert_allclose(quad(lambda x: x * density(x), 0, 3)[0], masses[-1] @ nodes)
    alive = masses[-1] @ ref.survival(nodes, *LAW, 2)
    assert_allclose(ref.duffie_lando_curve(*REPORTED, 2), [alive, -np.log(alive) / 2])


def test_the_intensity_is_the_slope_and_the_short_spread():
    density, _, intensity = ref.duffie_lando(*REPORTED)
    assert_allclose(0.25**2 / 2 * density(1e-9) / 1e-9, intensity, rtol=1e-6)
    assert_allclose(ref.duffie_lando_curve(*REPORTED, 1e-8)[1], intensity, rtol=1e-3)


def test_news_is_a_report_seen_in_bands():
    def likelihood(category):
        steps = [(1, ref.news_likelihood(category, [0.2, 0.5], 0.15))]
        return np.exp(ref.grid_filter(*FIRM, steps, 3)[0])

    band = quad(lambda z: ref.duffie_lando(*FIRM, 1, z, 0.15)[1], 0.2, 0.5)[0]
    assert_allclose(likelihood(1), band)
    assert_allclose(sum(map(likelihood, range(3))), ref.survival(*FIRM, 1))


def test_a_linear_signal_far_from_the_barrier_is_gaussian():
    increments, times = np.array([3.2, 2.7, 3.1]), np.array([0.5, 1, 1.5])
    steps = [(0.5, ref.signal_likelihood(z, 0.5, lambda x: 2 * x, 0.4)) for z in increments]
    covariance = 0.25**2 * np.minimum.outer(times, times) + 0.08 * np.eye(3)
    expected = multivariate_normal.logpdf(increments, 3 + 0.01 * times, covariance)
    assert_allclose(ref.grid_filter(3, *LAW, steps, 6)[0], expected)


def test_the_factor_filter_against_kalman():
    grid, returns, counts = np.linspace(-1, 1, 161), [0.1, -0.05, 0.2], [0, 2, 1]
    generator = ref.factor_generator(grid, -grid, 0.3 + 0 * grid)
    # An exponential rate tilts a Gaussian; so small a one makes its compensator negligible.
    market = (grid, 0.2, 1e-9 * np.exp(grid), 0.25, returns, counts)
    masses, _ = ref.yang_filter(np.eye(161)[88], generator, *market)
    mean, variance, decay = 0.1, 0.0, np.exp(-0.25)
    for value, count in zip(returns, counts, strict=True):
        prior = variance * decay**2 + 0.045 * (1 - decay**2)
        variance = 1 / (1 / prior + 0.25 / 0.04)
        mean = variance * (mean * decay / prior + (value + 0.005) / 0.04 + count)
    assert_allclose([masses @ grid, masses @ (grid - mean) ** 2], [mean, variance], rtol=2e-3)


def test_a_coarse_grid_is_refused():
    with pytest.raises(ValueError, match="too coarse"):
        ref.factor_generator(np.arange(3.0), np.full(3, 5), np.ones(3))


def test_late_accounts_restart_the_filter_from_their_date():
    returns, counts = [0.05, -0.1, 0.02, -0.03], [0, 1, 0, 2]

    def run(masses, part, accounts=()):
        market = (STOCK_MU, STOCK_SIGMA, GAMMA, 0.1, returns[part], counts[part])
        return ref.yang_filter(masses, GENERATOR, *market, accounts)

    assert_allclose(run(MASSES, slice(3), [(2, 4, 90)])[0], run(MASSES, slice(3))[0])
    before, after = run(MASSES, slice(2)), run(np.eye(161)[90], slice(2, 4))
    masses, total = run(MASSES, slice(4), [(2, 4, 90)])
    assert_allclose(masses, after[0])
    assert_allclose(total, before[1] + np.log(before[0][90]) + after[1])


def conditional(theta, span=1.5):
    return ref.linear_example(theta, 0.4, A, span)


def measured_terms(statistic, gap=1e-7):
    """Drift, diffusion and jump from one short step, with innovations of one deviation."""

    def after(innovation, count):
        value = (MASSES @ STOCK_MU - STOCK_SIGMA**2 / 2) * gap + STOCK_SIGMA * innovation
        market = (STOCK_MU, STOCK_SIGMA, GAMMA, gap, [value], [count])
        return statistic(ref.yang_filter(MASSES, GENERATOR, *market)[0]) - statistic(MASSES)

    up, down = after(np.sqrt(gap), 0), after(-np.sqrt(gap), 0)
    return (up + down) / (2 * gap), (up - down) / (2 * np.sqrt(gap)), after(0, 1)


def test_the_mean_follows_its_printed_equation():
    terms = ref.mean_terms(MASSES, GRID, A1 + A2 * GRID, STOCK_MU / STOCK_SIGMA, GAMMA)
    assert_allclose(terms, measured_terms(lambda masses: masses @ GRID), rtol=1e-4)


def test_the_forward_intensity_follows_its_printed_equation():
    alive, slope = conditional(GRID)
    generated = (GENERATOR @ alive, GENERATOR @ slope)
    terms = ref.forward_terms(MASSES, alive, slope, *generated, STOCK_MU / STOCK_SIGMA, GAMMA)
    measured = measured_terms(lambda masses: ref.yang_curve(masses, GRID, conditional)[1])
    assert_allclose(terms, measured, rtol=1e-4)


def test_the_linear_generator_needs_its_signs_corrected():
    expected = (GENERATOR @ conditional(GRID)[0])[40:-1]
    generated = partial(ref.linear_generated, GRID[40:-1], 0.4, A, 1.5, A1, A2, B1)
    assert_allclose(generated(), expected, atol=1e-4)
    assert np.abs(generated(printed=True) - expected).max() > 0.02


@pytest.mark.parametrize("plug_in", [False, True])
def test_the_forward_intensity_is_the_slope_of_log_survival(plug_in):
    early, now, late = (
        ref.yang_curve(MASSES, GRID, partial(conditional, span=span), plug_in)
        for span in (1.5 - 1e-5, 1.5, 1.5 + 1e-5)
    )
    assert_allclose(now[1], np.log(early[0] / late[0]) / 2e-5)


def test_regimes_that_never_switch_under_delay():
    drifts, sigmas = np.array([0.03, -0.05]), np.array([0.2, 0.4])
    expected = ref.survival(0.4, drifts, sigmas, 2.5) / ref.survival(0.4, drifts, sigmas, 0.5)
    value = ref.regime_survival(0.4, np.zeros((2, 2)), drifts, sigmas, 2, 0.5)
    assert_allclose(value, expected, atol=1e-8)


def test_switching_regimes_against_finite_differences():
    switch, drifts, sigmas = np.array([[-0.5, 0.5], [2, -2]]), [0.03, -0.05], [0.2, 0.4]
    grid, rates = np.linspace(0, 2, 101), np.kron(switch, np.eye(100))
    for i, (drift, sigma) in enumerate(zip(drifts, sigmas, strict=True)):
        block = slice(100 * i, 100 * i + 100)
        rates[block, block] += ref.factor_generator(grid, drift, sigma)[1:, 1:]
    expected = expm(rates).sum(1)[[19, 119]]
    assert_allclose(ref.regime_survival(0.4, switch, drifts, sigmas, 1), expected, atol=2e-4)


def test_the_regime_filter_against_a_sum_over_paths():
    initial, transition = [0.7, 0.3], np.array([[0.9, 0.1], [0.4, 0.6]])
    drifts, sigmas, biases = [0.03, -0.05], [0.2, 0.4], [0, 0.1]
    steps, expected = [(0.5, 0.35), (0.8, 0.2)], np.zeros(2)
    for i, j in product(range(2), repeat=2):
        density, first, _ = ref.duffie_lando(0.4, drifts[i], sigmas[i], 0.5, 0.35 - biases[i], 0.15)

        def second(x, j=j, density=density):
            return (
                density(x)
                * ref.duffie_lando(x, drifts[j], sigmas[j], 0.8, 0.2 - biases[j], 0.15)[1]
            )

        expected += initial[i] * first * transition[i, j] * quad(second, 0, 2)[0] * transition[j]
    total, _, masses = ref.regime_filter(
        0.4, initial, transition, drifts, sigmas, biases, 0.15, steps, 3
    )
    assert_allclose(np.exp(total) * masses.sum(1), expected)


def test_the_copula_against_an_orthant_and_its_mean():
    both = 0.25 + np.arcsin(0.36) / (2 * np.pi)
    assert_allclose(ref.copula_loss([0.5, 0.5], 0.6), [both, 1 - 2 * both, both])
    law = ref.copula_loss([0.02, 0.1, 0.3], 0.6, [3, 1, 2])
    assert_allclose([law.sum(), law @ np.arange(7)], [1, 0.76])
