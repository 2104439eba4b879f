import numpy as np
import pytest

import jfilter as jf
from calibration import read_paths
from tests.helpers import close

TERMS = {"face": 100, "maturity": "2024-01-01"}
ONE = "date,open,close / 2020-01-01,70,71 / 2020-02-01,72, / 2020-03-01,69,65 / 2020-04-01,50,45"
TWO = (
    "bond,date,price,default / a,2020-01-01,70,0 / a,2020-02-01,60,0 / a,2020-02-10,20,1 / "
    "b,2020-01-01,80,0 / b,2020-03-01,82,0 / a,2020-03-01,21,1"
)


def test_the_terms_and_time_zero_come_with_the_prices(table):
    data = read_paths(table(ONE), rate="3%", **TERMS)
    assert data.terms == {"maturity": 4.0, "face": 100, "recovery": 0.4, "rate": 0.03}
    assert (data.origin, data.unused) == ("2020-01-01", ["open"])
    close(data.observations.values[0, :3, 0], [71, 65, 45])
    close(data.observations.times[0] * 365.25, [0, 60, 91, 91])


def test_a_default_ends_its_bond_and_the_others_end_at_their_last_price(table):
    data = read_paths(table(TWO), **TERMS)
    close(data.observations.end * 365.25, [40, 60])
    assert [len(x) for x in data.observations.event_times()] == [1, 0]
    assert any("2 rows at or after a default" in x for x in data.notes)


@pytest.mark.parametrize(("end", "days", "defaults"), [(None, 121, 1), ("2020-04-15", 105, 0)])
def test_a_default_may_be_a_date_after_the_last_price(table, end, days, defaults):
    data = read_paths(table(ONE), default="2020-05-01", end=end, **TERMS).observations
    close(data.end * 365.25, days)
    assert np.sum(data.marks >= 0) == defaults


def test_the_file_may_hold_the_maturity_and_the_recovery(table):
    text = "date,price,maturity,recovery,coupon / 2020-01-01,70,2024-01-01,25%,5"
    data = read_paths(table(text), face=100, curve=table("years,rate / 1,2% / 5,3%", "curve.csv"))
    assert data.terms == {
        "maturity": 4,
        "face": 100,
        "recovery": 0.25,
        "rate": ((1, 0.02), (5, 0.03)),
    }
    assert "pays no coupons" in data.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recovery": 0.5}, r"line 5: '45' in 'close' .* `recovery` below 0\.4(5|49)$"),
        ({"rate": 0.1}, "line 2: '71' in 'close' .* a lower `rate`"),
        ({"face": 1}, "line 2: .* Check `face`"),
        ({"maturity": "2020-03-15"}, "line 5: .* past the bond's maturity"),
        ({"maturity": None}, "give the bond's `maturity`"),
        ({"face": None, "rate": 0.03}, "give the face value"),
        ({"rate": 3}, "100% or more"),
        ({"default": "2019-01-01"}, "default is not after the start"),
        ({"default": "2025-01-01"}, "default comes after"),
    ],
)
def test_a_fault_names_its_row_and_what_to_change(table, options, message):
    with pytest.raises(jf.InputError, match=message):
        read_paths(table(ONE), **TERMS | options)
