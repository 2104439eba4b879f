"""Sheets, unusual headers, and tables with several series side by side."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import calibration
import jfilter as jf
from calibration import read_events, read_reports, read_signals, read_spreads, read_yields
from tests.helpers import close

COVER = [["Quarterly report"], ["Published", dt.date(2024, 5, 1)], ["Contact", "the desk"]]
CURVES = [["Date", "1Y", "5Y"], [dt.date(2024, 1, 31), 4.6, 3.8], [dt.date(2024, 2, 29), 4.7, 4.0]]
RATINGS = [["id", "date", "rating"], ["a", "2020-01-01", "A"], ["a", "2021-01-01", "D"]]


@pytest.fixture
def book(tmp_path):
    def save(change=lambda _: None, **sheets):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for title, rows in sheets.items():
            sheet = made.create_sheet(title)
            for row in rows:
                sheet.append(row)
        change(made)
        made.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_the_one_sheet_that_fits_is_read(book):
    path = book(Cover=COVER, Curves=CURVES, Ratings=RATINGS)
    for sheet in (None, "curves", 2, "2"):
        assert read_yields(path, sheet=sheet).labels == ["1Y", "5Y"]
    assert calibration.read_ratings(path).labels == ["A", "D"]
    with pytest.raises(jf.InputError, match="sheets 'Curves', 'Ratings'; give `sheet`"):
        read_events(path)
    with pytest.raises(jf.InputError, match=r"no sheet 4.*'Cover', 'Curves', 'Ratings'"):
        read_yields(path, sheet=4)
    with pytest.raises(jf.InputError, match=r"no sheet of book\.xlsx fits"):
        calibration.read_counts(path)


def test_a_sheet_with_a_bad_cell_is_not_passed_over(book, table):
    with pytest.raises(jf.InputError, match="'Old', 'New'"):
        read_yields(book(Old=CURVES, New=[*CURVES, ["2024-03-28", "oops", 4]]))
    with pytest.raises(jf.InputError, match="`sheet` is for xlsx"):
        read_events(table("time / 1"), sheet=1)


def test_serial_dates_count_from_their_workbooks_epoch(book):
    path = book(lambda x: setattr(x, "epoch", CALENDAR_MAC_1904), S=[["date"], [43830], [43840]])
    assert read_events(path).origin == "2024-01-01"


def test_cells_shown_as_percent_are_not_scaled_twice(book):
    def style(made):
        made["S"]["B2"].number_format = "0.00%"

    path = book(style, S=[["Date", "5Y zero (%)"], [dt.date(2024, 1, 31), 0.046]])
    close(read_yields(path).observations.values[0, 0], 0.046, 1e-15)


@pytest.mark.parametrize("title", ["", "Curves / Source: made up /  / ", "Curves,,,, / "])
@pytest.mark.parametrize("corner", ["", "Maturity", "years:", "Date", "EUR"])
def test_a_header_of_maturities(table, title, corner):
    rows = f"{corner},0.5,1,5,10 / 2024-01-31,4.9,4.6,3.8,3.9 / 2024-02-29,5.0,4.7,4.0,4.1"
    data = read_yields(table(title + rows), basis="zero")
    assert data.labels == ["6M", "1Y", "5Y", "10Y"]
    close(data.observations.values[0, :2, 0], [0.049, 0.05])


def test_a_header_may_hold_a_date(table):
    path = table("borrower,valid_from,grade,2099-12-31 / a,2015-01-15,BBB, / a,2016-03-20,BB,")
    data = calibration.read_ratings(path)
    assert (data.labels, data.counts.sum(), data.unused) == (["BBB", "BB"], 1, ["2099-12-31"])


def test_a_header_under_rows_that_describe_each_series(table):
    text = (
        "Series Description,Three months,Ten years / Unit:,Percent:_Per_Year,Percent:_Per_Year / "
        "Multiplier:,1,1 / Time Period,RIFLGFCM03_N.B,RIFLGFCY10_N.B / 2024-01-02,5.4,3.9"
    )
    assert read_yields(table(text)).labels == ["3M", "10Y"]


ROWS = "2024-03-01,50.5,12.5 / 2024-03-04,51.0,12.1"
PRICES = [[50.5, 51.0], [12.5, 12.1]]


@pytest.mark.parametrize(
    "header",
    [
        "Price,Close,Close / Ticker,AAQ,ZZQ / Date,,",
        "Ticker,AAQ,ZZQ / Price,Close,Close / Date,,",
        ",Adj Close, / ,AAQ,ZZQ / Date,,",
        "Price,Close,Close / Ticker,AAQ,ZZQ",
        ",AAQ,ZZQ / Dates,PX_LAST,PX_LAST",
        "Date,AAQ,ZZQ",
    ],
)
@pytest.mark.parametrize("read", [read_reports, calibration.read_accounts])
def test_each_ticker_is_a_firm(table, header, read):
    data = read(table(f"{header} / {ROWS}"))
    assert data.ids == ["AAQ", "ZZQ"]
    close(data.observations.values[:, :2, 0], np.log(PRICES))


@pytest.mark.parametrize("swap", [False, True])
def test_a_frame_with_two_levels_of_columns(swap, tmp_path):
    names = pd.MultiIndex.from_product([["Close", "Volume"], ["AAQ", "ZZQ"]])
    dates = pd.to_datetime(["2024-03-01", "2024-03-04"])
    frame = pd.DataFrame(np.transpose(PRICES + [[9, 9]] * 2), dates, names)
    frame = frame.swaplevel(axis=1).sort_index(axis=1) if swap else frame
    frame.rename_axis("Date").to_excel(tmp_path / "a.xlsx")
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv")
    for source in (frame, *tmp_path.iterdir()):
        data = read_reports(source)
        assert (data.ids, data.unused) == (["AAQ", "ZZQ"], ["Volume"])
        close(data.observations.values[:, :2, 0], np.log(PRICES))


def test_spreads_with_a_column_for_each_name(table):
    path = table("Date,AAQ,ZZQ,NIL / 1/2/2019,70.2,#N/A N/A, / 1/3/2019,71.0,88.1,#N/A N/A")
    data = read_spreads(path, maturity="5Y", date_order="mdy")
    assert (data.ids, data.labels, data.counts.tolist()) == (["AAQ", "ZZQ"], ["5Y"], [2, 1])
    close(data.observations.values[:, 0, 0], [0.00702, 0.00881], 1e-15)
    assert data.warnings == ["Left out 1 empty column: 'NIL'."]
    with pytest.raises(jf.InputError, match="`maturity`"):
        read_spreads(path, date_order="mdy")
    with pytest.raises(jf.InputError, match="is a date, but a history"):
        read_spreads(path, maturity="2024-06-20")


def test_any_samples_may_have_a_series_in_each_column(table):
    path = table(f"date,north,south / {ROWS}")
    close(read_signals(path, id="columns").observations.values[:, :2, 0], PRICES)
    with pytest.raises(jf.InputError, match='`id="columns"`'):
        read_signals(path)


@pytest.mark.parametrize("read", [read_signals, read_reports])
def test_a_second_name_is_never_merged_with_the_first(table, read):
    rows = "1,a,5 / 2,a,6 / 3,b,7 / 4,b,8"
    assert read(table(f"time,company,value / {rows}")).ids == ["a", "b"]
    with pytest.raises(jf.InputError, match="'currency' mixes"):
        read(table(f"time,currency,value / {rows}"))


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_signals, "time,desk,value / 1,a,5 / 1,b,6 / 2,a,7 / 2,b,8"),
        (calibration.read_counts, "year,desk,obligors,defaults / 1,a,5,0 / 1,b,6,1"),
    ],
)
def test_the_column_behind_repeated_times_is_named(table, read, text):
    with pytest.raises(jf.InputError, match="desk=NAME"):
        read(table(text))


@pytest.mark.parametrize(
    ("reader", "more"),
    [
        ("read_events", {}),
        ("read_signals", {"value": [1.0, 2.0]}),
        ("read_rates", {"value": [1.0, 2.0]}),
        ("read_paths", {"value": [1.0, 2.0]}),
        ("read_yields", {"5Y": [1.0, 2.0]}),
        ("read_spreads", {"5Y": [100, 200]}),
        ("read_counts", {"obligors": 10, "defaults": 1}),
        ("read_ratings", {"rating": ["A", "BB"]}),
        ("read_reports", {"assets": [1.0, 2.0]}),
        ("read_accounts", {"price": [1.0, 2.0]}),
    ],
)
def test_every_column_is_accounted_for(reader, more):
    frame = pd.DataFrame({"id": "a", "time": [1.0, 2.0], "memo": "z", "desk": "x", "k": 3, **more})
    data = getattr(calibration, reader)(frame, end=4, where="desk=x", ignore=["k"])
    assert data.unused == ["memo", "k"]
    assert set(data.columns) == {"id", "time", "desk", *more}
    assert "Unused columns of the frame: 'memo', 'k'." in data.notes


def test_equity_beside_liabilities_is_not_the_assets(table):
    path = table("date,firm,market_cap,liabilities / 2020-01-01,a,20,80 / 2020-01-02,a,10,80")
    for options in ({}, {"value": "market_cap"}):
        close(read_reports(path, **options).observations.values[0, :2, 0], np.log([1.25, 1.125]))


def test_a_firm_defaults_under_any_usual_flag_and_at_its_own_exit(table):
    path = table("firm,time,assets,bankrupt,start,end / a,1,5,no,0,2 / a,2,,yes,0,2")
    assert [x.tolist() for x in read_reports(path).observations.event_times()] == [[2]]


def test_a_bridges_maturity_may_be_a_date(table):
    path = table("date,value / 2020-02-01,0.1")
    data = calibration.read_paths(path, start="2020-01-01", maturity="2024-01-01")
    assert data.terms == {"maturity": 4.0}


def test_a_repeated_header_is_not_passed_over(table):
    with pytest.raises(jf.InputError, match="two different columns headed 'Close'"):
        read_reports(table(f"Date,Close,Close / {ROWS}"))


def test_a_name_may_hold_the_word_for_its_quote(table):
    data = read_spreads(table(f"Date,Aaq CDS,Zzq Corp / {ROWS}"), maturity=5)
    assert data.ids == ["Aaq CDS", "Zzq Corp"]


@pytest.mark.parametrize("name", ["LOW", "BP", "PCT", "T Rowe Price", "Event Co"])
def test_a_name_may_look_like_a_field(table, name):
    assert read_spreads(table(f"Date,{name},ZZQ / {ROWS}"), maturity=5).ids == [name, "ZZQ"]


def test_faults_of_a_wide_file_name_its_own_columns(table):
    rows = "time,AAQ,ZZQ / 1,30,{} / 2,31,44 / 3,31,45"
    data = read_spreads(table(rows.format("#N/A Field Not Applicable")), maturity=5)
    assert data.counts.tolist() == [3, 2]
    with pytest.raises(jf.InputError, match="line 2: '#VALUE!' in 'ZZQ'"):
        read_spreads(table(rows.format("#VALUE!")), maturity=5)
    path = table("Date,AAQ,Day,ZZQ / 2020-03-13,30,2020-03-16,44")
    with pytest.raises(jf.InputError, match="other dates in 'Day'"):
        read_spreads(path, time="Date", id="columns", maturity=5)


@pytest.mark.parametrize("rows", [f",-,- / {ROWS}", "45352,50.5,12.5 / 45355,51.0,12.1"])
def test_tickers_above_dashes_or_serial_dates(table, rows):
    data = calibration.read_accounts(table(f"Date,AAQ,ZZQ / {rows}"))
    assert (data.ids, data.origin) == (["AAQ", "ZZQ"], "2024-03-01")


def test_a_code_names_series_unless_it_is_a_remark(table):
    rows = "time,value,code / 1,2,{0} / 2,3,{0} / 3,4,{1}"
    assert read_signals(table(rows.format("A", "P"))).ids is None
    assert read_signals(table(rows.format("7203", "6758"))).ids == ["7203", "6758"]


def test_an_event_beside_reports_is_not_passed_over(table):
    path = table("time,assets,event / 0,5,0 / 1,4,1")
    assert "name it as `default`" in read_reports(path).warnings[0]
    assert [x.tolist() for x in read_reports(path, default="event").observations.event_times()] == [
        [1]
    ]
