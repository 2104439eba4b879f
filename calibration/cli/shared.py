"""Steps that several commands take."""

import json
import os
from pathlib import Path
from typing import Any

from calibration.catalogue.form import Form, set_options, with_terms
from calibration.catalogue.loading import model_from
from calibration.cli.session import printable, progress, say
from calibration.data.dataset import Dataset
from calibration.keywords import worded
from calibration.pricing.discounting import discounting
from calibration.report import obligors
from calibration.report.document import Report
from calibration.results import storage
from calibration.results.summary import paragraph
from jfilter import InputError, Model

_FILES = ("data", "exposure", "covariates", "accounts", "events", "default", "curve")


def read_data(
    form: Form, source: str, options: dict[str, Any], model: Model | None, saved: dict[str, Any]
) -> tuple[Dataset, Any]:
    """The data, and any `model` from --params with the terms that came with them.

    That model, and the result it was `saved` in, tell the reader its labels.
    """
    labels, curve = saved.get("data", {}).get("labels"), options.get("curve")
    if curve is not None and (Path(curve).is_dir() or Path(curve).suffix == ".json"):
        options = options | {"curve": discounting(options.get("rate"), curve)[0]}
    data = form.reader(model)(source, **form.options(options, model, labels))
    if model is not None:
        model = with_terms(model, data)
        with data.locating():
            model.check(data.observations)
    return data, model


def with_saved_meanings(options: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """Grades that counted as default in a saved fit do so wherever its parameters are used."""
    read = saved.get("data", {}).get("source", {}).get("options", {})
    grades, origin = read.get("default_grades"), saved.get("data", {}).get("origin")
    if origin and saved["params"].get("price_rate") is not None and not options.get("maturity"):
        # A bond's saved maturity counts from the saved time zero.
        kept = {"maturity": read.get("maturity")} if options.get("start") else {"start": origin}
        options = options | kept
    return options | {"default_grades": options.get("default_grades") or grades}


def remember(source: str, options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """How the data were read, with files named from the `folder` of the result."""
    given = set_options(options) | {"data": source}
    files = {k: x for k, x in given.items() if k in _FILES and os.path.isfile(str(x))}
    kept = {k: x for k, x in given.items() if k not in (*files, "data")}
    try:
        return {"options": kept, "files": {k: os.path.relpath(x, folder) for k, x in files.items()}}
    except ValueError:  # another drive
        return {"options": kept, "files": {k: os.path.abspath(x) for k, x in files.items()}}


def recall(record: dict[str, Any], folder: Path) -> tuple[str | None, dict[str, Any]]:
    """The file and options that `remember` recorded."""
    files = {k: os.path.normpath(folder / x) for k, x in record.get("files", {}).items()}
    return files.pop("data", None), record.get("options", {}) | files


def write_report(report: Report, out: Path) -> None:
    try:
        with progress("writing the report"):
            report.save(out)
    except InputError as error:
        say(paragraph("warning: ", f"The result is saved, but has no report: {error}."))
    else:
        say(f"Wrote {out / 'report.html'}.")


def horizons(form: Form, text: str | None, out: Path | None) -> tuple[float, ...]:
    if text is not None and (out is None or not issubclass(form.model, obligors.HasObligors)):
        raise InputError("--horizons is for the table of a panel's obligors, which --out writes")
    return obligors.horizons_from(text)


def tell(notes: list[str], as_json: bool) -> None:
    for note in notes:
        (say if as_json else print)(printable(note))
    if not as_json:
        print(flush=True)


def read_model(form: Form, path: Path) -> tuple[Model, dict[str, Any]]:
    """The model in a file of parameters or a saved result, and that file's content."""
    record = storage.read_result(path)
    if "params" not in record:
        record = {"params": record}
    if record.get("model", form.name) != form.name:
        raise InputError(f"{path} holds a {record['model']!r} model, not {form.name!r}")
    model = model_from(record, str(path), form.model)
    for name, value in model.parameters().items():
        if value.shape != model.shape_of(name):
            raise InputError(f"{path}: {name} has an axis too many, shape {value.shape}")
    return model, record


def prepare_folder(out: Path | None) -> None:
    """Find out that a folder cannot be made before the work, not after."""
    if out is not None:
        if out.exists() and not out.is_dir():
            raise InputError(f"--out {out} is a file, not a folder")
        out.mkdir(parents=True, exist_ok=True)


def show(record: dict[str, Any], text: str, as_json: bool) -> None:
    print(json.dumps(record, allow_nan=False) if as_json else printable(text), flush=True)
    for warning in record["warnings"]:
        say(paragraph("warning: ", worded(warning)))
