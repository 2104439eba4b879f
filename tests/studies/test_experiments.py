"""Every experiment runs, in its quick mode."""

import importlib
import re
import sys
from pathlib import Path

import pytest

from experiments import __main__ as runner

# The arguments of each, and a pattern with a figure that only a run that worked prints.
RUNS = {
    "mixing_weights": ([], "0.30940495 0.47406306 0.19500288 0.02152911"),
    "bank_failures": (["banklist_2024.csv"], "1821.555"),
    "bank_backtest": (["banklist_2024.csv"], r"cir +none +-4.6\d +100% +-40.8"),
    "firm_backtest": (["us_firms.csv"], r"none +-\d+.\d+ +\d+% +0.9\d+ +0.8\d+ +-8.89"),
    "cir_recovery": ([], "8 fits: 8 converged"),
    "interval_coverage": ([], r"(?s)8 fits: 8 converged.*theta +\d+.\d% .* 0\n"),
    "forecast_coverage": ([], r"true parameters +8 .* 90.0% \+- 0.0%"),
    "sampler_calibration": ([], r"(?s)0 draws were beyond.*theta +[01].\d\d "),
    "cir_or_regimes": (["--coal", "coal.csv"], "-58.651"),
    "default_counts": (["spdata_raw.csv"], "2 regimes +converged +12 +-201.870"),
    "rating_regimes": (["--obligors", "rating_data_raw.csv"], "converged +36 +1426.10"),
    "bridge_recovery": ([], r"(?s)1 of 1 fits converged.*sigma +1.2000 +1.24"),
    "bond_recovery": ([], r"(?s)1 of 1 fits converged.*default_probability +0.3500 +0.30"),
    "bond_prices": (["GD30D.csv"], r"bridge +converged +1 +-\d\d\.\d\d"),
    "bridge_figures": ([], "given, 0.8: short spread 0.0000"),
    "occupation_grid": ([], r"\n16 +1.\de-02"),
    "norberg_bond": ([], "BBB +0.875805 +0.875805 +0.87"),
    "treasury": (["treasury_par_long.csv"], r"(?s): converged.*6893.96.*overall +21.2"),
    "bridge_noise": ([], r"\n5 +0.140 +0.123 +0.166"),
    "frailty_contagion": ([], r"\n0.25 +24\d.\d +22\d.\d +1\d.\d"),
    "accounting_noise": ([], "noise 0.25 +383.1 +610.5"),
    "structural_equity": ([], "4 of 4 fits converged"),
    "structural_recovery": ([], "1 of 1 fits converged"),
    "delayed_information": ([], r"posterior +0.056\d +0.008\d\nplug-in +0.054"),
    "cds_history": (["citi_cds_monthly.csv"], r"plain +(converged|boundary) +11"),
    "shares_and_swaps": (["us_financials.csv"], r"LEH +2008-09-01 +0.0515"),
    "market_recovery": ([], r"(?s)2 of 2 fits converged.*volatility +0.1000 +0.(09|10)"),
    "grid_convergence": ([], r"\n33 +1.46e-02 +1.73"),
}


# These compile fits that other tests cover, and are left to `make test-all`.
FITTING = {"bank_failures", "cds_history", "bank_backtest", "firm_backtest", "structural_equity"}
FITTING |= {x for x in RUNS if x.endswith(("_recovery", "_coverage", "_calibration"))}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in FITTING)) for x in RUNS]
)
def test_experiment(name, real_data, tmp_path, monkeypatch, capsys):
    files, expected = RUNS[name]
    words = [str(real_data(x)) if x.endswith(".csv") else x for x in files]
    monkeypatch.setattr(sys, "argv", [name, *words, "--quick", "--out", str(tmp_path)])
    importlib.import_module(f"experiments.{name}").main()
    assert re.search(expected, capsys.readouterr().out)


def test_the_runner_lists_runs_and_names_missing_data(tmp_path, monkeypatch, capsys):
    scripts = {x.stem for x in Path(runner.__file__).parent.glob("[a-z]*.py")} - {"common"}
    assert scripts == set(runner.EXPERIMENTS) == set(RUNS)
    monkeypatch.setattr(sys, "argv", ["experiments"])
    runner.main()
    assert "needs coal.csv" in capsys.readouterr().out
    folders = "--data", str(tmp_path), "--out", str(tmp_path)
    monkeypatch.setattr(sys, "argv", ["experiments", "treasury", "mixing_weights", *folders])
    with pytest.raises(SystemExit, match="2"):
        runner.main()
    printed = capsys.readouterr().out
    assert "lacks treasury_par_long.csv" in printed
    assert RUNS["mixing_weights"][1] in printed
