"""Laws of counts and losses, against closed forms, enumeration and simulation."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import jfilter as jf
from calibration.forecasting import chains, independent, inversion, laws, routes
from calibration.forecasting.book import Book, Question, Scenario
from calibration.forecasting.futures import Mixture
from calibration.forecasting.laws import Law
from tests.helpers import close

GENERATOR = np.array([[-0.5, 0.5], [0.8, -0.8]])
CIR = jf.CoxCIR(0.5, 0.4, 0.9)  # which breaks Feller's condition


def gamma(shape, rate, weights=(1.0,), time=0.0):
    parts = time, shape, rate, weights, np.zeros(len(weights))
    return jf.GammaMixture(*(np.array([x]) for x in parts))


def states(probabilities, values=None):
    values = np.arange(len(probabilities), dtype=float) if values is None else values
    return jf.StateProbabilities(np.zeros(1), np.array([probabilities]), np.array([values]))


def ahead(model, posterior, sizes, horizons, closed=False, reach=None, scenario=None, **book):
    question = Question(
        np.array(horizons, float), scenario or Scenario(), np.random.default_rng(1), 8000, reach
    )
    books = [Book(np.array(sizes, float), closed, **book)]
    return routes.look_ahead(model, posterior, books, question)


def same(law, probabilities, atol=1e-11):
    assert laws.distance(law, Law(np.asarray(probabilities))) < atol


def near(law, probabilities):
    """Within four of its own stated errors, which must be small enough to mean something."""
    assert 0 < law.cdf_error() < 0.06
    same(law, probabilities, 4 * law.cdf_error())


def master_equation(today, intensities, flows, horizon, jumps=None, generator=GENERATOR):
    """The count's law from the dense generator of (count, regime); `flows[k]` are at risk at k."""
    moved = np.diag(intensities) @ (np.eye(2) if jumps is None else jumps)
    joint = np.kron(np.eye(len(flows)), generator) - np.kron(np.diag(flows), np.diag(intensities))
    joint += np.kron(np.diag(flows[:-1], 1), moved)
    return (np.asarray(today) @ expm(horizon * joint)[:2]).reshape(-1, 2).sum(axis=1)


def test_a_gamma_frailty_gives_a_negative_binomial_count_and_an_exact_pool():
    model, posterior = jf.GammaFrailty(1.0, 1.0), gamma(0.3, 2.0)
    for law, time in zip(ahead(model, posterior, [40], [0.5, 3]).counts, (0.5, 3), strict=True):
        exact = stats.nbinom(0.3, 2 / (2 + 40 * time))
        same(law, exact.pmf(np.arange(4000)))
        close([law.mean, law.sd], [exact.mean(), exact.std()], 1e-6)
        close(law.quantile([0.05, 0.5, 0.999]), exact.ppf([0.05, 0.5, 0.999]), 0)
    with mpmath.workdps(80):
        alive = [(1 + mpmath.mpf(y) / 2) ** -mpmath.mpf("0.3") for y in range(61)]
        terms = (
            mpmath.binomial(60, k)
            * sum((-1) ** j * mpmath.binomial(k, j) * alive[60 - k + j] for j in range(k + 1))
            for k in range(61)
        )
        same(ahead(model, posterior, [60], [1], closed=True).counts[0], [*map(float, terms)])


def test_cir_counts_are_the_taylor_coefficients_of_the_textbook_bond_price_even_far_out():
    posterior = gamma(0.4 / 0.81, 3.0, (0.2, 0.5, 0.3))
    with mpmath.workdps(70):
        kappa, variance = mpmath.mpf("0.5"), mpmath.mpf("0.81")
        shape = mpmath.mpf("0.4") / variance

        def generating(z):
            g = mpmath.sqrt(kappa**2 + 2 * variance * 2 * (1 - z))
            below = g * mpmath.cosh(g * 0.75) + kappa * mpmath.sinh(g * 0.75)
            slope = 4 * (1 - z) * mpmath.sinh(g * 0.75) / below
            own = sum(w * (1 + slope / 3) ** -(shape + k) for k, w in enumerate((0.2, 0.5, 0.3)))
            return (g * mpmath.exp(kappa * 0.75) / below) ** shape * own

        circle = [mpmath.expjpi(mpmath.mpf(j) / 64) for j in range(128)]
        values = [generating(z / 2) for z in circle]
        exact = [
            float((sum(x * circle[-j * k % 128] for j, x in enumerate(values)) * 2**k / 128).real)
            for k in [*range(15), 100]
        ]
    close(ahead(CIR, posterior, [2], [1.5]).counts[0].probabilities[:15], exact[:15], 1e-14)
    assert exact[-1] < 1e-17
    law = ahead(CIR, posterior, [2], [1.5], reach=100).counts[0]
    close(law.probability(100), exact[-1], 0, 1e-6)


def test_a_cir_that_hardly_moves_is_poisson_in_both_tails():
    model, posterior = jf.CoxCIR(1.0, 50.0, 1e-6), gamma(1e14, 2e12)
    for count in (0, 200):
        law = ahead(model, posterior, [1], [1], reach=count).counts[0]
        close(np.log(law.probability(count)), stats.poisson.logpmf(count, 50), 1e-6)


def test_changing_parameters_agree_on_a_grid_within_its_error():
    kappa, theta = np.array([0.5, 1.5]), np.array([2.0, 6.0])
    exact = jf.PiecewiseCIR([0.4], kappa, theta, 3.0)
    grid = jf.GridCIR([0.4], kappa, theta, np.sqrt(2 * kappa * theta / 3), states=96)
    points = jax.jit(lambda x: (x.initial_law(np.zeros(())), x.state_values()))(grid)
    for closed, size in ((False, 2), (True, 12)):
        wanted = ahead(exact, gamma(3.0, 1.5), [size], [0.3, 1], closed).counts
        found = ahead(grid, states(*map(np.asarray, points)), [size], [0.3, 1], closed).counts
        for law, other in zip(found, wanted, strict=True):
            assert laws.distance(law, other) < law.error < 0.02


def test_regimes_solve_the_master_equation_open_closed_and_contagious(monkeypatch):
    rates, today = np.array([0.1, 0.7]), [0.6, 0.4]
    plain = jf.MarkovPoisson(GENERATOR, rates)
    jumps = np.array([[0.6, 0.4], [0, 1]])
    catching = jf.MarkovPoisson(GENERATOR, rates, jumps=jumps[None])
    for (model, moves), closed in itertools.product(((plain, None), (catching, jumps)), (0, 1)):
        flows = np.arange(9.0, -1, -1) if closed else np.full(80, 9.0)
        for law, time in zip(
            ahead(model, states(today), [9], [1, 2], closed).counts, (1, 2), strict=True
        ):
            same(law, master_equation(today, rates, flows, time, moves))
    monkeypatch.setattr(chains, "_MOST_WORK", 0)
    near(ahead(catching, states(today), [9], [2], True).counts[0], law.probabilities)


def test_a_rare_and_violent_regime_does_not_wrap_around():
    model = jf.MarkovPoisson.static([1.0, 5000.0], [0.5, 0.5])
    counts = np.arange(6000)
    exact = (1 - 1e-4) * stats.poisson.pmf(counts, 1) + 1e-4 * stats.poisson.pmf(counts, 5000)
    same(ahead(model, states([1 - 1e-4, 1e-4]), [1], [1]).counts[0], exact, 1e-10)


def test_scenarios_set_the_regime_and_the_covariates():
    model = jf.MarkovPoisson(GENERATOR, [0.1, 0.7], coefficients=[1.0])
    path = Scenario(np.array([0, 0.5]), np.array([[np.nan], [1.0]]), regime=1, stay=1.0)
    one, two = ahead(
        model, states([0.9, 0.1]), [3], [1, 2], scenario=path, covariates=np.array([0.2])
    ).counts
    held = stats.poisson.pmf(np.arange(70), 3 * 0.7 * (np.exp(0.2) + np.e) / 2)
    same(one, held)
    same(two, np.convolve(held, master_equation([0, 1], [0.1, 0.7], np.full(70, 3 * np.e), 1)))


def test_types_in_a_closed_pool_are_exact_or_simulated_within_the_stated_error(monkeypatch):
    model = jf.MarkovPoisson(GENERATOR, [[0.1, 0.1], [0.7, 0.7]])
    exact = master_equation([0.6, 0.4], [0.1, 0.7], np.arange(9.0, -1, -1), 2)
    same(ahead(model, states([0.6, 0.4]), [4, 5], [2], True).counts[0], exact)
    monkeypatch.setattr(chains, "_MOST_WORK", 0)
    near(ahead(model, states([0.6, 0.4]), [4, 5], [2], True).counts[0], exact)


def test_counts_by_period_sum_over_every_path_of_regimes():
    rates, today, step = (
        np.array([[0.01, 0.05], [0.04, 0.3]]),
        np.array([0.3, 0.7]),
        expm(GENERATOR),
    )
    found = ahead(
        jf.MarkovCounts(GENERATOR, rates), states(today), [30, 9], [1, 2.5], True, period=1.0
    )
    exact, chances = np.zeros(40), np.zeros(2)
    for a, b, c in np.ndindex(2, 2, 2):
        weight = (today @ step)[a] * step[a, b] * expm(GENERATOR / 2)[b, c]
        own = -np.expm1(-rates[a] - rates[b] - rates[c] / 2)
        exact += weight * np.convolve(*map(stats.binom.pmf, (range(31), range(10)), (30, 9), own))
        chances += weight * own
    same(found.counts[1], exact)
    close(found.chances[0][1], chances)


def test_ratings_follow_the_joint_chain_of_two_obligors_and_the_economy():
    rates = np.array([[0, 0.2, 0.02], [0.3, 0, 0.1], [0, 0, 0]]) * np.array([1, 6])[:, None, None]
    model, today = jf.MarkovRatings(("A", "B", "D"), GENERATOR, rates), np.array([0.3, 0.7])
    joint = np.kron(GENERATOR, np.eye(9))
    for h, own in enumerate(rates - rates.sum(axis=2, keepdims=True) * np.eye(3)):
        joint[9 * h : 9 * h + 9, 9 * h : 9 * h + 9] += np.kron(own, np.eye(3)) + np.kron(
            np.eye(3), own
        )
    pair = (today @ expm(2 * joint)[[1, 10]]).reshape(2, 3, 3).sum(axis=0)  # from A and B
    found = ahead(model, states(today), [1, 1, 0], [1, 2], True)
    close(found.chances[0][1, :2], [pair[2].sum(), pair[:, 2].sum()])
    close(found.counts[1].mean, pair[2].sum() + pair[:, 2].sum())
    near(found.counts[1], [pair[:2, :2].sum(), pair[2, :2].sum() + pair[:2, 2].sum(), pair[2, 2]])


def cloud(values):
    values = np.asarray(values, float)
    weights = np.full((1, len(values)), 1 / len(values))
    return jf.Particles(np.zeros(1), weights, values[None], values[None, :, None])


def test_particle_models_agree_with_the_exact_models_that_they_contain():
    values = stats.gamma.ppf((np.arange(1000) + 0.5) / 1000, 2.0) / 3
    model, exact = jf.MultiFactorCIR([0.5], [0.5], [0.5]), jf.CoxCIR(0.5, 0.5, 0.5)
    wanted = ahead(exact, gamma(2.0, 3.0), [6], [2]).counts[0].probabilities
    same(ahead(model, cloud(values), [6], [2]).counts[0], wanted, 1e-3)

    frozen = jf.OUFrailty(1e-9, 1e-9, [1.0], [1.0])
    found = ahead(frozen, cloud(np.log(values)), [6], [2], covariates=np.array([np.log(2)]))
    near(found.counts[0], stats.nbinom.pmf(np.arange(400), 2, 3 / 27))

    # Each default adds to an intensity that never falls: a Yule process.
    parts = (lambda z, c: z, lambda x, c: 0 * x, lambda x, c: 0 * x, lambda x, c: x)
    yule = jf.JumpDiffusion([0.5], *parts, default_jump=lambda x, z, kind, c: c)
    found = ahead(yule, cloud(np.ones(4000)), [1], [2])
    near(found.counts[0], stats.nbinom.pmf(np.arange(200), 2, np.exp(-1)))


@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([0.01, 0.5, 5.0]))
def test_unequal_obligors_match_the_recursion_name_by_name(seed, names, level):
    rng = np.random.default_rng(seed)
    weights, amounts = rng.dirichlet(np.ones(9)), 2.5 * rng.integers(0, 30, names) + 2.5
    chances = -np.expm1(-level * np.outer(rng.exponential(size=9), rng.lognormal(size=names)))

    def recursion(steps):
        law = np.eye(1, steps.sum() + 1).repeat(9, axis=0)
        for chance, step in zip(chances.T[..., None], steps, strict=True):
            law = law * (1 - chance) + np.roll(law, step, axis=1) * chance
        return weights @ law

    same(independent.count_law(weights, chances, np.ones(names)), recursion(np.ones(names, int)))
    loss = independent.loss_law(weights, chances, np.arange(names), amounts)
    same(Law(loss.on(2.5)), recursion(np.round(amounts / 2.5).astype(int)), 1e-10)


def test_a_large_book_has_the_mean_and_variance_of_its_obligors():
    rng, weights, loads = (
        np.random.default_rng(0),
        np.array([0.7, 0.3]),
        np.array([[0.004], [0.0042]]),
    )
    hazards, amounts = rng.lognormal(0, 1.3, 200_000), rng.lognormal(10, 1, 200_000)
    book = Book(np.array([2e5]), True, losses=[amounts], hazards=hazards)
    future, chances = Mixture(book, "", [(weights, loads)]), -np.expm1(-loads * hazards)
    close(future.chances()[0], weights @ chances, 0, 1e-8)
    counts = future.counts()
    for law, sizes in ((counts[0], 1.0 + 0 * amounts), (future.losses(counts, rng)[0], amounts)):
        means, variances = chances @ sizes, (chances * (1 - chances)) @ sizes**2
        close(law.probabilities @ law.values, weights @ means, 0, 1e-4)
        close(law.sd**2, weights @ (variances + (means - weights @ means) ** 2), 0, 2e-3)


def test_losses_of_an_open_population_are_compound():
    amounts = np.array([1.0, 1.0, 3.0])
    model, counts = jf.MarkovPoisson([[0.0]], [2.0]), np.arange(60)
    threes = np.zeros(180)
    threes[::3] = stats.poisson.pmf(counts, 2 / 3)
    exact = np.convolve(stats.poisson.pmf(counts, 4 / 3), threes)
    (loss,) = ahead(model, states([1.0]), [1], [1], losses=[7 * amounts]).losses
    same(Law(loss.on(7.0)), exact)
    typed = jf.MarkovPoisson([[0.0]], [[4 / 3, 2 / 3]])
    same(
        ahead(typed, states([1.0]), [1, 1], [1], losses=[amounts[:1], amounts[2:]]).losses[0], exact
    )
    ragged = np.random.default_rng(0).lognormal(0, 1.5, 50)
    law = inversion.compound(Law(stats.poisson.pmf(np.arange(4000), 3000)), ragged)
    moments = 3000 * ragged.mean(), 3000 * np.mean(ragged**2)
    close([law.probabilities @ law.values, law.sd**2], moments, 0, 1e-3)


def test_a_closed_pool_loses_each_amount_at_most_once():
    amounts, chance = np.array([1.0, 2.0, 4.0, 8.0]), -np.expm1(-0.5)
    (loss,) = ahead(
        jf.MarkovPoisson([[0.0]], [0.5]), states([1.0]), [4], [1], True, losses=[amounts]
    ).losses
    gone = np.array([k.bit_count() for k in range(16)])
    near(loss, chance**gone * (1 - chance) ** (4 - gone))
    close(loss.mean, 15 * chance)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.96])
def test_shortfall_is_the_mean_of_the_worst_outcomes(level):
    outcomes = np.repeat([0, 5, 10, 15], [60, 30, 7, 3])
    law = Law(np.array([0.6, 0.3, 0.07, 0.03]), 5.0)
    assert law.quantile(level) == outcomes[round(100 * level) - 1]
    close(law.shortfall(level), outcomes[round(100 * level) :].mean())
