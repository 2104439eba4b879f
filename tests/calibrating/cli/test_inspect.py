import os
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest

import calibration
import jfilter as jf
from calibration.cli import cache
from calibration.jobs import devices
from tests.helpers import close

FILES = {
    "cir": "id,date,default,memo\na,2018-12-31,0,p\na,2019-12-31,1,q\n",
    "ratings": "id,time,rating,memo\na,0,B,p\na,1,D,p\n",
    "counts": "year,obligors,defaults,memo\n2000,9,1,p\n2001,8,0,q\n",
    "short-rate": "date,DTB3,memo\n2024-01-02,5.2,p\n",
    "linear": "time,value,memo\n1,2,p\n",
    "bridge": "time,price,memo\n1,0.8,p\n",
    "yields": "date,DGS1,memo\n2024-01-02,5.2,p\n",
    "libor": "date,3M,memo\n2024-01-02,5.2,p\n",
    "cds": "date,5Y,memo\n2024-01-02,120,p\n",
    "structural": "time,assets,memo\n1,2,p\n",
    "structural-delayed": "time,price,memo\n1,2,p\n",
}


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **_):
        seen.extend([event] * ("compile" in event))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_every_kind_of_file_is_inspected_without_compiling(command, compilations):
    for model, text in FILES.items():
        record = command("inspect", model, "-", "--json", stdin=text)
        assert (record["columns"]["unused"], record["n_series"]) == (["memo"], 1)
        assert record["rows"]
        assert "First rows" in command("inspect", model, "-", stdin=text).stdout
    quotes = "tenor,upfront,coupon\n5Y,8.4,500\n"
    record = command("inspect", "cir", "-", "--quotes", "--rate", "3%", "--json", stdin=quotes)
    assert record["columns"]["used"]["upfront"] == "upfronts"
    terms = {"kappa": 1, "theta": 1, "sigma": 1}
    assert (
        command("inspect", "cir", "-", "--json", params=terms, stdin=FILES["cir"])["n_events"] == 1
    )
    assert not compilations


def test_what_inspect_shows(command):
    text = "observation_date,DTB3\n2024-01-02,5.2\n2024-02-01,5.25\n"
    record = command("inspect", "short-rate", "-", "--json", stdin=text)
    assert record["columns"]["used"] == {"observation_date": "times", "DTB3": "values"}
    assert record["units"] == {"DTB3": "percent"}
    assert record["window"]["from"] == "2024-01-02"
    assert [row["date"] for row in record["rows"]] == ["2024-01-02", "2024-02-01"]
    close([row["DTB3"] for row in record["rows"]], [0.052, 0.0525], 1e-15)


def test_errors_name_flags_in_a_shell_and_keywords_in_python(command, tmp_path):
    Path("a.csv").write_text("date\n01/02/2023\n03/04/2023\n")
    assert "with --date-order dmy" in command("inspect", "cir", "a.csv", code=2).stderr
    assert "Assumed --start" in command("inspect", "cir", "a.csv", "--date-order", "dmy").stderr
    events = jf.Events.from_times([1.0], end=2)
    calls = {
        "`date_order` dmy": lambda: calibration.read_events("a.csv"),
        "`polish`.*`dtype=float32`": lambda: calibration.fit(
            jf.GammaFrailty(1, 1), events, polish=True
        ),
        "`chunk` must": lambda: calibration.batch("cir", events, tmp_path, chunk=0),
        "`fixed` kappa needs": lambda: calibration.batch("cir", events, tmp_path, fixed="kappa"),
        "'--x' in 'time'": lambda: calibration.read_events(pd.DataFrame({"time": [1, 2, "--x"]})),
    }
    for message, call in calls.items():
        with pytest.raises(jf.InputError, match=message):
            call()


def test_help_does_not_import_jax():
    code = "import sys, calibration.cli.app; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_job_on_the_cpu_leaves_other_platforms_to_its_caller(monkeypatch):
    changed = []
    monkeypatch.setattr(jax.config, "update", lambda name, _: changed.append(name))
    devices.prepare("cpu", 2)
    assert changed == ["jax_num_cpu_devices"]
    assert {device.platform for device in devices.choose("cpu", 2)} == {"cpu"}


def test_a_truncated_entry_of_the_cache_is_written_again(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    code = "import jax; from calibration.cli import cache; cache.use(); jax.jit(abs)(1.0)"

    def run():
        return subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stderr

    run()
    (entry,) = tmp_path.glob("*-cache")
    whole = entry.read_bytes()
    entry.write_bytes(whole[:50])
    assert b"Error reading" not in run()
    assert entry.stat().st_size > len(whole) / 2


def test_the_cache_keeps_its_newest_entries(tmp_path):
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache.trim(tmp_path, 250)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes.txt"]
