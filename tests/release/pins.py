"""What a release promises, in a form that can be recorded and compared.

To record a version, run this file from the root of its checkout:

    PYTHONPATH=. python PATH/TO/pins.py OUT_FOLDER
"""

import dataclasses
import inspect
import json
import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import typer
from typer.testing import CliRunner

import calibration
import jfilter as jf
from calibration.cli.app import app

FRAILTY = '{"shape": 2.0, "rate": 1.0}'
RUNS = {
    "simulate": "simulate frailty --params p.json --end 4 --paths 12 --out data.csv",
    "fit": "fit frailty data.csv --starts 1 --no-report --out fit",
    "filter": "filter frailty data.csv --params fit --no-report --out filter",
    "price": "price fit --maturities 1 --pool 3",
    "compare": "compare fit fit/fit.json",
    "batch": "batch frailty data.csv --starts 1 --fix shape=2 --no-report --out batch",
    "devices": "devices",
}


def named(path):
    module, *names = path.split(".")
    found = {"jfilter": jf, "calibration": calibration}[module]
    for name in names:
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        found = None if name in [x.name for x in fields] else getattr(found, name)
    return found


def arguments(function):
    """Each one's name, kind and default; None for what cannot be called."""
    if not callable(function) or (
        isinstance(function, type) and issubclass(function, BaseException | int)
    ):
        return None
    return [
        [x.name, x.kind.name, None if x.default is x.empty else _default(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def _default(value):
    return getattr(value, "__name__", None) or repr(value)


def signatures(manual):
    """Of the public names, and of their members that the `manual` names."""
    dotted, quoted = (set(re.findall(rf"{lead}(\w+)", manual)) for lead in (r"\.", "[`.]"))
    paths = [f"{module.__name__}.{x}" for module in (jf, calibration) for x in module.__all__]
    for path in list(paths):
        if isinstance(kind := named(path), type) and not issubclass(kind, BaseException):
            is_model = issubclass(kind, jf.Model)  # whose hooks share names with a curve's methods
            words = dotted - set(dir(jf.Model)) - {"chain"} if is_model else quoted
            members = set(kind.__members__) if kind is jf.Status else words & set(dir(kind))
            paths += [f"{path}.{x}" for x in sorted(members) if x[0] != "_"]
    return {path: arguments(named(path)) for path in paths}


def flags():
    return {
        f"{name} {x.opts[0]}": [x.required, None if x.default is None else str(x.default)]
        for name, command in typer.main.get_command(app).commands.items()
        for x in command.params
    }


def json_keys():
    """Of each command's output, and of the files that it leaves in the working folder."""
    Path("p.json").write_text(FRAILTY)
    records = {}
    for name, line in RUNS.items():
        result = CliRunner().invoke(app, [*line.split(), "--json"], catch_exceptions=False)
        records[name] = json.loads(result.stdout)
    records |= {x.as_posix(): json.loads(x.read_text()) for x in Path().glob("*/*.json")}
    return {name: sorted(set(_paths(record))) for name, record in records.items()}


def _paths(value, above=""):
    if isinstance(value, dict):
        for key, item in value.items():
            yield above + key
            yield from _paths(item, f"{above}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from _paths(item, above)


def _write(path, record):
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(x)}" for key, x in record.items())
    path.write_text(f"{{\n{lines}\n}}\n")


def main(out):
    out = Path(out).resolve()
    out.mkdir(parents=True, exist_ok=True)
    manual = "".join(x.read_text() for x in [Path("README.md"), *Path("docs").glob("*.md")])
    _write(out / "signatures.json", signatures(manual))
    _write(out / "flags.json", flags())
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        _write(out / "json_keys.json", json_keys())


if __name__ == "__main__":
    main(*sys.argv[1:])
