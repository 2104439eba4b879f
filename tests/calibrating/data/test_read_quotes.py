"""Files of CDS quotes on standard contracts, against QuantLib's ISDA engine."""

import datetime as dt

import numpy as np
import pytest

import jfilter as jf
from calibration import read_quotes
from tests.core.pricing.test_standard import BP, Peer, discount_of
from tests.helpers import close

DAY, MONTHS = dt.date(2025, 3, 18), [12, 60]
QUOTED = [0.21, 0.16]


@pytest.fixture(scope="module")
def upfronts():
    return [Peer(DAY, n, 0.05, "negative").upfront(x) for n, x in zip(MONTHS, QUOTED, strict=True)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,tenor,upfront (%),coupon / 2025-03-18,5Y,{1},500 / 2025-03-18,1Y,{0},500", {}),
        ("tenor,upfront (%),coupon / 1Y,{0},5% / 5Y,{1},5%", {"trade_date": "2025-03-18"}),
        (
            "As of,term,UF %,cpn / 18/03/2025,20/12/2025,{0},500 / 18/03/2025,20/12/2029,{1},500",
            {},
        ),
        ("trade date,tenor,coupon,dirty price / 45734,1Y,500,{2} / 45734,5Y,500,{3}", {}),
        ("date,tenor,quoted spread,coupon / 20250318,1Y,2100,500 / 20250318,5Y,1600,500", {}),
        (
            "tenor,maturity date,upfront %,coupon / 2Y,2025-12-20,{0},500 / 7Y,2029-12-20,{1},500",
            {"trade_date": DAY},
        ),
    ],
)
def test_each_way_to_quote_gives_the_same_contracts(table, upfronts, text, options):
    dirty = 100 * (1 - np.array(upfronts) + 0.05 * 89 / 360)
    source = table(text.format(*100 * np.array(upfronts), *dirty))
    quotes = read_quotes(source, discount=discount_of("negative"), **options)
    assert quotes.swaps.maturity_dates.astype(str).tolist() == ["2025-12-20", "2029-12-20"]
    close(quotes.upfronts, upfronts, 1e-3 * BP)
    close(quotes.running, [0.05, 0.05])
    close(quotes.spreads[0], QUOTED[0], 1e-3 * BP)  # the first hazard is flat
    assert not quotes.about.warnings


def test_spreads_are_idealised_unless_asked(table):
    text = "date,tenor,conv spread / 2025-03-18,1Y,50 / 2025-03-18,5Y,80"
    plain, asked = read_quotes(table(text)), read_quotes(table(text), trade_date="2025-03-20")
    assert plain.swaps.tolist() == [1, 5]
    assert "read as par spreads" in plain.about.warnings[0]
    assert asked.swaps == jf.StandardCDS("2025-03-20", [1, 5])
    assert "says 2025-03-18" in asked.about.warnings[0]


@pytest.mark.parametrize(
    ("text", "day", "cause"),
    [
        ("maturity,spread / 2029-12-20,80", None, "give `trade_date`"),
        ("tenor,coupon,dirty price / 5Y,500,91", None, "includes accrued"),
        ("tenor,spread / 1Y,50 / 14M,80", "2025-03-18", "line 3.*multiple of 3 months"),
        ("maturity,spread / 2024-12-20,80", "2025-03-18", "line 2.*cannot mature"),
        ("tenor,spread / 1Y,50 / 12M,80", "2025-03-18", "line 3.*twice"),
        ("tenor,spread / 5Y,80", "2025-03", "must be a day"),
        ("tenor,spread / 5Y,80", "01/02/2025", "must be a date"),
        (
            "date,tenor,upfront %,coupon / 2025-03-18,1Y,2,500 / 2025-03-20,5Y,8,500",
            None,
            "several",
        ),
        ("date,tenor,upfront %,coupon / 01/02/2025,1Y,2,500", None, "date_order"),
        ("tenor,upfront %,coupon / 5Y,10,500 / 1Y,40,500", "2025-03-18", "line 2.*shorter ones"),
    ],
)
def test_unclear_contracts_are_refused(table, text, day, cause):
    with pytest.raises(jf.InputError, match=cause):
        read_quotes(table(text), trade_date=day)
