"""Tables in which not every row is an event."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jfilter as jf
from calibration import read_events
from tests.helpers import close

YEAR = 365 / 365.25


def totals(data):
    """Events, and time at risk."""
    steps = data.observations
    return data.counts.sum(), (steps.gaps * steps.exposure[..., 0]).sum()


@pytest.mark.parametrize("name", ["id", "loan_id", "Firm"])
@pytest.mark.parametrize(
    ("flag", "no", "yes"),
    [
        ("default", 0, 1),
        ("event", "no", "Yes"),
        ("status", False, True),
        ("is_defaulted", "N", "Y"),
        ("Default Flag", "", "x"),
        ("loan_status", "Current", "Charged Off"),
        ("condition", "performing", "default"),
        ("censored", 1, 0),
        ("bankrupt", 0.0, 1.0),
        ("default", "FALSCH", "WAHR"),
    ],
)
def test_a_flag_says_which_rows_are_events(name, flag, no, yes):
    dates = ["2018-12-31", "2019-12-31"] * 2
    frame = pd.DataFrame({name: [*"aabb"], "date": dates, flag: [no, no, no, yes]})
    for rows in (frame, frame[::-1]):
        data = read_events(rows, end="2025-01-01")
        close(totals(data), [1, 2 * YEAR])
        close(data.observations.end, YEAR)
        assert not data.unused


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("id,start,stop,event / a,0,1,0 / a,1,3,1 / a,4,5,1 / b,0,2,0", {}, (2, 6)),
        ("firm,tstart,tstop,status / a,0,1,0 / a,1,3,1 / a,4,5,1 / b,0,2,0", {}, (2, 6)),
        ("id,start,end,default / a,0,5,0 / b,1,3,1", {}, (1, 7)),
        ("id,start,end,default / a,0,5,1 / b,1,3,1", {}, (2, 7)),
        ("id,start,end,default / a,0,5,0 / b,1,3,1", {"end": 3}, (0, 5)),
        ("id,start,end,default / a,0,5,0 / b,1,3,1", {"start": 2}, (1, 4)),
        ("loan,entry,exit,time / a,0,5, / b,0,4,3 / c,1,2,2", {}, (2, 9)),
        ("duration,event,age / 5,0,31 / 3,1,40 / 3,1,55", {}, (2, 11)),
        ("time,status / 5,0 / 3,1 / 2,1", {}, (2, 10)),
        ("id,time,default / a,5,0 / b,3,1", {}, (1, 8)),
        ("id,time,default / a,3,0 / b,4,1 / c,5,1", {}, (2, 12)),
        ("id,time,default / 1,5,0 / 2,3,1 / 3,4,1", {}, (2, 12)),
        ("id,time,event / 1,1,0 / 2,2,1 / 3,3,1", {"start": 0, "end": 5}, (2, 5)),
        ("loan,time,default / a,,0 / b,3,1", {"end": 6}, (1, 9)),
        ("firm,year,default / a,2000,0 / a,2001,1 / b,2000,0 / b,2002,0", {}, (1, 4)),
        ("firm,time,default / a,0,0 / a,1,1 / a,2,1 / a,3,0 / a,4,1", {}, (2, 2)),
        ("firm,time,default / a,0,0 / a,1,0 / b,1,1", {}, (1, 2)),
        ("time,event / 1,0 / 2,1 / 3,1 / 4,0", {"start": 0, "end": 5}, (2, 5)),
        ("time,status / 5,1 / 3,2 / 2,2", {"default": "status=2"}, (2, 10)),
        ("loan,time,pleite / a,5,0 / b,3,1", {"default": "pleite"}, (1, 8)),
        ("loan,time,default / a,5,no / b,3,yes", {"value": "default"}, (1, 8)),
        ("loan,orig,default date,closed date / a,0,,1 / b,0,2,3 / c,0,,", {"end": 5}, (1, 8)),
        ("loan,time,default / a,5,0 / b,3,1", {"exposure": 10}, (1, 50)),
        ("loan,orig,maturity date,default date / a,0,3, / b,1,9,2 / c,0,9,", {"end": 5}, (1, 9)),
        ("id,time,rating / a,0,B / a,2,D / b,0,B / b,3,A", {"default": "rating=D"}, (1, 5)),
        # Lists of events, as before.
        ("time,event / 1,1 / 2,1", {"start": 0, "end": 4}, (2, 4)),
        ("time,event / 1,Chapter 11 / 2,Missed payment", {"start": 0, "end": 4}, (2, 4)),
        ("time,insured / 1,yes / 2,no", {"start": 0, "end": 4}, (2, 4)),
        ("time,merged / 1,yes / 2,no", {"start": 0, "end": 4, "ignore": "merged"}, (2, 4)),
        ("year,defaults / 2000,3 / 2001,0", {"start": 2000, "end": 2002}, (3, 2)),
        ("year,failures / 2000,3 / 2001,0 / 2002,5", {}, (8, 3)),
        ("time,event / 1,default / 2,distressed exchange", {"start": 0, "end": 4}, (2, 4)),
        ("time,outcome / 1,Chapter 7 / 2,Chapter 11", {"start": 0, "end": 4}, (2, 4)),
        ("id,time,kind / a,1,p / a,2,p / b,1,p / b,2,q", {"start": 0, "end": 4}, (4, 8)),
    ],
)
def test_events_and_time_at_risk(table, text, options, expected):
    close(totals(read_events(table(text), **options)), expected)


@pytest.mark.parametrize(
    ("options", "expected"), [({}, (2, 10)), ({"end": 3}, (1, 8)), ({"end": 9}, (2, 10))]
)
def test_an_event_at_its_own_exit_counts_but_not_at_the_end(table, options, expected):
    path = table("id,start,end,time / a,0,5, / b,0,3,3 / c,0,2,2")
    close(totals(read_events(path, **options)), expected)


def test_a_loan_tape_is_one_portfolio(table):
    data = read_events(
        table(
            "loan_id,origination_date,end_date,default,amount / 1,2020-01-01,2020-01-11,1,5 / "
            "2,2020-01-06,2020-01-21,0,7 / 3,2020-01-01,,0,9"
        ),
        end="2020-01-31",
    )
    close(totals(data), [1, (10 + 15 + 30) / 365.25])
    steps = data.observations
    close(steps.times[steps.marks >= 0] * 365.25, [9.5])
    assert steps.exposure[steps.marks >= 0].tolist() == [[3]]
    assert data.unused == ["amount"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("loan,time,pleite / a,5,0 / b,3,1", "'pleite'.*`default`.*`ignore`"),
        ("time,status / 5,1 / 3,2", "line 3: '2' in 'status'.*default=\"status=VALUE"),
        ("loan,time,status / a,5,Current / b,3,Late", "'Late' in 'status'"),
        ("id,time,rating / a,0,B / a,2,D", 'default="rating=VALUE'),
        ("id,time,event / a,0,origination / a,2,default", 'default="event=VALUE'),
        ("loan,time,dpd / a,1,0 / a,2,30 / a,3,90 / b,1,0 / b,2,0", "no flag of an event"),
        ("time,n / 1,40 / 2,50", "`value`.*`ignore`"),
        ("year,bank_failures / 2000,3 / 2001,0", "`value`.*`ignore`"),
        ("loan,time,default,count / a,1,0,9 / b,2,1,2", "flag 'default' and the count 'count'"),
        ("id,time,state / b,2,D / a,1,A / a,2,A / b,1,A", "from 'A' to 'D'.*default=\"state="),
        ("loan,time,class / a,1,0 / a,2,0 / b,1,0 / b,2,1", "from '0' to '1'"),
        ("firm,time,default / a,1,1 / a,2,1 / b,1,0 / b,2,0", "does not say when"),
        ("firm,time,default / a,1,0 / a,1,1 / b,1,0", "appears twice"),
        ("id,start,stop,event / a,0,2,0 / a,1,3,1", "line 3.*overlap"),
        ("id,start,stop,event / a,4,2,0 / b,1,3,1", "line 2.*must be after"),
        ("loan,time,default / a,,1 / b,3,0", "line 2.*is missing"),
    ],
)
def test_what_is_unclear_is_refused(table, text, message):
    with pytest.raises(jf.InputError, match=message):
        read_events(table(text))


@given(
    st.lists(
        st.tuples(st.integers(0, 6), st.integers(1, 5), st.booleans()), min_size=2, max_size=8
    ),
    st.sampled_from(["id", "firm"]),
    st.randoms(use_true_random=False),
)
def test_every_layout_of_a_portfolio_has_the_same_totals(lives, name, random):
    lives = [*lives, (0, 2, False)]
    spans = [(i, first, first + length, int(x)) for i, (first, length, x) in enumerate(lives)]
    steps = [(i, t, t + 1, x * (t + 1 == b)) for i, a, b, x in spans for t in range(a, b)]
    states = [(i, t, x * (t == b)) for i, a, b, x in spans for t in range(a, b + 1)]
    layouts = (
        (spans, ["start", "end"]),
        (steps, ["start", "stop"]),
        ([(i, 2000 + t, x) for i, t, _, x in steps], ["year"]),
        (states, ["time"]),
    )
    for rows, times in layouts:
        frame = pd.DataFrame(random.sample(rows, len(rows)), columns=[name, *times, "default"])
        close(totals(read_events(frame)), np.sum(lives, axis=0)[[2, 1]])


def test_firm_years_in_a_real_file(real_data):
    data = read_events(real_data("us_firms.csv"))
    close(totals(data), [608, 77_332], 1e-6)
    assert data.unused == ["leverage", "return_on_assets", "log_assets", "log_equity_to_debt"]


@pytest.mark.parametrize(
    ("text", "options", "expected", "warning"),
    [
        ("loan,time,default / a,5,0 / b,3,1", {"value": "default", "end": 6}, (1, 6), "`default`"),
        ("year,x / 0,3 / 1,2", {"value": "x", "end": 2}, (5, 2), "`resolution` 1"),
        ("year,x / 0,3 / 1,2 / 2,0 / 3,0 / 4,1 / 5,0", {"end": 6}, (6, 6), "one row for each"),
    ],
)
def test_a_doubtful_count_is_followed_with_a_warning(table, text, options, expected, warning):
    data = read_events(table(text), start=0, **options)
    close(totals(data), expected)
    assert warning in " ".join(data.warnings)


def test_ids_that_name_the_loans_and_blank_flags_are_accounted_for(table):
    data = read_events(table("id,time,default / a,5,0 / b,3,1 / c,4,NA"))
    assert data.columns["id"] == "names at risk"
    assert "Taken to have no event: 1 row with nothing in 'default'." in data.notes
