"""`price`: what a fit, or a saved result, implies for bonds, swaps, pools and options."""

from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.catalogue.loading import Kind, with_posterior
from calibration.data.clock import is_date
from calibration.data.columns import number_option
from calibration.data.contracts import date_option
from calibration.data.tenors import tenor
from calibration.data.writing import write_table
from calibration.forecasting.draws import Data, Uncertainty
from calibration.keywords import worded, words_errors
from calibration.pricing.averaging import averaged
from calibration.pricing.claims import (
    BondPricer,
    CashFlowPricer,
    QuotedBondPricer,
    ShortRatePricer,
    YieldPricer,
)
from calibration.pricing.credit import CreditPricer
from calibration.pricing.pricer import Pricer, Record, Request
from calibration.pricing.standard import Standard, as_of, standard_for, trade_day
from calibration.pricing.text import BASIS, price_text
from calibration.results import storage
from calibration.results.estimate import SOUND
from calibration.results.fit import Fit
from calibration.results.summary import paragraph
from jfilter.core.model import capability
from jfilter.core.protocols import HasBond, HasClaims, HasShortRate, HasYieldCurve
from jfilter.core.results import Posterior
from jfilter.engines.bridge.bond import QuotesBond
from jfilter.pricing.curves import Curve
from jfilter.pricing.standard import Date

Numbers = ArrayLike | str  # in a string, apart by commas
_ONE_BOND = (
    "A bridge has one bond, at its own maturity. --maturities are for options, with --strike."
)
# The first capability that a model has decides; any other is priced from its survival curve.
_PRICERS: dict[type, type[Pricer]] = {
    HasShortRate: ShortRatePricer,
    HasYieldCurve: YieldPricer,
    HasBond: BondPricer,
    HasClaims: CashFlowPricer,
    QuotesBond: QuotedBondPricer,
}


def pricer_for(
    model: jf.Model, posterior: Posterior, ids: list[str] | None, about: Record
) -> Pricer:
    kind = next((x for able, x in _PRICERS.items() if capability(model, able)), CreditPricer)
    return kind(model, posterior, ids or [str(i) for i in range(len(posterior.time))], about)


@dataclass(frozen=True, repr=False)
class Prices:
    """The result of `price`. `record` is the JSON object that `jfilter price --json` prints."""

    record: Record

    def table(self) -> pd.DataFrame:
        """One row for each series, grade and maturity."""
        record, nested = self.record, ("pool", "sensitivities")
        standard = record.get("standard", {})
        dated = ["maturity_dates", "coupons", "accrued"] if standard else []
        frames = [
            pd.DataFrame(
                {"maturity": record["maturities"]}
                | ({"bond_maturity": record["bond_maturity"]} if "call" in one else {})
                | {key.removesuffix("s"): standard[key] for key in dated}
                | {key: x for key, x in one.items() if key not in nested}
            )
            for one in record["curves"]
        ]
        return pd.concat(frames, ignore_index=True)

    def summary(self) -> str:
        warnings = (paragraph("warning: ", worded(x)) for x in self.record["warnings"])
        return "\n".join([price_text(self.record), *warnings])

    def save(self, folder: str | Path) -> None:
        """Write `prices.json` and `prices.csv`."""
        storage.write_json(self.record, Path(folder) / "prices.json")
        write_table(self.table(), Path(folder) / "prices.csv")

    def __repr__(self) -> str:
        return self.summary()


@words_errors
def price(
    result: Fit | str | Path,
    maturities: Numbers | None = None,
    *,
    rate: float | str | None = None,
    curve: jf.DiscountCurve | str | Path | None = None,
    recovery: float | None = None,
    coupon: float = 0.05,
    coupons: Numbers | None = None,
    sensitivities: bool = False,
    grade: str | None = None,
    exposure: float = 1.0,
    pool: int | None = None,
    strike: float | None = None,
    tranches: Numbers = "0,3%,7%,15%,100%",
    model: Kind = None,
    trade_date: Date | None = None,
    cds_coupon: float | str | None = None,
    uncertainty: Uncertainty | None = None,
    draws: int = 128,
    seed: int = 0,
    data: Data = None,
) -> Prices:
    """Prices from the posterior at the end of a result's window, in float64.

    Args:
        result: a `Fit`; or the file or folder of a saved fit or filter run.
        maturities: from then, in years or as `"6M,5Y"`. By default 1, 3, 5, 7 and 10, or those
            of quotes that were fitted as standard contracts or with a shift. Beside a trade date
            they may be dates.
        rate, curve: a flat discount rate; or a curve, a table of zero rates or a saved fit of
            yields. For a model of the short rate, `rate` is today's.
        recovery: by default that of any swaps that were fitted, or else 0.4.
        coupon, coupons: a bond's yearly coupon, and one for each living rating.
        sensitivities: add the slopes of two prices in the rate and in each parameter.
        grade, exposure: one rating or event type, and a multiple of its intensity.
        pool, tranches: also price a pool of this many names, between these attachment points.
        strike: also price options on a bridge's bond, which expire at the `maturities`.
        model: as in `load`.
        trade_date, cds_coupon: either adds standard contracts, as does a fit to their quotes. The
            date is by default the quotes' or the window's end. The coupon, as `0.05`, `"5%"` or
            `"500bp"`, is by default the quotes' or 100 basis points.
        uncertainty, draws, seed, data: average over this many draws of a fit's parameters, as in
            `parameter_draws`. Each filters the `data` again, which a saved fit finds by itself.
    """
    if uncertainty is not None:
        return Prices(averaged(price, **locals()))
    with jax.enable_x64(True):
        saved = with_posterior(result, model)
        pricer = pricer_for(saved.model, saved.posterior, saved.data.get("ids"), saved.data)
        if strike is not None and not pricer.has_options:
            raise jf.InputError("--strike is for the bond of a bridge model")
        times, standard, remarks = _terms(pricer, maturities, strike, trade_date, cds_coupon)
        amounts, points = _numbers(coupons, "--coupons"), _numbers(tranches, "--tranches")
        bond = recovery, coupon, amounts, sensitivities
        request = Request(times, rate, curve, *bond, grade, exposure, pool, strike, points)
        sheet = pricer.sheet(request._replace(standard=standard))
    usable = saved.status in (*SOUND, "ok")
    warnings = [f"The saved result has the status {saved.status!r}."] * (not usable)
    warnings += [_ONE_BOND] * (pricer.has_options and strike is None and maturities is not None)
    record = storage.heading("prices", saved.name, saved.model) | {
        "status": "ok" if usable else "failed",
        "warnings": warnings + remarks + sheet.pop("warnings", []),
        "fitted_to": saved.fitted_to,
        "basis": BASIS[saved.fitted_to],
        "source": f"From the saved {saved.kind}, as of time {np.max(saved.posterior.time):g}.",
        "maturities": times.tolist(),
    }
    return Prices(record | sheet)


def fitted_curve(result: Fit | str | Path, model: Kind = None) -> Curve:
    """The survival curve of a fit to CDS quotes, with any shift, for `cds_legs` and `bond_price`.

    Args:
        result: a `Fit`, or the file or folder of a saved one.
        model: as in `load`.
    """
    saved = with_posterior(result, model)
    quoted = saved.data.get("quotes", {})
    pricer = CreditPricer(saved.model, saved.posterior, [], saved.data)
    return pricer.curve(quoted.get("grade"), quoted.get("pool"))[1]


def _terms(
    pricer: Pricer,
    maturities: Numbers | None,
    strike: float | None,
    trade_date: Date | None,
    coupon: float | str | None,
) -> tuple[np.ndarray, Standard | None, list[str]]:
    """The horizons, any standard contracts beside them, and warnings."""
    quoted, now = pricer.about.get("quotes", {}), float(np.max(pricer.posterior.time))
    if maturities is None and "standard" in quoted:
        maturities = quoted["standard"]["maturities"]
    elif maturities is None and ("shift" in quoted or (quoted and np.isfinite(pricer.left()))):
        maturities = quoted["maturities"]
    given = _words(maturities)
    asked = trade_date is not None or coupon is not None or any(map(is_date, given))
    if asked and not isinstance(pricer, CreditPricer):
        raise jf.InputError("--trade-date and --cds-coupon need a model with a survival curve")
    if (traded := trade_day(trade_date, asked, pricer.about, now)) is None:
        return _times(maturities, pricer.left(), strike), None, []
    dates = {x: date_option(x, "--maturities") for x in given if is_date(x)}
    if any(date <= traded for date in dates.values()):
        raise jf.InputError(f"--maturities must come after the trade date {traded}")
    years = [str((dates[x] - traded).astype(int) / 365) if x in dates else x for x in given]
    times = _times(None if maturities is None else years, pricer.left(), strike)
    ends = [dates.get(x, time) for x, time in zip(given or times, times, strict=True)]
    try:
        standard = standard_for(traded, ends, coupon, quoted)
        if standard.swaps.horizons.max() > pricer.left():
            raise jf.InputError("the longest standard contract ends after the model's maturity")
    except jf.InputError as error:
        if asked:
            raise
        return times, None, [f"There are no standard contracts here: {error}."]
    known = as_of(pricer.about, now)
    moved = f"The curve is that of {known}, and is used unchanged from the trade date {traded}."
    return times, standard, [moved] * bool(known is not None and abs(known - traded) > 1)


def _words(values: Numbers | None) -> list[str]:
    if isinstance(values, str):
        return values.split(",") if values else []
    return [] if values is None else [str(x) for x in np.ravel(values)]


def _numbers(values: Numbers | None, option: str) -> list[float]:
    return [number_option(x, option) for x in _words(values)]


def _times(maturities: Numbers | None, left: float, strike: float | None) -> np.ndarray:
    """Horizons, which for a bridge must not pass the time `left` to its maturity."""
    if maturities is None:
        shares = np.array([0.25, 0.5, 0.75, 1.0][: 4 if strike is None else 3])
        return np.array([1.0, 3, 5, 7, 10]) if np.isinf(left) else left * shares
    times = np.array([tenor(x) for x in _words(maturities)], dtype=float)
    if not len(times) or not (times > 0).all():
        raise jf.InputError(f"--maturities must be like 1,3,5 or 6M,5Y; got {maturities!r}")
    if times.max() > left * (1 + 1e-9):
        raise jf.InputError(f"--maturities must not pass the model's own, which is {left:g} away")
    return times
