"""What a file says reaches fits, jobs and prices."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import calibration
import jfilter as jf
from calibration.catalogue.registry import form_named
from calibration.cli import compare
from calibration.jobs.intake import take_in
from tests.helpers import close

MOODYS = pd.DataFrame(
    [
        ("a", 0, "B2"),
        ("a", 1, "Caa2"),
        ("a", 2, "Ca"),
        ("a", 3, "C"),
        ("a", 4, "WR"),
        ("b", 0, "Caa1"),
    ],
    columns=["id", "time", "rating"],
)


def test_moodys_histories_are_priced_only_with_their_default_grades(command):
    with pd.ExcelWriter("r.xlsx") as book:
        MOODYS[:2].to_excel(book, sheet_name="old", index=False)
        MOODYS.to_excel(book, sheet_name="new", index=False)
    fit = "fit", "ratings", "r.xlsx", "--sheet", "new", "--states", 1, "--starts", 1, "--end", 5
    command(*fit, "--out", "safe", "--no-report")
    assert "--default-grades" in command("price", "safe", code=2).stderr
    with pytest.raises(jf.InputError, match="`default_grades`"):
        calibration.Report(calibration.load("safe")).curves()

    command(*fit, "--default-grades", "Ca,C", "--out", "risky", "--no-report")
    prices = command("price", "risky", "--grade", "Caa", "--maturities", 1, "--json")
    close(prices["curves"][0]["survival"], np.exp(-1 / 6), 1e-5)
    again = "inspect", "ratings", "r.xlsx", "--sheet", 2, "--params", "risky", "--json"
    assert command(*again)["counts"]["defaults"] == 1
    assert compare._data({"risky": calibration.load("risky")}, None, {})[0].labels == [
        "B",
        "Caa",
        "D",
    ]


def test_the_library_prices_no_scale_without_a_default():
    model = jf.MarkovRatings(("A", "B"), [[0.0]], [[[0, 0.1], [0.1, 0]]])
    posterior = jf.StateProbabilities(np.zeros(()), np.ones(1), model.state_values())
    prices = (
        lambda: jf.CreditCurve(model, posterior, grade="B").survival(1.0),
        lambda: jf.default_distribution(model, posterior, [1, 1], 1.0, key=jax.random.key(0)),
        lambda: jf.rating_bond_price(model, posterior, 1.0, coupons=[0, 0], principals=[1, 1]),
    )
    for price in prices:
        with pytest.raises(jf.InputError, match="nothing defaults"):
            price()
    close(jf.transition_matrix(model, posterior, 1.0)[0, 1], -np.expm1(-0.2) / 2)


def test_a_short_rate_in_percent_prices_a_bond_near_par(command):
    Path("a.csv").write_text(
        "observation_date,DTB3\n2024-01-02,5.2\n2024-02-01,5.25\n2024-03-01,5.21\n"
    )
    terms = {"generator": [[0.0]], "kappa": 0.5, "theta": [0.05], "sigma": 0.01}
    run = command(
        "filter", "short-rate", "a.csv", "--json", "--out", "o", "--no-report", params=terms
    )
    assert run["loglik"] > 0
    prices = command("price", "o", "--rate", "5.21%", "--maturities", 1, "--json")
    close(prices["curves"][0]["zero_bond"], 0.95, 1e-3)


def test_a_bridge_has_one_bond_at_the_maturity_given(command):
    Path("a.csv").write_text("date,value\n2021-01-01,0.9\n")
    terms = {"sigma": 1.2, "maturity": 2, "payoffs": [0, 1], "prior": [0.2, 0.8]}
    window = "--start", "2020-01-01", "--maturity", "2024-01-01"
    run = command(
        "filter", "bridge", "a.csv", *window, "--json", "--out", "o", "--no-report", params=terms
    )
    assert (run["params"] | run["settings"])["maturity"] == 4
    prices = command("price", "o", "--json")
    close(prices["maturities"], [4 - 366 / 365.25], 1e-6)
    close(prices["curves"][0]["bond"], [run["final"][0]["cash_flow"]])
    text = command("price", "o", "--strike", 0.5).stdout
    assert (text.count("bond"), text.count("expiry")) == (1, 1)


def test_a_recovery_in_the_file_is_the_models(command):
    rows = pd.DataFrame({"time": [1, 2], "5Y": [80, 85], "Recovery": 0.25})
    assert form_named("cds").guess(calibration.read_spreads(rows)).recovery == 0.25


def test_a_job_reads_a_sheet_with_a_column_for_each_name(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Made up"]}).to_excel(book, sheet_name="cover", index=False)
        rows = pd.DataFrame({"time": [1, 2], "AAQ": [70, 71], "ZZQ": [None, 88]})
        rows.to_excel(book, sheet_name="quotes", index=False)
    for options in ({}, {"sheet": "2"}):
        options |= {"maturity": "60", "tenor_unit": "months"}
        found = take_in(form_named("cds"), None, tmp_path / "a.xlsx", tmp_path, options)
        data = found.collection.whole()
        assert (data.ids, data.labels, data.counts.tolist()) == (["AAQ", "ZZQ"], ["5Y"], [2, 1])


def test_a_job_file_takes_the_reading_options(command):
    MOODYS.assign(book="all", desk=[*"xyxyxy"]).to_excel("r.xlsx", index=False)
    Path("job.toml").write_text(
        'model = "ratings"\ndata = "r.xlsx"\nout = "o"\nid = "book"\nsheet = 1\nend = 5\n'
        'states = 1\nstarts = 1\ndefault-grades = ["Ca", "C"]\nignore = "desk"\nno_report = true\n'
    )
    command("batch", "--job", "job.toml")
    assert json.loads(Path("o/manifest.json").read_text())["data"]["labels"] == ["B", "Caa", "D"]
