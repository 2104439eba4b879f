"""Every experiment runs, in its quick mode."""

import importlib
import sys

import pytest

RUNS = {
    "mixing_weights": ([], "0.30940495 0.47406306 0.19500288 0.02152911"),
    "bank_failures": (["banklist_2024.csv"], "1821.555"),
    "cir_recovery": ([], "8 fits: 8 converged"),
}


@pytest.mark.parametrize("name", RUNS)
def test_experiment(name, real_data, tmp_path, monkeypatch, capsys):
    files, expected = RUNS[name]
    words = [str(real_data(file)) for file in files]
    monkeypatch.setattr(sys, "argv", [name, *words, "--quick", "--out", str(tmp_path)])
    importlib.import_module(f"experiments.{name}").main()
    assert expected in capsys.readouterr().out
