"""`jfilter fit`."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import calibration
from calibration.catalogue.form import Form
from calibration.catalogue.registry import form_named
from calibration.cli import shared
from calibration.cli.quotes import prepare
from calibration.cli.session import progress
from calibration.fitting.holding import freed, hold, optional, with_sampling
from calibration.fitting.search import Progress
from calibration.fitting.selection import Comparison
from calibration.results import storage
from calibration.results.params import plain
from calibration.results.summary import columns, figure, summarise
from jfilter import InputError, Model
from jfilter.core.layout import Layout
from jfilter.core.protocols import HasStates


def main(
    model: str,
    data: str,
    params: Path | None,
    states: str | None,
    fix: list[str] | None,
    free: list[str] | None,
    em: bool,
    quotes: bool,
    profile: bool,
    out: Path | None,
    no_report: bool,
    json: bool,
    float32: bool,
    **options: Any,
) -> bool:
    settings = {name: options.pop(name) for name in ("starts", "max_steps", "polish")}
    settings["optimizer"] = "em" if em else None
    sampling = options.pop("particles"), options.pop("seed")
    form, sizes = form_named(model), _sizes(states)
    horizons = shared.horizons(form, options.pop("horizons"), out)
    given, saved = (None, {}) if params is None else shared.read_model(form, params)
    own = given.states if isinstance(given, HasStates) else None
    if given is not None and sizes not in ([None], [own]):
        raise InputError(f"--states {states} does not agree with {params}")
    if quotes:
        if profile or float32 or free or len(sizes) > 1:
            raise InputError(
                "--quotes does not go with --profile, --float32, --free or several --states"
            )
        dataset, guess, run = prepare(form, data, options, json)
    else:
        options = shared.with_saved_meanings(options, saved)
        dataset, given = shared.read_data(form, data, options, given, saved)
        shared.tell(dataset.notes, json)
        run = partial(calibration.fit, data=dataset, dtype=np.float32 if float32 else np.float64)
        guess = partial(_guess, form, dataset)
    firsts = {size: given or guess(size) for size in sizes}
    shared.prepare_folder(out)
    with progress("fitting") as report:
        fits = {}
        for size, first in firsts.items():
            if not quotes:
                first = freed(first, optional(first, free, fix), dataset.observations)
            first = with_sampling(hold(first, fix or [], given is not None), *sampling)
            fixed = [entry.partition("=")[0] for entry in fix or []]
            fits[size] = run(first, fixed=fixed, progress=report, **settings)
        comparison = Comparison(fits)
        fit = comparison.best
        intervals = _profiles(fit, dataset, report) if profile and fit.converged else {}
    if quotes:
        fit.warnings.extend(dataset.warnings)
    text, extra = summarise(fit, warnings=False), {}
    if len(fits) > 1:
        text, extra["comparison"] = f"{comparison.summary()}\n\n{text}", plain(comparison.rows())
    if intervals:
        extra["profile_intervals"] = plain(intervals)
        rows = [
            [name, f"{figure(low)} to {figure(high)}"] for name, (low, high) in intervals.items()
        ]
        text += "\n\n" + "\n".join(columns([["parameter", "95% profile interval"], *rows]))
    if out is not None:
        options |= {"rate": None, "curve": None} if quotes else {}
        fit.data["source"] = shared.remember(data, options, out)
        storage.write_json(storage.fit_record(fit) | extra, out / storage.FIT_FILE)
    shared.show(storage.fit_record(fit, whole=False) | extra, text, json)
    if out is not None and not no_report:
        history = dataset if fit.converged and not quotes else None
        shared.write_report(calibration.Report(fit, history, horizons=horizons), out)
    return fit.converged


def _sizes(states: str | None) -> list[Any]:
    if states is None:
        return [None]
    found = re.fullmatch(r"(\d{1,4})(?:-(\d{1,2}))?", states.strip())
    if not found or not (sizes := list(range(int(found[1]), int(found[2] or found[1]) + 1))):
        raise InputError(f"--states must be a number, or a range like 1-4; got {states!r}")
    return sizes


def _guess(form: Form, data: calibration.Dataset, states: int | None) -> Model:
    return form.guess(data, **form.shape(states))


def _profiles(fit: calibration.Fit, data: calibration.Dataset, report: Progress) -> dict[str, Any]:
    layout, intervals = Layout.of(fit.model), {}
    for label in (layout.labels()[i] for i in layout.free):
        if label in fit.labels:
            report(f"profile of {label}")
            try:
                intervals[label] = calibration.profile_interval(fit, data, label)
            except InputError as error:
                fit.warnings.append(f"No profile interval for {label}: {error}.")
    return intervals
