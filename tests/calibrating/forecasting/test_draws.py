"""Normal draws of a fit's parameters."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import calibration
import jfilter as jf
from calibration.forecasting.draws import UncertaintyWarning, described_draws, parameter_draws
from calibration.results.fit import Fit
from jfilter.core.layout import Layout
from tests.helpers import close

SAVED = Path(__file__).parents[2] / "fixtures" / "format1"


def made_up(model, labels, covariance, undetermined=()):
    layout = Layout.of(model)
    errors = np.zeros(layout.size)
    errors[[layout.labels().index(x) for x in labels]] = np.sqrt(np.diag(covariance))
    errors[[layout.labels().index(x) for x in undetermined]] = np.inf
    stderr = layout.unflatten(errors)
    return Fit(model, "converged", 0.0, stderr, labels, covariance, len(labels), 1, 1, 1, [])


def test_draws_have_the_wald_intervals_and_correlations():
    values, logs = np.array([0.5, 2e-4]), np.array([[0.25, -0.1], [-0.1, 0.16]])
    fit = made_up(jf.CoxCIR(*values, 0.3), ["kappa", "theta"], logs * np.outer(values, values))
    draws = parameter_draws(fit, "normal", 4096, 1)
    for name in ("kappa", "theta"):
        close(np.quantile(getattr(draws, name), [0.025, 0.975]), fit.intervals()[name], 0, 0.02)
    close(np.cov(np.log([draws.kappa, draws.theta])), logs, 0.002)
    close(draws.sigma, np.full(4096, 0.3), 0)
    close(parameter_draws(fit, "normal", 4096, 1).kappa, draws.kappa, 0)
    assert parameter_draws(fit, "normal", 4096, 2).kappa[0] != draws.kappa[0]


def test_tied_entries_keep_their_sums_and_their_covariance():
    model = jf.MarkovPoisson(1 - 3 * np.eye(3), [1.0, 2.0, 3.0], [0.2, 0.3, 0.5])
    labels = ["generator[0][0]", "generator[0][1]", *(f"initial[{i}]" for i in range(3))]
    loadings = 1e-3 * np.array([[-1, 0], [1, 0], [1, 2], [-2, 1], [1, -3]])
    draws = parameter_draws(made_up(model, labels, loadings @ loadings.T), "normal", 2048)
    close(draws.generator.sum(axis=-1), 0)
    close(draws.initial.sum(axis=-1), 1)
    found = np.cov(np.column_stack([draws.generator[:, 0, :2], draws.initial]).T)
    close(found, loadings @ loadings.T, 1e-7)


def test_what_has_no_standard_error_is_held_and_what_is_vague_is_named():
    model, labels = jf.CoxCIR(1.0, 2.0, 1e-9), ["kappa", "theta", "sigma"]
    fit = made_up(model, labels, np.diag([4.0, 0.01, 0.0]), ["sigma"])
    with pytest.warns(UncertaintyWarning) as caught:
        draws = parameter_draws(fit, "normal", 5)
    held, vague = (str(x.message) for x in caught)
    assert "standard error: 'sigma'" in held
    assert "of 'kappa' spans" in vague
    close(draws.sigma, np.full(5, 1e-9), 0)
    assert draws.theta.std() > 0


@pytest.mark.parametrize("name", ["cir", "ratings", "yields"])
def test_saved_fits_give_valid_models(name):
    draws = described_draws(SAVED / name, "normal", 16).model
    draws.__post_init__()
    again = described_draws(calibration.load(SAVED / name), "normal", 16).model
    close(Layout.of(draws).flatten(draws), Layout.of(again).flatten(again), 0)
    assert Layout.of(draws).flatten(draws).std(axis=0).any()


def test_bad_requests_are_named():
    fit = made_up(jf.GammaFrailty(1.0, 2.0), ["shape"], np.eye(1))
    for arguments, message in [
        ((fit, "bootstrap", 4), "normal or posterior"),
        ((fit, "normal", 0), "whole number"),
        ((fit.model, "normal", 4), "one fit"),
        ((replace(fit, status="runaway"), "normal", 4), "status 'runaway'"),
        ((fit, "posterior", 4), "give them as `data`"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            parameter_draws(*arguments)
