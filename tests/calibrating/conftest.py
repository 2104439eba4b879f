import json

import pytest
from typer.testing import CliRunner

from calibration.cli import session
from calibration.cli.app import app


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command line in a scratch folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(session, "_configure", lambda: None)  # keeps the user's cache out of tests

    def run(*words, code=0, params=None, stdin=None):
        if params is not None:
            (tmp_path / "p.json").write_text(json.dumps(params))
            words = (*words, "--params", "p.json")
        result = CliRunner().invoke(app, [str(x) for x in words], stdin, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return json.loads(result.stdout) if "--json" in words and code != 2 else result

    return run
