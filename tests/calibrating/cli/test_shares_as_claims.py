"""`structural` on files of market values and liabilities, and on bare prices."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calibration
import jfilter as jf
from tests.helpers import close
from tests.references import equity as reference

TABLE = pd.DataFrame(
    {
        "date": ["2020-01-02", "2020-01-03", "2020-01-06", "2020-01-07"],
        "market_cap": [30.0, 33.0, None, 64.0],
        "liabilities": [100.0, 100.0, 100.0, 200.0],
        "rate": [0.0171, 0.0172, None, 0.0169],
    }
)
REPORTS = {"drift": 0.0, "volatility": 0.1, "barrier": 1.0, "noise": 0.01}
EQUITY = {"drift": 0.0, "volatility": 0.1, "barrier": 1.0, "equity_noise": 0.01}


def seen(data, column):
    values = data.observations.values[0, :, column]
    return values[~np.isnan(values)]


def test_equity_is_read_over_liabilities_with_its_rate():
    data = calibration.read_reports(TABLE, equity=True)
    close(seen(data, 3), np.log([0.3, 0.33, 0.32]))
    close(seen(data, 4), [0.0171, 0.0172, 0.0169])
    assert (data.warnings, data.unused, data.counts[0]) == ([], [], 3)
    percent = TABLE.assign(rate=100 * TABLE["rate"]).rename(columns={"rate": "Rate (%)"})
    close(seen(calibration.read_reports(percent, equity=True), 4), seen(data, 4))
    flat = calibration.read_reports(TABLE, equity=True, rate="3%")
    close(seen(flat, 4), 0.03)
    assert flat.unused == ["rate"]
    none = calibration.read_reports(TABLE.drop(columns="rate"), equity=True)
    close(seen(none, 4), 0)
    assert any("no column 'rate'" in x for x in none.notes)


def test_without_being_asked_the_reader_still_adds_equity_to_liabilities():
    close(seen(calibration.read_reports(TABLE), 0), np.log([1.3, 1.33, 1.32]))
    with_assets = calibration.read_reports(TABLE.assign(assets=400.0), equity=None)
    close(seen(with_assets, 0), np.log([4, 4, 4, 2]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"market_cap": [30, 0, 1, 2]}, {}, "'market_cap' is not positive"),
        ({"liabilities": [1, None, 1, 1]}, {}, "'liabilities' is missing"),
        ({"rate": [0.0171, None, None, 0.0171]}, {}, "'rate' is missing"),
        ({"rate": 3.5}, {"unit": "fraction"}, "100% or more"),
        ({}, {"rate": 3}, "100% or more"),
        ({}, {"ignore": "liabilities"}, "needs the columns market_cap"),
        ({}, {"equity": False, "rate": 0.03}, "are for equity as a claim"),
    ],
)
def test_bad_equity_is_refused(change, options, message):
    with pytest.raises(jf.InputError, match=message):
        calibration.read_reports(TABLE.assign(**change), **{"equity": True} | options)


def test_amounts_in_different_units_are_suspected():
    data = calibration.read_reports(TABLE.assign(liabilities=1e8), equity=True)
    assert "same unit" in data.warnings[0]


def test_the_model_says_how_a_file_of_equity_is_read(command):
    TABLE.to_csv("e.csv", index=False)

    def first(*words, **more):
        return command("inspect", *words, "e.csv", "--json", **more)["rows"][0]

    for row in (first("structural"), first("structural", params=EQUITY)):
        close([row["log equity"], row["rate"]], [np.log(0.3), 0.0171])
    for row in (first("structural-regimes"), first("structural", params=REPORTS)):
        close(row["log assets"], np.log(1.3))


@pytest.mark.parametrize(
    ("header", "words", "warned"),
    [
        ("Close", (), True),
        ("Close", ("--value", "close"), True),
        ("market_cap", (), True),
        ("ACME", (), True),
        ("assets", (), False),
        ("ACME", ("--value", "ACME"), False),
    ],
)
def test_a_bare_price_stands_in_only_with_a_warning(header, words, warned, command):
    Path("p.csv").write_text(f"date,{header}\n2020-01-02,20\n2020-01-03,21\n")
    warnings = command("inspect", "structural", "p.csv", *words, "--json")["warnings"]
    assert ["the equity's, which is far too high" in x for x in warnings] == [True] * warned


@pytest.mark.slow
def test_fit_and_filter_repeat_the_warning(command):
    prices = 20 * np.exp(np.random.default_rng(0).normal(0, 0.02, 30).cumsum())
    pd.DataFrame({"time": np.arange(30) / 250, "price": prices}).to_csv("p.csv", index=False)
    held = "--fix", "barrier=1", "--fix", "noise=0.001", "--starts", 1
    fitted = command("fit", "structural", "p.csv", *held, "--json")
    filtered = command("filter", "structural", "p.csv", "--json", params=REPORTS)
    assert all("far too high" in x["warnings"][0] for x in (fitted, filtered))


@pytest.mark.slow
def test_the_assets_volatility_comes_back_from_a_file_of_equity(command):
    """The prices are the reference's. The liabilities double half way, and that is no return."""
    rng, days = np.random.default_rng(3), 750
    distances = np.log(1.3) + rng.normal(0.03 / 365.25, 0.1 / 365.25**0.5, days).cumsum()
    debt = np.where(np.arange(days) < days // 2, 100.0, 200.0)
    equity = debt * reference.down_and_out(distances, 0.1, 1.0, 0.03)
    table = {"date": pd.date_range("2020-01-01", periods=days), "liabilities": debt, "rate": "3%"}
    table["market_cap"] = equity * np.exp(rng.normal(0, 0.01, days))
    pd.DataFrame(table).to_csv("e.csv", index=False)
    fit = command("fit", "structural", "e.csv", "--json", "--out", "fit", "--no-report")
    assert fit["status"] == "converged"
    for name, truth in {"volatility": 0.1, "equity_noise": 0.01}.items():
        close(fit["params"][name], truth, 3 * fit["stderr"][name])
    assert fit["stderr"]["volatility"] < 0.006
    close(fit["columns"][0]["sd"], 1, 0.05)
    again = command("filter", "structural", "e.csv", "--params", "fit", "--json")
    close(again["loglik"], fit["loglik"], 1e-8)
    close(again["final"][0]["distance"], distances[-1], 4 * again["final"][0]["distance_sd"])
    alive = command("price", "fit", "--maturities", 5, "--json")["curves"][0]["survival"]
    terms = np.exp(distances[-1]), 1.0, fit["params"]["drift"], fit["params"]["volatility"]
    close(alive, jf.BlackCox(*terms).survival([5.0]), 0.01)


def test_simulated_equity_is_written_as_it_is_read(command):
    command("simulate", "structural", "--end", 1, "--paths", 2, "--out", "s.csv", params=EQUITY)
    written, data = pd.read_csv("s.csv"), calibration.read_reports("s.csv", equity=None)
    close(seen(data, 3), np.log(written["market_cap"][written["id"] == 0].dropna()))
    close(seen(data, 3)[0], 0)  # assets of twice the liabilities, and no interest
