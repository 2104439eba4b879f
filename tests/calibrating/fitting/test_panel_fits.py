"""Fits of panels, from Python and by the commands."""

import jax
import numpy as np
import pandas as pd
import pytest

import calibration
import jfilter as jf
from calibration.catalogue import panels
from jfilter.core.layout import flat
from tests.helpers import close
from tests.references import panel as reference

TRUTH = jf.PanelHazards(-3.0, [0.6, -0.4], "ou", kappa=0.5, sd=0.7)


@pytest.fixture(scope="module")
def frame():
    return panels.rows(TRUTH, jax.random.key(0), 8.0, 250)


@pytest.fixture(scope="module")
def plain(frame):
    return calibration.fit_panel(calibration.read_panel(frame), "none")


def test_without_frailty_it_is_the_complementary_log_log_regression(frame, plain):
    api = pytest.importorskip("statsmodels.api")
    family = api.families.Binomial(api.families.links.CLogLog())
    peer = api.GLM(frame["default"], api.add_constant(frame[["x1", "x2"]]), family)
    peer = peer.fit(method="newton", tol=1e-12)  # for the observed information
    close(plain.log_likelihood, peer.llf, 1e-9)
    close(flat(plain.params.values()), peer.params, 1e-7)
    close(flat(plain.stderr.values()), peer.bse, 1e-7)
    ratios = calibration.hazard_ratios(plain, 0.9)
    close(ratios[["low", "high"]], np.exp(peer.conf_int(0.1))[1:], 1e-6)


@pytest.mark.parametrize(("scales", "shifts"), [((1e9, 1e-7), (0, 0)), ((1, 1e3), (1e5, -1e9))])
def test_the_units_of_features_do_not_matter(frame, plain, scales, shifts):
    moved = frame.assign(x1=frame.x1 * scales[0] + shifts[0], x2=frame.x2 * scales[1] + shifts[1])
    fit = calibration.fit_panel(calibration.read_panel(moved), "none")
    assert (fit.status, fit.warnings) == ("converged", [])
    close(fit.log_likelihood, plain.log_likelihood, 1e-7)
    close(fit.params["coefficients"] * scales, plain.params["coefficients"], 1e-6)
    close(fit.stderr["coefficients"] * scales, plain.stderr["coefficients"], 1e-6)


@pytest.mark.slow
def test_features_without_an_estimate_are_held(frame, plain):
    more = frame.assign(twice=2 * frame.x1, flat=3, leak=frame["default"] * 5)
    fit = calibration.fit_panel(calibration.read_panel(more), "none")
    assert [x.split("'")[1] for x in fit.warnings] == ["twice", "flat", "leak"]
    assert (fit.status, fit.n_parameters) == ("converged", 3)
    close(fit.log_likelihood, plain.log_likelihood, 1e-9)


def test_default_probabilities_average_over_the_frailty_and_know_nothing_later(frame):
    past, now = frame[frame.time < 5], frame[frame.time == 5].set_index("id")
    hazards = [np.exp(-3 + x[["x1", "x2"]].to_numpy() @ [0.6, -0.4]) for x in (past, now)]
    chain, seen = reference.ou_chain(0.5, 0.7, 1.0), past[["time", "default"]].to_numpy(int).T
    law = reference.by_period(chain, seen[0], seen[1] > 0, hazards[0])[1][-1]
    table = calibration.default_probabilities(TRUTH, calibration.read_panel(frame), [1, 2.5], at=5)
    table = table.set_index("obligor").loc[now.index.astype(str)]
    for name, spans in {"pd_1": [1], "pd_2.5": [1, 1, 0.5]}.items():
        exact = [1 - reference.transform(chain, law, spans, x) for x in hazards[1][:20]]
        close(table[name][:20], exact, 1e-8)


def test_the_band_of_the_frailty_lies_between_its_points():
    logs = np.linspace(-7.5, 7.3, 25)
    law = jf.StateProbabilities(np.zeros(()), jax.nn.softmax(-(logs**2) / 2), np.exp(logs))
    state = panels.panel_frailty(TRUTH, law)
    close(np.log([state["frailty_q05"], state["frailty_q95"]]), [-1.645, 1.645], 0.01)


def test_commands(command, frame, plain, tmp_path):
    frame.to_csv("d.csv", index=False)
    words = "panel", "d.csv", "--features", "x1,x2", "--frailty", "none"
    assert command("inspect", *words, "--json")["counts"]["defaults"] == frame["default"].sum()
    record = command("fit", *words, "--out", "f", "--horizons", "0.5,2", "--json")
    close(
        [x["hazard_ratio"] for x in record["hazard_ratios"]], np.exp(plain.params["coefficients"])
    )
    assert calibration.load(tmp_path / "f").summary() == plain.summary()
    table = pd.read_csv("f/obligors.csv")
    assert len(table) == ((frame.time == 7) & (frame["default"] == 0)).sum()
    close(table["pd_2"], -np.expm1(-2 * table["relative_hazard"]))
    page = (tmp_path / "f" / "report.html").read_text()
    assert "hazard ratio" in page
    assert "within 0.5" in page
    frame[["x2", "default", "time", "id", "x1"]].to_csv("d.csv", index=False)
    again = command("filter", "panel", "d.csv", "--params", "f", "--json")
    close(again["loglik"], plain.log_likelihood, 1e-9)
    assert "needs --frailty markov" in command("fit", *words, "--states", 3, code=2).stderr


@pytest.mark.slow
def test_a_job_fits_each_economy(frame, tmp_path):
    table = frame.assign(country=np.where(frame.id % 3 > 0, "a", "b"), x1=1e6 * frame.x1)
    options = {"id": "country", "obligor": "id", "features": "x1,x2", "frailty": "none"}
    job = calibration.batch("panel", table, tmp_path, report=False, **options).table()
    for row in job.itertuples():
        alone = calibration.read_panel(table, features="x1,x2", where={"country": row.id})
        close(row.loglik, calibration.fit_panel(alone, "none").log_likelihood, 1e-8)


@pytest.mark.slow
def test_reference_values(real_data):
    data = calibration.read_panel(real_data("us_firms.csv"))
    given = jf.PanelHazards(-5.5, [0.3, -1.5, 0.1, -0.5], "ou", kappa=0.25, sd=0.6)
    close(jf.log_likelihood(given, data.observations), [-2887.458998], 1e-6)
    none, frail = (calibration.fit_panel(data, x) for x in ("none", "ou"))
    close([none.log_likelihood, frail.log_likelihood], [-3009.904561, -2862.377207], 1e-6)
    close(flat(none.params.values()), [-5.594777, 0.078263, -1.576790, 0.063698, -0.533857], 1e-6)
    expected = [-5.9681, -0.2454, -1.8395, 0.0617, -0.6417, 0.08995, 1.1825]
    close(flat(frail.params.values()), expected, 5e-5)
