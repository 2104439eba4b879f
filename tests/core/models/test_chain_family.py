import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.linalg import expm

import jfilter as jf
from tests.helpers import close, within_sampling_error
from tests.references import chain

GENERATOR = np.array([[-0.5, 0.5], [0.8, -0.8]])
STATIONARY = chain.stationary(GENERATOR)


def test_static_frailty_is_bayes_rule():
    intensities, prior = np.array([0.01, 0.1]), np.array([0.7, 0.3])
    events = jf.Events.from_times([1.0, 2.0], end=3.0, exposure=jf.Pool(10))
    joint = prior * 90 * intensities**2 * np.exp(-27 * intensities)
    result = jf.filter(jf.MarkovPoisson.static(intensities, prior), events)
    close(result.log_likelihood, [np.log(joint.sum())])
    close(result.posterior.probabilities[0], joint / joint.sum())


def test_covariates_scale_the_exposure():
    values, coefficients = np.array([[0.5, 1.0], [-1.0, 2.0]]), np.array([0.3, -0.2])
    given = jf.Events.from_times([0.5, 2.0], end=3, covariates=jf.Schedule([0, 1], values))
    scaled = jf.Events.from_times(
        [0.5, 2.0], end=3, exposure=jf.Schedule([0, 1], np.exp(values @ coefficients))
    )
    close(
        jf.log_likelihood(jf.MarkovPoisson(GENERATOR, [1, 3], coefficients=coefficients), given),
        jf.log_likelihood(jf.MarkovPoisson(GENERATOR, [1, 3]), scaled),
    )


def test_dense_samples_solve_the_frey_schmidt_gabih_equation():
    """Milstein steps of (68) on the same path approach the filter as the dates get dense."""
    drift, rates = np.array([-1.0, 1.0]), np.array([0.05, 0.4])
    model, count = jf.MarkovSignal(GENERATOR, drift[:, None], [1.0], rates), 4000
    dates, step = np.linspace(0, 2, count + 1)[1:], 2 / count
    signal = np.cumsum(np.random.default_rng(0).normal(0.5 * step, step**0.5, count))
    events = jf.Events.from_times(dates[[999, 2499]], end=2, exposure=jf.Pool(5))
    data = jf.Signals.from_samples(dates, signal, initial=0, events=events)
    p, alive, path = STATIONARY, 5, []
    for i, change in enumerate(np.diff(signal, prepend=0)):
        innovation, gain = change - p @ drift * step, p * (drift - p @ drift)
        second = gain * (drift - p @ drift) - p * (gain @ drift)
        pull = p @ GENERATOR - alive * p * (rates - p @ rates)
        p = p + pull * step + gain * innovation + second * (innovation**2 - step) / 2
        if i in (999, 2499):
            p, alive = p * rates / (p @ rates), alive - 1
        path.append(p)
    close(jf.filter(model, data, at=dates[99::100]).posterior.probabilities[0], path[99::100], 2e-3)


def test_prices_that_depend_on_time_and_defaults_with_missing_cells():
    def price(time, alive):
        return alive[0] * jnp.exp(-jnp.array([[0.1, 0.2], [0.5, 0.9]]) * (5 - time))

    rates, noise = np.array([0.1, 0.5]), np.array([0.5, 0.7])
    model = jf.MarkovSignal(GENERATOR, np.zeros((2, 2)), noise, rates, price=price)
    events = jf.Events.from_times([1.5], end=2.0, exposure=jf.Pool(3))
    data = jf.Signals.from_samples(
        [1.0, 2.0], [[1.2, np.nan], [2.0, 1.1]], initial=0, events=events
    )
    first, second = (np.asarray(price(*x)) for x in ((1.0, [3]), (2.0, [2])))
    late = stats.norm.pdf([0.8, 1.1], second * [1, 2], noise * np.sqrt([1, 2])).prod(axis=1)
    steps = [
        (GENERATOR - 3 * np.diag(rates), 1.0, stats.norm.pdf(1.2, first[:, 0], 0.5)),
        (GENERATOR - 3 * np.diag(rates), 0.5, 3 * rates),
        (GENERATOR - 2 * np.diag(rates), 0.5, late),
    ]
    close(
        jf.log_likelihood(model, data), [chain.forward_backward(STATIONARY, steps).log_likelihood]
    )


def test_short_rate_likelihood_and_bond_prices():
    kappa, theta, sigma = 0.8, np.array([0.02, 0.07]), 0.015
    model = jf.RegimeShortRate(GENERATOR, kappa, theta, sigma)
    result = jf.filter(model, jf.Signals.from_samples([0.0, 0.5], [0.03, 0.04]))
    spread = sigma * np.sqrt(-np.expm1(-kappa) / (2 * kappa))
    joint = STATIONARY * stats.norm.pdf(0.04, theta + (0.03 - theta) * np.exp(-kappa / 2), spread)
    close(result.log_likelihood, [np.log(joint.sum())])

    def slope(time, y):
        growth = (sigma * y[2]) ** 2 / 2 - kappa * theta * y[2]
        return [*(GENERATOR @ y[:2] + growth * y[:2]), 1 - kappa * y[2]]

    path = integrate.solve_ivp(slope, (0, 30), [1, 1, 0], t_eval=[1, 30], rtol=1e-12, atol=1e-14).y
    expected = joint / joint.sum() @ path[:2] * np.exp(-0.04 * path[2])
    close(model.bond_prices(result.posterior, 0.04, [1.0, 30.0]), [expected], 1e-9)


def test_count_panels_are_binomial_given_the_regime():
    intensities = np.array([[0.0, 0.05], [0.02, 0.2]])
    obligors, defaults = (
        np.array([[100, 40], [0, 35], [90, 30]]),
        np.array([[0, 3], [0, 9], [2, 1]]),
    )
    data = jf.Counts.from_periods(obligors, defaults, starts=[0, 0.5, 2], length=0.5)
    chances = -np.expm1(-0.5 * intensities)
    steps = [
        (GENERATOR, gap, stats.binom.pmf(d, n, chances).prod(axis=1))
        for gap, n, d in zip([0.5, 0.5, 1.5], obligors, defaults, strict=True)
    ]
    expected = chain.forward_backward(STATIONARY, steps).log_likelihood
    close(jf.log_likelihood(jf.MarkovCounts(GENERATOR, intensities), data), [expected])


def test_one_period_under_a_cir_factor_is_a_gamma_mixture():
    def mixed(x):
        return stats.binom.pmf(7, 100, -np.expm1(-0.05 * x)) * stats.gamma.pdf(x, 4, scale=0.25)

    value = jf.log_likelihood(jf.CIRCounts(0.5, 0.5, [0.05]), jf.Counts.from_periods([100], [7]))
    close(value, [np.log(integrate.quad(mixed, 0, 20)[0])], 1e-3)


SCALE = ["A", "B", "D"]
RATES = np.array(
    [[[0, 0.1, 0.01], [0.2, 0, 0.05], [0, 0, 0]], [[0, 0.4, 0.05], [0.1, 0, 0.3], [0, 0, 0]]]
)
RATED = jf.MarkovRatings(SCALE, GENERATOR, RATES)
ROWS = [
    *(("x", -1, "B"), ("x", -0.5, "A"), ("x", 1, "B"), ("x", 3, "D"), ("x", 3.5, "B")),
    *(
        ("y", 0.5, "A"),
        ("y", 1, "B"),
        ("y", 2, "NR"),
        ("z", 0, "B"),
        ("z", 2.5, "B"),
        ("z", 9, "D"),
    ),
]
HISTORY = jf.RatingHistories.from_rows(*zip(*ROWS[::-1], strict=True), scale=SCALE, start=0, end=4)


def test_exposures_come_from_entry_exit_and_withdrawal():
    moves, at_risk = HISTORY.totals()
    assert moves[0].tolist() == [[0, 2, 0], [0, 0, 1], [0, 0, 0]]
    close(at_risk[0], [1.5, 2 + 0.5 + 1 + 4, 0])
    leaving = RATES.sum(axis=2)
    plan = [
        ([1, 1, 0], 0.5, None),
        ([2, 1, 0], 0.5, 2 * RATES[:, 0, 1] ** 2),
        ([0, 3, 0], 1.0, None),
        ([0, 2, 0], 1.0, 2 * RATES[:, 1, 2]),
        ([0, 1, 0], 0.5, None),
        ([0, 2, 0], 0.5, None),
    ]
    steps = [(GENERATOR - np.diag(leaving @ alive), gap, seen) for alive, gap, seen in plan]
    close(
        jf.log_likelihood(RATED, HISTORY),
        [chain.forward_backward(STATIONARY, steps).log_likelihood],
    )


def test_factors_scale_upgrades_downgrades_and_defaults():
    model = jf.FactorRatings(SCALE, GENERATOR, RATES[0], [[1, 1, 1], [0.5, 4, 6]])
    close(model.migration_rates()[1], [[0, 0.4, 0.06], [0.1, 0, 0.3], [0, 0, 0]])


def test_transition_matrices_solve_the_joint_chain_and_match_simulation():
    posterior = jf.filter(RATED, HISTORY).posterior
    joint = np.kron(GENERATOR, np.eye(3))
    for h in range(2):
        joint[3 * h : 3 * h + 3, 3 * h : 3 * h + 3] += RATES[h] - np.diag(RATES[h].sum(axis=1))
    weights = np.asarray(posterior.probabilities[0])
    expected = np.einsum("h,hjik->jk", weights, expm(3 * joint).reshape(2, 3, 2, 3))
    close(jf.transition_matrix(RATED, posterior, [0.0, 3.0])[0], [np.eye(3), expected], 1e-12)
    close(jf.CreditCurve(RATED, posterior, grade="B").survival(3.0), [1 - expected[1, 2]], 1e-12)

    today = jf.MarkovRatings(SCALE, GENERATOR, RATES, weights)
    draws = jf.simulate(today, jax.random.key(0), end=3, paths=800, population=[6, 4, 0], at=[3])
    defaults = draws.observations.totals()[0][:, :, 2].sum(axis=1)
    law = jf.default_distribution(
        RATED, posterior, [6, 4, 0], 3.0, key=jax.random.key(1), draws=2048
    )[0]
    within_sampling_error(defaults, expected[:2, 2] @ [6, 4])
    within_sampling_error(defaults**2, law @ np.arange(11.0) ** 2)

    coupons, principals = np.array([0.04, 0.07, 0]), np.array([1, 1, 0.3])
    slope = lambda t, v: joint @ v - 0.03 * v + np.tile(coupons, 2)  # noqa: E731
    values = integrate.solve_ivp(slope, (0, 5), np.tile(principals, 2), rtol=1e-12, atol=1e-14).y[
        :, -1
    ]
    price = jf.rating_bond_price(
        RATED, posterior, 5.0, 0.03, coupons=coupons, principals=principals
    )
    close(price[0], weights @ values.reshape(2, 3))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.Counts.from_periods([5, 5], [1, 6]), "index 1: there are more defaults"),
        (lambda: jf.Counts.from_periods([5, 5], [1, 1], starts=[0, 0.5]), "index 1: .* overlaps"),
        (lambda: jf.Signals.from_samples([1, 1], [0.1, 0.2]), "index 1: the time of an earlier"),
        (lambda: jf.RatingHistories.from_rows([1], [0], ["Z"], scale=SCALE, end=1), "'Z'"),
        (lambda: jf.MarkovRatings(["A", "B"], GENERATOR, RATES), "there are 2 grades"),
        (lambda: jf.MarkovRatings(SCALE, GENERATOR, RATES.swapaxes(1, 2)), "out of default"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()
