from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import close

BRIDGE = {"sigma": 1.2, "maturity": 2, "payoffs": [0, 1], "prior": [0.2, 0.8]}
CLRB = {
    "volatility": 1,
    "maturity": 1,
    "band": [None, 0],
    "threshold": 0.3,
    "default_probability": 0.1,
}


def test_filter_and_price_a_bridge(command):
    Path("a.csv").write_text("time,value\n0,0\n0.5,0.1\n1,0.9\n")
    result = command(
        "filter", "bridge", "a.csv", "--json", "--out", "run", "--no-report", params=BRIDGE
    )
    weights = np.array([0.2, 0.8 * np.exp(2 * (1.2 * 0.9 - 0.72))])
    close(result["final"][0]["probabilities"], weights / weights.sum())
    curve = command("price", "run", "--rate", 0.05, "--strike", 0, "--maturities", 0.5, "--json")[
        "curves"
    ][0]
    close([curve["bond"], curve["call"]], np.exp(-0.05) * weights[1] / weights.sum(), 1e-9)
    Path("a.csv").write_text("time,value\n0.5,0.1\n2,0.9\n")
    assert (
        "line 3: '2' in 'time' is a time at or past"
        in command("filter", "bridge", "a.csv", params=BRIDGE, code=2).stderr
    )


def test_fit_the_information_rate_to_bond_prices(command):
    command(
        "simulate",
        "bridge",
        "--end",
        1.5,
        "--paths",
        20,
        "--out",
        "a.csv",
        params=BRIDGE | {"price_rate": 0.02},
    )
    fit = command(
        "fit", "bridge", "a.csv", "--json", params=BRIDGE | {"sigma": 0.4, "price_rate": 0.02}
    )
    assert abs(fit["params"]["sigma"] - 1.2) < 4 * fit["stderr"]["sigma"] < 0.1
    assert "need a price_rate" in command("fit", "bridge", "a.csv", params=BRIDGE, code=2).stderr


def test_filter_and_price_a_compound_bridge(command):
    Path("a.csv").write_text("id,time,value,occupation\nx,0.4,0.3,0.1\n")
    result = command(
        "filter", "clrb", "a.csv", "--json", "--out", "run", "--no-report", params=CLRB
    )
    assert result["params"]["band"] == [None, 0]
    u, u0 = 0.339036, 1 - 2 / np.pi * np.arcsin(0.3**0.5)
    expected = 0.1 * u / u0 / (0.1 * u / u0 + 0.9 * (1 - u) / (1 - u0))
    close(result["final"][0]["default_probability"], expected, 1e-6)
    close(command("price", "run", "--json")["curves"][0]["survival"][-1], 1 - expected, 1e-6)
    hidden = command("filter", "clrb", "a.csv", "--value", "value", "--json", params=CLRB)
    assert 1e-3 < abs(hidden["final"][0]["default_probability"] - expected) < 0.1


BOND = "--prices", "--face", 100, "--maturity", "2024-01-01", "--recovery", 0.3, "--rate", "3%"
PRICES = "date,close\n2020-01-01,70\n2020-03-01,66\n2020-06-01,71\n2020-08-01,60\n2020-11-01,55\n"


def test_a_bridge_is_fitted_filtered_and_priced_from_a_bonds_terms(command):
    Path("a.csv").write_text(PRICES)
    fit = command("fit", "bridge", "a.csv", *BOND, "--json", "--out", "fit", "--no-report")
    assert (fit["status"], fit["params"]["payoffs"]) == ("converged", [30, 100])
    assert any("taken as given" in x for x in fit["warnings"])
    close(command("price", "fit", "--json")["curves"][0]["bond"], 55, 1e-9)
    close(
        command("filter", "bridge", "a.csv", "--params", "fit", "--json")["loglik"], fit["loglik"]
    )
    # A later file keeps the saved time zero, and the terms that are not given again.
    Path("b.csv").write_text("date,close\n2021-01-01,50\n")
    later = command("inspect", "bridge", "b.csv", "--params", "fit", "--rate", 0.01, "--json")
    assert later["window"]["origin"] == "2020-01-01"
    assert later["terms"] == {"maturity": 4, "face": 100, "recovery": 0.3, "rate": 0.01}


def test_prices_are_never_taken_for_a_path(command):
    Path("a.csv").write_text(PRICES)
    assert "--face" in command("filter", "clrb", "a.csv", "--prices", params=CLRB, code=2).stderr
    assert "--face" in command("fit", "clrb", "a.csv", "--prices", code=2).stderr
    refusal = command("fit", "clrb", "a.csv", *BOND, "--recovery", 0.65, code=2).stderr
    assert "line 6" in refusal
    assert "--recovery below 0.604" in " ".join(refusal.split())


@pytest.mark.slow
def test_a_clrb_is_fitted_to_prices_that_end_in_a_default(command):
    Path("a.csv").write_text(PRICES + "2021-01-01,44\n2021-03-01,36\n")
    options = *BOND, "--default", "2021-04-15", "--json", "--out", "fit"
    fit = command("fit", "clrb", "a.csv", *options)
    assert fit["params"]["volatility"] == 1
    assert Path("fit/report.html").exists()
    close(command("price", "fit", "--json")["curves"][0]["survival"], 0)
    alive = command(
        "filter", "clrb", "a.csv", "--params", "fit", "--json", "--out", "run", "--no-report"
    )
    assert alive["loglik"] > fit["loglik"]
    close(command("price", "run", "--json")["curves"][0]["bond"][-1], 36, 1e-4)


@pytest.mark.slow
def test_a_clrbs_simulated_prices_and_defaults_are_read_back(command):
    params = CLRB | {"band": [None, -0.2], "default_probability": 0.6, "price_rate": 0.02}
    command("simulate", "clrb", "--end", 0.8, "--paths", 8, "--out", "a.csv", params=params)
    table, read = pd.read_csv("a.csv"), command("inspect", "clrb", "a.csv", "--json", params=params)
    assert read["n_events"] == table["default"].sum() > 0
    assert read["counts"]["dates"] == table["price"].count()
