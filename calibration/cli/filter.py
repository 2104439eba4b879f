"""`jfilter filter`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import calibration
import jfilter as jf
from calibration.catalogue.registry import form_named
from calibration.cli import shared
from calibration.cli.session import progress
from calibration.data.writing import write_table
from calibration.fitting.holding import with_sampling
from calibration.report.states import state_frame
from calibration.results import storage
from calibration.results.params import plain


def main(
    model: str,
    data: str,
    params: Path,
    out: Path | None,
    no_report: bool,
    json: bool,
    float32: bool,
    **options: Any,
) -> bool:
    form = form_named(model)
    horizons = shared.horizons(form, options.pop("horizons"), out)
    given, source = shared.read_model(form, params)
    given = with_sampling(given, options.pop("particles"), options.pop("seed"))
    options = shared.with_saved_meanings(options, source)
    dataset, given = shared.read_data(form, data, options, given, source)
    shared.tell(dataset.notes, json)
    observations = dataset.observations.astype(np.float32 if float32 else np.float64)
    shared.prepare_folder(out)
    with progress("filtering"):
        result = jax.device_get(jf.filter(given, observations))
        state = jax.device_get(form.state(given, result.posterior))
    series = range(len(observations))
    failures = [
        f"series {dataset.name(i)}: {jf.Status(result.status[i]).message}"
        for i in np.flatnonzero(result.status)
    ]
    final = [
        {
            "id": dataset.name(i),
            "status": jf.Status(result.status[i]).name.lower(),
            "loglik": result.log_likelihood[i],
            "time": result.posterior.time[i],
            **{name: values[i] for name, values in state.items()},
        }
        for i in series
    ]
    total = result.log_likelihood.sum(dtype=np.float64)
    found = {
        "loglik": total,
        "status": "failed" if failures else "ok",
        "warnings": dataset.warnings + failures,
        **storage.event_count(given, int(dataset.counts.sum())),
        "final": final,
        "fitted_to": source.get("fitted_to"),
        "data": dataset.describe(series),
    }
    record = storage.heading("filter", form.name, given) | plain(found)
    table = state_frame({"id": [dataset.name(i) for i in series], **state})
    shown = table.to_string(index=False, max_rows=20, float_format="{:.6g}".format)
    shared.show(record, f"log-likelihood {total:.6f}\n\nAt the window's end:\n{shown}", json)
    if out is not None:
        record["posterior"] = storage.posterior_record(result.posterior)
        storage.write_json(record, out / storage.FILTER_FILE)
        dataset = replace(dataset, observations=observations)
        report = calibration.Report(given, dataset, horizons=horizons)
        write_table(report.states(smoothed=False), out / "filtered.csv")
        if not no_report:
            shared.write_report(report, out)
    return not failures
