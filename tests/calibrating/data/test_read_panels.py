"""Each rule of the panel reader, with its count."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jfilter as jf
from calibration import read_panel
from calibration.report import panels
from tests.helpers import close

HEAD = "firm,year,default,x / "
SPELL = "loan,start,stop,event,x / "


def rows_of(data):
    """(obligor, from, to, default, features...) in order."""
    panel = data.observations
    names = np.array([*data.obligors, ""])[panel.obligors[0]]
    columns = names, *panel.spells(), panel.failed[0] * 1, *panel.features[0]
    return sorted(x for x in zip(*(c.tolist() for c in columns), strict=True) if x[0])


def said(data):
    return " ".join(data.notes + data.warnings)


def test_late_entry_gaps_and_exits(table):
    text = "a,2000,0,1 / a,2002,0,2 / b,2001,0,3 / c,2000,0,4 / c,2001,1,5 / c,2002,1,6"
    data = read_panel(table(HEAD + text))
    assert rows_of(data) == [
        ("a", 2000, 2001, 0, 1),
        ("a", 2002, 2003, 0, 2),
        ("b", 2001, 2002, 0, 3),
        ("c", 2000, 2001, 0, 4),
        ("c", 2001, 2002, 1, 5),
    ]
    for words in ("Late entry: 1 ", "rows: 1;", "Other exits: 1 ", "1 row after their obligor's"):
        assert words in said(data)
    assert (data.warnings, data.unused, data.labels) == ([], [], ["x"])


def test_duplicates(table):
    text = "a,1,0,1 / a,1,0,1 / a,2,0,2 / b,1,0,3 / b,2,1,4 / b,2,0,5"
    data = read_panel(table(HEAD + text))
    assert [x[3:] for x in rows_of(data)] == [(0, 1), (0, 2), (0, 3), (1, 5)]
    assert "1 row as exact duplicates" in said(data)
    assert "1 row for which a later one" in data.warnings[0]
    many = " / ".join(f"a,{i % 2},0,{i}" for i in range(30))
    with pytest.raises(jf.InputError, match="28 rows that differ"):
        read_panel(table(HEAD + many))


def test_a_flag_on_every_row_leaks_the_future(table):
    text = "a,1,failed,1 / a,2,failed,2 / a,3,failed,3 / b,1,alive,4 / b,2,alive,5"
    data = read_panel(table("company,year,status_label,x / " + text))
    assert [x[3] for x in rows_of(data)] == [0, 0, 1, 0, 0]
    assert "leaks the future" in data.warnings[0]


def test_missing_features_come_only_from_the_past(table):
    path = table(HEAD + "a,1,0, / a,2,0,2 / a,3,1,NA / b,1,1, / c,1,0,7")
    data = read_panel(path, features="x")
    assert [(x[0], x[1], x[4]) for x in rows_of(data)] == [("a", 2, 2), ("a", 3, 2), ("c", 1, 7)]
    for words in ("earlier row: 1 value", "2 rows with nothing in 'x'", "a feature: 1 default"):
        assert words in said(data)
    assert "3 rows with nothing" in said(read_panel(path, missing="drop"))


def test_categories_keep_their_meaning_in_another_file(table):
    data = read_panel(
        table(HEAD + "a,1,0,Oil / b,1,1,Retail / c,1,0,retail / d,1,0,Bank"), features="x"
    )
    assert data.labels == ["x=Bank vs Retail", "x=Oil vs Retail"]
    assert [x[4:] for x in rows_of(data)] == [(0, 1), (0, 0), (0, 0), (1, 0)]
    again = read_panel(table(HEAD + "e,5,0,Oil"), labels=data.labels)
    assert rows_of(again) == [("e", 5, 6, 0, 0, 1)]
    with pytest.raises(jf.InputError, match="has 'Gas', but the model knows only"):
        read_panel(table(HEAD + "e,5,0,Gas"), labels=data.labels)


@pytest.mark.parametrize(
    ("times", "period", "origin"),
    [
        (("2019-11", "2019-12", "2020-01"), 1 / 12, "2019-11-01"),
        (("201911", "201912", "202001"), 1 / 12, "2019-11-01"),
        (("2019-12-31", "2020-01-31", "2020-02-28"), 1 / 12, "2020-01-01"),
        (("2019Q4", "2020Q1", "2020Q2"), 1 / 4, "2019-10-01"),
        (("2019-03-15", "2020-03-16", "2021-03-15"), 1, "2019-03-01"),
        (("2019-12-23", "2019-12-30", "2020-01-06"), 7 / 365.25, "2019-12-23"),
        (("0.0", "0.0833", "0.1667"), 1 / 12, None),
    ],
)
def test_periods(table, times, period, origin):
    data = read_panel(table("id,period,default / " + " / ".join(f"a,{x},0" for x in times)))
    close(data.observations.gaps, [[period] * 3], 1e-15)
    assert (data.origin, data.observations.at_risk.tolist()) == (origin, [[1, 1, 1]])
    assert origin is None or data.time_of(origin) == 0


def test_spells_with_dates(table):
    text = (
        "a,2020-01-01,2020-03-01,0,1 / a,2020-02-01,2020-05-06,1,2 / b,2020-01-11,2020-05-06,1,3 / "
        "c,2020-01-01,,0,4 / d,2020-01-01,2020-09-09,1,5 / e,2020-02-02,2020-02-02,0,6"
    )
    data = read_panel(table(SPELL + text), end="2020-07-01")
    days = [(x[0], round(x[1] * 365.25, 6), round(x[2] * 365.25, 6), x[3]) for x in rows_of(data)]
    tied = [("a", 31, 125.5, 1), ("b", 10, 126, 1)]
    assert days == [("a", 0, 31, 0), *tied, ("c", 0, 182, 0), ("d", 0, 182, 0)]
    for words in ("next one starts: 1 row", "1 row with no time", "1 row without a stop"):
        assert words in said(data)
    assert data.observations.dated


def test_stops_that_include_their_day_and_spells_that_are_periods(table):
    text = "a,2020-01-01,2020-01-31,0,1 / a,2020-02-01,2020-02-29,1,2 / b,2020-02-01,2020-02-29,0,3"
    data = read_panel(path := table(SPELL + text))
    assert (data.observations.dated, data.observations.at_risk.tolist()) == (False, [[1, 2]])
    dated = read_panel(path, resolution="exact").observations
    close(dated.time_at_risk() * 365.25, [31 + 2 * 29])


def test_other_exits_amounts_and_a_window(table):
    text = "id,year,outcome,ead,x / a,1,0,5,1 / a,2,2,,1 / b,2,0,7,2 / b,3,1,8,2 / b,0,0,9,2"
    data = read_panel(table(text), default="outcome=1", amount="ead", start=1, end=3)
    assert (data.labels, data.observations.defaults.sum()) == (["x"], 0)
    assert data.observations.book(2).amounts.tolist() == [5, 7]
    assert "2 rows outside the window" in said(data)


@given(st.permutations(range(8)))
def test_the_order_of_rows_does_not_matter(order):
    frame = pd.DataFrame(
        {"loan": list("aabbccde"), "start": [0, 1, 0, 2, 1, 3, 0, 2], "x": np.arange(8.0)}
        | {"stop": [1, 4, 2, 4, 2, 4, 3, 5], "default": [0, 1, 0, 1, 0, 1, 0, 0]}
    )
    found, expected = (read_panel(x, resolution=1) for x in (frame.iloc[list(order)], frame))
    assert rows_of(found) == rows_of(expected)


def test_features_without_an_estimate_are_named():
    rng = np.random.default_rng(0)
    a, b, failed = rng.normal(size=200), rng.normal(size=200), np.arange(200) % 10 == 0
    columns = {"a": 1e9 * a, "b": 2000 + b, "sum": a - 2 * b, "flat": 0.1, "leak": failed + a / 99}
    columns |= {"rare": np.arange(200) == 7, "firm": np.arange(200), "year": 1, "default": failed}
    data = read_panel(pd.DataFrame(columns), features="a,b,sum,flat,leak,rare")
    expected = (
        "'sum' is collinear with 'a', 'b'",
        "'flat' is constant",
        "'leak' separates",
        "'rare=True vs False' separates",
    )
    for words, fault in zip(expected, panels.faults(data), strict=True):
        assert words in fault


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("firm,year,x / a,1,3", {}, "no column that flags defaults"),
        (HEAD + "a,1,0,1", {"features": "y"}, "no column 'y'"),
        (HEAD + "a,1,0,1", {"features": "default", "default": "default"}, "cannot be a feature"),
        (HEAD + "a,1,0,1 / b,1,0,2 / c,1,0,high", {}, "line 4: 'high' in 'x' is not a number"),
        (HEAD + "a,1,0,1 / a,,0,1", {}, "line 3: '' in 'year' is missing"),
        (HEAD + "a,1,0,-1", {"amount": "x"}, "is negative"),
        (HEAD + "a,1,0,1", {"frailty": "gamma"}, "one of none, ou, cir, markov"),
        (HEAD + "a,1,0,1", {"start": 5}, "no rows in the window"),
        (HEAD + "a,1,0,1", {"resolution": "day"}, "for rows with a start and a stop"),
        ("firm,date,default / a,2020-01-01,0", {}, "length of its period"),
        (SPELL + "a,2,1,0,1", {}, "is before its row's 'start'"),
        (SPELL + "a,1,,0,1 / b,1,2,0,1", {}, "give the date of the data"),
        (SPELL + "a,1,1,1,1 / b,1,2,0,1", {}, "a default but no time at risk"),
        ("id,year,start,stop,default / a,1,1,2,0", {}, "may have a row for each 'year'"),
    ],
)
def test_faults_are_named(table, text, options, message):
    with pytest.raises(jf.InputError, match=message):
        read_panel(table(text), **options)
