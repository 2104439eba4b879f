"""Maxima that lie at a limit, or that the usual starts do not reach."""

import jax
import numpy as np
import pytest
from statsmodels.datasets import macrodata

import calibration
import jfilter as jf
from calibration.catalogue.registry import FORMS
from tests.helpers import close


def test_a_straight_cds_curve_is_a_boundary_and_no_runaway():
    times, spreads = np.arange(1.0, 6), np.array([50, 60, 70, 80, 90]) / 1e4
    fit = calibration.fit_cds(jf.CoxCIR(0.3, 0.012, 0.06, 170.0), times, spreads, 0.03)
    assert fit.status == "boundary"
    assert np.isinf([fit.stderr["kappa"], fit.stderr["theta"]]).all()
    close(
        jf.cds_legs(jf.CreditCurve(fit.model, fit.posterior), times, 0.03).par_spread[0],
        spreads,
        2e-5,
    )


def test_a_higher_peak_with_a_regime_for_outliers_is_named():
    rates = macrodata.load_pandas().data["tbilrate"].to_numpy() / 100
    data = calibration.Dataset(jf.Signals.from_samples(np.arange(len(rates)) / 4, rates))
    fit = calibration.fit(FORMS["short-rate"].guess(data), data, diagnose=False)
    assert fit.status == "converged"
    close(fit.log_likelihood, 685.99, 0.01)
    (text,) = (x for x in fit.warnings if x.startswith("Another peak"))
    assert float(text.split(", ")[1]) > 701.44
    assert "outliers" in text


@pytest.mark.slow
def test_a_rare_regime_that_outlasts_the_dates_is_found():
    truth = jf.MarkovSignal([[-0.15, 0.15], [8.0, -8.0]], [[0.0], [-25.0]], [1.0])
    data = jf.simulate(truth, jax.random.key(2), end=25.0, at=np.arange(1, 301) / 12).observations
    best = calibration.fit(truth, data, starts=1, diagnose=False)
    blind = jf.MarkovSignal([[-0.1, 0.1], [0.1, -0.1]], [[0.0], [0.0]], [1.0])
    fit = calibration.fit(blind, data, starts=2, diagnose=False)
    assert fit.status == "converged"
    close(fit.log_likelihood, best.log_likelihood, 1e-5)
