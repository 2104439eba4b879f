"""Each model's likelihood, gradient, posterior and prices on its case, by public calls alone.

To record a version, run this file from the root of its checkout:

    PYTHONPATH=. python PATH/TO/values.py OUT_FOLDER [NAME ...]

A folder `JFILTER_PINNED_DATA` of earlier records gives the data; otherwise they are simulated.
"""

import dataclasses
import json
import os
import sys
from pathlib import Path

import jax
import numpy as np

import jfilter as jf
from jfilter.observations.signals import Summary

HORIZONS = [0.1, 0.25]


def query_times(case):
    """A stop inside a gap would give a particle filter other random numbers."""
    return [0.37 * case.end * (not hasattr(case.model, "particles")), case.end]


def state_and_prices(case, data):
    model = case.model
    posterior = jf.filter(model, data, at=query_times(case)).posterior
    found = {"mean": posterior.mean, "variance": getattr(posterior, "variance", 0.0)}
    today = jax.tree.map(lambda x: x[0, -1], posterior)
    try:
        found["prices"] = _prices(model, today)
    except jf.InputError:  # the model has nothing to price
        found["prices"] = []
    return found


def _prices(model, today):
    if isinstance(model, jf.RegimeShortRate):
        return model.bond_prices(today, 0.03, HORIZONS)
    if isinstance(model, jf.BridgeFactor):
        return model.bond_price(today, 0.03, 0.4)
    if isinstance(today, jf.CashFlowLaw):
        return jf.cash_flow_price(model, today, 0.03)
    if hasattr(model, "discount_curve"):
        return model.bond_prices(today, HORIZONS)
    curve = jf.CreditCurve(model, today, grade=0, pool=2)
    return jf.bond_price(curve, HORIZONS[-1], 0.03, coupon=0.05, recovery=0.4)


def data_from(record):
    fields = dict(record["data"])
    kind, summary = getattr(jf, fields.pop("kind")), fields.pop("summary", None)
    arrays = {k: np.array(x, np.int32 if k == "marks" else float) for k, x in fields.items()}
    if summary is not None:
        arrays["summary"] = Summary(*(np.array(x, float) for x in summary))
    return kind(**arrays)


def _listed(values):
    values = np.asarray(values, float)
    return np.where(np.isnan(values), None, values).tolist()


def _data_record(data):
    fields = {x.name: getattr(data, x.name) for x in dataclasses.fields(data)}
    lists = {k: jax.tree.map(_listed, x) for k, x in fields.items() if x is not None}
    return {"kind": type(data).__name__, **lists}


def _record(name, case):
    if folder := os.environ.get("JFILTER_PINNED_DATA"):
        data = data_from(json.loads(Path(folder, f"{name}.json").read_text()))
    else:
        design = {"end": case.end, "paths": case.paths, **(case.design or {})}
        data = jf.simulate(case.model, jax.random.key(1), **design).observations[:3]
        data = data.trimmed(data.lengths().max())

    def total(model):
        values = jf.log_likelihood(model, data)
        return values.sum(), values

    slopes, values = jax.jit(jax.grad(total, has_aux=True))(case.model)
    found = {"log_likelihood": values, **state_and_prices(case, data)}
    found = {k: _listed(x) for k, x in found.items()}
    found["gradient"] = {k: _listed(x) for k, x in slopes.parameters().items()}
    return found if folder else found | {"data": _data_record(data)}


def main(out, *names):
    from tests.cases import CASES

    jax.config.update("jax_enable_x64", True)
    Path(out).mkdir(parents=True, exist_ok=True)
    for name in names or CASES:
        record = json.dumps(_record(name, CASES[name]), separators=(",", ":"))
        Path(out, f"{name}.json").write_text(record + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
