from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calibration
import jfilter as jf
from tests.helpers import close

FIRM = {"drift": 0.03, "volatility": 0.4, "barrier": 1.0, "noise": 0.05}
PRICES = {
    "download": "Date,Open,High,Low,Close,Adj Close,Volume\n2023-01-03,9,9,9,9,2,100\n"
    "2023-01-04,null,null,null,null,null,null\n2023-01-05,9,9,9,9,4,100\n",
    "yfinance": "Price,Close,High,Low,Open,Volume\nTicker,X,X,X,X,X\nDate,,,,,\n"
    "2023-01-03,2,9,9,9,100\n2023-01-05,4,9,9,9,100\n",
}


def test_from_simulated_firms_to_prices(command):
    command("simulate", "structural", "--end", 5, "--paths", 4, "--out", "f.csv", params=FIRM)
    record = command(
        "filter", "structural", "f.csv", "--json", "--out", "f", "--no-report", params=FIRM
    )
    last = pd.read_csv("f.csv").groupby("id").last()
    assert 0 < last["default"].sum() < 4
    close([x["distance"] for x in record["final"]], last["hidden"] * (1 - last["default"]), 0.2)
    curves = command("price", "f", "--maturities", 1, "--json")["curves"]
    assert [x["survival"][0] == 0 for x in curves] == list(last["default"] == 1)


@pytest.mark.parametrize("kind", PRICES)
def test_a_price_file_with_accounts_and_events_beside_it(kind, command):
    Path("p.csv").write_text(PRICES[kind])
    Path("a.csv").write_text("date,total assets,liabilities,factor\n2023-01-03,30,10,0.1\n")
    Path("e.csv").write_text("date\n2023-01-04\n2023-01-09\n")
    data = calibration.read_accounts(
        "p.csv", accounts="a.csv", events="e.csv", default="2023-01-07"
    )
    steps = data.observations
    close(steps.times[0, :4] * 365.25, [0, 1, 2, 4], 1e-9)
    assert steps.marks[0, :4].tolist() == [-1, 0, -1, 1]
    close(steps.values[0, 0], [np.log(2), np.log(3), 0.1])
    assert "Dropped 1 row at or after a default." in data.notes
    close(calibration.read_reports("p.csv").observations.summary.last[0, 0], np.log(4))


def test_news_and_default_dates_by_firm():
    table = pd.DataFrame(
        {
            "firm": ["a", "a", "a", "b"],
            "date": ["2020-01-01", "2020-01-01", "2020-07-01", "2021-01-01"],
            "assets": [5, None, None, 7],
            "recommendation": [None, "Buy", "sell", "HOLD"],
            "default date": ["2020-09-01"] * 3 + [None],
        }
    )
    data = calibration.read_reports(table)
    assert data.labels == ["sell", "hold", "buy"]
    close(data.observations.values[:, 0, :2], [[np.log(5), 2], [np.log(7), 1]])
    close(data.observations.event_times()[0] * 365.25, [244])
    close(data.observations.start * 365.25, [0, 366])
    with pytest.raises(jf.InputError, match="a second value for 2020-01-01"):
        calibration.read_reports(table.assign(assets=[5, 6, 7, 8]))
    with pytest.raises(jf.InputError, match="`scale`"):
        calibration.read_reports(table.assign(recommendation=["up", None, "down", "up"]))


def test_firms_with_names_alike_are_noted_once():
    table = pd.DataFrame({"id": ["a", "A"], "time": [1.0, 2.0], "assets": [1.0, 2.0]})
    assert sum("Kept apart" in x for x in calibration.read_reports(table, end=3).notes) == 1
