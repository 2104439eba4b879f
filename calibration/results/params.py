"""Models to and from the `params` objects of JSON files."""

import dataclasses
import json
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from calibration.data.files import read_bytes
from calibration.data.text import decode
from jfilter import InputError, Model
from jfilter.core.arrays import replace
from jfilter.core.parameters import settings_of


def plain(value: object) -> Any:
    """Lists, dicts and Python scalars. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        array = np.asarray(value)
        finite = array.dtype.kind != "f" or np.isfinite(array).all()
        return array.tolist() if finite else plain(array.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def to_params(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's `params` and its numerical `settings`. Functions cannot be saved."""
    values = {x.name: getattr(model, x.name) for x in dataclasses.fields(model) if x.init}
    values = {name: plain(x) for name, x in values.items() if x is not None and not _is_code(x)}
    settings = {name: values.pop(name) for name in settings_of(model) if name in values}
    if not settings.get("diffuse", True):  # a job resumes only with the settings that it saved
        del settings["diffuse"]
    return values, settings


def _is_code(value: object) -> bool:
    return any(map(callable, value if isinstance(value, tuple) else [value]))


def from_params(kind: type[Model] | Model, params: object, source: str) -> Model:
    """Build a model of the class `kind`; or, given a model, one like it with these parameters."""
    if not isinstance(params, dict):
        raise InputError(f"{source}: the parameters must be a JSON object of names and values")
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
    for name in params:
        if name not in fields:
            raise InputError(
                f"{source}: unknown parameter {name!r}{hint(name, fields)}; this model takes "
                f"{', '.join(fields)}"
            )
    if isinstance(kind, Model):
        values = {name: np.asarray(params[name], float) for name in kind.parameters()}
        for name, own in kind.parameters().items():
            if np.isinf(own).any():  # an open side of a band, which is saved as null
                values[name] = np.where(np.isinf(own), own, values[name])
        settings = {k: x for k, x in params.items() if k in settings_of(kind)}
        if "grid" in params:  # the fit may have refined it
            settings["grid"] = tuple(params["grid"])
        return replace(kind, **values, **settings)
    needed = [name for name, field in fields.items() if field.default is dataclasses.MISSING]
    if missing := [name for name in needed if params.get(name) is None]:
        raise InputError(f"{source}: no value for {', '.join(missing)}")
    try:
        return kind(**params)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_json(path: str | Path) -> dict[str, Any]:
    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        names = [name for name, _ in pairs]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{path}: {repeated[0]!r} is given twice")
        return dict(pairs)

    try:
        content = json.loads(decode(read_bytes(path), str(path))[0], object_pairs_hook=once)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object")
    return content


def hint(word: str, known: Iterable[str]) -> str:
    close = get_close_matches(word.lower(), list(known), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
