"""The references against known values, closed forms and each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from tests.references import chain, cir

MODEL = (0.5, 0.4, 0.5)
STEPS = [(0.3, 2, True), (0, 2, True), (1.1, 0, False), (0.4, 7, True), (0.2, 3, False)]
GENERATOR = np.array([[-0.5, 0.4, 0.1], [0.2, -0.9, 0.7], [1.0, 0.3, -1.3]])


def unit_gaps(exposures):
    return [(1, y, i < 3) for i, y in enumerate(exposures)]


@pytest.mark.parametrize("run", [cir.transform_filter, cir.mixture_filter])
@pytest.mark.parametrize(
    ("exposures", "log_likelihood", "mean"),
    [
        ([1, 1, 1, 1], -4.705441209597914, 0.4677086391505357),
        ([50, 49, 30, 80], -14.931993206895783, 0.05863785860840448),
    ],
)
def test_known_values(run, exposures, log_likelihood, mean):
    result = run(unit_gaps(exposures), *MODEL, initial_rate=4)
    assert_allclose([result.log_likelihood, result.mean], [log_likelihood, mean], rtol=1e-13)


def test_known_mixture():
    result = cir.mixture_filter(unit_gaps([1, 1, 1, 1]), *MODEL)
    assert_allclose(result.rate, 5.406477327412926, rtol=1e-13)
    assert_allclose(result.weights, [0.30940495, 0.47406306, 0.19500288, 0.02152911], atol=1e-8)


@pytest.mark.parametrize("scale", [1.0, np.array([1, 2, 0.5, 3, 1.5])])
@pytest.mark.parametrize("sigma", [0.5, 2.0])
def test_transform_matches_mixture(scale, sigma):
    model = (0.5 * scale, 0.4 * scale, sigma * scale, 3.0)
    exact, mixture = cir.transform_filter(STEPS, *model), cir.mixture_filter(STEPS, *model)
    shapes, rate = mixture.shape + np.arange(len(mixture.weights)), mixture.rate
    variance = mixture.weights @ (shapes * (shapes + 1)) / rate**2 - mixture.mean**2
    assert_allclose(exact[:3], [mixture.log_likelihood, mixture.mean, variance], rtol=1e-12)
    for s in (-5.0, 0.0, rate / 2):
        assert_allclose(exact.mgf(s), mixture.weights @ (1 - s / rate) ** -shapes, rtol=1e-12)
    with pytest.raises(ValueError, match="infinite"):
        exact.mgf(1.01 * rate)


def test_changing_shape_is_refused():
    with pytest.raises(ValueError, match="same at every step"):
        cir.mixture_filter(STEPS, 0.5, [1, 1, 1, 1, 2], 0.5)


def test_compensator_is_a_likelihood_ratio():
    compensator = cir.mixture_filter(STEPS, *MODEL).compensator
    for i, (gap, y, _) in enumerate(STEPS):
        before = cir.transform_filter(STEPS[:i], *MODEL).log_likelihood
        after = cir.transform_filter([*STEPS[:i], (gap, y, False)], *MODEL).log_likelihood
        assert_allclose(compensator[i], before - after, atol=1e-13)


def test_smoother_ends_at_the_filter():
    final = cir.transform_filter(STEPS, *MODEL)
    assert_allclose(cir.transform_smoother(STEPS, -1, *MODEL), [final.mean, final.variance])


@pytest.mark.parametrize("index", range(len(STEPS)))
def test_smoothed_moments_are_the_likelihoods_of_extra_events(index):
    def log_likelihood(extra):
        steps = STEPS[: index + 1] + [(0, 1, True)] * extra + STEPS[index + 1 :]
        return cir.mixture_filter(steps, *MODEL).log_likelihood

    first, second = (np.exp(log_likelihood(n) - log_likelihood(0)) for n in (1, 2))
    result = cir.transform_smoother(STEPS, index, *MODEL)
    assert_allclose(result, [first, second - first**2], rtol=1e-12)


@pytest.mark.parametrize("horizon", [0.0, 0.5, 30.0])
def test_survival_is_the_bond_price(horizon):
    (kappa, theta, sigma), y, intensity = MODEL, 3.0, np.array([0.0, 0.7])
    g = np.sqrt(kappa**2 + 2 * sigma**2 * y)
    bottom = (g + kappa) * np.expm1(g * horizon) + 2 * g
    level = (2 * g * np.exp((g + kappa) * horizon / 2) / bottom) ** (2 * kappa * theta / sigma**2)
    price = level * np.exp(-2 * y * np.expm1(g * horizon) / bottom * intensity)
    assert_allclose(cir.survival(intensity, horizon, *MODEL, exposure=y), price, rtol=1e-10)


def test_survival_averages_to_the_likelihood_of_no_event():
    at_zero, at_one = cir.survival([0, 1], 2, *MODEL, exposure=3)
    expected = np.log(at_zero) - 1.6 * np.log1p(np.log(at_zero / at_one) / 4)  # Gamma(1.6, 4)
    result = cir.transform_filter([(2, 3, False)], *MODEL)
    assert_allclose(result.log_likelihood, expected, rtol=1e-11)


def test_equal_intensities_are_a_poisson_process():
    initial = chain.stationary(GENERATOR)
    assert_allclose(initial @ GENERATOR, 0, atol=1e-15)
    steps = chain.markov_poisson_steps(GENERATOR, [[2, 5]] * 3, [1, 1, 2.5], 4, [0, 1, 1], [3, 2])
    result = chain.forward_backward(initial, steps)
    assert_allclose(result.log_likelihood, np.log(6 * 10 * 10) - 16 * 4, rtol=1e-14)
    assert_allclose([result.filtered, result.smoothed], [[initial] * 4] * 2, rtol=1e-13)


def test_a_state_survives_odds_beyond_the_range_of_floats():
    steps = [(np.diag([-1e4, -2e4]), 100, None), (np.diag([-2e4, -1e4]), 100, [1, 3])]
    result = chain.forward_backward([0.5, 0.5], steps)
    assert_allclose(result.log_likelihood, np.log(2) - 3e6, rtol=1e-15)
    assert_allclose(result.filtered, [[1, 0], [0.25, 0.75]], rtol=1e-15)
    assert_allclose(result.smoothed, [[0.25, 0.75]] * 2, rtol=1e-15)


def test_fast_switching_keeps_its_accuracy():
    steps = chain.markov_poisson_steps([[-1e4, 1e4], [3e4, -3e4]], [1e4, 1e4], [], 100)
    result = chain.forward_backward([0, 1], steps)
    assert_allclose(result.log_likelihood, -1e6, rtol=1e-15)
    assert_allclose(result.filtered, [[0.75, 0.25]], rtol=1e-15)


def test_chain_matches_the_table_of_all_paths():
    initial, rates = np.array([0.2, 0.5, 0.3]), GENERATOR - np.diag([0.5, 2, 6])
    diagonal, jump = [0.5, 2, 6], np.array([[0.1, 0.4, 0], [0, 0.5, 1.5], [1, 0, 5]])
    steps = [(rates, 0.1, diagonal), (rates, 0.05, jump), (rates, 1.5, None)]
    first = initial @ expm(rates * 0.1) * diagonal
    joint = np.einsum("i,ij,jk->ijk", first, expm(rates * 0.05) @ jump, expm(rates * 1.5))

    result = chain.forward_backward(initial, steps)
    assert_allclose(result.log_likelihood, np.log(joint.sum()), rtol=1e-12)
    assert_allclose(result.filtered[0], first / first.sum(), rtol=1e-12)
    marginals = [np.einsum(f"ijk->{axis}", joint) / joint.sum() for axis in "ijk"]
    assert_allclose(result.smoothed, marginals, rtol=1e-12)

    path = chain.best_path(initial, steps)
    assert tuple(path.states) == np.unravel_index(joint.argmax(), joint.shape)
    assert_allclose(path.log_joint, np.log(joint.max()), rtol=1e-12)
