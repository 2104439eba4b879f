"""Units, maturities and bases of rates and spreads."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jfilter as jf
from calibration import read_rates, read_signals, read_spreads, read_yields
from calibration.data import upfront
from calibration.data.curves import read_discount, read_quotes
from calibration.data.headers import read_header
from calibration.data.tenors import tenor, tenor_label
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def first(data):
    return data.observations.values[0, 0]


@pytest.mark.parametrize(
    ("read", "text", "options", "expected"),
    [
        (read_rates, "observation_date,DTB3 / 2024-01-02,5.2 / 2024-02-01,5.25", {}, 0.052),
        (read_rates, "DATE,FEDFUNDS / 2021-01-01,0.09 / 2021-02-01,0.08", {}, 0.0009),
        (read_yields, "Date,4 WEEKS BANK DISCOUNT / 2021-08-13,0.04", {}, 0.0004),
        (read_rates, "date,rate / 2024-01-02,5.2 / 2024-02-01,5.25", {}, 0.052),
        (read_rates, "date,rate,cpi / 2024-01-02,0.0521,3 / 2024-02-01,0.0525,3", {}, 0.0521),
        (read_rates, "date,rate / 2024-01-02,520 / 2024-02-01,525", {"unit": "bp"}, 0.052),
        (read_signals, "date,x / 2024-01-02,5.2", {"unit": "percent"}, 0.052),
        (read_signals, "date,DTB3 / 2024-01-02,5.2", {}, 5.2),
        (read_yields, "Rates (Unit : %) / Date,1Y,5Y / 2021-06-01,-0.13,-0.09", {}, -0.0013),
        (read_yields, "Date,1Y,5Y / 2021-06-01,-0.13,-0.09", {}, -0.0013),
        (read_yields, "Yields, per cent / Date,1Y,5Y / 2021-06-01,0.03,0.09", {}, 0.0003),
        (read_yields, "Date,1Y,5Y / ,%,% / 2021-06-01,0.03,0.09", {}, 0.0003),
        (read_yields, "Date,1Y,5Y,unit / 2021-06-01,3,9,bps", {}, 0.0003),
        (read_yields, "Date,1Y (bp),5Y (%) / 2021-06-01,310,3.5", {}, 0.031),
        (read_yields, "Date,5 YR,7 YR / 2021-06-01,0.13,0.11", {}, 0.0013),
        (read_rates, "TIME_PERIOD,OBS_VALUE,UNIT / 2020-01,0.05,PC", {}, 0.0005),
        (read_rates, "DATE,IR3TIB01DEM156N / 2014-09-01,0.097", {}, 0.00097),
        (read_spreads, "date,tenor,spread,size / ,,bp,- / 2020-03-13,5Y,4,1", {}, 0.0004),
        (read_spreads, "Date,5Y,Stock Price / 2020-03-13,120,8.2", {}, 0.012),
        (read_yields, "Date,1Y,5Y / 2021-06-01,0.1215,0.1302", {}, 0.1215),
        (read_spreads, "Date,Spread1y,Spread5y / 2020-03-13,0.21,0.15", {"unit": "fraction"}, 0.21),
        (read_spreads, "Date,Spread1y,Spread5y / 2020-03-13,0.0021,0.015", {}, 0.0021),
        (read_spreads, "Date,Spread1y,Spread5y / 2020-03-13,2.1%,1.5%", {}, 0.021),
        (read_spreads, "Recovery 40% / Date,1Y,5Y / 2020-03-13,21,150", {}, 0.0021),
        (read_spreads, "Date,cds_1y_pct,cds_5y_pct / 2020-03-13,21,15", {}, 0.21),
    ],
)
def test_units(table, read, text, options, expected):
    options |= {"basis": "zero"} if read is read_yields else {}
    close(first(read(table(text), **options))[0], expected, 1e-15)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_spreads, "Date,Spread1y,Spread5y / 2020-03-13,0.21,0.15 / 2020-03-16,0.34,0.19", ""),
        (read_spreads, "Date,1Y,5Y / 2020-03-13,1.2,2.5", ""),
        (read_yields, "Date,1Y,5Y / 2020-03-13,0.12,0.22", ""),
        (read_yields, "Date,1Y,5Y / 2020-03-13,410,450", ""),
        (read_rates, "Date,rate / 2020-03-13,0.15", ""),
        (read_quotes, "tenor,spread / 1Y,1.2 / 5Y,2.5", ""),
        (read_yields, "Date,3,6,12,24,60,120 / 1981-06-30,15,15,15,14,14,14", "tenor_"),
        (read_yields, "Date,1,3,6,12 / 1981-06-30,15,15,15,14", "tenor_"),
        (read_yields, "date,maturity,yield / 1981-06-30,6,15 / 1981-06-30,24,14", "tenor_"),
        (read_quotes, "maturity,spread / 12,50 / 36,60 / 60,70", "tenor_"),
    ],
)
def test_two_plausible_readings_are_refused(table, read, text, message):
    with pytest.raises(jf.InputError, match=f"`{message}unit`"):
        read(table(text))


def test_an_option_against_the_file_is_followed_with_a_warning(table):
    data = read_spreads(table("Date,5Y (%) / 2020-03-13,120"), unit="bp")
    close(first(data), 0.012)
    assert "gives its unit as 'percent'" in data.warnings[0]


@pytest.mark.parametrize(
    ("text", "options", "labels"),
    [
        ("Date,3,12,120 / 1981-06-30,15,15,14", {"tenor_unit": "months"}, ["3M", "1Y", "10Y"]),
        ("Date,7,30 / 1981-06-30,15,15", {"tenor_unit": "days"}, ["1W", "30D"]),
        ("Maturity in months / Date,3,12 / 1981-06-30,15,15", {}, ["3M", "1Y"]),
        ("months:,3,12 / 1981-06-30,15,15", {}, ["3M", "1Y"]),
        ("Date,1,2,5,10,30 / 1981-06-30,15,15,14,14,13", {}, ["1Y", "2Y", "5Y", "10Y", "30Y"]),
        ("date,maturity_months,yield / 1981-06-30,6,15 / 1981-06-30,24,14", {}, ["6M", "2Y"]),
        ("NEW_DATE,BC_1MONTH,BC_1_5MONTH / 2025-03-03,4.3,4.3", {}, ["1M", "1.5M"]),
        ("DATE,DGS2,DFII10,T10Y3M,DGS30 / 2024-01-02,4.3,1.7,-1.5,4.1", {}, ["2Y", "30Y"]),
        ("Date,2Y,10Y real,5Y forward,7Y breakeven / 2024-01-02,4.3,1.7,4,2", {}, ["2Y"]),
        ("Date,2Y,5Y5Y,7Y CDS,10Y average / 2024-01-02,4.3,4,35,4", {}, ["2Y"]),
        ("Date,average 2Y,average 10Y / 2024-01-02,4.3,4", {}, ["2Y", "10Y"]),
        ("Date,\uff10.\uff15,1,5 / 2024-01-02,4.3,4,4", {}, ["6M", "1Y", "5Y"]),
        ("DATE,DFII5,DFII10 / 2024-01-02,1.8,1.7", {}, ["5Y", "10Y"]),
        ("date,series,value / 2024-01-02,DGS2,4.3 / 2024-01-02,DFII10,1.7", {}, ["2Y"]),
        ("Date,1Y,5Y / 2024-01-02,4.3,4.0", {"maturity": "5Y"}, ["5Y"]),
    ],
)
def test_maturities(table, text, options, labels):
    assert read_yields(table(text), **options).labels == labels


def test_columns_that_are_no_yields_are_named(table):
    data = read_yields(table("DATE,DGS2,DFII10,T10Y3M / 2024-01-02,4.3,1.7,-1.5"))
    assert data.unused == ["DFII10", "T10Y3M"]
    assert "Left out: 'DFII10' is a real yield; 'T10Y3M' is a spread." in data.notes
    with pytest.raises(jf.InputError, match="'T10Y3M' is a spread"):
        read_yields(table("DATE,T10Y3M / 2024-01-02,-1.5"))


def test_absurd_par_yields_are_refused_without_a_numpy_warning(table):
    path = table("Date,3,6,12,24,60,120 / 1981-06-30,15,15.5,15,14,14,13")
    with warnings.catch_warnings(action="error"), pytest.raises(jf.InputError, match="tenor_unit"):
        read_yields(table("Date,3,6,60,120 / 1981-06-30,10,12,45,49", "b.csv"), tenor_unit="years")
    assert np.isfinite(first(read_yields(path, tenor_unit="months"))).all()


BILL = -np.log(1 - 0.052 * 91 / 360) * 365.25 / 91


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("13 WEEKS BANK DISCOUNT", BILL),
        ("DTB3", BILL),
        ("SR_10Y", 0.052),
        ("YC.B.U2.EUR.4F.G_N_A.SV_C_YM.SR_1Y6M", 0.052),
        ("SVENY10", 0.052),
        ("SVENPY10", 2 * np.log(1.026)),
        ("10Y spot", 0.052),
        ("10Y zero compounded annually", np.log(1.052)),
        ("6M simple", 2 * np.log(1.026)),
        ("USD3MTD156N", 4 * np.log(1 + 0.052 * 365.25 / 4 / 360)),
    ],
)
def test_each_series_is_converted_from_its_own_basis(table, header, expected):
    close(first(read_yields(table(f"Date,{header} / 2024-01-02,5.2"))), expected, 1e-12)


def test_bills_and_notes_share_a_bootstrap(table):
    zeros = first(read_yields(table("DATE,DTB6,DGS1,SVENY02 / 2024-01-02,5,4.8,4.1")))
    close(0.024 * np.exp(-zeros[0] / 2) + 1.024 * np.exp(-zeros[1]), 1, 1e-12)
    close(zeros[[0, 2]], [-np.log(1 - 0.05 * 182 / 360) * 365.25 / 182, 0.041], 1e-12)
    simple = read_yields(table("DATE,6M,SVENY02 / 2024-01-02,5,4.1"), simple=True)
    close(first(simple), [0.05, np.expm1(0.082) / 2], 1e-12)


@given(st.integers(1, 400), st.sampled_from(["D", "W", "M", " Mo", "Y", " years"]))
def test_a_label_reads_back_as_its_maturity(number, unit):
    years = tenor(f"{number}{unit}")
    close(tenor(tenor_label(years)), years, 1e-7)
    assert years > 100 or read_header(f"cds_{number}{unit}").years == years


@given(st.lists(st.integers(30, 1500), min_size=2, max_size=2), st.sampled_from([0, 1, 2]))
def test_a_stated_unit_never_changes_the_numbers(points, place):
    for unit, scale in (("bp", 1), ("%", 100), ("decimal", 10_000)):
        frame = pd.DataFrame([np.divide(points, scale)], columns=["1Y", "5Y"])
        frame = [frame.add_suffix(f" ({unit})"), frame.assign(unit=unit), frame][place]
        name = {"%": "percent", "decimal": "fraction"}.get(unit, unit) if place == 2 else None
        data = read_spreads(frame.assign(date="2024-01-02"), unit=name)
        close(first(data), np.divide(points, 1e4), 1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "tenor,upfront,running spread / 1Y,2.1,500 / 5Y,8.4,500",
        "tenor,Upfront (%),spread / 5Y,8.4,500 / 1Y,2.1,500",
        "tenor,UF,spread / 1Y,2.1,500 / 5Y,8.4,500",
        "tenor,coupon,price / 1Y,5%,97.9 / 5Y,5%,91.6",
    ],
)
def test_upfronts_become_par_spreads(table, text):
    close(read_quotes(table(text)).spreads, [0.07230, 0.07240], 5e-4)


def test_upfronts_invert_the_librarys_own_legs():
    model, times = jf.MarkovPoisson([[0.0]], [0.08]), np.array([0.6, 3.0, 10.0])
    discount = jf.DiscountCurve((1.0, 4.0), np.array([0.02, 0.04]))
    posterior = jf.StateProbabilities(np.zeros(()), np.ones(1), model.state_values())
    legs = jf.cds_legs(jf.CreditCurve(model, posterior), times, discount, recovery=0.25)
    paid = np.asarray(legs.protection - 0.01 * legs.annuity)
    close(upfront.par_spreads(times, paid, np.full(3, 0.01), discount, 0.25), legs.par_spread, 1e-8)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_quotes, "tenor,upfront (%) / 1Y,2.1 / 5Y,8.4", "is no spread"),
        (read_quotes, "tenor,upfront,spread / 1Y,2.1,610 / 5Y,8.4,700", "is no spread"),
        (read_quotes, "tenor,upfront,coupon / 1Y,2.1,500 / 5Y,84,500", "line 3"),
        (read_quotes, "Upfront quotes (bp) / tenor,quote / 1Y,210 / 5Y,840", "upfront payment"),
        (read_quotes, "tenor,spread,type / 1Y,210,upfront / 5Y,840,upfront", "upfront payment"),
        (read_quotes, "tenor,spread / 1Y,0.5% / 5Y,90", "line 3.*percent sign"),
        (read_yields, "Forward curve / years:,0.5,1,5 / 2024-01-02,4,4.1,4.2", "forward rate"),
        (read_yields, "time,tenor,rate,type / 1,1Y,4,nominal / 1,5Y,1.5,real", "type=NAME"),
        (read_discount, "maturity,rate / 3,0.03 / 6,0.04 / 12,0.04", "write them as 6M or 6Y"),
        (read_quotes, "name,tenor,spread / a,1Y,50 / b,5Y,80", "several curves"),
        (read_spreads, "date,upfront 5Y / 2024-01-02,8.4", "upfront payment"),
        (read_spreads, "date,tenor,upfront,running spread / 2024-01-02,5Y,8.4,500", "no par"),
        (read_spreads, "date,5Y,ccy / 2024-01-02,80,USD / 2024-01-03,70,EUR", "ccy=NAME"),
        (
            read_spreads,
            "date,tenor,spread,tier / 2024-01-02,1Y,8,SNR / 2024-01-02,5Y,70,SUB",
            "tier",
        ),
    ],
)
def test_what_is_no_par_spread_of_one_name_is_refused(table, read, text, message):
    with pytest.raises(jf.InputError, match=message):
        read(table(text))


def test_a_recovery_is_used_or_named(table):
    path = table("Date,5Y,Recovery / 2024-01-02,80,0.25 / 2024-01-03,81,0.25")
    assert read_spreads(path).terms == {"recovery": 0.25}
    other = read_spreads(path, recovery=0.4)
    assert (other.terms, other.unused) == ({"recovery": 0.4}, ["Recovery"])
    assert "'Recovery' is not used" in other.warnings[0]
    varying = read_spreads(table("Date,5Y,Recovery / 2024-01-02,80,0.25 / 2024-01-03,81,0.3"))
    assert (varying.terms, varying.unused) == ({}, ["Recovery"])
    assert read_quotes(table("tenor,spread,recovery (%) / 1Y,50,25 / 5Y,80,25")).recovery == 0.25


@pytest.mark.parametrize(
    "text",
    [
        "Zero rates in percent / maturity,rate / 1,0.5",
        f"maturity,discount factor / 1,{np.exp(-0.005)}",
        f"tenor,par yield / 6M,{2 * np.expm1(0.0025)}",
    ],
)
def test_a_discount_curve_follows_its_headers(table, text):
    close(read_discount(table(text))[0].rates, 0.005, 1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "maturity,spread / 1,50 / 3,60 / 6,70",
        "tenor,spread,bond price / 1Y,50,99 / 3Y,60,98 / 6Y,70,97",
        "tenor,upfront,running spread / 1Y,0,50 / 3Y,0,60 / 6Y,0,70",
    ],
)
def test_plain_quotes_need_no_option(table, text):
    close(read_quotes(table(text))[:2], [[1, 3, 6], [0.005, 0.006, 0.007]], 1e-9)


def test_a_column_may_give_the_basis(table):
    data = read_yields(table("time,tenor,rate,type / 1,1Y,4,zero / 1,10Y,4.5,zero"))
    close(first(data), [0.04, 0.045], 1e-15)
    assert not data.unused


def test_the_quote_that_others_derive_from_is_taken(table):
    assert read_yields(table("time,DGS3MO,DTB3 / 1,5.4,5.2")).unused == ["DTB3"]
    bills = "time,4 WEEKS BANK DISCOUNT,4 WEEKS COUPON EQUIVALENT / 1,5.29,5.4"
    assert read_yields(table(bills)).unused == ["4 WEEKS COUPON EQUIVALENT"]


@pytest.mark.parametrize(
    ("read", "text", "warning"),
    [
        (read_yields, "time,US 2Y,DE 10Y / 1,4.3,2.1", "read as one curve"),
        (read_yields, "time,1Y,5Y / 1,0.1312,0.2291", "read as fractions"),
        (read_yields, "time,1Y,5Y / 1,4,5 / ,4,5", "without a time were left out, from line 3"),
        (read_spreads, "time,5Y / 1,30 / 2,0 / 3,40", "zero or less in 1 row"),
        (read_yields, "time,M3,6 month bill,10Y note / 1,4.3,4.2,4.1", ""),
    ],
)
def test_doubts_about_a_curve_are_warnings(table, read, text, warning):
    warnings = read(table(text)).warnings
    assert [warning in x for x in warnings] == [True] * bool(warning)
