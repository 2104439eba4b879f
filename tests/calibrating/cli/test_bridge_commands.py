from pathlib import Path

import numpy as np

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
