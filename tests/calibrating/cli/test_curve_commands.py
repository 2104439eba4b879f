import numpy as np
import pytest

import calibration
from tests.helpers import close

YIELDS = {
    "maturities": [1, 3, 10],
    "kappa": [0.3],
    "sigma": [0.01],
    "drift": 0.012,
    "noise": [1e-3],
}


@pytest.mark.slow
def test_yields_from_simulation_to_a_discount_curve(command):
    command("simulate", "yields", "--end", 10, "--out", "y.csv", params=YIELDS)
    direct = command(
        "fit",
        "yields",
        "y.csv",
        "--starts",
        1,
        "--json",
        "--out",
        "y",
        "--no-report",
        params=YIELDS,
    )
    by_em = command("fit", "yields", "y.csv", "--starts", 1, "--em", "--json", params=YIELDS)
    close(by_em["loglik"], direct["loglik"], 1e-4)
    close(direct["params"]["kappa"], 0.3, 4 * direct["stderr"]["kappa"][0])
    assert [x["column"] for x in direct["columns"]] == ["1Y", "3Y", "10Y"]
    close([x["sd"] for x in direct["columns"]], 1, 0.25)
    assert "RMSE, bp" in calibration.load("y").summary()

    riskless = command("price", "y", "--maturities", 5, "--json")["curves"][0]["zero_bond"]
    command(
        "filter",
        "frailty",
        "-",
        "--end",
        1,
        "--out",
        "f",
        params={"shape": 1, "rate": 9},
        stdin="time\n0.5\n",
    )
    (risky,) = command("price", "f", "--maturities", 5, "--curve", "y", "--recovery", 0, "--json")[
        "curves"
    ]
    close(risky["zero_bond"], np.multiply(riskless, risky["survival"]), 1e-12)


def test_a_particle_filter_takes_its_seed_and_saves_its_sample(command):
    terms = {"maturities": [1, 5], "kappa": 0.4, "theta": 0.03, "sigma": 0.1, "noise": [1e-4] * 2}
    command("simulate", "cds", "--end", 1, "--out", "s.csv", params=terms)
    record = command(
        "filter",
        "cds",
        "s.csv",
        "--particles",
        32,
        "--seed",
        7,
        "--json",
        "--out",
        "s",
        "--no-report",
        params=terms,
    )
    assert (record["settings"]["particles"], record["settings"]["seed"]) == (32, 7)
    with open("s.csv") as file:
        *_, short, long, hidden = map(float, file.readlines()[-1].split(","))
    close(record["final"][0]["intensity"], hidden, 1e-3)
    (curve,) = command("price", "s", "--maturities", "1,5", "--json")["curves"]
    close(np.array(curve["cds_spread"]) * 1e4, [short, long], 4)
    assert (
        "does not apply"
        in command(
            "filter",
            "cir",
            "-",
            "--particles",
            9,
            params={"kappa": 1, "theta": 1, "sigma": 1},
            code=2,
        ).stderr
    )
