"""List the experiments, or run some or all of them."""

import argparse
import sys
from importlib import import_module
from pathlib import Path

# Each with its arguments for the public files in the folder of data.
EXPERIMENTS = {
    "mixing_weights": "",
    "bank_failures": "banklist_2024.csv --commercial fdic_cb_structure.csv "
    "--savings fdic_si_structure.csv",
    "bank_backtest": "banklist_2024.csv",
    "firm_backtest": "us_firms.csv",
    "cir_recovery": "",
    "interval_coverage": "",
    "forecast_coverage": "",
    "sampler_calibration": "",
    "cir_or_regimes": "--banks banklist_2024.csv --coal coal.csv",
    "default_counts": "spdata_raw.csv",
    "rating_regimes": "--sovereigns sovereign_agency.csv --obligors rating_data_raw.csv",
    "norberg_bond": "",
    "grid_convergence": "",
    "bridge_figures": "",
    "occupation_grid": "",
    "bridge_recovery": "",
    "bond_recovery": "",
    "bond_prices": "GD30D.csv",
    "treasury": "treasury_par_long.csv",
    "bridge_noise": "",
    "frailty_contagion": "",
    "accounting_noise": "",
    "delayed_information": "",
    "structural_recovery": "",
    "cds_history": "citi_cds_monthly.csv",
    "shares_and_swaps": "us_financials.csv",
    "market_recovery": "",
    "structural_equity": "",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="or `all`; none lists them")
    parser.add_argument("--data", type=Path, default=Path(), help="folder of the public files")
    parser.add_argument("--out", default="out", help="folder for figures")
    parser.add_argument("--quick", action="store_true", help="small runs, to check that they work")
    options, lacking = parser.parse_args(), []
    if unknown := set(options.names) - {*EXPERIMENTS, "all"}:
        parser.error(f"no experiment {min(unknown)!r}; run without a name for the list")
    for name in EXPERIMENTS if options.names in ([], ["all"]) else options.names:
        module, words = import_module(f"experiments.{name}"), EXPERIMENTS[name].split()
        files = [x for x in words if not x.startswith("--")]
        print(f"{name}: {str(module.__doc__).splitlines()[0]}")
        if not options.names:
            print(*(f"    needs {x}\n" for x in files), sep="", end="")
        elif missing := [x for x in files if not (options.data / x).is_file()]:
            print(f"    skipped: --data lacks {', '.join(missing)}")
            print(f"    `python -m experiments.{name} --help` says where to get that")
            lacking.append(name)
        else:
            words = [str(options.data / x) if x in files else x for x in words]
            sys.argv = [name, *words, "--out", options.out, *["--quick"] * options.quick]
            module.main()
    if lacking:
        parser.exit(2, f"without their data: {', '.join(lacking)}\n")


if __name__ == "__main__":
    main()
