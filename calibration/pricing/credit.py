"""Prices from a survival curve: bonds, swaps, pools and their sensitivities."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.data.table import listed
from calibration.keywords import words_errors
from calibration.pricing.discounting import discounting
from calibration.pricing.pricer import RECOVERY, SHARES, Pricer, Record, Request
from calibration.pricing.standard import Standard
from calibration.results.params import plain
from jfilter.core.arrays import replace, take
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.protocols import (
    HasRatings,
    HasSwaps,
    RiskNeutral,
    Samples,
    grade_labels,
    is_contagious,
)
from jfilter.core.steps import Observations
from jfilter.engines.chain.migration import NO_DEFAULT
from jfilter.observations.ratings import DEFAULT
from jfilter.pricing.curves import Curve, Lowered
from jfilter.pricing.discount import discount_record

_ALMOST_SURE = 7.0  # minus log survival
_NOTABLE_ERROR, _NOTABLE_SHARE = 1e-4, 0.005  # of a spread: it must pass both
_WHOLE_POPULATION = (
    "Default is almost certain. If the fit had no --exposure, its intensity is that of the whole "
    "population; give --exposure as one over the number of names."
)


class _Terms(NamedTuple):
    """What the bonds and swaps of one sheet share."""

    times: np.ndarray
    discount: jf.DiscountCurve
    recovery: float
    coupon: float
    frequency: int  # of the idealised swaps
    standard: Standard | None


class CreditPricer(Pricer):
    @words_errors
    def _grades(self, wanted: str | None) -> list[tuple[str | None, int | None]]:
        """Names and numbers of the grades or types that have a curve."""
        rated, count = capability(self.model, HasRatings), self.model.event_types()
        if rated and not rated.can_default():
            raise jf.InputError(
                f"{NO_DEFAULT}. Fit histories that have defaults, or name the grades that are as "
                "--default-grades, such as Ca,C on Moody's scale"
            )
        if count == 1 and wanted is None:
            return [(None, None)]
        names = list(grade_labels(self.model) or self.about.get("labels") or map(str, range(count)))
        if wanted is not None and wanted not in names:
            raise jf.InputError(f"--grade must be one of {', '.join(names)}; got {wanted!r}")
        if wanted is None and "grade" in (quoted := self._quoted()):
            wanted = names[quoted["grade"]]
        living = [x for x in names if x != DEFAULT or not rated]
        return [(name, names.index(name)) for name in ([wanted] if wanted else living)]

    def _quoted(self) -> Record:
        """The terms of any swaps that the model was fitted to."""
        if "quotes" in self.about or not isinstance(self.model, HasSwaps):
            return self.about.get("quotes", {})
        recovery, discount, frequency = self.model.swap_terms()
        return {"recovery": recovery, "discount": discount_record(discount), "frequency": frequency}

    def _shifted(self, grade: int | None, exposure: float, curve: Curve) -> Curve:
        """With the fit's shift, if it has one for this grade."""
        quoted = self._quoted()
        if "shift" not in quoted or (grade or 0) != quoted.get("grade", 0):
            return curve
        ends, rates = quoted["shift"]["ends"], exposure * np.array(quoted["shift"]["rates"])
        return jf.ShiftedCurve(curve, ends, rates)

    def curve(
        self, grade: int | None, pool: ArrayLike | None, exposure: float = 1.0
    ) -> tuple[jf.CreditCurve, Curve]:
        """The model's own curve, and the one to price with."""
        own = jf.CreditCurve(self.model, self.posterior, grade=grade, exposure=exposure, pool=pool)
        return own, self._shifted(grade, exposure, own)

    def sheet(self, request: Request) -> Record:
        state, times = (self.model, self.posterior), request.times
        quoted, grades = self._quoted(), self._grades(request.grade)
        if request.pool and "shift" in quoted:
            raise jf.InputError("a shift belongs to one name, so --pool needs a fit without it")
        usual = quoted.get("recovery", RECOVERY)
        recovery = usual if request.recovery is None else request.recovery
        discount, note = discounting(request.rate, request.curve, quoted.get("discount"))
        swaps = quoted.get("frequency", 4), request.standard
        terms = _Terms(times, discount, recovery, request.coupon, *swaps)
        rated = self._rating_bonds(terms, request.coupons) if request.coupons else None
        pool, entries = request.pool, []
        for label, index in grades:
            own, curve = self.curve(index, pool or quoted.get("pool"), request.exposure)
            shifted = partial(self._shifted, index, request.exposure)
            values = _curve_prices(curve, terms)
            if own.pool is not None and own.pool[index or 0] > 1:
                after = jf.bond_price(
                    shifted(own.after_default()), times, discount, recovery=recovery
                )
                values["spread_jump"] = np.log(values["zero_bond"] / np.asarray(after)) / times
            if rated is not None:
                values["rating_bond"] = rated[..., index]
            if request.sensitivities:
                values["sensitivities"] = _sensitivities(own, shifted, terms)
            if pool:
                values["pool"] = _pools(own, pool, times.max(), request.tranches, recovery)
            entries += self.entries(values, label)
        note += f" Recovery {recovery:.0%}, coupon {request.coupon:.2%} paid twice a year."
        warnings = self._warnings(entries, times) + _inexact(entries)
        record: Record = {"terms": note, "curves": entries, "warnings": warnings}
        if request.standard is not None:
            record["standard"] = request.standard.record()
        if "shift" in quoted:
            record["shift"] = quoted["shift"]
            warnings += self._shift_warnings(entries, terms, grades)
        if grade_labels(self.model):
            record["transition_matrices"] = plain(jf.transition_matrix(*state, times))
        neutral = None if "quotes" in self.about else capability(self.model, RiskNeutral)
        return record | ({"basis": neutral.pricing_basis()} if neutral else {})

    def _shift_warnings(
        self, entries: list[Record], terms: _Terms, grades: list[tuple[str | None, int | None]]
    ) -> list[str]:
        quoted, warnings = self._quoted(), []
        if terms.recovery != quoted["recovery"] or (
            discount_record(terms.discount) != quoted["discount"]
        ):
            warnings.append(
                "The shift was fitted at another recovery or discount, so the quotes are not "
                "repriced exactly."
            )
        if any((x or 0) < 0 for entry in entries for x in entry["hazard"]):
            warnings.append("The shift makes a hazard negative, so survival rises there.")
        if grade_labels(self.model) or any((i or 0) != quoted.get("grade", 0) for _, i in grades):
            warnings.append(
                "The shift is in the fitted grade's curve alone, and in no transition matrix or "
                "rating bond."
            )
        return warnings

    def _rating_bonds(self, terms: _Terms, coupons: list[float]) -> Array:
        """[B, M, R] for a coupon in each living grade, and the recovery paid at maturity."""
        failed = np.array(grade_labels(self.model)) == DEFAULT
        if len(coupons) != np.sum(~failed):
            raise jf.InputError(
                "--coupons needs a model of ratings, and a value for each but default"
            )
        paid = {"coupons": np.append(coupons, [0] * failed.sum())}
        paid["principals"] = np.where(failed, terms.recovery, 1)
        return jf.rating_bond_price(self.model, self.posterior, terms.times, terms.discount, **paid)

    def _warnings(self, entries: list[Record], times: np.ndarray) -> list[str]:
        gone = sorted({x["id"] for x in entries if x["survival"][0] == 0})
        history = self.model.observes is jf.Events and not self._quoted()
        soonest = (x["survival"][times.argmin()] for x in entries)
        doomed = history and any(x is not None and x < 0.2 for x in soonest)
        failed = [f"Sure to have defaulted: series {listed(gone)}."] if gone else []
        return failed + [_WHOLE_POPULATION] * doomed

    def curves(self, observations: Observations | None) -> pd.DataFrame:
        if (pool := self._quoted().get("pool")) or not is_contagious(self.model):
            return pd.concat(self._tables(pool), ignore_index=True)
        events = observations if isinstance(observations, jf.Events) else None
        pools = None if events is None else np.asarray(events.exposure)[:, -1]
        if pools is None or (pools % 1).any():
            raise jf.InputError(
                "they need the data, with a whole number of names as their exposure"
            )
        state = self.model.broadcast(len(self.ids)), self.posterior
        tables: list[pd.DataFrame] = []
        for i, pool in enumerate(pools.astype(int)):
            one = CreditPricer(*take(state, slice(i, i + 1)), [self.ids[i]], self.about)
            tables += one._tables(pool)
        if not tables:
            raise jf.InputError("no name is left in the pool")
        return pd.concat(tables, ignore_index=True)

    def _tables(self, pool: np.ndarray | None) -> Iterator[pd.DataFrame]:
        for label, index in self._grades(None):
            if pool is not None and not pool[index or 0]:
                continue
            curve = self.curve(index, pool)[1]
            horizons = self.horizons()
            alive = np.asarray(curve.survival(horizons))
            if 0 < (best := np.nan_to_num(alive).max(axis=0)[0]) < 0.8:
                # A whole population's first default comes within weeks.
                horizons = SHARES * min(horizons[-1], _ALMOST_SURE * horizons[0] / -np.log(best))
                alive = np.asarray(curve.survival(horizons))
            yield self.survival_rows(horizons, alive, label)


def _prices(curve: Curve, terms: _Terms) -> dict[str, np.ndarray]:
    """Arrays [B, M]. The credit spread is the zero bond's, with its recovery paid at default."""
    times, discount, recovery, coupon, frequency, standard = terms
    zero = jf.bond_price(curve, times, discount, recovery=recovery)
    legs = jf.cds_legs(curve, times, discount, recovery=recovery, frequency=frequency)
    prices = {
        "credit_spread": -np.log(np.asarray(zero) / np.asarray(discount.factor(times))) / times,
        "zero_bond": zero,
        "coupon_bond": jf.bond_price(curve, times, discount, coupon=coupon, recovery=recovery),
        "cds_spread": legs.par_spread,
        "cds_protection": legs.protection,
        "cds_annuity": legs.annuity,
    }
    if standard is not None:
        legs = jf.cds_legs(curve, standard.swaps, discount, recovery=recovery)
        prices |= standard.prices(legs, discount, recovery)
    return jax.device_get(prices)


def _curve_prices(curve: Curve, terms: _Terms) -> dict[str, Any]:
    """The curve and its prices, each with the error that the curve's own gives it."""
    times, prices = terms.times, _prices(curve, terms)
    lowered = Lowered(
        curve, np.append(times, terms.standard.swaps.horizons if terms.standard else [])
    )
    moved = _prices(lowered, terms) if np.any(lowered.errors) else prices
    errors = {f"{name}_error": np.abs(moved[name] - x) for name, x in prices.items()}
    own = np.asarray(lowered.errors)[..., np.searchsorted(lowered.times, times)]
    alive = {"survival": curve.survival(times), "survival_error": own}
    return jax.device_get(alive | {"hazard": curve.hazard(times)}) | prices | errors


def _inexact(entries: list[Record]) -> list[str]:
    spreads, errors = (
        np.array([x[k] for x in entries], float) for k in ("cds_spread", "cds_spread_error")
    )
    notable = (errors > _NOTABLE_ERROR) & (errors > _NOTABLE_SHARE * spreads)
    if not notable.any():
        return []
    return [
        f"CDS spreads may be off by {errors[notable].max() * 1e4:,.1f} basis points, from the "
        "model's grid or sampling; give it more states or particles."
    ]


def _sensitivities(
    curve: jf.CreditCurve, shifted: Callable[[Curve], Curve], terms: _Terms
) -> list[dict[str, Any]]:
    """For each series, slopes [M] of two prices in the rate and parameters.

    The posterior is held, and so is any shift.
    """
    times, discount, recovery, coupon, frequency, _ = terms
    layout = Layout.of(curve.model)
    natural = layout.flatten(curve.model)

    def prices(step: Array) -> dict[str, Any]:
        values = jnp.asarray(natural).at[layout.index].add(step[1:])
        moved = shifted(replace(curve, model=layout.build(curve.model, values)))
        rates = replace(discount, rates=discount.rates + step[0])
        legs = jf.cds_legs(moved, times, rates, recovery=recovery, frequency=frequency)
        return {
            "coupon_bond": jf.bond_price(moved, times, rates, coupon=coupon, recovery=recovery),
            "cds_spread": legs.par_spread,
        }

    slopes = jax.device_get(jax.jit(jax.jacfwd(prices))(np.zeros(1 + len(layout.free))))
    names = ["rate", *np.array(layout.labels())[layout.index].tolist()]
    return [
        {price: dict(zip(names, x[i].T, strict=True)) for price, x in slopes.items()}
        for i in range(len(curve.posterior.time))
    ]


def _pools(
    curve: jf.CreditCurve, names: int, horizon: float, tranches: list[float], recovery: float
) -> list[Record]:
    if curve.exposure != 1:
        raise jf.InputError(
            "--pool needs a model fitted per name, so it does not go with --exposure"
        )
    law = jf.default_distribution(
        curve.model, curve.posterior, names, horizon, grade=curve.grade, key=jax.random.key(0)
    )
    simulated = capability(curve.model, Samples) is not None or grade_labels(curve.model)
    bands = {f"{100 * a:g}-{100 * b:g}%": (a, b) for a, b in pairwise(tranches)}
    losses = {name: jf.tranche_loss(law, a, b, recovery) for name, (a, b) in bands.items()}
    return [
        {
            "names": names,
            "horizon": horizon,
            "method": "simulated economies" if simulated else "exact",
            "expected_defaults": row @ np.arange(names + 1),
            "distribution": row,
            "tranche_losses": {name: x[i] for name, x in losses.items()},
        }
        for i, row in enumerate(np.asarray(law))
    ]
