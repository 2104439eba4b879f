"""Standard contracts against QuantLib's ISDA engine, and the shift that reprices quotes."""

import datetime as dt

import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import jfilter as jf
from jfilter.pricing.discount import HostDiscount
from jfilter.pricing.legs import leg_weights
from tests.helpers import close

BP, YEAR = 1e-4, ql.Actual365Fixed()
RULES = {"semiannual": ql.DateGeneration.CDS2015, "quarterly": ql.DateGeneration.CDS}
KNOTS = np.array([91, 365, 1100, 2600, 15000])  # days
ZEROS = {
    "flat": [0.03] * 5,
    "rising": [0.002, 0.01, 0.03, 0.045, 0.05],
    "inverted": [0.11, 0.09, 0.06, 0.05, 0.04],
    "negative": [-0.006, -0.005, -0.003, 0.0, 0.004],
}
TENORS = [0.5, 1, 3, 5, 10]
CIR = jf.CoxCIR(0.3, 0.04, 0.25)
QUOTES = {
    "tight": [0.0019, 0.0025, 0.0038, 0.0055, 0.0081],
    "distressed": [0.52, 0.47, 0.375, 0.342, 0.32],
}


def discount_of(zeros):
    return jf.DiscountCurve(KNOTS / 365, ZEROS[zeros])


def cir_curve(model=CIR):
    return jf.CreditCurve(model, jf.filter(model, jf.Events.from_times([], end=0.0)).posterior)


class Peer:
    """One contract in QuantLib."""

    def __init__(self, date, months, coupon, zeros, recovery=0.4, roll="semiannual", calendar=None):
        self.today = today = ql.Date(date.day, date.month, date.year)
        ql.Settings.instance().evaluationDate = today
        calendar, self.recovery = calendar or ql.WeekendsOnly(), recovery
        self.maturity = ql.cdsMaturity(today, ql.Period(months, ql.Months), RULES[roll])
        moved = ql.Following, ql.Unadjusted, RULES[roll], False
        dates = ql.Schedule(today, self.maturity, ql.Period("3M"), calendar, *moved)
        premiums = dates, ql.Following, ql.Actual360(), True, True, today
        self.settlement = calendar.advance(today, 3, ql.Days)
        rest = self.settlement, ql.FaceValueClaim(), ql.Actual360(True), True, today
        self.swap = ql.CreditDefaultSwap(ql.Protection.Buyer, 1.0, 0.0, coupon, *premiums, *rest)
        factors = np.exp(-KNOTS / 365 * ZEROS[zeros])
        knots = [today + int(x) for x in (0, *KNOTS)]
        self.rates = ql.YieldTermStructureHandle(ql.DiscountCurve(knots, [1, *factors], YEAR))

    def under(self, hazards, days=(15000,)):
        knots, hazards = [self.today + int(x) for x in (0, *days)], np.atleast_1d(hazards).tolist()
        curve = ql.HazardRateCurve(knots, [hazards[0], *hazards], YEAR)
        handle = ql.DefaultProbabilityTermStructureHandle(curve)
        self.swap.setPricingEngine(ql.IsdaCdsEngine(handle, self.recovery, self.rates))
        return self.swap

    def upfront(self, spread):
        hazard = brentq(lambda x: self.under(x).fairSpread() - spread, 1e-8, 20, xtol=1e-14)
        return self.under(hazard).fairUpfront()


CONTRACTS = {
    "date": st.dates(dt.date(2009, 6, 20), dt.date(2035, 1, 1)),
    "months": st.sampled_from([6, 9, 12, 24, 36, 60, 84, 120, 360]),
    "coupon": st.sampled_from([0.01, 0.05]),
    "zeros": st.sampled_from(list(ZEROS)),
    "roll": st.sampled_from(list(RULES)),
}


def agrees(date, months, coupon, zeros, roll, hazard):
    peer = Peer(date, months, coupon, zeros, roll=roll)
    swap, contract = peer.under(hazard), jf.StandardCDS(date, months / 12, roll=roll)
    assert str(contract.maturity_dates) == peer.maturity.ISO()
    assert str(contract.settlement) == peer.settlement.ISO()
    close(coupon * contract.accrued, swap.accrualRebate().amount(), 1e-15)
    times, loss, premium, opening = leg_weights(contract, HostDiscount(discount_of(zeros)))
    alive = np.exp(-hazard * times)
    protection, annuity = 0.6 * loss @ (1 - alive), opening + premium @ alive
    close(protection / annuity, [swap.fairSpread()], 1e-4 * BP)
    close(protection - coupon * annuity, [swap.fairUpfront()], 1e-4 * BP)


@settings(max_examples=300)
@given(**CONTRACTS, hazard=st.floats(-4, 0.7).map(lambda x: 10**x))
def test_weights_agree_with_the_isda_engine(date, months, coupon, zeros, roll, hazard):
    agrees(date, months, coupon, zeros, roll, hazard)


@pytest.mark.parametrize("roll", RULES)
def test_every_day_around_a_roll(roll):
    # These years have IMM dates on every day of the week.
    for year, month, day in np.ndindex(3, 4, 9):
        date = dt.date(2020 + 2 * year, 3 + 3 * month, 16 + day)
        agrees(date, 6, 0.05, "rising", roll, 0.8)
        agrees(date, 60, 0.01, "inverted", roll, 0.02)


@settings(max_examples=2)
@given(**CONTRACTS, recovery=st.sampled_from([0.2, 0.4]))
@example(dt.date(2025, 3, 19), 60, 0.05, "rising", "semiannual", 0.25)
def test_conversions_agree_with_the_isda_engine(date, months, coupon, zeros, roll, recovery):
    spreads = np.array([1, 25, 100, 500, 2000, 10_000]) * BP
    peer = Peer(date, months, coupon, zeros, recovery, roll)
    upfronts = np.array([peer.upfront(x) for x in spreads])
    contract, discount = jf.StandardCDS(date, f"{months}M", roll=roll), discount_of(zeros)
    found = jf.upfront_from_spread(contract, spreads, coupon, discount, recovery=recovery)
    close(found, upfronts, 1e-3 * BP)
    back = jf.spread_from_upfront(contract, upfronts, coupon, discount, recovery=recovery)
    close(back, spreads, 1e-3 * BP)


def test_a_models_curve_and_holidays_agree_with_the_isda_engine():
    date, days, calendar = (
        dt.date(2024, 6, 17),
        np.arange(1, 1900),
        ql.UnitedStates(ql.UnitedStates.NYSE),
    )
    holidays = [x.ISO() for x in calendar.holidayList(ql.Date(1, 1, 2024), ql.Date(1, 1, 2030))]
    contract, curve = jf.StandardCDS(date, ["1Y", "5Y"], holidays=holidays), cir_curve()
    assert str(contract.settlement) == "2024-06-21"
    legs = jf.cds_legs(curve, contract, discount_of("rising"))
    daily = -365 * np.diff(np.log(curve.survival(days / 365)[0]), prepend=0)
    for i, months in enumerate([12, 60]):
        swap = Peer(date, months, 0.01, "rising", calendar=calendar).under(daily, days)
        close(legs.par_spread[0, i], swap.fairSpread(), 1e-3 * BP)
        close(legs.value(0.01)[0, i], swap.fairUpfront(), 1e-3 * BP)


def test_the_roll_follows_the_trade_date():
    assert str(jf.StandardCDS("2015-07-01", 5).maturity_dates) == "2020-09-20"
    assert str(jf.StandardCDS("2016-07-01", 5).maturity_dates) == "2021-06-20"
    seasoned = jf.StandardCDS("2016-07-01", ["2019-03-20", dt.date(2021, 6, 20), "5Y"])
    assert seasoned.maturity_dates.astype(str).tolist() == ["2019-03-20", *["2021-06-20"] * 2]
    assert seasoned.terms()["maturities"] == ["2019-03-20", "2021-06-20", "5Y"]
    assert {seasoned} == {jf.StandardCDS(**seasoned.terms())}


@pytest.mark.parametrize(
    ("name", "dated"), [("tight", False), ("tight", True), ("distressed", True)]
)
def test_a_shift_reprices_every_quote(name, dated):
    swaps, discount = (
        jf.StandardCDS("2025-01-10", TENORS) if dated else TENORS,
        discount_of("rising"),
    )
    shifted = jf.shift_to_quotes(cir_curve(), swaps, QUOTES[name], discount)
    close(jf.cds_legs(shifted, swaps, discount).par_spread, [QUOTES[name]], 1e-12)
    inside = np.array(shifted.ends) - 0.1
    close(shifted.hazard(inside) - cir_curve().hazard(inside), shifted.rates)


def test_quantlib_reprices_upfronts_from_the_bootstrapped_hazards():
    date, upfronts = dt.date(2025, 1, 10), [0.17, 0.29, 0.42, 0.46, 0.48]
    contract = jf.StandardCDS(date, TENORS)
    terms = contract, [0.05] * 5, discount_of("rising")
    curve = jf.shift_to_quotes(jf.FlatHazard(), *terms, upfronts=upfronts)
    days = [*np.round(365 * np.array(curve.ends[:-1])), 15000]
    peers = (Peer(date, round(12 * x), 0.05, "rising") for x in TENORS)
    close([x.under(curve.rates, days).fairUpfront() for x in peers], upfronts, 1e-4 * BP)


def test_derivatives_go_through_the_roots():
    contract = jf.StandardCDS("2025-01-10", [1, 5])

    @jax.jit
    def value(x):
        upfronts = jf.upfront_from_spread(contract, x[:2], 0.01, x[2])
        curve = jf.shift_to_quotes(
            jf.FlatHazard(x[3]), contract, [0.01] * 2, x[2], upfronts=upfronts
        )
        return curve.survival(3.0) + jf.spread_from_upfront(contract, x[3], 0.05, x[2]).sum()

    at = np.array([0.02, 0.035, 0.03, 0.01])
    expected = [(value(at + step) - value(at - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    close(jax.grad(value)(at), expected, 1e-7)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jf.StandardCDS("2025-01", 5), "must be a date"),
        (lambda: jf.StandardCDS("2025-02-30", 5), "must be a date"),
        (lambda: jf.StandardCDS("2025-01-10", "4M"), "multiple of 3 months"),
        (lambda: jf.StandardCDS("2025-01-10", "2024-12-20"), "cannot mature"),
        (lambda: jf.StandardCDS("2025-01-10", 5, roll="yearly"), "semiannual or quarterly"),
        (lambda: jf.spread_from_upfront(5, 0.7, 0.05), "no default rate gives the upfront 0.7"),
        (lambda: jf.spread_from_upfront(5, -0.3, 0.05), "no default rate gives the upfront -0.3"),
        (lambda: jf.shift_to_quotes(jf.FlatHazard(), [1, 2], [0.01, 0.9]), "matures in 2 years"),
        (lambda: jf.shift_to_quotes(jf.FlatHazard(), [2, 1], [0.01, 0.01]), "increase"),
    ],
)
def test_bad_terms_are_named(call, cause):
    with pytest.raises(jf.InputError, match=cause):
        call()
