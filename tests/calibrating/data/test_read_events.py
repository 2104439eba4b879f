import datetime as dt

import numpy as np
import pandas as pd
import pytest

import jfilter as jf
from calibration import read_events
from tests.helpers import close

DATES = [dt.date(2023, 1, 25), dt.date(2023, 3, 2), dt.date(2023, 3, 2), dt.date(2023, 11, 3)]
WINDOW = {"start": "2023-01-01", "end": "2024-01-01"}
EXPECTED = np.array([24.5, 60.25, 60.75, 306.5]) / 365.25


def table(form="%Y-%m-%d", sep=",", dates=DATES):
    return f"Bank{sep}Closing Date\n" + "".join(f"Crédit{sep}{d:{form}}\n" for d in dates)


def times(data, series=0):
    return data.observations.event_times()[series]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%d-%b-%y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", '"%B %d, %Y"', "%d %b %Y"),
        *("%Y-%m-%dT23:30:00-05:00", "%m/%d/%y 1:05 PM"),
    ],
)
def test_ways_to_write_a_date(write, form):
    close(times(read_events(write(table(form)), **WINDOW)), EXPECTED)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (table(), "utf-8-sig"),
        (table(sep="\t"), "utf-16"),
        (table(), "utf-16-le"),
        (table(sep=";").replace("\n", "\r\n"), "cp1252"),
        ("sep=|\n" + table(sep="|"), "utf-8"),
        (table(dates=DATES[::-1]), "utf-8"),
        ("Failed banks\n\n" + table() + ",\n\nSource: a simulation\n", "utf-8"),
        ("Failures\n" + "date\n" + "".join(f"{d:%d %b %Y}\n" for d in DATES), "utf-8"),
        ("".join(f"{d}\n" for d in DATES), "utf-8"),
        ("date  size\n" + "".join(f" {d}   3\n" for d in DATES), "utf-8"),
        ("date\n44951\n44987\n44987\n45233\n", "utf-8"),
    ],
)
def test_ways_to_save_a_file(write, text, encoding):
    close(times(read_events(write(text, encoding=encoding), **WINDOW)), EXPECTED)


def test_frames_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame({"name": "a", "closed": pd.to_datetime(DATES)})
    frame.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, frame.set_index("closed"), tmp_path / "a.xlsx", tmp_path / "a.parquet"):
        close(times(read_events(source, **WINDOW)), EXPECTED)


@pytest.mark.parametrize(
    "text", ["time\n0,5\n1,25\n", "time;x\n1,25;a\n0,5;b\n", "time\n5e-1\n1.25\n", "0.5\n1.25\n"]
)
def test_numeric_times_are_exact_and_sorted(write, text):
    data = read_events(write(text), start=0, end=2)
    close(times(data), [0.5, 1.25])
    assert data.resolution is None


def test_fridays_choose_the_week_and_warn_by_the_day(write):
    path = write(table(dates=[dt.date(2023, 1, 6) + dt.timedelta(7 * k) for k in (0, 1, 1, 5, 9)]))
    weekly = read_events(path, **WINDOW)
    close(times(weekly) * 365.25, [3.5, 8.75, 12.25, 38.5, 66.5])
    assert "Resolution: week, because 100% of the events fall on Fridays." in weekly.notes
    assert not weekly.warnings
    assert "Fridays" in read_events(path, resolution="day", **WINDOW).warnings[0]


def test_month_ends_choose_calendar_months(write):
    ends = [dt.date(2023, m, 1) - dt.timedelta(1) for m in (2, 3, 5, 8)]
    data = read_events(write(table(dates=ends)), **WINDOW)
    close(times(data) * 365.25, [15.5, 31 + 14, 90 + 15, 181 + 15.5])


def test_the_last_bin_stops_at_the_end(write):
    data = read_events(write("t\n0.3\n2.1\n"), start=0, end=2.5, resolution=1)
    close(times(data), [0.5, 2.25])


def test_what_is_dropped_or_assumed_is_reported(write):
    data = read_events(write("t,kind\n1,a\n2,b\n,a\n3,a\n4,a\n"), end=4, where="KIND=A")
    close(times(data), [1, 3])
    said = " ".join(data.notes + data.warnings)
    for part in ("1 row where kind is not A", "1 row outside the window", "1 row with no time"):
        assert f"Dropped {part}" in said
    assert "Assumed `start` 0" in said


def test_series_keep_their_names_windows_and_silences(write):
    data = read_events(write("id,time,start,end\n007,1,0,3\nNA,,1,2\n007,2,0,3\n"))
    assert data.ids == ["007", "NA"]
    assert data.observations.counts.tolist() == [2, 0]
    close(data.observations.end - data.observations.start, [3, 1])
    assert not data.warnings


def test_ids_in_any_script_and_ids_that_nearly_match(write):
    for name, encoding in (("Сбербанк России", "cp1251"), ("Crédit", "cp1252")):
        text = f"id,time\n{name},1\n{name},2\n"
        assert read_events(write(text, encoding=encoding)).ids == [name]
    data = read_events(write("```\nid , time\nNe\u0301,1\nN\u00e9,2\nn\u00e9.,3\n```\n"))
    assert data.counts.tolist() == [2, 1]
    assert any("alike" in note for note in data.notes)


@pytest.mark.parametrize("header", ['"id","time"', "id, time"])
def test_two_columns_of_whole_numbers_are_no_decimal_commas(write, header):
    data = read_events(write(header + "\n1,2\n1,3\n2,1\n"), start=0, end=5)
    assert [x.tolist() for x in data.observations.event_times()] == [[2, 3], [1]]


def test_quiet_series_and_unused_columns(write):
    assert read_events(write("id,time\nBank A,1\nBank A,2\nBank C,\n"), end=3).counts.tolist() == [
        2,
        0,
    ]
    assert read_events(write("time\n"), start=0, end=3).counts.tolist() == [0]
    warnings = read_events(write("time,count,exposure\n1,5,9\n"), start=0, end=3).warnings
    assert ["`value`" in warnings[0], "`exposure`" in warnings[1]] == [True, True]


def test_types_follow_their_labels(write):
    path = write("time,kind\n1,b\n2,c\n")
    assert read_events(path, type="kind", labels=["c", "a", "b"]).observations.marks[
        0, :2
    ].tolist() == [2, 0]
    assert (
        read_events(write("time,kind\n1,1\n", "b.csv"), type="kind", labels=2).observations.types
        == 2
    )
    with pytest.raises(jf.InputError, match="line 3: 'c' in 'kind' is not one of 'a', 'b'"):
        read_events(path, type="kind", labels=["a", "b"])


def test_a_column_of_counts(write):
    data = read_events(write("year,n\n2000,2\n2001,0\n2002,1\n"), value="n", resolution="year")
    close(times(data), [2000.25, 2000.75, 2002.5])


def test_covariates_by_series(write):
    factors = write("id,time,growth,rate\nb,0,5,6\na,0,1,2\na,1.5,3,4\n", "x.csv")
    events = read_events(
        write("id,time\na,1\na,2\nb,1\n"), start=0, end=3, covariates=factors
    ).observations
    assert events.covariates[events.marks >= 0].tolist() == [[1, 2], [3, 4], [5, 6]]


def test_an_exposure_table_by_year(write):
    exposure = write('YEAR,TOTAL\n2024,"7,000"\n2023,"8,200"\n', "banks.csv")
    events = read_events(write(table()), start="2023", end="2025", exposure=exposure).observations
    close((events.gaps * events.exposure[..., 0]).sum(), (8200 * 365 + 7000 * 366) / 365.25, 1e-8)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("date\n", {}, "no events"),
        ("date\n2023-01-05\nsoon\n2023-02-01\n", {}, "line 3: 'soon' in 'date' is not a date"),
        ("date\n2023-01-05\n2023-02-01\nsoon\n", {}, "line 4: 'soon'"),
        ("date\nsoon\n2023-01-05\n2023-02-01\n", {}, "line 2: 'soon'"),
        ("Bank,Closed\nA,TBD\nB,2020-01-03\nC,2020-02-04\n", {}, "line 2: 'TBD'"),
        ("date\n2023-02-30\n", {}, "line 2: '2023-02-30'"),
        ("date\n01/02/2023\n03/04/2023\n", {}, "`date_order`"),
        ("date\n13/02/2023\n14/02/2023\n03/24/2023\n", {}, "line 4.*day first"),
        ("closed,updated\n2023-01-05,2023-02-01\n", {}, "`time` from 'closed', 'updated'"),
        ("t;x\n1,234;a\n2,345;b\n", {}, "`decimal`"),
        ('n,date\na,2023-01-05\n"b,2023-01-06\nc,2023-01-07\n', {}, "line 3: a quotation mark"),
        ("t,x\n1,a\n2,b,c\n3,d\n", {}, "line 3: 3 cells under 2 columns"),
        ("t\n1\n", {"time": "when"}, "`time`: .* no column 'when'"),
        ("t\n1\n", {"start": 3, "end": 2}, "`end` 2 must be after `start` 3"),
        ("t\n1\n", {"start": "2020-01-01"}, "`start` is a date"),
        ("t\n1\n", {"exposure": "-5"}, "`exposure` must be positive"),
        ("t\n1\n2\n3\n", {"pool": 2}, "line 4: '3' in 't' is an event, but the pool is already"),
        ("t\n1\n", {"resolution": "hourly"}, "`resolution` must be"),
        ("t,k\n1,a\n", {"where": "k=b"}, "no row has k=b; there are 'a'"),
    ],
)
def test_bad_files_name_the_line_or_option(write, text, options, message):
    with pytest.raises(jf.InputError, match=message):
        read_events(write(text), **options)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,5\n2,-1\n", "risk.csv, line 3: '-1' in 'n' is negative"),
        ("0,5\n2,0\n", "data.csv, line 3: '3' in 't' is an event, but the exposure is zero"),
        ("0.5,5\n", "line 2: .* the window starts at 0"),
        ("0,5\n0,6\n", "line 3: .* appears twice"),
    ],
)
def test_bad_exposure_names_the_line(write, rows, message):
    with pytest.raises(jf.InputError, match=message):
        read_events(write("t\n1\n3\n"), start=0, end=4, exposure=write(f"t,n\n{rows}", "risk.csv"))


def test_two_date_columns_in_a_real_file(real_data):
    path = real_data("banklist_2012.csv")
    with pytest.raises(jf.InputError, match="'Closing Date', 'Updated Date'"):
        read_events(path)
    assert read_events(path, time="closing date").counts.sum() == 465


def test_a_short_name_in_a_code_page_is_shown_and_can_be_settled(tmp_path):
    path, text = tmp_path / "e.csv", "id,time\n中行,1\n中行,2\nb,3\n"
    path.write_bytes(text.encode("gbk"))
    guessed = read_events(path)
    assert any("give `encoding`" in note for note in guessed.notes)
    assert "中行" in read_events(path, encoding="gbk").ids
    with pytest.raises(jf.InputError, match="line 2: the text is not ascii"):
        read_events(path, encoding="ascii")
    with pytest.raises(jf.InputError, match="'gbq' is unknown"):
        read_events(path, encoding="gbq")
    path.write_text(text, "utf-8-sig")
    assert "中行" in read_events(path, encoding="gbk").ids
    path.write_text(text, "utf-8")
    assert "may be UTF-8" in read_events(path, encoding="latin1").notes[0]
