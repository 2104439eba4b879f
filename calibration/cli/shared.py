"""Steps that several commands take."""

import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from calibration import storage
from calibration.catalogue import Form
from calibration.cli.session import say
from calibration.data.dataset import Dataset
from calibration.report.summary import paragraph
from jfilter import InputError, Model


def accepted(function: Callable[..., Any], options: dict[str, Any], form: Form) -> dict[str, Any]:
    """The options that were given, all of which `function` must take."""
    given = {name: value for name, value in options.items() if value not in (None, False, [])}
    given |= {name: value for name, value in options.items() if type(value) in (int, float)}
    for name in given.keys() - inspect.signature(function).parameters.keys():
        raise InputError(f"--{name.replace('_', '-')} does not apply to the model {form.name!r}")
    return given


def read_data(form: Form, source: str, options: dict[str, Any], as_json: bool) -> Dataset:
    if form.read is None:
        raise InputError(f"the model {form.name!r} has no file format; use it from Python")
    data = form.read(source, **accepted(form.read, options, form))
    for note in data.notes:
        (say if as_json else print)(note)
    if not as_json:
        print(flush=True)
    return data


def read_model(form: Form, path: Path) -> tuple[Model, dict[str, Any]]:
    """The model in a file of parameters or a saved result, and that file's content."""
    record = storage.read_result(path)
    if "params" not in record:
        record = {"params": record}
    if record.get("model", form.name) != form.name:
        raise InputError(f"{path} holds a {record['model']!r} model, not {form.name!r}")
    model = storage.model_from(record, str(path), form.model)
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
    print(json.dumps(record, allow_nan=False) if as_json else text, flush=True)
    for warning in record["warnings"]:
        say(paragraph("warning: ", warning))
