"""Print pip constraints that hold each of the product's dependencies at its stated minimum."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
print(*(entry.replace(">=", "==") for entry in project["dependencies"]), sep="\n")
