import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import calibration
import jfilter as jf
from calibration.fitting import placement
from calibration.fitting.compiling import compiled
from tests.helpers import close

TRUTH = jf.CoxCIR(0.5, 4.0, 1.5)
FRAILTY = jf.GammaFrailty(1.0, 1.0)


@pytest.fixture(scope="module")
def long():
    return jf.simulate(TRUTH, jax.random.key(5), end=60.0).observations.padded(400)


@pytest.fixture(scope="module")
def long_fit(long):
    return calibration.fit(TRUTH, long)


@pytest.fixture(scope="module")
def panel():
    return jf.simulate(jf.GammaFrailty(2.0, 0.5), jax.random.key(0), end=2.0, paths=200)[0]


def frailty_loglik(shape, rate, events):
    """Per series, from the negative binomial law of the counts."""
    n = events.counts
    return stats.nbinom.logpmf(n, shape, rate / (rate + 2)) - stats.poisson.logpmf(n, 2) - 2


def frailty_optimum(events, penalty=lambda shape, rate: 0):
    loss = lambda x: penalty(*x) - frailty_loglik(*x, events).sum()  # noqa: E731
    options = {"xatol": 1e-9, "fatol": 1e-13}
    return optimize.minimize(loss, [2.0, 0.5], method="Nelder-Mead", options=options).x


def values(fit):
    return np.array(list(fit.params.values()))


def test_coal_reference_fit(coal):
    fit = calibration.fit(jf.CoxCIR(1.0, 1.0, 1.0), coal)
    assert fit.status == "converged"
    close(fit.log_likelihood, -59.369614, 1e-6)
    close(values(fit), [0.028159, 1.76738, 0.21865], 0, 3e-5)


def test_banks_reach_one_fit_from_slow_and_fast_starts(banks):
    for kappa in (0.3, 300.0):
        fit = calibration.fit(
            jf.CoxCIR(kappa, 20.0, 8 * kappa**0.5), banks, starts=1, diagnose=False
        )
        close(fit.log_likelihood, 1821.554998, 1e-6)
        close(values(fit), [0.230601, 19.1109, 4.51177], 0, 5e-6)
    constant = calibration.fit(jf.GammaFrailty(1e12, 1e10), banks, fixed="shape", diagnose=False)
    close(constant.log_likelihood, 1238.4242, 1e-4)


def test_standard_errors_are_the_inverse_hessian_in_natural_parameters(long, long_fit):
    loss = lambda x: -jf.log_likelihood(jf.CoxCIR(*x), long).sum()  # noqa: E731
    covariance = np.linalg.inv(jax.jit(jax.hessian(loss))(values(long_fit)))
    close(long_fit.covariance, covariance, 0, 1e-8)
    close(list(long_fit.stderr.values()), np.sqrt(np.diag(covariance)), 0, 1e-8)
    count = long.counts[0]
    close(long_fit.bic - long_fit.aic, 3 * (np.log(count) - 2))
    close(long_fit.ks, stats.kstest(long_fit.residuals, "expon")[:2])
    assert len(long_fit.residuals) == count


def test_levels_grow_in_the_middle_of_a_fit(long, long_fit):
    fit = calibration.fit(jf.CoxCIR(20.0, 4.0, 1.0, levels=8), long, starts=1, diagnose=False)
    assert fit.model.levels > 8
    close(fit.log_likelihood, long_fit.log_likelihood, 1e-8)


def test_float32_on_request(long, long_fit):
    fit = calibration.fit(TRUTH, long, dtype=np.float32, diagnose=False)
    assert fit.status == "converged"
    close(values(fit), values(long_fit), 0, 1e-2)


def test_a_constant_rate_is_named_in_words():
    events = jf.Events.from_times(np.linspace(0.1, 49.9, 200), end=50.0).padded(400)
    fit = calibration.fit(TRUTH, events)
    assert fit.status == "boundary"
    assert "constant rate of 4" in fit.summary()
    assert "nan" not in fit.summary().lower()
    close(fit.log_likelihood, 200 * np.log(4) - 200, 1e-4)
    close(fit.stderr["theta"], np.sqrt(200) / 50, 1e-4)
    assert np.isinf(fit.stderr["sigma"])


def test_tied_times_are_named():
    events = jf.Events.from_times(np.repeat(np.arange(1.0, 41.0), 3), end=41.0).padded(400)
    fit = calibration.fit(jf.CoxCIR(100.0, 3.0, 200.0), events, starts=1)
    assert fit.status == "runaway"
    assert any("tied" in text and "--resolution" in text for text in fit.warnings)


def test_per_series_fits_equal_separate_fits_in_one_program(long, long_fit):
    other = jf.simulate(TRUTH, jax.random.key(6), end=60.0).observations
    times = [long.event_times()[0], [], other.event_times()[0]]
    events = jf.Events.from_times(times, end=60.0).padded(400)
    before = compiled(placement._placed, 3)._cache_size()
    fits = calibration.fit(
        jf.CoxCIR(0.5, 4.0, 1.5, levels=128), events, per_series=True, diagnose=False
    )
    assert compiled(placement._placed, 3)._cache_size() == before + 2  # search and Hessian
    assert [fit.status for fit in fits] == ["converged", "boundary", "converged"]
    close(values(fits[0]), values(long_fit), 0, 1e-5)
    close(values(fits[2]), values(calibration.fit(TRUTH, other.padded(400))), 0, 1e-5)
    assert list(fits.table()) == [
        *("id", "status", "loglik", "kappa", "theta", "sigma"),
        *("kappa_stderr", "theta_stderr", "sigma_stderr"),
    ]


def test_pooled_fit_and_sandwich(panel):
    fit = calibration.fit(FRAILTY, panel)
    best = values(fit)
    close(best, frailty_optimum(panel), 1e-6)
    steps = 1e-6 * np.eye(2)
    scores = np.array(
        [frailty_loglik(*best + s, panel) - frailty_loglik(*best - s, panel) for s in steps]
    )
    sandwich = fit.covariance @ np.cov(scores / 2e-6) @ fit.covariance * len(panel)
    close(list(fit.sandwich_stderr.values()), np.sqrt(np.diag(sandwich)), 0, 1e-6)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser(panel, optimizer):
    fit = calibration.fit(FRAILTY, panel, optimizer=optimizer, max_steps=3000)
    assert fit.status == "converged"
    close(values(fit), frailty_optimum(panel), 1e-5)


def test_fixed_parameters(panel):
    fit = calibration.fit(jf.GammaFrailty(3.0, 1.0), panel, fixed="shape")
    close(values(fit), [3.0, 3 * 2 / panel.counts.mean()], 1e-7)
    assert (fit.stderr["shape"], fit.n_parameters) == (0, 1)


def test_priors_and_penalties(panel):
    fit = calibration.fit(
        FRAILTY,
        panel,
        priors={"shape": lambda x: jax.scipy.stats.norm.logpdf(x, 1.0, 0.1)},
        penalty=lambda model: 30 * model.rate,
    )
    best = frailty_optimum(panel, lambda shape, rate: 50 * (shape - 1) ** 2 + 30 * rate)
    close(values(fit), best, 1e-6)
    unpenalised = jf.log_likelihood(fit.model, panel).sum()
    close(fit.log_likelihood, unpenalised, 1e-9)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.05)], ids=["default", "sgd"])
def test_a_step_into_nan_backs_off(panel, optimizer):
    wall = lambda model: jnp.where(model.shape > 1.5, jnp.nan, 0.0)  # noqa: E731
    options = {"fixed": "rate", "starts": 1, "penalty": wall, "optimizer": optimizer}
    fit = calibration.fit(jf.GammaFrailty(1.0, 0.5), panel, **options)
    assert fit.status == "not_converged"
    close(fit.params["shape"], 1.5, 1e-3)
    assert np.isfinite(fit.log_likelihood)


def test_running_out_of_steps_is_said(panel):
    fit = calibration.fit(FRAILTY, panel, starts=1, max_steps=1)
    assert (fit.status, fit.steps) == ("not_converged", 1)
    assert "ran out of steps" in fit.warnings[0]


def test_profile_interval(panel):
    fit = calibration.fit(FRAILTY, panel)
    top = frailty_loglik(*values(fit), panel).sum()

    def deviance(shape):
        return 2 * (top - frailty_loglik(shape, 2 * shape / panel.counts.mean(), panel).sum())

    low, high = calibration.profile_interval(fit, panel, "shape", level=0.9)
    assert low < fit.params["shape"] < high
    close([deviance(low), deviance(high)], stats.chi2.ppf(0.9, 1), 1e-4)


def test_a_profile_without_a_limit_is_open():
    events = jf.Events.from_times([[0.5, 1.5]] * 20, end=2.0)
    fit = calibration.fit(FRAILTY, events)
    low, high = calibration.profile_interval(fit, events, "shape")
    assert 1 < low < 100
    assert high == np.inf


def test_the_residual_test_rejects_a_wrong_model(long):
    bursts = jf.simulate(jf.CoxCIR(2.0, 4.0, 8.0), jax.random.key(0), end=60.0).observations
    assert calibration.fit(FRAILTY, bursts, fixed="shape").ks.pvalue < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["sigma"]}, "no parameter 'sigma'"),
        ({"fixed": ["shape", "rate"]}, "nothing to fit"),
        ({"priors": {"kappa": jnp.log}}, "prior for 'kappa'"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_options(panel, options, message):
    with pytest.raises(jf.InputError, match=message):
        calibration.fit(FRAILTY, panel, **options)


def test_the_survey_finds_a_peak_of_short_memory():
    """Even spacing has no slow clustering to find, but five close pairs are bursts."""
    times = np.sort(np.append(np.arange(1.0, 21), np.arange(2.0, 21, 4) + 1e-3))
    events = jf.Events.from_times(times, end=21.0)
    surveyed = calibration.fit(jf.CoxCIR(0.01, 1.0, 1e-4), events, diagnose=False)
    assert surveyed.log_likelihood > 25 * np.log(25 / 21) - 25 + 15  # a constant rate's, and more
    assert 100 < surveyed.params["kappa"] < 1e4
