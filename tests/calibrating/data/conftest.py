import pytest


@pytest.fixture
def write(tmp_path):
    def save(text, name="data.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.fixture
def table(write):
    """A file from lines that are separated by slashes."""
    return lambda text, name="data.csv": write(text.replace(" / ", "\n") + "\n", name)
