"""Which names there are. This imports no JAX, so that the commands' help can list them at once."""

import tomllib
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from importlib.resources import files
from typing import Any

GROUP = "jfilter.models"


@cache
def built_in() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files(__package__).joinpath("models.toml").read_text("utf-8"))


def plugins() -> dict[str, EntryPoint]:
    """The models of other installed packages. None can take the name of one of ours."""
    return {x.name: x for x in entry_points(group=GROUP) if x.name not in built_in()}
