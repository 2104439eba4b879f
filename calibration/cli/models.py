"""`jfilter models`."""

import inspect
from json import dumps
from typing import Any

from calibration.catalogue import registry
from calibration.catalogue.form import Form
from calibration.catalogue.registry import form_named
from calibration.cli import shared
from calibration.results.params import plain
from calibration.results.storage import FORMAT
from calibration.results.summary import columns
from jfilter.core.parameters import constraints_of, settings_of
from jfilter.core.status import InputError


def main(name: str | None, json: bool) -> bool:
    record: dict[str, Any] = {"format": FORMAT, "kind": "models", "status": "ok", "warnings": []}
    if name is not None:
        record |= _described(form_named(name))
        shared.show(record, _text(form_named(name), record), json)
        return True
    record["models"] = []
    for known in registry.names():
        try:
            record["models"].append(_described(form_named(known)))
        except InputError as error:  # another package's fault must not hide the rest
            record["warnings"].append(str(error))
    rows = [[x["model"], x["data"], x["class"]] for x in record["models"]]
    lines = [
        *columns([["MODEL", "DATA", "class"], *rows], 3),
        "",
        "`jfilter models MODEL` describes one.",
    ]
    shared.show(record, "\n".join(lines), json)
    return True


def _described(form: Form) -> dict[str, Any]:
    rules, settings, parameters = constraints_of(form.model), settings_of(form.model), {}
    for name, given in inspect.signature(form.model).parameters.items():
        rule, required = rules.get(name), given.default is given.empty
        parameters[name] = {
            "kind": "setting" if name in settings else "parameter" if rule else "option",
            "shape": rule and [axis.replace("#", "1 or ") for axis in rule.axes],
            "constraint": rule and rule.requirement,
            "required": required,
            "default": None if required else given.default,
        }
    data = form.files.takes if form.files else "from Python only"
    about = {"model": form.name, "class": form.model.__name__, "data": data}
    return plain(about | {"parameters": parameters, "example": form.example and dict(form.example)})


def _text(form: Form, record: dict[str, Any]) -> str:
    rows = [["name", "kind", "shape", "default", "must be"]]
    for name, x in record["parameters"].items():
        shape = f"[{', '.join(x['shape'])}]" if x["shape"] else ""
        default = "required" if x["required"] else dumps(x["default"])
        rows.append([name, x["kind"], shape, default, x["constraint"] or ""])
    lines = [f"{form.name}: {record['class']}, for {record['data']}", ""]
    lines += [inspect.cleandoc(form.model.__doc__ or ""), "", *columns(rows, 5)]
    if form.files and record["example"]:
        start, size = "" if form.shaped else " --params p.json", f"--paths 100 --end {form.end:g}"
        lines += [
            "\nExample",
            f"  echo '{dumps(record['example'])}' > p.json",
            f"  jfilter simulate {form.name} --params p.json {size} --out data.csv",
            f"  jfilter fit {form.name} data.csv{start}",
        ]
    return "\n".join(lines)
