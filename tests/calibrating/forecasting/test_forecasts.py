"""`forecast` and `backtest` as they are used."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibration
import jfilter as jf
from calibration.forecasting import backtesting, histories
from calibration.forecasting.refitting import Refit
from tests.cases import CASES
from tests.helpers import close

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format1"
DAYS = [31, 100, 130, 200, 360, 370, 380, 400, 410, 650, 700, 731, 800, 1000, 1300, 1400]
WINDOW = {"start": "2020-01-01", "end": "2024-01-01"}
FLAGS = "--start", WINDOW["start"], "--end", WINDOW["end"], "--fix", "shape=2"
REGIMES = jf.MarkovPoisson([[-0.5, 0.5], [0.8, -0.8]], [0.1, 0.7], coefficients=[1.0, 0.0])


def frame(days):
    return pd.DataFrame({"date": np.datetime64("2020-01-01") + np.array(days)})


@pytest.fixture
def events(tmp_path):
    frame(DAYS).to_csv(tmp_path / "e.csv", index=False)
    return tmp_path / "e.csv"


def test_the_commands_forecast_backtest_and_lead_the_page_with_both(command, events):
    rate = command("fit", "frailty", events, *FLAGS, "--out", "o", "--json")["params"]["rate"]
    words = "--horizons", "1,24M", "--amounts", 200, "--lgd", "45%", "--out", "o", "--json"
    record = command("forecast", "o", *words)
    assert record["uncertainty"] == "none"
    assert [x["date"] for x in record["forecast"]] == ["2025-01-01", "2026-01-01"]
    for entry in record["forecast"]:
        law = stats.nbinom(18, (rate + 4) / (rate + 4 + entry["horizon"]))
        close([entry["mean"], entry["loss"]["expected_loss"]], [law.mean(), 90 * law.mean()])
        assert entry["quantiles"] == {x: law.ppf(float(x)) for x in ("0.05", "0.5", "0.95", "0.99")}
        close(entry["loss"]["value_at_risk"]["0.99"], 90 * law.ppf(0.99))
    assert json.loads(Path("o/forecast.json").read_text()) == record
    assert "whole population" in command("forecast", "o", "--pool", 50, code=2).output

    drawn = calibration.forecast("o", uncertainty="normal", draws=16)
    rates = calibration.parameter_draws("o", "normal", 16).rate
    mixture = stats.nbinom.pmf(np.arange(12)[:, None], 18, (rates + 4) / (rates + 5)).mean(axis=1)
    close(drawn.counts[0].probabilities[:12], mixture)
    assert drawn.record["uncertainty"] == "normal"
    assert "normal approximation" in drawn.summary()

    record = command(
        "backtest", "frailty", events, *FLAGS, "--from", "2021-01-01", "--out", "o", "--json"
    )
    seen, spans = np.array([5, 11, 14]), np.array([366, 731, 1096]) / 365.25
    outcomes, lengths = [6, 3, 2], np.full(3, 365 / 365.25)
    assert [x["outcome"] for x in record["origins"]] == outcomes
    known = 2 * spans / seen + spans  # the estimate of the rate, and the time since
    law = stats.nbinom(2 + seen, known / (known + lengths))
    close(record["log_score"], law.logpmf(outcomes).sum(), 1e-5)
    close(record["coverage"], np.mean((law.ppf(0.05) <= outcomes) & (outcomes <= law.ppf(0.95))))
    close(
        record["baselines"]["constant"],
        stats.poisson.logpmf(outcomes, seen / spans * lengths).sum(),
    )
    assert -20 < record["baselines"]["hawkes"] < 0
    assert calibration.Backtest.load("o").record == record

    command("fit", "frailty", events, *FLAGS, "--out", "o")
    page = Path("o/report.html").read_text("utf-8")
    places = [page.index(f"<h2>{x}") for x in ("Today", "Coming defaults", "Backtest", "Estimates")]
    assert places == sorted(places)
    assert "<h2>Curves" not in page
    command("fit", "frailty", events, *FLAGS, "--exposure", 300, "--out", "o")
    page = Path("o/report.html").read_text("utf-8")
    assert "no risk premium" in page[page.index("<h2>Curves") :]
    assert "<h2>Backtest" not in page  # which was of other data


def test_changing_data_after_an_origin_leaves_its_forecast_alone():
    def run(days, later):
        exposure = pd.DataFrame({"date": ["2020-01-01", "2022-01-02"], "exposure": [10, later]})
        data = calibration.read_events(frame(days), exposure=exposure, resolution="week", **WINDOW)
        return calibration.backtest("frailty", data, "2021-01-01", fixed="shape=2").record[
            "origins"
        ]

    # The second origin falls in a week that begins on day 728; the changes start in that week.
    first, second = run(DAYS, 20), run([*DAYS[:11], 732, 733, 733, 900, 901], 5)
    assert [x["origin"] for x in first] == ["2020-12-30", "2021-12-29", "2022-12-28"]
    assert first[0] == second[0]
    for key in ("params", "mean", "quantiles"):
        assert first[1][key] == second[1][key]
        assert first[2][key] != second[2][key]
    assert first[1]["outcome"] != second[1]["outcome"]


def test_starting_values_see_only_the_past(monkeypatch):
    starts = []

    def refit(first, pasts, method, setting):
        starts.append(float(first(pasts[0]).theta) if not starts else None)
        return [Refit(None, "nothing was fitted")] * len(pasts)

    monkeypatch.setattr(backtesting, "refit", refit)
    with pytest.raises(jf.InputError, match="no origin has a forecast"):
        calibration.backtest("cir", jf.Events.from_times([0.5, 1, 2, 2.1, 2.2, 2.3], end=3.0), 2)
    close(starts[0], 1.0)


def test_the_past_of_each_kind_of_data_is_the_shorter_data():
    def past(data, time):
        history = histories.history_of(calibration.Dataset(data))
        before = history.before(cuts := history.edges(time))
        return before, history.books(before, cuts)[0], history.outcomes(cuts, cuts + 1)[0], history

    before, book, outcome, _ = past(
        jf.Events.from_times([0.5, 1, 1.5], end=3, exposure=jf.Pool(9)), 1
    )
    assert (before.event_times()[0].tolist(), before.end, before.gaps.sum()) == ([0.5], 1, 1)
    assert (book.sizes, book.closed, outcome) == (8, True, 2)

    counts = jf.Counts.from_periods([[9, 5], [8, 6], [7, 7]], [[1, 0], [0, 2], [3, 1]])
    before, book, outcome, history = past(counts, 1.5)
    assert (before.end, before.defaults.sum(), before.obligors.sum()) == (1, 1, 14)
    assert (book.sizes.tolist(), book.period, outcome) == ([8, 6], 1, 2)
    close(history.totals(before), [[1, 0], [8.5, 5]])

    rows = ["a", "b", "c", "a", "b", "a"], [0, 0, 0, 0.5, 0.8, 1.5], ["A", "B", "A", "B", "D", "D"]
    before, book, outcome, history = past(
        jf.RatingHistories.from_rows(*rows, scale="ABD", end=3), 1
    )
    assert (before.counts, book.sizes.tolist(), outcome) == (2, [1, 1, 0], 1)
    close(history.totals(before), [[0, 1, 0], [1.5, 1.3, 0]])


def test_readers_say_what_is_left_at_risk():
    flags = pd.DataFrame(
        {"firm": [*"aabbcc"], "year": [2018, 2019] * 3, "default": [0, 0, 0, 1, 0, 0]}
    )
    for data, size, closed in (
        (calibration.read_events(flags), 2, True),
        (calibration.read_events(frame(DAYS), pool=50, **WINDOW), 34, True),
        (calibration.read_events(frame(DAYS), exposure=50, **WINDOW), 50, False),
    ):
        assert data.describe([0])["at_risk"] == {"sizes": [[size]], "closed": closed}


def test_scenarios_and_amounts_come_from_tables():
    values = pd.DataFrame({"date": ["2019-01-01"], "gap": [0.5], "oil": [3.0]})
    data = calibration.read_events(frame(DAYS), covariates=values, pool=20, **WINDOW)
    held = {"data": data, "regime": 0, "stay": "2Y"}

    def mean(load, names=4):
        return -names * np.expm1(-0.1 * load)

    def first(**options):
        return calibration.forecast(REGIMES, 2, **held | options).record["forecast"][0]

    close(first()["mean"], mean(2 * np.exp(0.5)))
    close(first(scenario="gap=1")["mean"], mean(2 * np.e))
    by_horizon = pd.DataFrame({"horizon": ["6M", "1Y"], "gap": [1, 0]})
    close(first(scenario=by_horizon)["mean"], mean((np.exp(0.5) + np.e) / 2 + 1))
    by_date = pd.DataFrame({"date": ["2023-01-01", "2025-01-01"], "gap": [1, 0]})
    close(first(scenario=by_date)["mean"], mean(2 + (np.e - 1) * 366 / 365.25))
    loans = pd.DataFrame({"name": [*"abc"], "EAD": [10, 20, 70], "lgd": ["50%", "50%", "100%"]})
    close(first(amounts=loans)["loss"]["expected_loss"], mean(2 * np.exp(0.5), 85))
    for options, words in (
        ({"scenario": {"gdp": 1}}, "'gdp' is not one of 'gap', 'oil'"),
        ({"scenario": by_horizon.assign(gdp=1)}, "'gdp' is not one of"),
        ({"scenario": by_horizon[::-1]}, "is not after the row above"),
        ({"amounts": loans.assign(lgd=45)}, "is not a share"),
        ({"amounts": loans.assign(balance=1)}, "more than one column"),
        ({"amounts": loans, "pool": 5}, "different numbers of names"),
        ({"amounts": -1}, "not negative"),
        ({"lgd": 45}, "from 0 to 1"),
        ({"levels": 99}, "between 0 and 1"),
        ({"regime": 2}, "from 0 to 1"),
        ({"regime": None}, "give that too"),
        ({"pool": "1,2"}, "needs 1 number"),
        ({"pool": 2.5}, "whole numbers"),
        ({"uncertainty": "normal"}, "needs a fit"),
    ):
        with pytest.raises(jf.InputError, match=words):
            first(**options)


def test_older_results_forecast_what_they_can():
    rated = calibration.forecast(FIXTURES / "ratings", "1,5", paths=400)
    fit = calibration.load(FIXTURES / "ratings")
    matrices = jf.transition_matrix(fit.model, fit.posterior, np.array([1.0, 5.0]))[0]
    close(rated.obligors[["pd_1", "pd_5"]].T, matrices[:, :-1, -1])
    with pytest.raises(jf.InputError, match="no defaults to forecast"):
        calibration.forecast(FIXTURES / "yields")
    old = dataclasses.replace(calibration.load(FIXTURES / "cir"), data={}, folder=None)
    with pytest.raises(jf.InputError, match="does not say what was at risk"):
        calibration.forecast(old)
    alive = jf.CreditCurve(old.model, old.posterior, exposure=2).survival(0.1).prod()
    close(calibration.forecast(old, 0.1, exposure=2).counts[0].probability(0), alive)


def test_single_names_default_independently_and_only_once():
    model = jf.BrownianInformation(1.5, maturity=1.5, payoffs=[1.0, 0.4], prior=[0.7, 0.3])
    data = jf.Signals.from_samples([[0.5], [0.5]], [[0.4], [0.9]])
    a, b = np.asarray(jf.filter(model, data).posterior.probabilities)[:, 1]
    found = calibration.forecast(model, "0.5,1,9", data=data, amounts=[10, 20], lgd=1)
    assert found.counts[0].probabilities.tolist() == [1]
    close(found.losses[2].probabilities, [(1 - a) * (1 - b), a * (1 - b), b * (1 - a), a * b])
    close(found.obligors["pd_1"], [a, b])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_model_with_defaults_has_a_forecast(name):
    case = CASES[name]
    data = jf.simulate(case.model, jax.random.key(0), end=case.end, paths=2, **case.design or {})
    try:
        found = calibration.forecast(
            case.model, "0.1,0.2", data=data.observations, lgd=0.5, paths=2000
        )
    except jf.InputError as error:
        assert "no default" in str(error)
        return
    for count, loss in zip(found.counts, found.losses, strict=True):
        close([count.probabilities.sum(), loss.mean], [1, count.mean / 2], 1e-7)
    assert found.counts[0].mean <= found.counts[1].mean
    json.dumps(found.record, allow_nan=False)
