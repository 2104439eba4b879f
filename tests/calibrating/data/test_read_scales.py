"""Agencies' symbols, and columns that split an obligor's history."""

import numpy as np
import pandas as pd
import pytest

import jfilter as jf
from calibration import read_ratings
from calibration.data import scales
from tests.helpers import close


def moves(data):
    counts = data.observations.totals()[0][0]
    return {(data.labels[i], data.labels[j]): counts[i, j] for i, j in np.argwhere(counts)}


@pytest.mark.parametrize(
    ("symbols", "plain"),
    [
        (["D-PD", "Ca-PD/LD", "Caa2/LD", "Caa2-PD /LD", "SD", "D (sf)"], "D"),
        (["BBB (high)", "BBB(H)", "BBBH", "BBB+ *-", "BBB+/Stable", "BBB (high) (sf)"], "BBB+"),
        (["AA (low)", "AA-u", "AA- (Watch Neg)"], "AA-"),
        (["Aa2 (hyb)", "(P)Aa2", "Aa2-PD", "Aa2 (sf)", "Aa2(cr)"], "Aa2"),
        (["A(EXP)", "A(EXP)sf", "Api"], "A"),
        (["AAAu (sf)", "AAAsf"], "AAA"),
        (["CC (high)", "CC"], "CC"),
        (["Discontinued", "Disc.-Repaid", "WR", "NR"], "NR"),
        (["A-1", "P-1", "F1+", "R-1 (high)", "AAA(mex)", "Aa1.br"], None),
    ],
)
def test_symbols(symbols, plain):
    assert set(scales.translate(symbols, True, None)[0].values()) == {plain}


def test_default_grades(table):
    path = table("id,time,rating / a,0,B2 / a,1,Caa2 / a,2,Ca / a,3,C / a,4,WR / b,0,Caa1")
    assert "`default_grades`" in " ".join(read_ratings(path, end=5).warnings)
    for options in ({}, {"scale": "B,Caa,Ca,C"}, {"scale": "B,Caa,D"}):
        data = read_ratings(path, end=5, default_grades="Ca,C", **options)
        assert data.labels == ["B", "Caa", "D"]
        close(data.observations.totals()[1], [[1, 6, 0]])
        assert moves(data) == {("B", "Caa"): 1, ("Caa", "D"): 1}
    assert moves(read_ratings(path, end=5, default_grades=["Caa", "Ca", "C"])) == {("B", "D"): 1}
    with pytest.raises(jf.InputError, match="'Cx' is on no agency's scale"):
        read_ratings(path, default_grades="Cx")


def actions(column, usual, other):
    return pd.DataFrame(
        {
            "obligor": [*"aaabb"],
            "rating": ["BB", "B", "BB+", "A", "BBB"],
            "date": ["2015-01-15", "2016-02-17", "2017-04-18", "2015-03-20", "2018-09-19"],
            column: [usual, other, usual, usual, usual],
        }
    )


@pytest.mark.parametrize(
    "split",
    [
        ("term", "Long Term", "Short Term"),
        ("rating_type", "LT", "ST"),
        ("x", "long-term", "short-term"),
    ],
)
def test_short_term_ratings_are_left_out(split):
    assert moves(read_ratings(actions(*split))) == {("A", "BBB"): 1}


@pytest.mark.parametrize(
    "split",
    [
        ("currency", "FC", "LC"),
        ("Rating Type", "Issuer", "Deposit"),
        ("seniority", "Senior", "Junior"),
        ("x", "Foreign", "Local"),
        ("scope", "Global", "Regional"),
        ("book", "north", "south"),
        ("code", 1, 2),
    ],
)
def test_a_column_that_splits_an_obligor_is_refused(split):
    frame, (column, usual, _) = actions(*split), split
    with pytest.raises(jf.InputError, match=f"'{column}' mixes.*`where.*`ignore`"):
        read_ratings(frame)
    assert read_ratings(frame, where={column: usual}).counts.sum() == 1
    assert read_ratings(frame, ignore=column).counts.sum() == 3


def test_an_outlook_splits_nothing():
    data = read_ratings(actions("outlook", "stable", "negative"))
    assert (data.counts.sum(), data.unused) == (3, ["outlook"])


@pytest.mark.parametrize(
    "text",
    [
        "id,time,rating,default / a,0,B,0 / a,2,B,1 / b,0,B,0",
        "id,time,rating,default date / a,0,B,2 / b,0,B,",
        "id,time,rating,start,end / a,0,B,0,2 / a,2,D,0,2",
    ],
)
def test_defaults_beside_the_ratings_and_at_the_exit(table, text):
    assert moves(read_ratings(table(text), end=5)) == {("B", "D"): 1}


@pytest.mark.parametrize(
    "text",
    [
        "id,time,rating,action / a,0,A,New / a,1,B,Downgrade / a,2,B,Withdrawn / a,4,A,New",
        "id,valid_from,valid_to,rating / a,0,1,A / a,1,2,B / a,4,,A",
    ],
)
def test_a_rating_that_has_ended_is_not_at_risk(table, text):
    data = read_ratings(table(text), end=5)
    assert moves(data) == {("A", "B"): 1}
    close(data.observations.totals()[1], [[2, 1]])


@pytest.mark.parametrize(
    "remark", [("type", "Affirmed", "Downgrade"), ("class", "HY", "IG"), ("debt", 100, 150)]
)
def test_what_describes_an_action_or_an_obligor_splits_nothing(remark):
    frame = actions(*remark)
    frame.loc[4, remark[0]] = 70 if remark[0] == "debt" else remark[1]
    data = read_ratings(frame)
    assert (data.counts.sum(), data.unused) == (3, [remark[0]])


def test_other_labels_are_not_taken_for_dbrs_symbols():
    assert sorted(["CL", "AR", "AL", "AK"], key=scales.rank) == ["AK", "AL", "AR", "CL"]
    assert not scales.is_rating("Discretionary")
