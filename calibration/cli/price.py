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
from calibration.data.curves import tenor
from calibration.data.writing import write_table
from calibration.params import plain
from calibration.report import prices
from jfilter.observations.ratings import DEFAULT


def main(
    saved: Path,
    maturities: str,
    rate: str | None,
    curve: Path | None,
    recovery: float | None,
    coupon: float,
    grade: str | None,
    exposure: float,
    pool: int | None,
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
    times = np.array([tenor(x) for x in maturities.split(",")], dtype=float)
    if not (times > 0).all():
        raise jf.InputError(f"--maturities must be like 1,3,5 or 6M,5Y; got {maturities!r}")
    ids = source["data"]["ids"] or [str(i) for i in range(len(posterior.time))]
    usable = source["status"] in ("converged", "boundary", "ok")
    record = storage.heading("prices", model) | {
        "status": "ok" if usable else "failed",
        "warnings": [f"The saved result has the status {source['status']!r}."] * (not usable),
        "fitted_to": source["fitted_to"],
        "basis": prices.basis(source["fitted_to"]),
        "maturities": times.tolist(),
        "curves": [],
    }
    if isinstance(model, jf.RegimeShortRate):
        if rate is None:
            raise jf.InputError("give today's short rate as --rate")
        bonds = model.bond_prices(posterior, number_option(rate, "--rate"), times)
        record |= {
            "terms": f"Short rate {rate}.",
            "bond_prices": dict(zip(ids, plain(bonds), strict=True)),
        }
    else:
        quoted = source["data"].get("quotes", {})
        recovery = quoted.get("recovery", 0.4) if recovery is None else recovery
        discount, note = shared.discounting(rate, curve, quoted.get("discount"))
        record["terms"] = f"{note} Recovery {recovery:.0%}, coupon {coupon:.2%} paid twice a year."
        with progress("pricing"):
            for label, index in _grades(model, source["data"]["labels"], grade):
                one = jf.CreditCurve(model, posterior, grade=index, exposure=exposure, pool=pool)
                values = prices.curve_prices(
                    one, times, discount, recovery, coupon, quoted.get("frequency", 4)
                )
                pools = (
                    _pools(one, pool, times.max(), tranches, recovery) if pool else [{}] * len(ids)
                )
                record["curves"] += [
                    plain(
                        {
                            "id": name,
                            "grade": label,
                            **{k: x[i] for k, x in values.items()},
                            **pools[i],
                        }
                    )
                    for i, name in enumerate(ids)
                ]
        if model.grade_labels():
            record["transition_matrices"] = plain(jf.transition_matrix(model, posterior, times))
        if any((x["survival"][times.argmin()] or 0) < 0.2 for x in record["curves"]) and not quoted:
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


def _grades(model: jf.Model, labels: list[str] | None, wanted: str | None) -> list[tuple[Any, Any]]:
    if model.event_types() == 1 and wanted is None:
        return [(None, None)]
    names = list(model.grade_labels() or labels or map(str, range(model.event_types())))
    if wanted is not None and wanted not in names:
        raise jf.InputError(f"--grade must be one of {', '.join(names)}; got {wanted!r}")
    living = [x for x in names if x != DEFAULT or not model.grade_labels()]
    return [(name, names.index(name)) for name in ([wanted] if wanted else living)]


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
    losses = {
        f"{100 * a:g}-{100 * b:g}%": jf.tranche_loss(law, a, b, recovery)
        for a, b in pairwise(points)
    }
    return [
        {
            "pool": {
                "names": names,
                "horizon": horizon,
                "method": "simulated economies" if curve.model.grade_labels() else "exact",
                "expected_defaults": row @ np.arange(names + 1),
                "distribution": row,
                "tranche_losses": {name: x[i] for name, x in losses.items()},
            }
        }
        for i, row in enumerate(np.asarray(law))
    ]


def _frame(record: dict[str, Any]) -> pd.DataFrame:
    bonds = [{"id": name, "zero_bond": x} for name, x in record.get("bond_prices", {}).items()]
    return pd.concat(
        pd.DataFrame(
            {"maturity": record["maturities"]} | {k: x for k, x in one.items() if k != "pool"}
        )
        for one in record["curves"] + bonds
    )
