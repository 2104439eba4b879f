"""Fits to one CDS curve: every family of models, the shift, and the prices that follow."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import calibration
import jfilter as jf
from calibration.catalogue.registry import FORMS
from tests.core.pricing.test_standard import BP, Peer, discount_of
from tests.helpers import close
from tests.references import structural

TIMES = np.array([1.0, 2, 3, 5, 7, 10])
RISING = "tenor,spread\n1Y,60\n3Y,85\n5Y,110\n7Y,125\n10Y,135\n"
NOTHING = jf.Events.from_times([], end=0.0)
GIVEN = {"fixed": ["kappa", "theta", "sigma"], "shift": True}


def spreads_of(survival, times=TIMES):
    """Without discounting, the premium with its accrual is paid as it runs."""
    return np.array([0.6 * (1 - survival(t)) / quad(survival, 0, t, limit=200)[0] for t in times])


def said(fit, text):
    return any(text in warning for warning in fit.warnings)


def test_a_firm_comes_back_from_its_first_passage_curve():
    quotes = spreads_of(
        lambda t: float(structural.survival(np.log(1.8), 0.03 - 0.25**2 / 2, 0.25, t))
    )
    fit = calibration.fit_cds(jf.NoisyAssets(0.0, 0.25, 1.0, noise=0.1, assets=3.0), TIMES, quotes)
    assert (fit.status, fit.labels) == ("converged", ["drift", "assets"])
    close([fit.params["drift"], fit.params["assets"]], [0.03, 1.8], 1e-5)
    assert all(said(fit, f"Held {x} at") for x in ("barrier", "volatility", "noise"))


def test_a_clrb_comes_back_from_its_closed_form():
    def reached(t):
        return 2 * stats.norm.sf(1.5 / np.sqrt(t))

    quotes = spreads_of(lambda t: 1 - 0.3 * reached(t) / reached(11))
    start = jf.LocalTimeCLRB(1.0, 0.0, maturity=11, threshold=0.5, default_probability=0.1)
    fit = calibration.fit_cds(start, TIMES, quotes)
    close([fit.params["threshold"], fit.params["default_probability"]], [1.5, 0.3], 1e-6)
    with pytest.raises(jf.InputError, match="matures in 11 years"):
        calibration.fit_cds(start, [5, 12], [0.01, 0.01])


def test_standard_errors_are_those_of_least_squares():
    # Each spread is 0.6 times a flat hazard.
    quotes, flat = np.array([0.0101, 0.0099, 0.01, 0.01]), jf.MarkovPoisson([[0.0]], [0.05])
    fit = calibration.fit_cds(flat, TIMES[:4], quotes, noise=2e-4)
    close(
        [fit.params["intensities"], fit.stderr["intensities"]], [[0.01 / 0.6], [1e-4 / 0.6]], 1e-8
    )
    priors = {"intensities": lambda x: -(((x - 0.02) / (1e-4 / 0.6)) ** 2) / 2}
    fit = calibration.fit_cds(flat, TIMES[:4], quotes, noise=2e-4, priors=priors, starts=1)
    close(fit.params["intensities"], [(0.01 / 0.6 + 0.02) / 2], 1e-8)
    close(fit.stderr["intensities"], [1e-4 / 0.6 / 2**0.5], 1e-9)


def test_a_grid_is_refined_at_the_optimum():
    truth = jf.CoxCIR(0.3, 0.05, 0.15)
    curve = jf.CreditCurve(truth, jf.filter(truth, NOTHING).posterior)
    quotes = jf.cds_legs(curve, TIMES).par_spread[0]
    start = jf.GridCIR([], [0.3], [0.03], [0.15], states=16)
    fit = calibration.fit_cds(start, TIMES, quotes, fixed=["kappa", "sigma"], starts=1)
    assert fit.model.states > 16
    assert not said(fit, "may be off")
    close(fit.params["theta"], [0.05], 0, 0.003)
    prices = calibration.price(fit, TIMES)
    (priced,) = prices.record["curves"]
    exact = jf.CoxCIR(0.3, fit.params["theta"][0], 0.15)
    exact = jf.cds_legs(jf.CreditCurve(exact, jf.filter(exact, NOTHING).posterior), TIMES)
    wrong = np.abs(priced["cds_spread"] - np.asarray(exact.par_spread)[0])
    assert (wrong <= priced["cds_spread_error"]).all()
    assert max(priced["cds_spread_error"]) < 20 * wrong.max()
    assert "error up to" in prices.summary()


def test_a_shifted_fit_reprices_distressed_upfronts_after_saving(command):
    rows = zip(["6M", "1Y", "3Y", "5Y", "10Y"], upfronts := [17, 29, 42, 46, 48], strict=True)
    lines = "".join(f"2025-03-21,{tenor},{x},500\n" for tenor, x in rows)
    Path("q.csv").write_text("date,tenor,upfront (%),coupon (bp)\n" + lines)
    command(
        "fit", "cir", "q.csv", "--quotes", "--shift", "--rate", "3%", "--out", "f", "--no-report"
    )
    prices = command("price", "f", "--json", "--out", "p")
    (curve,) = prices["curves"]
    close(curve["upfront"], np.divide(upfronts, 100), 1e-10)
    assert prices["standard"]["maturity_dates"][3] == "2030-06-20"
    peer = Peer(dt.date(2025, 3, 21), 60, 0.05, "flat")
    close(peer.upfront(curve["quoted_spread"][3]), 0.46, 1e-3 * BP)
    close(curve["cash_settlement"][3], 0.46 - peer.swap.accrualRebate().amount())
    assert "maturity_date" in Path("p/prices.csv").read_text()
    again = jf.cds_legs(calibration.fitted_curve("f"), jf.StandardCDS("2025-03-21", 5), 0.03)
    close(again.value(0.05), [0.46])
    close(
        calibration.Report(calibration.load("f")).curves()["survival"].iloc[3], curve["survival"][1]
    )
    assert "--pool needs a fit without" in command("price", "f", "--pool", 5, code=2).stderr
    assert "like 0.05" in command("price", "f", "--cds-coupon", 500, code=2).stderr


def test_a_negative_intensity_is_named_with_its_probability():
    model, terms = jf.CoxCIR(0.3, 0.04, 0.12), (jf.StandardCDS("2025-01-10", [1, 5]),)
    fit = calibration.fit_cds(model, *terms, [0.03, 0.015], discount_of("rising"), **GIVEN)
    close(fit.residuals, [0, 0], 1e-12)
    shift = fit.data["quotes"]["shift"]
    law = stats.gamma(2 * 0.3 * 0.04 / 0.12**2, scale=0.12**2 / 0.6)
    close(shift["negative_probability"], law.cdf(-np.array(shift["rates"])), 1e-9)
    assert said(fit, "negative with a probability")
    assert not calibration.fit_cds(model, *terms, [0.03, 0.04], **GIVEN).warnings
    assert said(calibration.fit_cds(model, *terms, [0.05, 0.008], **GIVEN), "survival rises")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("yields", "--quotes"), "no survival curve"),
        (("bridge", "--quotes"), "no survival curve"),
        (("short-rate", "--quotes"), "no survival curve"),
        (("ratings", "--quotes"), "give --params"),
        (("infectious", "--quotes"), "--pool"),
        (("cir", "--quotes", "--maturity", "20Y"), "--maturity does not apply"),
        (("clrb", "--quotes", "--maturity", "5Y"), "matures in 5 years"),
        (("cir", "--shift"), "unless it is fitted to --quotes"),
    ],
)
def test_what_cannot_be_fitted_is_named(command, words, cause):
    assert cause in command("fit", words[0], "-", *words[1:], stdin=RISING, code=2).stderr


CURVED = {
    **dict.fromkeys(["piecewise-cir", "grid-cir", "frailty", "markov", "multi-cir", "affine"], ()),
    **dict.fromkeys(["ou-frailty", "counts", "cir-counts", "signal", "cds", "beliefs"], ()),
    **dict.fromkeys(["clrb", "gamma-clrb", "local-time-clrb"], ()),
    **dict.fromkeys(["structural", "structural-regimes", "structural-delayed"], ()),
    "infectious": ("--pool", 3),
    **dict.fromkeys(["ratings", "factor-ratings"], ("--grade", "B")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVED)
def test_every_model_with_a_curve_reprices_quotes(command, name):
    params = FORMS[name].example if "ratings" in name else None
    terms = "--quotes", "--shift", "--trade-date", "2025-01-10", "--out", "f", "--no-report"
    command("fit", name, "-", *terms, *CURVED[name], stdin=RISING, params=params)
    (curve,) = command("price", "f", "--json")["curves"]
    close(curve["standard_spread"], np.array([60, 85, 110, 125, 135]) * BP, 1e-4 * BP)
