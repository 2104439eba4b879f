"""The code in the manual runs."""

import re
from pathlib import Path

import pytest

import calibration
import jfilter as jf
from jfilter import extend

ROOT = Path(__file__).parents[1]
PAGES = [
    x for x in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in x.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, capsys):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        exec(code, names)
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


def test_the_manual_names_every_public_name_and_only_real_tests():
    manual = "".join(x.read_text() for x in ROOT.glob("docs/*.md"))
    public = {*jf.__all__, *calibration.__all__, *extend.__all__}
    assert public <= set(re.findall(r"\w+", manual))
    tests = "".join(x.read_text() for x in ROOT.glob("tests/**/test_*.py"))
    assert set(re.findall(r"`(test_\w+)`", manual)) <= set(re.findall(r"def (test_\w+)", tests))
