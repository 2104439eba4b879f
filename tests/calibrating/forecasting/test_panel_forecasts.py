"""Forecasts and backtests of obligors with their own features."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibration
import jfilter as jf
from calibration.forecasting import laws, panels
from calibration.forecasting.book import Book
from calibration.forecasting.futures import Mixture
from tests.helpers import close

NAMES = ("debt", "rate")
PLAIN = jf.PanelHazards(-2.0, [0.8, 0.5], features=NAMES)


def rows(count, years=4, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "firm": np.repeat([f"f{i}" for i in range(count)], years),
            "year": np.tile(2010 + np.arange(years), count),
            "debt": rng.normal(size=count * years),
            "rate": np.tile(np.cos(np.arange(years)), count),
            "loan": rng.integers(1, 9, count * years) * 10.0,
        }
    )
    table["default"] = 1 * (rng.exponential(size=len(table)) < np.exp(-2 + 0.8 * table["debt"]))
    return table[table.groupby("firm")["default"].cumsum() == table["default"]]


def test_a_book_has_the_law_of_its_obligors_under_any_scenario():
    table = rows(12)
    data = calibration.read_panel(table, features=NAMES, amount="loan")
    alive = table[(table["year"] == 2013) & (table["default"] == 0)].set_index("firm")
    hazards = np.exp(-2 + 0.8 * alive["debt"] + 0.5 * alive["rate"])

    def chances(**options):
        found = calibration.forecast(PLAIN, 2, data=data, **options)
        return found, found.obligors.set_index("obligor")["pd_2"][alive.index]

    found, own = chances(lgd=0.5)
    close(own, -np.expm1(-2 * hazards))
    loss = np.ones(1)
    for chance, steps in zip(own, (alive["loan"] / 10).astype(int), strict=True):
        loss = np.convolve(loss, [1 - chance, *[0] * (steps - 1), chance])
    close(found.losses[0].on(5.0), loss)
    assert found.record["riskiest"][0]["id"] == hazards.idxmax()

    close(chances(scenario="debt+=1")[1], -np.expm1(-2 * hazards * np.exp(0.8)))
    close(chances(scenario={"debt": 0, "rate": 2})[1], [-np.expm1(-2 / np.e)] * len(alive))
    path = pd.DataFrame({"horizon": [0.5], "debt+": [1], "rate": [0]})
    factor = 0.5 + 1.5 * np.exp(0.8 - 0.5 * np.cos(3))
    close(chances(scenario=path)[1], -np.expm1(-hazards * factor))
    with pytest.raises(jf.InputError, match="differs between obligors"):
        chances(scenario=path.rename(columns={"debt+": "debt"}))

    loans = pd.DataFrame({"firm": alive.index, "amount": 1.0 + np.arange(len(alive))})
    close(chances(amounts=loans[::-1], lgd=1)[0].losses[0].mean, own.values @ loans["amount"])
    with pytest.raises(jf.InputError, match=f"no amount for '{alive.index[0]}'"):
        chances(amounts=loans[1:])


def test_a_frailty_gives_the_count_that_the_likelihood_gives_the_next_period():
    model = jf.PanelHazards(-2.0, None, "ou", kappa=0.5, sd=0.9)

    def panel(*defaults):
        sizes = 30 - np.cumsum([0, *defaults[:-1]])
        flags = np.concatenate(
            [np.arange(n) >= n - d for n, d in zip(sizes, defaults, strict=True)]
        )
        times, names = np.repeat(range(len(sizes)), sizes), np.concatenate([*map(np.arange, sizes)])
        return jf.Panel.from_periods(times, flags, obligors=names)

    law = calibration.forecast(model, data=panel(2, 5)).counts[0]
    before = jf.filter(model, panel(2, 5, 0).until(2)).log_likelihood[0]
    for count in (0, 1):
        ratio = np.exp(jf.filter(model, panel(2, 5, count)).log_likelihood[0] - before)
        close(law.probability(count), 23**count * ratio, 0, 1e-5)


def test_a_very_large_book_has_a_smooth_law_between_the_frailtys_nodes():
    def law(points, resolve):
        logs, hazards = np.linspace(-6, 6, points), np.full(1_000_000, 0.01)
        values, chances = np.exp(0.4 * logs), stats.norm.pdf(logs) / stats.norm.pdf(logs).sum()
        error = 0
        if resolve:
            values, chances, error = panels._resolved(values, chances, hazards)
        book = Book(np.array([1e6]), True, hazards=hazards)
        return Mixture(book, "", [(chances, values[:, None])], error=error).counts()[0]

    exact, found = law(2001, False), law(121, True)
    assert laws.distance(found, exact) < min(found.error, 0.002)
    close(found.probabilities[8000:12000], exact.probabilities[8000:12000], 0, 0.03)


@pytest.mark.slow
def test_a_backtest_of_a_panel_ranks_its_obligors_and_sees_nothing_later():
    def run(table):
        data = calibration.read_panel(table, features="debt", frailty="none")
        return calibration.backtest("panel", data, 2012).record["origins"]

    table = rows(300)
    first = run(table)
    year = table[table["year"] == 2012]
    failed, others = (year["debt"][year["default"] == x] for x in (1, 0))
    close(first[0]["auc"], stats.mannwhitneyu(failed, others).statistic / len(failed) / len(others))
    assert first[0]["outcome"] == len(failed)
    later = table["year"] > 2012
    second = run(table.assign(debt=table["debt"].mask(later, 50 - 9 * table["debt"])))
    close(
        [second[0][x] for x in ("mean", "log_score")],
        [first[0][x] for x in ("mean", "log_score")],
        1e-6,
    )
    assert second[1]["auc"] < 0.5 < first[1]["auc"]
