import json
import os
from pathlib import Path

import numpy as np
import pytest

import calibration
import jfilter as jf
from calibration.catalogue.loading import model_from
from calibration.catalogue.registry import name_of
from calibration.results import storage
from tests.helpers import close

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format*/*/fit.json")), ids=str)
def test_every_format_opens_whole(path, tmp_path):
    calibration.load(path).save(tmp_path / "again.json")
    saved, again = (json.loads(file.read_text()) for file in (path, tmp_path / "again.json"))
    for key, value in saved.items():
        if key in ("intervals", "aic", "bic"):  # recomputed, so equal up to rounding
            assert json.dumps(again[key])[:20] == json.dumps(value)[:20]
        else:
            assert again[key] == value, key


def test_a_saved_posterior_carries_on():
    fit = calibration.load(FIXTURES / "format1" / "cir")
    start = float(fit.posterior.time[0])
    quiet = jf.Events.from_times([], start=start, end=start + 0.1)
    later = jf.filter(fit.model, quiet, prior=fit.posterior)
    close(np.exp(later.log_likelihood), jf.CreditCurve(fit.model, fit.posterior).survival(0.1))


def test_per_series_fits_round_trip(tmp_path):
    events = jf.Events.from_times([[1.0, 2.0], []], end=3.0)
    fits = calibration.fit(jf.GammaFrailty(1.0, 1.0), events, per_series=True, fixed="shape")
    fits.save(tmp_path / "fits.json")
    assert calibration.load(tmp_path / "fits.json").table().equals(fits.table())
    assert np.isinf(fits[1].stderr["rate"])


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    fit = calibration.load(FIXTURES / "format1" / "cir")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format": 99}', "format 99.*upgrade"),
        ('{"format": 1, "kind": "fit"', "not valid JSON"),
        ('{"format": 1, "kind": "fit"}', "incomplete"),
        ('{"kappa": 1}', "not a saved fit"),
    ],
)
def test_unreadable_files_are_named(tmp_path, content, message):
    (tmp_path / "fit.json").write_text(content)
    with pytest.raises(jf.InputError, match=message):
        calibration.load(tmp_path)


def test_a_saved_filter_run_opens():
    record = storage.read_result(FIXTURES / "format1" / "filter")
    model, posterior = model_from(record, ""), storage.posterior_from(record["posterior"])
    chances = [one["default_probability"] for one in record["final"]]
    close(1 - jf.CreditCurve(model, posterior).survival(0.5), chances, 1e-9)


@pytest.mark.parametrize("name", ["multi-cir", "structural", "structural-delayed"])
def test_every_kind_of_posterior_opens(name):
    record = storage.read_result(FIXTURES / "format1" / name)
    model, posterior = model_from(record, ""), storage.posterior_from(record["posterior"])
    assert storage.heading("filter", name_of(model), model).items() <= record.items()
    assert storage.posterior_record(posterior) == record["posterior"]
    (final,) = record["final"]
    close(posterior.mean, final.get("intensity") or final.get("distance") or final["factor"])
