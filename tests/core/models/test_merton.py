"""Merton's model, against SciPy's root finder and a fine grid."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import calibration
import jfilter as jf
from jfilter.engines.equity import call
from tests.helpers import close
from tests.references import dense

TIMES = np.array([0, 1, 2, 5, 6, 7, 8.0]) / 100
EQUITY = np.array([10, 10.4, 9.7, 7.1, 7.3, 7.0, 7.6])
OWED, RATES = np.array([90, 90, 90, 95, 95, 95, 95.0]), np.linspace(0.03, 0.02, 7)
DATA = jf.Signals.from_samples(TIMES, np.stack([EQUITY, OWED, RATES], axis=1))


@given(st.floats(-25, 8), st.floats(-6, 1.2))
def test_a_call_is_inverted(log_share, log_spread):
    share, spread = np.exp([log_share, log_spread])
    found = jax.jit(call.implied)(share, spread, np.log1p(share))
    close(dense.call(np.asarray(found), 0.0, spread), share, 0, 1e-9)


def test_without_noise_equity_reveals_the_assets():
    value, x = dense.duan(TIMES, EQUITY, OWED, RATES, 0.01, 0.08)
    model, at = jf.Merton(0.01, 0.08), np.array([0.02, 0.03, 0.08])
    found, smoothed = jf.filter(model, DATA, at=at), jf.smooth(model, DATA, at=at).posterior
    close(found.log_likelihood, value, 1e-9)
    close(found.posterior.mean[0], [x[2], x[2] + 0.01 * 0.0068, x[-1]])
    close(found.posterior.assets[0, -1], 95 * np.exp(x[-1]))
    close(smoothed.mean[0, 1], (2 * x[2] + x[3]) / 3)
    close(smoothed.variance[0], [0, 0.08**2 * 0.02 / 3, 0])
    distance = (x[-1] + 0.0068) / 0.08
    close(model.distance_to_default(found.posterior)[0, -1], distance)
    close(model.default_probability(found.posterior)[0, -1], stats.norm.sf(distance))


@pytest.mark.parametrize("noise", [0.02, 0.15])
def test_with_noise_they_are_filtered(noise):
    expected = dense.noisy_equity(TIMES, EQUITY, OWED, RATES, 0.01, 0.08, noise, (-0.08, 0.25))
    found = jf.filter(jf.Merton(0.01, 0.08, noise), DATA)
    close(found.log_likelihood, expected.log_likelihood, 1e-7)
    close(found.posterior.mean, expected.filtered[-1] @ expected.x, 1e-8)


def test_vanishing_noise_gives_the_exact_likelihood_and_gradient():
    slopes = jax.jit(jax.value_and_grad(lambda model: jf.log_likelihood(model, DATA)[0]))
    (one, exact), (other, noisy) = (slopes(jf.Merton(0.01, 0.08, x)) for x in (None, 1e-7))
    close(other, one, 1e-7)
    close([noisy.drift, noisy.volatility], [exact.drift, exact.volatility], 0, 1e-6)


def test_a_prior_carries_on():
    model, values = jf.Merton(0.01, 0.08), DATA.values[0, :7]
    early = jf.filter(model, jf.Signals.from_samples(TIMES[:3], values[:3], end=0.03))
    rest = jf.Signals.from_samples(TIMES[3:], values[3:], start=0.03)
    late = jf.filter(model, rest, prior=early.posterior)
    close(early.log_likelihood + late.log_likelihood, jf.log_likelihood(model, DATA), 1e-7)


def test_survival_tests_the_debt_each_year():
    model = jf.Merton(0.01, 0.08)
    law = jf.filter(model, DATA).posterior
    alive = jf.CreditCurve(model, law).survival([0.5, 1, 3])[0]
    close(alive[1], 1 - model.default_probability(law, risk_neutral=True))
    close(alive[0] ** 2, alive[1])
    close(*(jf.CreditCurve(model, law).hazard([x]) for x in (3.0, 3.5)))
    years = np.arange(1, 4)
    walk = -(law.mean[0] + (0.02 - 0.0032) * years), 0.08**2 * np.minimum.outer(years, years)
    close(alive[2], stats.multivariate_normal(*walk, seed=0).cdf(np.zeros(3)), 3e-5)


@pytest.mark.parametrize(
    ("firm", "volatility", "drift", "value", "ratio"),
    [
        ("LEH", 0.0515416, -0.026098, -2233.794204, 0.979210),
        ("JPM", 0.0511648, -0.009977, -2541.271606, 1.061980),
    ],
)
def test_reference_fits(real_data, firm, volatility, drift, value, ratio):
    window = {"start": "2007-09-01", "end": "2008-09-01", "where": f"firm={firm}"}
    data = calibration.read_equity(real_data("us_financials.csv"), **window)
    fit = calibration.fit(jf.Merton(0.0, 0.2), data, diagnose=False)
    assert (fit.status, fit.n_observations) == ("converged", 259)
    last = jf.filter(fit.model, data.observations, at=data.observations.times[0, 258]).posterior
    found = *fit.params.values(), fit.log_likelihood, (last.assets / last.liabilities)[0]
    close(np.hstack(found), [drift, volatility, value, ratio], 1e-6)


def test_the_reader_carries_accounts_forward_in_any_order_of_rows():
    rows = pd.DataFrame(
        {
            "Date": ["2024-01-04", "2024-01-01", "2024-01-02", "2024-01-03"] * 2,
            "Ticker": ["A"] * 4 + ["B"] * 4,
            "Market Cap": [12, 10, None, 11, 22, 20, 21, 23],
            "Equity": 5,
            "Total Liabilities": [None, None, 90, None, 80, 70, None, None],
            "Rate (%)": 3.0,
        }
    )
    data = calibration.read_equity(rows)
    first, second = (x[~np.isnan(x[:, 0])] for x in data.observations.values)
    close(first, [[11, 90, 0.03], [12, 90, 0.03]])
    close(second[:, :2], [[20, 70], [21, 70], [23, 70], [22, 80]])
    assert data.unused == ["Equity"]
    assert "Equity in 1 row came before any liabilities or rate, and were left out." in data.notes


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"close": 10, "liabilities": 90}, "no column for the market value"),
        ({"market_cap": 10}, "no column for the liabilities"),
        ({"market_cap": 10, "debt": 30, "liabilities": 90}, "several columns for the liabilities"),
        ({"market_cap": [10, 0], "liabilities": 90}, "is not positive"),
        ({"market cap (mn)": 10, "liabilities (bn)": 90}, "same units"),
    ],
)
def test_the_reader_refuses(columns, cause):
    with pytest.raises(jf.InputError, match=cause):
        calibration.read_equity(pd.DataFrame({"date": ["2024-01-02", "2024-01-03"], **columns}))
