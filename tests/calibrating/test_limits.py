"""Sizes past a limit are refused by name, before anything of that size is made."""

import jax
import pandas as pd
import pytest

import calibration
import jfilter as jf
from calibration.data import files
from jfilter.core.arrays import replace
from tests.cases import CASES

HUGE = 10**12


@pytest.mark.parametrize(
    ("case", "setting", "limit"),
    [
        ("cir", "levels", "4,?096"),
        ("grid-cir", "states", "4,?097"),
        ("grid-cir", "substeps", "65,?536"),
        ("structural-delayed", "states", "4,?097"),
        ("structural", "points", "512"),
        ("bridge", "nodes", "32,?768"),
        ("clrb", "steps", "512"),
        ("clrb", "points", "16,?384"),
        ("multi-cir", "particles", "4,194,304"),
    ],
)
def test_settings(case, setting, limit):
    with pytest.raises(jf.InputError, match=limit):
        replace(CASES[case].model, **{setting: HUGE}).__post_init__()


@pytest.mark.parametrize("model", ["markov", "infectious", "multi-cir", "affine"])
def test_states(command, model):
    result = command("fit", model, "-", "--states", 9999, "--end", 3, stdin="t\n1\n2\n", code=2)
    assert "9999" in result.output.replace(",", "")


def test_rows_events_and_paths(tmp_path, monkeypatch):
    with pytest.raises(jf.InputError, match="50,000,000"):
        calibration.read_events(pd.DataFrame({"t": [1], "n": [HUGE]}), time="t", value="n", end=2)
    with pytest.raises(jf.InputError, match="paths must be"):
        jf.simulate(CASES["cir"].model, jax.random.key(0), end=1.0, paths=HUGE)
    monkeypatch.setattr(files, "MAX_ROWS", 2)
    (tmp_path / "a.csv").write_text("t\n1\n2\n3\n")
    with pytest.raises(jf.InputError, match="the limit is 2"):
        calibration.read_events(tmp_path / "a.csv")
