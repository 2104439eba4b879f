"""TOML job files, whose keys are the names of the command's arguments and options."""

import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import typer

from calibration.cli.session import BAD_INPUT, say

_PATHS = ("data", "out", "params", "windows", "accounts", "events")
_LISTS = ("scale", "default_grades", "ignore", "value")
_MAYBE_PATHS = ("exposure", "covariates", "default")


def apply(context: typer.Context, path: Path | None) -> Path | None:
    """Make the file's values the defaults, so that the command line still has the last word."""
    if path is not None:
        known = {str(x.name): x for x in context.command.params if x.name not in ("job", "help")}
        try:
            context.default_map = _defaults(path, known)
        except OSError as error:
            say(f"error: cannot read {path}: {error.strerror}")
            raise typer.Exit(BAD_INPUT) from None
        except ValueError as error:
            say(f"error: {path}: {error}")
            raise typer.Exit(BAD_INPUT) from None
    return path


def _defaults(path: Path, known: dict[str, Any]) -> dict[str, Any]:
    from calibration.data.text import decode

    content = tomllib.loads(decode(path.read_bytes(), path.name)[0])
    defaults: dict[str, Any] = {}
    for key, value in content.items():
        name = key.replace("-", "_")
        if name not in known:
            close = get_close_matches(name.lower(), list(known), n=1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            raise ValueError(f"unknown key {key!r}{hint}; keys are the options' names, in no table")
        if known[name].multiple:
            pairs = [f"{k}={x}" for k, x in value.items()] if isinstance(value, dict) else value
            defaults[name] = [str(x) for x in (pairs if isinstance(pairs, list) else [pairs])]
        elif isinstance(value, list) and name in _LISTS:
            defaults[name] = ",".join(map(str, value))
        elif isinstance(value, dict | list):
            raise ValueError(f"{key!r} takes one value")
        elif name in _PATHS or (name in _MAYBE_PATHS and (path.parent / str(value)).is_file()):
            defaults[name] = str(path.parent / str(value))
        else:
            defaults[name] = str(value)
    return defaults
