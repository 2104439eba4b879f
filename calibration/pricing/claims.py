"""Prices of risk-free bonds, and of one payment that may fall short."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jfilter as jf
from calibration.data.columns import number_option
from calibration.pricing.credit import CreditPricer
from calibration.pricing.discounting import discounting
from calibration.pricing.pricer import RECOVERY, Pricer, Record, Request
from calibration.results.params import plain
from jfilter.core.model import Model, capability, require
from jfilter.core.protocols import HasBond, HasClaims, HasShortRate
from jfilter.core.results import Posterior
from jfilter.core.steps import Observations
from jfilter.engines.bridge.bond import Bond, QuotesBond
from jfilter.pricing import schedule
from jfilter.pricing.term_structure import bond_prices

FROM_PRICES = "The model's data are a bond's prices, so these prices are risk-neutral."


class YieldPricer(Pricer):
    def sheet(self, request: Request) -> Record:
        times, grid = request.times, schedule.grid(request.times, 2, (), [])
        zero, dates = bond_prices(self.model, self.posterior, times), grid.payments.any(axis=0)
        factors = bond_prices(self.model, self.posterior, grid.times[dates])
        annuity = factors @ grid.payments[:, dates].T
        values = {"zero_bond": zero, "zero_yield": _yields(zero, times)}
        values["par_yield"] = (1 - zero) / annuity
        values["coupon_bond"] = zero + request.coupon * annuity
        return {
            "basis": "The model's yields are arbitrage-free, so these are market prices.",
            "terms": f"Coupon {request.coupon:.2%} paid twice a year.",
            "curves": self.entries(values),
        }

    def curves(self, observations: Observations | None) -> pd.DataFrame:
        zero = bond_prices(self.model, self.posterior, self.horizons())
        return self.rows(self.horizons(), zero_yield=_yields(zero, self.horizons()))


class ShortRatePricer(Pricer):
    def _bonds(self, rates: float | np.ndarray, times: np.ndarray) -> Array:
        def one(model: Model, posterior: Posterior, rate: Array) -> Array:
            short = require(model, HasShortRate, "has no short rate")
            return short.prices_from(posterior, rate, jnp.asarray(times))

        count = len(self.ids)
        return jax.vmap(one)(self.model.broadcast(count), self.posterior, jnp.full(count, rates))

    def sheet(self, request: Request) -> Record:
        if request.rate is None:
            raise jf.InputError("give today's short rate as --rate")
        zero = self._bonds(number_option(str(request.rate), "--rate"), request.times)
        return {"terms": f"Short rate {request.rate}.", "curves": self.entries({"zero_bond": zero})}

    def curves(self, observations: Observations | None) -> pd.DataFrame:
        if not isinstance(observations, jf.Signals):
            raise jf.InputError("they start from the last short rate, so the report needs the data")
        last = pd.DataFrame(observations.values[..., 0]).ffill(axis=1).to_numpy()[:, -1]
        zero = self._bonds(last, self.horizons())
        return self.rows(self.horizons(), zero_yield=_yields(zero, self.horizons()))


def _yields(zero: Array, times: np.ndarray) -> np.ndarray:
    return -np.log(np.asarray(zero)) / times


class BondPricer(Pricer):
    """One bond, which can default only at the model's maturity."""

    def _paid(self) -> np.ndarray:
        claim = require(self.model, HasClaims, "has no payment at maturity")
        return np.asarray(claim.paid_in_full(self.posterior))[:, None]

    def sheet(self, request: Request) -> Record:
        discount, note = discounting(request.rate, request.curve)
        recovery = RECOVERY if request.recovery is None else request.recovery
        issuer = require(self.model, HasBond, "has no bond")
        bond = issuer.bond_price(self.posterior, discount, recovery)
        entries = self.entries({"survival": self._paid(), "bond": bond[:, None]})
        terms = f"{note} Recovery {recovery:.0%}."
        return {"terms": terms, "curves": entries, "maturities": [self.left()]}

    def curves(self, observations: Observations | None) -> pd.DataFrame:
        return self.survival_rows(np.array([self.left()]), self._paid())


class CashFlowPricer(BondPricer):
    """The bond that pays a cash flow, and with a strike the options that expire at each time."""

    has_options: ClassVar[bool] = True

    def sheet(self, request: Request) -> Record:
        quoted = capability(self.model, QuotesBond)
        saved = _saved_curve(quoted.quoted_bond(), 0.0) if quoted else None
        discount, note = discounting(request.rate, request.curve, saved)
        state = self.model, self.posterior
        bond, strike = jf.cash_flow_price(*state, discount), request.strike
        record: Record = {"terms": note, "bond_maturity": self.left()}
        if quoted:
            record["basis"] = FROM_PRICES
        if request.recovery is not None:
            record["warnings"] = ["--recovery is not used: a bridge's payoffs are in its model."]
        if strike is None:
            entries = self.entries({"bond": bond[:, None]})
            return record | {"curves": entries, "maturities": [self.left()]}
        values = {"bond": np.outer(bond, np.ones(len(request.times)))}
        for kind in ("call", "put"):
            expiries = float(np.max(self.posterior.time)) + request.times
            prices = [jf.option_price(*state, strike, x, discount, kind=kind) for x in expiries]
            values[kind] = np.stack(prices, axis=1)
        return record | {"curves": self.entries(values)}


class QuotedBondPricer(CreditPricer):
    """A survival curve behind a bond's prices, by default on that bond's terms."""

    def sheet(self, request: Request) -> Record:
        bond = require(self.model, QuotesBond, "has no bond").quoted_bond()
        saved = _saved_curve(bond, float(np.max(self.posterior.time)))
        discount, note = discounting(request.rate, request.curve, saved)
        recovery = float(bond.low / bond.high) if request.recovery is None else request.recovery
        record = super().sheet(request._replace(rate=None, curve=discount, recovery=recovery))
        promised = bond.high * np.asarray(discount.factor(request.times))
        for entry in record["curves"]:
            alive = np.array(entry["survival"], float)
            entry["bond"] = plain(promised * (recovery + (1 - recovery) * alive))
        terms = (
            f"{note} Recovery {recovery:.0%}, coupon {request.coupon:.2%} paid twice a year. The "
            f"column 'bond' is like the quoted one: of face {bond.high:g}, with its recovery paid "
            "at maturity and not at default."
        )
        return record | {"terms": terms, "basis": FROM_PRICES}


def _saved_curve(bond: Bond, now: float) -> Record:
    """The bond's discounting from `now` to its maturity, as the arguments of a `DiscountCurve`."""
    knots = [time for time, _ in bond.rate] if isinstance(bond.rate, tuple) else []
    times = np.array([now, *(x for x in knots if now < x < bond.maturity), bond.maturity])
    exponents, ahead = bond.exponent(times), times[1:] - now
    return {"maturities": ahead, "rates": (exponents[0] - exponents[1:]) / ahead}
