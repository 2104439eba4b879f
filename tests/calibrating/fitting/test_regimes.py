import jax
import numpy as np
import pytest

import calibration
import jfilter as jf
from calibration.catalogue.registry import FORMS
from tests.helpers import close

TRUTH = jf.MarkovPoisson([[-0.2, 0.2], [0.4, -0.4]], [0.5, 5.0])


@pytest.fixture(scope="module")
def events():
    return jf.simulate(TRUTH, jax.random.key(0), end=100.0).observations


@pytest.fixture(scope="module")
def direct(events):
    return calibration.fit(TRUTH, events, starts=1, diagnose=False)


@pytest.mark.parametrize(("states", "least"), [(2, 1757.4136), (3, 1804.234)])
@pytest.mark.slow
def test_banks_reference_fits(banks, states, least):
    fit = calibration.fit(FORMS["markov"].guess(banks, states=states), banks, diagnose=False)
    assert fit.status == "converged"
    assert round(fit.log_likelihood, 4) >= least


def test_coal_reference_fit(coal):
    fit = calibration.fit(FORMS["markov"].guess(coal), coal, diagnose=False)
    close(fit.log_likelihood, -58.651492, 1e-6)
    close(fit.params["intensities"], [0.9177, 3.1392], 1e-4)


def test_regimes_come_out_in_order_whatever_the_start(events, direct):
    swapped = jf.MarkovPoisson([[-0.3, 0.3], [0.1, -0.1]], [6.0, 0.3])
    fit = calibration.fit(swapped, events, starts=1, diagnose=False)
    for name in direct.params:
        close(fit.params[name], direct.params[name], 1e-5)
        close(fit.stderr[name], direct.stderr[name], 1e-5)
    assert np.diff(fit.params["intensities"]) > 0


def test_em_climbs_to_the_same_fit(events, direct):
    start = jf.MarkovPoisson([[-1.0, 1.0], [1.0, -1.0]], [1.0, 3.0])
    options = {"optimizer": "em", "starts": 1, "diagnose": False}
    values = [
        calibration.fit(start, events, max_steps=n, **options).log_likelihood for n in range(5)
    ]
    assert (np.diff(values) > 0).all()
    fit = calibration.fit(start, events, **options)
    assert fit.status == "converged"
    close(fit.log_likelihood, direct.log_likelihood, 1e-6)
    with pytest.raises(jf.InputError, match="EM is for regime models"):
        calibration.fit(jf.CoxCIR(1, 1, 1), events, optimizer="em")


def test_one_em_step_is_baum_welch():
    intensities, prior, counts = np.array([1.0, 3.0]), np.array([0.5, 0.5]), np.array([0, 1, 4, 7])
    events = jf.Events.from_times([np.linspace(0, 1, n) for n in counts], end=1.0)
    joint = prior * intensities ** counts[:, None] * np.exp(-intensities)
    shares = joint / joint.sum(axis=1, keepdims=True)
    start = jf.MarkovPoisson.static(intensities, prior)
    fit = calibration.fit(start, events, optimizer="em", starts=1, max_steps=1, diagnose=False)
    close(fit.params["intensities"], counts @ shares / shares.sum(axis=0), 0, 1e-2)
    close(fit.params["initial"], shares.mean(axis=0), 1e-2)
    assert fit.n_parameters == 3


def test_bic_finds_the_number_of_regimes(events, direct):
    comparison = calibration.compare_states("markov", events, [1, 2], starts=1, diagnose=False)
    close(comparison.best.log_likelihood, direct.log_likelihood, 1e-8)
    close(comparison.fits[1].params["intensities"], events.counts / 100, 1e-7)
    assert comparison.summary().splitlines()[2].endswith("best")


@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (jf.CoxCIR(0.4, 0.03, 0.1, 300.0), jf.CoxCIR(1.0, 0.01, 0.1, 100.0)),
        (jf.CoxCIR(0.8, 0.1, 0.1, 10.0), jf.CoxCIR(1.0, 0.01, 0.1, 100.0)),
    ],
    ids=["sound", "distressed"],
)
def test_quotes_give_back_their_model(truth, start):
    maturities, today = (
        [0.5, 1, 3, 5, 10],
        jf.filter(truth, jf.Events.from_times([], end=0)).posterior,
    )
    spreads = jf.cds_legs(jf.CreditCurve(truth, today), maturities, 0.02).par_spread[0]
    fit = calibration.fit_cds(start, maturities, spreads, 0.02, fixed="sigma")
    assert (fit.status, fit.fitted_to) == ("converged", "quotes")
    close(list(fit.params.values()), list(truth.parameters().values()), 0, 1e-5)
    repriced = jf.cds_legs(jf.CreditCurve(fit.model, fit.posterior), maturities, 0.02).par_spread
    close(repriced[0], spreads, 1e-8)
