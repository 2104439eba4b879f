import numpy as np
import pandas as pd
import polars as pl
import pytest

import calibration
import jfilter as jf
from calibration import read_counts, read_ratings, read_signals
from calibration.data.curves import read_discount, read_quotes
from tests.helpers import close

ACTIONS = """\
a,0,AA+
a,1,AA-
a,2,bbb
a,2,A
a,2,A
a,4,SD
a,4,CCC
a,5,??
b,1,A+ *-
b,3,WR
b,6,D
""".splitlines()


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_rating_rules(write, order):
    data = read_ratings(write("\n".join(["id,time,rating", *ACTIONS[::order]])), end=8)
    moves, at_risk = (x[0] for x in data.observations.totals())
    assert data.labels == ["AA", "A", "CCC", "D"]
    assert np.argwhere(moves).tolist() == [[0, 1], [1, 3]]
    close(at_risk, [2, 4, 4, 0])
    said = " ".join(data.notes + data.warnings)
    for part in ("1 duplicate", "1 same-day repeat", "unknown grade ('??')", "withdrawal: 1"):
        assert part in said


def test_moodys_scale_notches_and_own_scales(write):
    path = write("issuer,time,rating\na,0,Baa1\na,1,Baa3\na,2,Ba1\na,3,Ca\n")
    assert read_ratings(path, end=4).labels == ["Baa", "Ba", "Caa"]
    assert read_ratings(path, end=4, notches=True).labels == ["Baa1", "Baa3", "Ba1", "Ca"]
    close(
        read_ratings(path, end=4, scale="A,BBB,BB,CCC,D").observations.totals()[1],
        [[0, 2, 1, 1, 0]],
    )
    own = read_ratings(write("id,time,rating\na,0,good\na,1,poor\n"), end=2, scale="good,poor")
    assert own.observations.totals()[0].tolist() == [[[0, 1], [0, 0]]]


def test_any_name_for_default_ends_the_spell(write):
    path = write("id,time,rating\nx,0,A\nx,1,Default\nx,2,A\n")
    data = read_ratings(path, end=3, scale="A,Default")
    assert data.labels == ["A", "D"]
    close(data.observations.totals()[1], [[2, 0]])


def test_bins_move_migrations_but_not_time_at_risk(write):
    rows = "".join(f"{name},2020-01-01,A\n{name},2020-01-11,B\n" for name in "xy")
    histories = read_ratings(write("id,date,rating\n" + rows), end="2020-01-31").observations
    close(histories.times[histories.marks >= 0] * 365.25, [10.25, 10.75])
    close(histories.totals()[1] * 365.25, [[20, 40]])


def test_wide_and_long_panels_agree(write):
    wide = read_counts(
        write("year,Aobligors,Adefaults,B obligors,B defaults\n2001,9,0,5,2\n2000,10,1,,\n")
    )
    long = read_counts(write("year,grade,obligors,defaults\n2001,B,5,2\n2000,A,10,1\n2001,A,9,0\n"))
    for data in (wide, long):
        assert data.labels == ["A", "B"]
        assert data.observations.obligors.tolist() == [[[10, 0], [9, 5]]]
        assert data.observations.defaults.tolist() == [[[1, 0], [0, 2]]]
        assert data.observations.times.tolist() == [[2001, 2002]]


def test_quarters_are_quarters_of_a_year(write):
    data = read_counts(write("period,obligors,defaults\n2020Q4,9,0\n2021Q1,9,1\n2021Q3,8,0\n"))
    close(data.observations.times, [[0.25, 0.5, 1.0]])


def test_signals_with_events_and_gaps(write):
    data = read_signals(write("time,value,event\n0,1%,\n1,.,\n1.5,,1\n2,3%,0\n"), pool=4, end=3)
    signals = data.observations
    seen = ~np.isnan(signals.previous[..., 0])
    close(
        [x[seen].item() for x in (signals.previous, signals.values, signals.spans)], [0.01, 0.03, 2]
    )
    close((signals.gaps * signals.exposure[..., 0]).sum(), 1.5 * 4 + 1.5 * 3)


@pytest.mark.parametrize(
    "text",
    [
        "tenor,spread\n5Y,250\n6M,120\n",
        " tenor , spread \n5,250\n5e-1,120\n",
        "Maturity;Spread (%)\n0,5;1,2\n5;2,5\n",
        "term,cds\n6 Mo,1.2%\n5 Yr,2.5%\n",
    ],
)
def test_quotes_in_any_unit(write, text):
    close(read_quotes(write(text))[:2], [[0.5, 5], [0.012, 0.025]])


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_ratings, "id,time,rating\na,0,1\na,1,2\n", "`scale`"),
        (read_ratings, "id,time,rating,agency\na,0,A,x\na,1,B,y\n", 'where="agency=NAME"'),
        (
            read_counts,
            "year,obligors,defaults\n2000,5,1\n2001,5,6\n",
            "line 3: .* more than the obl",
        ),
        (read_counts, "year,obligors,defaults\n2000,5,1\n2000,5,1\n", "line 3: .* twice"),
        (read_counts, "year,a,b\n2000,5,1\n", "pairs of columns"),
        (read_signals, "time,value\n1,5\n1,6\n", "line 3: .* earlier value"),
        (read_quotes, "tenor,spread\n1Y,0.01\n5Y,0.02\n", "basis points"),
        (read_quotes, "tenor,spread\n1Y,100\nlong,200\n", "line 3: 'long'"),
        (read_discount, "maturity,rate\n1,3\n", "line 2: .* 100% or more"),
    ],
)
def test_bad_files_name_the_line_or_option(write, read, text, message):
    with pytest.raises(jf.InputError, match=message):
        read(write(text))


def test_a_polars_frame_reads_as_pandas_does():
    columns = {"id": ["007", "NA", "007"], "time": [0.5, 1.0, 1.5]}
    ours, theirs = (
        calibration.read_events(x(columns), end=2) for x in (pl.DataFrame, pd.DataFrame)
    )
    assert ours.ids == ["007", "NA"]
    assert np.array_equal(ours.observations.times, theirs.observations.times)


@pytest.mark.parametrize(
    "cells",
    [
        ("$1250.5", "-$3.25"),
        ('"$1,250.50"', "($3.25)"),
        ('"1.250,50 €"', '"-3,25 €"'),
        ("\uff11\uff12\uff15\uff10\uff0e\uff15", "\uff0d3.25"),
    ],
)
def test_amounts_with_a_currency_or_wide_digits(write, cells):
    data = read_signals(write("time,value\n1,{}\n2,{}\n".format(*cells)))
    close(data.observations.values[0, :2, 0], [1250.5, -3.25])


@pytest.mark.parametrize(
    ("text", "expected"),
    [("time,level,cost\n1,2,$3\n", 2), ("time,cost\n1,$3\n", 3), ("time,level,value\n1,2,$3\n", 3)],
)
def test_money_is_taken_unasked_only_if_alone_or_named(write, text, expected):
    assert read_signals(write(text)).observations.values[0, 0].tolist() == [expected]


@pytest.mark.parametrize(("cell", "cause"), [("€2", r"is not in \$"), ("10²", "is not a number")])
def test_two_currencies_and_powers_are_refused(write, cell, cause):
    with pytest.raises(jf.InputError, match=f"line 3.*{cause}"):
        read_signals(write(f"time,value\n1,$1\n2,{cell}\n3,$4\n"))


def test_wide_letters_are_grades(write):
    data = read_ratings(write("id,time,rating\n№ 5,0,A\n№ 5,1,\uff22\uff22\n"), end=2)
    assert data.labels[:2] == ["A", "BB"]


def test_ids_come_back_as_they_were_written(write):
    names = ["№ 5", "No 5", "\uff21\uff22", "AB", "m²", "Ne\u0301"]
    rows = "".join(f"{name},{time},1\n" for name in names for time in (1, 2))
    path = write("id,time,value\n" + rows)
    for read in (calibration.read_events, read_signals, calibration.read_reports):
        assert read(path, end=3, value="value").ids == names
    risk = pd.DataFrame({"id": [*names[:-1], "N\u00e9"], "time": 0, "exposure": range(1, 7)})
    events = calibration.read_events(path, end=3, exposure=risk).observations
    assert events.exposure.ravel().tolist() == [1, 2, 3, 4, 5, 6]


def test_one_stray_byte_does_not_split_a_series(tmp_path):
    rows = ["id,time,value\n", *(f"Société,{i},1.5\n" for i in (1, 2, 3, 4))]
    (tmp_path / "a.csv").write_bytes("".join(rows[:-1]).encode() + rows[-1].encode("cp1252"))
    data = read_signals(tmp_path / "a.csv")
    assert data.ids == ["Société"]
    assert "2 stray bytes" in data.notes[0]
