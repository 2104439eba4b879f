"""`jfilter fit`."""

from pathlib import Path
from typing import Any

import numpy as np

import calibration
from calibration import storage
from calibration.catalogue import form_named
from calibration.cli import shared
from calibration.cli.session import progress
from calibration.data.columns import number_option
from calibration.fitting.layout import Layout
from calibration.params import plain
from calibration.report.summary import columns, figure, summarise
from jfilter import InputError, Model


def main(
    model: str,
    data: str,
    params: Path | None,
    fix: list[str] | None,
    starts: int,
    max_steps: int,
    profile: bool,
    out: Path | None,
    json: bool,
    float32: bool,
    **options: Any,
) -> bool:
    form = form_named(model)
    given = None if params is None else shared.read_model(form, params)[0]
    dataset = shared.read_data(form, data, options, json)
    first, fixed = _hold(given or form.guess(dataset), fix or [], given is not None)
    shared.prepare_folder(out)
    with progress("fitting") as report:
        fit = calibration.fit(
            first,
            dataset,
            fixed=fixed,
            starts=starts,
            max_steps=max_steps,
            dtype=np.float32 if float32 else np.float64,
            progress=report,
        )
        intervals = _profiles(fit, dataset, report) if profile and fit.converged else {}
    extra = {"profile_intervals": plain(intervals)} if intervals else {}
    text = summarise(fit, warnings=False)
    if intervals:
        rows = [
            [name, f"{figure(low)} to {figure(high)}"] for name, (low, high) in intervals.items()
        ]
        text += "\n\n" + "\n".join(columns([["parameter", "95% profile interval"], *rows]))
    shared.show(storage.fit_record(fit, whole=False) | extra, text, json)
    if out is not None:
        storage.write_json(storage.fit_record(fit) | extra, out / storage.FIT_FILE)
    return fit.converged


def _hold(model: Model, entries: list[str], has_start: bool) -> tuple[Model, list[str]]:
    """Apply `--fix NAME` and `--fix NAME=VALUE`."""
    layout = Layout.of(model)
    values, names = layout.flatten(model), []
    for entry in entries:
        name, sign, value = entry.partition("=")
        positions = layout.select(name)
        if not (sign or has_start):
            raise InputError(f"--fix {name} needs a value: --fix {name}=VALUE, or --params")
        if sign:
            values[positions] = number_option(value, f"--fix {name}")
        names.append(name)
    values = layout.entrywise(lambda rule, x: rule.completed(x), values)
    model = layout.build(model, values)
    model.__post_init__()
    return model, names


def _profiles(fit: calibration.Fit, data: calibration.Dataset, report: Any) -> dict[str, Any]:
    layout, intervals = Layout.of(fit.model), {}
    for label in (layout.labels()[i] for i in layout.free):
        if label in fit.labels:
            report(f"profile of {label}")
            try:
                intervals[label] = calibration.profile_interval(fit, data, label)
            except InputError as error:
                fit.warnings.append(f"No profile interval for {label}: {error}.")
    return intervals
