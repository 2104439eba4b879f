"""One registry names the models, for jfilter's own and for anyone else's."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import calibration
import jfilter as jf
from calibration.catalogue.registry import FORMS
from jfilter.extend import ContractError, check_contract
from tests.helpers import close

SAVED = Path(__file__).parents[1] / "fixtures" / "format1" / "cir" / "fit.json"
EXAMPLE = Path(__file__).parents[2] / "examples" / "jfilter-crisis"


@pytest.fixture(autouse=True)
def registry():
    before = dict(FORMS)
    yield
    FORMS.clear()
    FORMS.update(before)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    target = tmp_path_factory.mktemp("site")
    flags = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, EXAMPLE], check=True)
    return target


@pytest.fixture
def plugin(installed, monkeypatch):
    monkeypatch.syspath_prepend(installed)
    yield
    sys.modules.pop("jfilter_crisis", None)


def run_example(command, name, *more):
    """The lines that `jfilter models NAME` suggests, with another last command if one is given."""
    echo, simulate, fit = map(shlex.split, command("models", name).stdout.splitlines()[-3:])
    Path("p.json").write_text(echo[1])
    command(*simulate[1:])
    return command(*more or fit[1:2], *fit[2:], "--json")


def test_every_model_is_listed_and_described(command):
    listing = command("models").stdout
    for name, form in FORMS.items():
        assert f"{name} " in listing
        record = command("models", name, "--json")
        assert record["class"] == form.model.__name__
        assert set(record["example"] or ()) <= set(record["parameters"])
    assert "did you mean 'cir'" in command("models", "cri", code=2).output


@pytest.mark.costly
@pytest.mark.parametrize("name", [name for name, form in FORMS.items() if form.files])
def test_each_example_draws_a_file_that_its_model_reads(command, name):
    assert run_example(command, name, "inspect")["n_series"]


@pytest.mark.costly
def test_another_package_keeps_the_contract(plugin):
    from jfilter_crisis import Crisis

    model = Crisis(1.0, 5.0, 0.3, 1.0)
    check_contract(model)
    events, _ = jf.simulate(model, jax.random.key(0), end=6.0, paths=3)
    same = jf.MarkovPoisson([[-0.3, 0.3], [1.0, -1.0]], [1.0, 6.0])
    close(jf.log_likelihood(model, events), jf.log_likelihood(same, events))


@pytest.mark.costly
def test_the_contract_names_what_a_faulty_model_breaks():
    class Faulty(jf.GammaFrailty):
        @property
        def engine(self):
            return jf.GammaFrailty(self.shape, jax.lax.stop_gradient(self.rate)).engine

    with pytest.raises(ContractError, match="check_gradient: The gradient matches") as caught:
        check_contract(Faulty(2.0, 9.0))
    assert "check_batch" not in str(caught.value)


@pytest.mark.costly
def test_another_package_has_every_command(plugin, command):
    assert "crisis" in command("models").stdout
    fit = run_example(command, "crisis", "fit", "--out", "fit")
    assert (fit["model"], fit["status"]) == ("crisis", "converged")
    for name, truth in json.loads(Path("p.json").read_text()).items():
        assert abs(fit["params"][name] - truth) < 4 * fit["stderr"][name]
    assert "jfilter_crisis" not in Path("fit/fit.json").read_text()
    assert "surge" in Path("fit/report.html").read_text()
    assert 0 < command("price", "fit", "--json")["curves"][0]["survival"][0] < 1
    held = "--fix", "onset=0.3", "--fix", "duration=1", "--fix", "surge=5"
    command("batch", "crisis", "data.csv", *held, "--out", "job")
    assert abs(calibration.load("job").results["calm"].median() - 1) < 0.2

    # As in a new process, which has only the name in the file to go by.
    del FORMS["crisis"], sys.modules["jfilter_crisis"]
    assert type(calibration.load("fit").model).__name__ == "Crisis"


def test_a_file_cannot_name_code(tmp_path):
    record = json.loads(SAVED.read_text())
    (tmp_path / "fit.json").write_text(json.dumps(record | {"model": "os.system"}))
    with pytest.raises(jf.InputError, match=r"no model 'os.system'.*must be installed"):
        calibration.load(tmp_path)


@pytest.mark.costly
def test_a_subclass_runs_as_a_job_and_by_its_name(command):
    class Mine(jf.CoxCIR):
        pass

    rows = pd.DataFrame({"id": [1] * 5 + [2] * 3, "time": [1, 2, 2.2, 2.3, 5, 0.5, 3, 4]})
    rows.to_csv("a.csv", index=False)
    options = {"fixed": ["kappa", "sigma"], "end": 6, "starts": 1}
    job = calibration.batch(Mine(0.6, 1.2, 0.9), "a.csv", out="job", **options)
    assert list(job.results["status"]) == ["converged"] * 2
    calibration.register("mine", Mine)
    command(
        "fit", "mine", "a.csv", "--end", 6, "--fix", "kappa=1", "--fix", "sigma=1", "--out", "f"
    )
    assert type(calibration.load("f").model) is Mine


@pytest.mark.parametrize(
    ("name", "model", "options", "message"),
    [
        ("cir", jf.GammaFrailty, {}, "is taken by"),
        ("My Model", jf.CoxCIR, {}, "lower-case"),
        ("mine", dict, {}, "subclass of Model"),
        ("mine", jf.CoxCIR, {"files": "csv"}, "files must be one of"),
        ("mine", jf.CoxCIR, {"example": {"kappa": 1}}, "the example of 'mine'"),
    ],
)
def test_bad_registrations(name, model, options, message):
    with pytest.raises(jf.InputError, match=message):
        calibration.register(name, model, **options)


def test_the_library_and_the_command_give_one_price(command):
    fit = calibration.load(SAVED)
    prices = calibration.price(fit, [1, 5], rate=0.03, exposure=0.01)
    printed = command(
        "price", SAVED, "--maturities", "1,5", "--rate", "3%", "--exposure", 0.01, "--json"
    )
    assert prices.record["curves"] == printed["curves"]
    curve = jf.CreditCurve(fit.model, fit.posterior, exposure=0.01)
    close(prices.table()["survival"], np.ravel(curve.survival([1.0, 5.0])))
