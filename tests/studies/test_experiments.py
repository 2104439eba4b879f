"""Every experiment runs, in its quick mode."""

import importlib
import sys

import pytest

RUNS = {
    "mixing_weights": ([], "0.30940495 0.47406306 0.19500288 0.02152911"),
    "bank_failures": (["banklist_2024.csv"], "1821.555"),
    "cir_recovery": ([], "8 fits: 8 converged"),
    "cir_or_regimes": (["--coal", "coal.csv"], "-58.651"),
    "default_counts": (["spdata_raw.csv"], "2 regimes   converged"),
    "rating_regimes": (["--obligors", "rating_data_raw.csv"], "default in 5"),
    "bridge_recovery": ([], "of 1"),
    "bridge_figures": ([], "given, 0.8: short spread 0.0000"),
    "occupation_grid": ([], "gamma error"),
    "norberg_bond": ([], "simulated"),
    "treasury": (["treasury_par_long.csv"], "overall"),
    "bridge_noise": ([], "printed"),
    "frailty_contagion": ([], "spread jump"),
    "grid_convergence": ([], "estimated error"),
}


@pytest.mark.parametrize("name", RUNS)
def test_experiment(name, real_data, tmp_path, monkeypatch, capsys):
    files, expected = RUNS[name]
    words = [str(real_data(x)) if x.endswith(".csv") else x for x in files]
    monkeypatch.setattr(sys, "argv", [name, *words, "--quick", "--out", str(tmp_path)])
    importlib.import_module(f"experiments.{name}").main()
    assert expected in capsys.readouterr().out
