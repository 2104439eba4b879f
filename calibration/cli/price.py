"""`jfilter price`."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jfilter as jf
from calibration import storage
from calibration.cli import shared
from calibration.cli.session import progress
from calibration.data.columns import number_option
from calibration.data.table import listed
from calibration.data.tenors import tenor
from calibration.data.writing import write_table
from calibration.params import plain
from calibration.report import claims, prices
from calibration.report.curves import check_defaults, grades
from jfilter.pricing.term_structure import TermStructure

_ONE_BOND = (
    "A bridge has one bond, at its own maturity. --maturities are for options, with --strike."
)


def main(
    saved: Path,
    maturities: str | None,
    rate: str | None,
    curve: Path | None,
    recovery: float | None,
    coupon: float,
    coupons: str | None,
    sensitivities: bool,
    grade: str | None,
    exposure: float,
    pool: int | None,
    strike: float | None,
    tranches: str,
    out: Path | None,
    json: bool,
) -> bool:
    source = storage.read_result(saved)
    if source.get("kind") not in ("fit", "filter") or not source.get("posterior"):
        raise jf.InputError(f"{saved} holds no posterior; save a fit or a filter run with --out")
    model, posterior = (
        storage.model_from(source, str(saved)),
        storage.posterior_from(source["posterior"]),
    )
    left = float(getattr(model, "maturity", np.inf) - np.max(posterior.time))
    times = _times(maturities, left, strike)
    ids = source["data"]["ids"] or [str(i) for i in range(len(posterior.time))]
    usable = source["status"] in ("converged", "boundary", "ok")
    record: dict[str, Any] = storage.heading("prices", model) | {
        "status": "ok" if usable else "failed",
        "warnings": [f"The saved result has the status {source['status']!r}."] * (not usable),
        "fitted_to": source["fitted_to"],
        "basis": prices.basis(source["fitted_to"]),
        "source": f"From the saved {source['kind']}, as of time {np.max(posterior.time):g}.",
        "maturities": times.tolist(),
        "curves": [],
    }
    if strike is not None and not isinstance(posterior, jf.CashFlowLaw):
        raise jf.InputError("--strike is for the bond of a bridge model")
    if isinstance(model, jf.RegimeShortRate):
        if rate is None:
            raise jf.InputError("give today's short rate as --rate")
        values = claims.short_rate_prices(model, posterior, times, number_option(rate, "--rate"))
        record |= {"terms": f"Short rate {rate}.", "curves": _curves(ids, None, values)}
    elif isinstance(model, TermStructure):
        values = claims.term_structure_prices(model, posterior, times, coupon)
        record |= {
            "terms": f"Coupon {coupon:.2%} paid twice a year.",
            "curves": _curves(ids, None, values),
        }
        record["basis"] = "The model's yields are arbitrage-free, so these are market prices."
    elif isinstance(model, jf.BridgeFactor):
        (discount, note), recovery = (
            shared.discounting(rate, curve),
            0.4 if recovery is None else recovery,
        )
        values = claims.bridge_factor_prices(model, posterior, discount, recovery)
        record |= {
            "terms": f"{note} Recovery {recovery:.0%}.",
            "curves": _curves(ids, None, values),
        }
        record["maturities"] = [left]
    elif isinstance(posterior, jf.CashFlowLaw):
        discount, note = shared.discounting(rate, curve)
        values = claims.information_prices(model, posterior, times, discount, strike)
        record |= {"terms": note, "curves": _curves(ids, None, values)}
        record["bond_maturity"] = left
        if strike is None:
            record["maturities"] = [left]
            record["warnings"] += [_ONE_BOND] * (maturities is not None)
    else:
        check_defaults(model)
        quoted = source["data"].get("quotes", {})
        if isinstance(model, jf.CIRSpreads):
            flat = {"maturities": [1.0], "rates": [model.rate]}
            quoted = {"recovery": model.recovery, "discount": flat, "frequency": model.frequency}
            record["basis"] = prices.basis("quotes")
        recovery = quoted.get("recovery", 0.4) if recovery is None else recovery
        discount, note = shared.discounting(rate, curve, quoted.get("discount"))
        record["terms"] = f"{note} Recovery {recovery:.0%}, coupon {coupon:.2%} paid twice a year."
        with progress("pricing"):
            amounts = coupons and [number_option(x, "--coupons") for x in coupons.split(",")]
            rated = (
                claims.rating_bonds(model, posterior, times, discount, amounts, recovery)
                if amounts
                else None
            )
            for label, index in grades(model, source["data"]["labels"], grade):
                one = jf.CreditCurve(model, posterior, grade=index, exposure=exposure, pool=pool)
                values = prices.curve_prices(
                    one, times, discount, recovery, coupon, quoted.get("frequency", 4)
                )
                if rated is not None:
                    values["rating_bond"] = rated[..., index]
                if sensitivities:
                    values["sensitivities"] = claims.sensitivities(
                        one, times, discount, recovery, coupon
                    )
                if pool:
                    values["pool"] = _pools(one, pool, times.max(), tranches, recovery)
                record["curves"] += _curves(ids, label, values)
        if model.grade_labels():
            record["transition_matrices"] = plain(jf.transition_matrix(model, posterior, times))
        if gone := sorted({x["id"] for x in record["curves"] if x["survival"][0] == 0}):
            record["warnings"].append(f"Sure to have defaulted: series {listed(gone)}.")
        history = model.observes is jf.Events and not quoted
        if history and any(
            usable and x["survival"][times.argmin()] < 0.2 for x in record["curves"]
        ):
            record["warnings"].append(
                "Default is almost certain. If the fit had no --exposure, its intensity is that of "
                "the whole population; give --exposure as one over the number of names."
            )
    if out is not None:
        shared.prepare_folder(out)
        storage.write_json(record, out / "prices.json")
        write_table(_frame(record), out / "prices.csv")
    shared.show(record, prices.price_text(record), json)
    return usable


def _times(maturities: str | None, left: float, strike: float | None) -> np.ndarray:
    """Horizons, which for a bridge must not pass the time `left` to its maturity."""
    if left <= 0:
        raise jf.InputError(
            "the saved window ends at or past the maturity; nothing is left to price"
        )
    if maturities is None:
        shares = np.array([0.25, 0.5, 0.75, 1.0][: 4 if strike is None else 3])
        return np.array([1.0, 3, 5, 7, 10]) if np.isinf(left) else left * shares
    times = np.array([tenor(x) for x in maturities.split(",")], dtype=float)
    if not (times > 0).all():
        raise jf.InputError(f"--maturities must be like 1,3,5 or 6M,5Y; got {maturities!r}")
    if times.max() > left * (1 + 1e-9):
        raise jf.InputError(f"--maturities must not pass the model's own, which is {left:g} away")
    return times


def _curves(ids: list[str], grade: str | None, values: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        plain({"id": name, "grade": grade, **{key: x[i] for key, x in values.items()}})
        for i, name in enumerate(ids)
    ]


def _pools(
    curve: jf.CreditCurve, names: int, horizon: float, tranches: str, recovery: float
) -> list[Any]:
    if curve.exposure != 1:
        raise jf.InputError(
            "--pool needs a model fitted per name, so it does not go with --exposure"
        )
    points = [number_option(x, "--tranches") for x in tranches.split(",")]
    law = jf.default_distribution(
        curve.model, curve.posterior, names, horizon, grade=curve.grade, key=jax.random.key(0)
    )
    simulated = curve.model.grade_labels() or isinstance(curve.posterior, jf.Particles)
    losses = {
        f"{100 * a:g}-{100 * b:g}%": jf.tranche_loss(law, a, b, recovery)
        for a, b in pairwise(points)
    }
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


def _frame(record: dict[str, Any]) -> pd.DataFrame:
    return pd.concat(
        pd.DataFrame(
            {"maturity": record["maturities"]}
            | ({"bond_maturity": record["bond_maturity"]} if "call" in one else {})
            | {k: x for k, x in one.items() if k not in ("pool", "sensitivities")}
        )
        for one in record["curves"]
    )
