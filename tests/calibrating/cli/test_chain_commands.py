import json
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jfilter as jf
from calibration.catalogue.registry import FORMS
from calibration.results.params import to_params
from tests.cases import CASES
from tests.helpers import close


def test_one_regime_gives_transitions_over_time_at_risk(command):
    rows = [
        "a,2020-01-01,A",
        "a,2020-04-10,B",
        "a,2020-07-19,D",
        "b,2020-01-01,A",
        "b,2020-10-27,NR",
    ]
    Path("r.csv").write_text("\n".join(["id,date,rating", *rows]))
    fit = command(
        "fit", "ratings", "r.csv", "--states", 1, "--end", "2021-01-01", "--json", "--out", "fit"
    )
    assert fit["params"]["ratings"] == ["A", "B", "D"]
    close(
        fit["params"]["rates"], [[[0, 365.25 / 400, 0], [0, 0, 365.25 / 100], [0, 0, 0]]], 0, 1e-7
    )
    prices = command(
        "price",
        "fit",
        "--grade",
        "B",
        "--maturities",
        "3M",
        "--json",
        "--coupons",
        "0,0",
        "--sensitivities",
    )
    assert prices["fitted_to"] == "history"
    close(prices["curves"][0]["rating_bond"], [0.4 + 0.6 * np.exp(-3.6525 / 4)], 1e-7)
    close(prices["curves"][0]["sensitivities"]["cds_spread"]["rates[0][1][2]"], [0.6], 1e-7)
    close(prices["curves"][0]["survival"], [np.exp(-3.6525 / 4)], 1e-7)
    close(prices["transition_matrices"][0][0][1][2], -np.expm1(-3.6525 / 4), 1e-7)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sovereign_agency.csv", ("--id", "country", "--where", "agency=standardPoors")),
        ("rating_data_raw.csv", ()),
    ],
)
def test_real_rating_files_work_as_they_are(command, real_data, name, options):
    fit = command("fit", "ratings", real_data(name), *options, "--states", 2, "--json")
    assert fit["status"] == "converged"
    assert fit["params"]["ratings"] == ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]


@pytest.mark.parametrize(
    "name", ["infectious", "ratings", "counts", "signal", "short-rate", "categories"]
)
def test_simulated_files_read_back(command, name):
    model = CASES[name].model
    params = to_params(model)[0]
    command("simulate", name, "--end", 5, "--paths", 3, "--out", "a.csv", params=params)
    result = command("filter", name, "a.csv", "--json", params=params)
    close(np.sum(result["final"][0]["probabilities"]), 1.0)
    if name != "ratings":
        drawn = jf.simulate(model, jax.random.key(0), end=5.0, paths=3).observations
        close(result["loglik"], jf.log_likelihood(model, drawn).sum(), 1e-9)
    data = FORMS[name].format.read("a.csv")
    FORMS[name].guess(data).__post_init__()  # the starting values meet their constraints


def test_prices_from_a_filter_run(command):
    params = {"generator": [[0]], "intensities": [0.02]}
    result = command(
        "filter",
        "markov",
        "-",
        "--end",
        2,
        "--out",
        "run",
        "--no-report",
        "--json",
        params=params,
        stdin="t\n1\n",
    )
    assert result["final"][0]["probabilities"] == [1]
    close(result["final"][0]["intensity"], 0.02)
    Path("zero.csv").write_text("maturity,rate\n1Y,3%\n")
    printed = command("price", "run", "--curve", "zero.csv", "--pool", 10, "--out", "prices").stdout
    assert "fitted neither to history nor to quotes" in printed
    table = pd.read_csv("prices/prices.csv").set_index("maturity")
    close(table["cds_protection"][5], 0.6 * 0.4 * -np.expm1(-0.25))
    pool = json.loads(Path("prices/prices.json").read_text())["curves"][0]["pool"]
    close(pool["expected_defaults"], -10 * np.expm1(-0.2))
    assert "--rate 3 is 100%" in command("price", "run", "--rate", 3, code=2).stderr
    Path("run/fit.json").write_text("{}")
    os.utime("run/fit.json", (0, 0))
    assert "saved filter" in command("price", "run").stdout
    assert "holds no fit.json" in command("price", "prices", code=2).stderr


def test_a_distressed_curve_is_fitted_and_priced_again(command):
    Path("q.csv").write_text("tenor,spread\n6M,5200\n1Y,4700\n3Y,3750\n5Y,3420\n10Y,3200\n")
    fit = command(
        "fit",
        "cir",
        "q.csv",
        "--quotes",
        "--rate",
        "2%",
        "--recovery",
        0.25,
        "--out",
        "fit",
        "--no-report",
        "--json",
    )
    assert fit["fitted_to"] == "quotes"
    prices = command("price", "fit", "--maturities", "6M,1,3,5,10", "--json")
    assert "fitted to quotes" in prices["basis"]
    close(prices["curves"][0]["cds_spread"], [0.52, 0.47, 0.375, 0.342, 0.32], 0, 0.01)


def test_a_straight_curve_ends_on_a_boundary_and_is_priced(command):
    quotes = "maturity,spread\n1,50\n2,60\n3,70\n4,80\n5,90\n"
    terms = "--quotes", "--rate", "3%", "--out", "fit", "--no-report", "--json"
    assert command("fit", "cir", "-", *terms, stdin=quotes)["status"] == "boundary"
    (curve,) = command("price", "fit", "--maturities", "1,2,3,4,5", "--json")["curves"]
    close(curve["cds_spread"], np.arange(50, 91, 10) / 1e4, 2e-5)
    assert max(curve["survival_error"]) < 1e-9
