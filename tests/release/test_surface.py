"""Programs written against the release keep working. `pins.py` recorded what it offers."""

import json
from pathlib import Path

from tests.release import pins

RELEASE = Path(__file__).parents[1] / "fixtures" / "release"
# Left to themselves, these are now filtered by quadrature. Any number of particles still works.
BY_QUADRATURE = {"jfilter.CIRSpreads", "jfilter.QuadraticYields", "jfilter.SquareRootYields"}


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def test_every_released_call_still_binds():
    for path, old in recorded("signatures").items():
        new = pins.arguments(pins.named(path))
        if old is None:
            continue
        positional = [x for x in old if x[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, path
        defaults = {name: default for name, _, default in new}
        if path in BY_QUADRATURE:
            assert defaults["particles"] == "0"
            defaults["particles"] = "256"
        assert {name: default for name, _, default in old}.items() <= defaults.items(), path
        required = {x[0] for x in new if x[2] is None and not x[1].startswith("VAR")}
        assert required <= {x[0] for x in old}, path


def test_every_released_flag_is_there_with_its_default():
    old, new = recorded("flags"), pins.flags()
    assert old.items() <= new.items()
    commands = {flag.split()[0] for flag in old}
    assert not [x for x in new.keys() - old.keys() if new[x][0] and x.split()[0] in commands]
