"""`jfilter batch`."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

import calibration
from calibration.catalogue.registry import form_named
from calibration.cli import shared
from calibration.cli.session import progress, say
from calibration.results import storage
from calibration.results.estimate import SOUND
from calibration.results.job import row_names
from calibration.results.params import plain
from jfilter import InputError

_MOST_REASONS = 10


def main(
    model: str | None,
    data: str | None,
    out: Path | None,
    job: Path | None,
    no_report: bool,
    params: Path | None,
    fix: list[str] | None,
    em: bool,
    float32: bool,
    json: bool,
    **options: Any,
) -> bool:
    if model is None or data is None or out is None:
        raise InputError(
            "batch needs MODEL, DATA and --out, on the command line or in a --job file"
        )
    if options["device"] == "cpu":  # the command owns its process, and so can leave a GPU alone
        jax.config.update("jax_platforms", "cpu")
    start, saved = (model, {}) if params is None else shared.read_model(form_named(model), params)
    options = {name: x for name, x in options.items() if x is not False and x != []}
    options["free"] = options.get("free") or ()
    options = shared.with_saved_meanings(options, saved)
    options |= {"optimizer": "em" if em else None, "dtype": np.float32 if float32 else np.float64}
    options["report"] = not no_report
    with _stoppable(out), progress("batch") as report:
        result = calibration.batch(start, data, out, fixed=fix or (), progress=report, **options)
    if jax.process_index():
        return result.converged
    rows, manifest = result.results, result.manifest
    unfinished = rows[~rows["status"].isin(SOUND)]
    shown = unfinished.head(_MOST_REASONS)
    warnings = manifest["warnings"] + [
        f"series {name}: {row.status}: {row.reason}"
        for name, row in zip(row_names(shown), shown.itertuples(), strict=True)
    ]
    if len(unfinished) > _MOST_REASONS:
        noun = "windows" if result.rolling else "series"
        warnings.append(f"{len(unfinished) - _MOST_REASONS:,} more {noun}: see their reasons.")
    record = {} if result.fit is None else storage.fit_record(result.fit, whole=False)
    record |= {key: manifest[key] for key in ("format", "kind", "model", "n_series", "counts")}
    record |= {
        "status": "converged" if result.converged else "failed",
        "loglik": plain(rows["loglik"].sum()),
        "warnings": warnings,
        "out": str(out),
    }
    if result.rolling:  # windows overlap, so their likelihoods have no sum
        record |= {"loglik": None, "n_windows": manifest["n_windows"]}
    shared.show(record, f"{result.summary()}\n\nWrote {out / 'results.csv'}.", json)
    return result.converged


@contextmanager
def _stoppable(out: Path) -> Iterator[None]:
    """Stop at once. All that is finished is on disk, and other processes may never answer."""

    def stop(number: int, _: Any) -> None:
        say(f"\nStopped. What is finished is kept in {out}; run the same command to resume.")
        os._exit(128 + number)

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
