import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import calibration
from tests.helpers import close

WINDOW = "--start", "2000-10-01", "--end", "2024-06-30"
PAPER = {"kappa": 0.5, "theta": 0.4, "sigma": 0.5, "initial_rate": 4}


def test_the_main_job(command, real_data):
    printed = command(
        "fit", "cir", real_data("banklist_2024.csv"), *WINDOW, "--out", "fit", "--no-report"
    ).stdout
    expected = "'Closing Date'", "week, because 95%", "0.2306", "19.11", "4.512", "1821.555"
    for part in (*expected, "std. error", "95% interval", "AIC", "BIC", "KS test"):
        assert part in printed
    assert calibration.load("fit").n_observations == 569


def test_the_friday_effect_is_named(command, real_data):
    path = real_data("banklist_2024.csv")
    start = {"kappa": 300, "theta": 24, "sigma": 400}
    result = command("fit", "cir", path, *WINDOW, "--resolution", "day", "--json", params=start)
    assert "Fridays" in result["warnings"][0]
    assert "memory" in result["warnings"][1]
    close(result["loglik"], 1911.6, 0.1)


def test_filter_from_standard_input(command):
    words = "filter", "cir", "-", "--start", 0, "--end", 4, "--json", "--out", "run", "--no-report"
    result = command(*words, params=PAPER, stdin="time\n3\n1\n2\n")
    assert (result["format"], result["model"], result["n_events"]) == (1, "cir", 3)
    close(result["loglik"], -4.705441209597914)
    close(result["final"][0]["intensity"], 0.4677086391505357)
    close(pd.read_csv("run/filtered.csv")["intensity"].iloc[[0, -1]], [0.4, 0.4677086391505357])


def test_simulate_fit_and_filter_round_trip(command):
    words = "simulate", "frailty", "--paths", 300, "--end", 2, "--seed", 1, "--out"
    for name in ("a.csv", "b.csv"):
        command(*words, name, params={"shape": 2, "rate": 2})
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()
    fit = command("fit", "frailty", "a.csv", "--json", "--out", "fit", "--profile")
    assert (fit["status"], fit["n_series"], fit["warnings"]) == ("converged", 300, [])
    low, high = fit["profile_intervals"]["shape"]
    assert low < 2 < high
    assert fit["stderr"].keys() == fit["params"].keys()
    filtered = command("filter", "frailty", "a.csv", "--params", "fit", "--json")
    close(filtered["loglik"], fit["loglik"], 1e-9)
    assert len(filtered["final"]) == 300
    held = command("fit", "frailty", "a.csv", "--json", "--fix", "shape=3")
    assert held["params"]["shape"] == 3
    assert command("fit", "frailty", "a.csv", "--json", "--max-steps", 0, code=3)["status"] == (
        "not_converged"
    )


def test_ids_are_never_formulas(command):
    Path("a.csv").write_text("id,time\n=cmd(),1\n=cmd(),2\n")
    command("filter", "frailty", "a.csv", "--out", "run", params={"shape": 1, "rate": 1})
    assert pd.read_csv("run/filtered.csv")["id"][0] == "'=cmd()"


@pytest.mark.parametrize(
    ("words", "params", "message"),
    [
        (("fit", "cir", "absent.csv"), None, "cannot read absent.csv"),
        (("fit", "cri", "a.csv"), None, "did you mean 'cir'"),
        (("fit", "cir", "a.csv", "--start", 5, "--end", 6), None, "no events"),
        (("fit", "cir", "a.csv", "--start", 5, "--end", 4), None, "--end 4 must be after"),
        (("fit", "cir", "a.csv", "--exposure", -1), None, "--exposure"),
        (("fit", "cir", "a.csv", "--fix", "kappa=-1"), None, "kappa must be positive"),
        (("fit", "cir", "a.csv", "--out", "a.csv"), None, "is a file"),
        (("filter", "cir", "a.csv"), PAPER | {"sigma": 0}, "p.json: sigma must be positive"),
        (("filter", "cir", "a.csv"), {"kapa": 1}, "did you mean 'kappa'"),
        (("filter", "cir", "a.csv"), {"kappa": 1}, "no value for theta, sigma"),
        (("filter", "cir", "a.csv"), {"model": "frailty", "params": {}}, "'frailty' model"),
        (("simulate", "cir", "--end", -1, "--out", "b.csv"), PAPER, "--end"),
    ],
)
def test_bad_input_is_exit_code_two(command, words, params, message):
    Path("a.csv").write_text("time\n1\n2\n")
    assert message in command(*words, params=params, code=2).stderr


def test_help_does_not_import_jax():
    for words in (["--help"], ["fit", "--help"]):
        line = [sys.executable, "-X", "importtime", "-m", "calibration.cli", *words]
        done = subprocess.run(line, capture_output=True, text=True, check=True)
        assert "Usage" in done.stdout
        assert "jax" not in done.stderr


def test_compiled_programs_are_kept(tmp_path):
    (tmp_path / "a.csv").write_text("time\n1\n2\n")
    (tmp_path / "p.json").write_text('\ufeff{"shape": 1, "rate": 1}', encoding="utf-8")
    words = ["filter", "frailty", tmp_path / "a.csv", "--params", tmp_path / "p.json"]
    home = {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    subprocess.run(
        [sys.executable, "-m", "calibration.cli", *words], env=os.environ | home, check=True
    )
    assert list(tmp_path.rglob("jfilter/*-cache"))
