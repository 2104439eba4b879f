"""The code in the manual runs."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    x for x in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in x.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, capsys):
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        exec(code, {})
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed
