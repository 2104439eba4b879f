"""NUTS and the prices that average over it, on a constant rate whose posterior is Gamma."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import calibration
import jfilter as jf
from calibration.forecasting import sampling
from calibration.forecasting.draws import described_draws
from jfilter.core import arrays
from tests.helpers import close

pytest.importorskip("blackjax")
SAVED = Path(__file__).parents[2] / "fixtures" / "format1" / "sample"
EXACT = stats.gamma(2 + 5, scale=1 / (1 + 20))  # the prior, and 5 simulated events in 20 years
OPTIONS = "--priors", "base=gamma(2,1)", "--draws", 1000, "--warmup", 200


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(SAVED, tmp_path / "fit"))


def test_the_command_finds_the_conjugate_posterior(command, folder):
    (folder / "sample.json").unlink()
    shown = command("sample", folder, *OPTIONS, "--json")
    assert (shown["status"], shown["divergences"], shown["warnings"]) == ("converged", 0, [])
    drawn = calibration.load(folder / "sample.json")
    assert drawn.record(whole=False) == shown
    (row,), uniforms = shown["parameters"], EXACT.cdf(drawn.params["base"])
    for level in (0.05, 0.5, 0.95):
        error = (level * (1 - level) / min(row["ess_bulk"], row["ess_tail"])) ** 0.5
        close((uniforms < level).mean(), level, 4 * error)
    close(drawn.params["decay"], 1, 0)


def test_the_saved_form_opens_whole_and_agrees_with_arviz():
    drawn = calibration.load(SAVED / "sample.json")
    assert drawn.record() == json.loads((SAVED / "sample.json").read_text())
    arviz = pytest.importorskip("arviz")
    converted = drawn.to_arviz()
    assert list(converted.posterior) == ["base"]
    assert converted.sample_stats["diverging"].dtype == bool
    close(drawn.diagnostics["rhat"], arviz.rhat(converted)["base"], 1e-6)
    close(drawn.diagnostics["ess_bulk"], arviz.ess(converted)["base"], 0, 0.02)


def test_prices_average_over_the_draws_and_say_so(command, folder):
    words = "price", folder, "--pool", 1, "--maturities", "1,10", "--draws", 24, "--json"
    for method in ("posterior", "normal"):
        shown = command(*words, "--uncertainty", method)
        assert shown["uncertainty"]["method"] == method
        assert method in shown["source"]
        rates, times = described_draws(folder, method, 24).model.base[:, None], np.array([[1, 10]])
        alive, (curve,) = np.exp(-rates * times), shown["curves"]
        close(curve["survival"], alive.mean(axis=0))
        close(curve["survival_q05"], np.quantile(alive, 0.05, axis=0))
        close(curve["hazard"], (rates * alive).sum(axis=0) / alive.sum(axis=0), 1e-8)
        close(curve["credit_spread"], -np.log(curve["zero_bond"]) / times[0])
        close(curve["cds_spread"], np.divide(curve["cds_protection"], curve["cds_annuity"]))
        close(curve["pool"]["expected_defaults"], 1 - curve["survival"][1], 1e-9)


def test_a_sample_of_another_fit_is_refused(folder):
    fit = calibration.load(folder)
    other = replace(fit, model=jf.Hawkes(0.5, 0.0, 1.0))
    for uncertainty in ("posterior", calibration.load(folder / "sample.json")):
        with pytest.raises(jf.InputError, match="another fit"):
            described_draws(other, uncertainty, 4)


def test_missing_pieces_are_named(command, folder, monkeypatch):
    record = json.loads((folder / "sample.json").read_text())
    (folder / "sample.json").write_text(json.dumps(record | {"values": [1]}))
    assert (
        "damaged"
        in command("price", folder, "--pool", 1, "--uncertainty", "posterior", code=2).stderr
    )
    (folder / "simulated_events.csv").unlink()
    assert "give them as --data" in command("sample", folder, code=2).stderr
    monkeypatch.setitem(sys.modules, "blackjax", None)
    assert "[bayes]" in command("sample", folder, code=2).stderr


def test_bad_chains_are_reported():
    target = calibration.log_density(SAVED)
    positions = np.random.default_rng(0).normal(size=(2, 50, 1)) + np.array([0, 9])[:, None, None]
    run = sampling.Chain(positions, *[np.ones((2, 50), bool)] * 4)
    found = {"rhat": np.array([1.8]), "ess_bulk": np.array([3.0]), "ess_tail": np.array([9.0])}
    warnings, sound = sampling._verdict(target, run, found, np.full((100, 1), 2))
    assert not sound
    starts = "chains disagree", "fewer than 400", "diverged", "tolerance", "default prior"
    assert all(part in text for part, text in zip(starts, warnings, strict=True))


@pytest.mark.slow
def test_chains_that_pass_the_resolution_are_run_again(monkeypatch):
    """Against the posterior on a grid, at a resolution that is exact."""
    events = jf.simulate(jf.CoxCIR(0.5, 4.0, 1.5), jax.random.key(0), end=15.0).observations
    fit = calibration.fit(jf.CoxCIR(0.5, 4.0, 1.5), events, fixed=["kappa", "theta"])
    said = []
    coarse = jf.CoxCIR(0.5, 4.0, fit.model.sigma, levels=4)
    target = arrays.replace(calibration.log_density(fit, events), template=coarse)
    monkeypatch.setattr(sampling, "log_density", lambda *_, **__: target)
    drawn = calibration.sample(fit, events, draws=500, warmup=150, progress=said.append)
    assert any("finer" in text for text in said)
    assert drawn.status == "converged"
    logs = np.log(fit.model.sigma) + np.linspace(-9, 4, 256)
    exact = jf.CoxCIR(0.5, 4.0, np.exp(logs), levels=64)
    weights = jf.log_likelihood(exact, events[np.zeros(256, int)])
    weights = jax.nn.softmax(weights + stats.norm.logpdf(logs, np.log(fit.model.sigma), 2.5))
    found = np.log(drawn.params["sigma"])
    close(found.mean(), weights @ logs, 4 * found.std() / drawn.diagnostics["ess_bulk"][0] ** 0.5)
