"""`jfilter simulate`."""

from pathlib import Path
from typing import Any

import jax

import jfilter as jf
from calibration.catalogue.registry import form_named
from calibration.cli import shared
from calibration.cli.session import progress
from calibration.data import columns
from calibration.data.writing import write_table
from calibration.results import storage
from jfilter.core.model import require
from jfilter.core.protocols import Simulates


def main(
    model: str,
    params: Path,
    end: float,
    out: Path,
    paths: int,
    seed: int,
    exposure: float | None,
    pool: int | None,
    json: bool,
) -> bool:
    form = form_named(model)
    files = form.format
    columns.check_at_risk(pool, exposure)
    if not end > 0:
        raise jf.InputError(f"--end must be after the start at 0, got {end:g}")
    given = shared.read_model(form, params)[0]
    design: dict[str, Any] = {"exposure": exposure if pool is None else jf.Pool(pool)}
    design = form.accepted(require(given, Simulates, "cannot be simulated").sample, design)
    with progress("simulating"):
        table = files.suiting(given).draw(given, jax.random.key(seed), end, paths, **design)
        write_table(table, out)
    record = storage.heading("simulation", form.name, given)
    if given.observes is jf.Events and "start" in table:
        record["n_events"] = int(table["time"].count())
    record |= {"status": "ok", "warnings": [], "paths": paths, "seed": seed, "out": str(out)}
    shared.show(record, f"Wrote {len(table):,} simulated rows to {out}.", json)
    return True
