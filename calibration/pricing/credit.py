"""Prices from a survival curve: bonds, swaps, pools and their sensitivities."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jfilter as jf
from calibration.data.table import listed
from calibration.keywords import words_errors
from calibration.pricing.discounting import discounting
from calibration.pricing.pricer import RECOVERY, SHARES, Pricer, Record, Request
from calibration.pricing.text import BASIS
from calibration.results.params import plain
from jfilter.core.arrays import replace, take
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.protocols import HasRatings, HasSwaps, Samples, grade_labels, is_contagious
from jfilter.core.steps import Observations
from jfilter.engines.chain.migration import NO_DEFAULT
from jfilter.observations.ratings import DEFAULT

_ALMOST_SURE = 7.0  # minus log survival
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
        living = [x for x in names if x != DEFAULT or not rated]
        return [(name, names.index(name)) for name in ([wanted] if wanted else living)]

    def _quoted(self) -> Record:
        """The terms of any swaps that the model was fitted to."""
        if not isinstance(self.model, HasSwaps):
            return self.about.get("quotes", {})
        recovery, rate, frequency = self.model.swap_terms()
        flat = {"maturities": [1.0], "rates": [rate]}
        return {"recovery": recovery, "discount": flat, "frequency": frequency}

    def sheet(self, request: Request) -> Record:
        state, times = (self.model, self.posterior), request.times
        quoted, grades = self._quoted(), self._grades(request.grade)
        usual = quoted.get("recovery", RECOVERY)
        recovery = usual if request.recovery is None else request.recovery
        discount, note = discounting(request.rate, request.curve, quoted.get("discount"))
        terms = _Terms(times, discount, recovery, request.coupon)
        rated = self._rating_bonds(terms, request.coupons) if request.coupons else None
        pool, entries = request.pool, []
        for label, index in grades:
            curve = jf.CreditCurve(*state, grade=index, exposure=request.exposure, pool=pool)
            values = _curve_prices(curve, terms, quoted.get("frequency", 4))
            if rated is not None:
                values["rating_bond"] = rated[..., index]
            if request.sensitivities:
                values["sensitivities"] = _sensitivities(curve, terms)
            if pool:
                values["pool"] = _pools(curve, pool, times.max(), request.tranches, recovery)
            entries += self.entries(values, label)
        note += f" Recovery {recovery:.0%}, coupon {request.coupon:.2%} paid twice a year."
        record = {"terms": note, "curves": entries, "warnings": self._warnings(entries, times)}
        if grade_labels(self.model):
            record["transition_matrices"] = plain(jf.transition_matrix(*state, times))
        return record | ({"basis": BASIS["quotes"]} if isinstance(self.model, HasSwaps) else {})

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
        if not is_contagious(self.model):
            return pd.concat(self._tables(None), ignore_index=True)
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
            curve = jf.CreditCurve(self.model, self.posterior, grade=index, pool=pool)
            horizons = self.horizons()
            alive = np.asarray(curve.survival(horizons))
            if 0 < (best := np.nan_to_num(alive).max(axis=0)[0]) < 0.8:
                # A whole population's first default comes within weeks.
                horizons = SHARES * min(horizons[-1], _ALMOST_SURE * horizons[0] / -np.log(best))
                alive = np.asarray(curve.survival(horizons))
            yield self.survival_rows(horizons, alive, label)


def _curve_prices(curve: jf.CreditCurve, terms: _Terms, frequency: int) -> dict[str, Any]:
    """Arrays [B, M]. The credit spread is the zero bond's, with its recovery paid at default."""
    times, discount, recovery, coupon = terms
    zero = jf.bond_price(curve, times, discount, recovery=recovery)
    legs = jf.cds_legs(curve, times, discount, recovery=recovery, frequency=frequency)
    riskless = np.asarray(discount.factor(times))
    prices = {
        "survival": curve.survival(times),
        "survival_error": curve.error(times),
        "hazard": curve.hazard(times),
        "credit_spread": -np.log(np.asarray(zero) / riskless) / times,
        "zero_bond": zero,
        "coupon_bond": jf.bond_price(curve, times, discount, coupon=coupon, recovery=recovery),
        "cds_spread": legs.par_spread,
        "cds_protection": legs.protection,
        "cds_annuity": legs.annuity,
    }
    if curve.pool is not None and curve.pool[curve.grade or 0] > 1:
        after = jf.bond_price(curve.after_default(), times, discount, recovery=recovery)
        prices["spread_jump"] = np.log(np.asarray(zero / after)) / times
    return jax.device_get(prices)


def _sensitivities(curve: jf.CreditCurve, terms: _Terms) -> list[dict[str, Any]]:
    """For each series, slopes [M] of two prices in the rate and parameters, the posterior held."""
    times, discount, recovery, coupon = terms
    layout = Layout.of(curve.model)
    natural = layout.flatten(curve.model)

    def prices(shift: Array) -> dict[str, Any]:
        values = jnp.asarray(natural).at[layout.index].add(shift[1:])
        moved = replace(curve, model=layout.build(curve.model, values))
        shifted = replace(discount, rates=discount.rates + shift[0])
        return {
            "coupon_bond": jf.bond_price(moved, times, shifted, coupon=coupon, recovery=recovery),
            "cds_spread": jf.cds_legs(moved, times, shifted, recovery=recovery).par_spread,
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
