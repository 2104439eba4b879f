from tests.release import pins
from tests.release.test_surface import recorded


def test_every_released_json_key_is_still_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("calibration.cli.session._configure", lambda: None)
    new = pins.json_keys()
    for name, keys in recorded("json_keys").items():
        assert set(keys) <= set(new[name]), name
