"""Jobs in real processes, which talk on loopback alone, and are killed."""

import ipaddress
import json
import os
import signal
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

import calibration
import jfilter as jf
from tests.helpers import close

START = {"shape": 2.0, "rate": 2.0}
_PATIENCE = 180


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def launch(rows, tmp_path, cache):
    rows.to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "p.json").write_text(json.dumps(START))
    started = []

    def start(*words, **variables):
        command = [sys.executable, "-m", "calibration.cli", "batch", "frailty", "in.csv"]
        command += ["--params", "p.json", "--out", "o", "--starts", "1", *map(str, words)]
        variables |= {"JAX_COMPILATION_CACHE_DIR": str(cache), "JAX_PLATFORMS": "cpu"}
        variables["PYTHONPATH"] = os.pathsep.join(sys.path)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=os.environ | variables, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def address():
    """Collectives listen where the host's name points, so that must be loopback too."""
    with open("/etc/hosts") as hosts:
        lines = [line.split("#")[0].split() for line in hosts]
    own = [line[0] for line in lines if socket.gethostname() in line[1:]]
    if not own or not all(ipaddress.ip_address(x).is_loopback for x in own):
        pytest.skip("this host's name does not point to loopback in /etc/hosts")

    def free():
        with socket.create_server(("127.0.0.1", 0)) as probe:
            return f"127.0.0.1:{probe.getsockname()[1]}"

    return free


def finish(*processes):
    logs = [process.communicate(timeout=_PATIENCE)[1] for process in processes]
    assert [x.returncode for x in processes] == [0] * len(processes), logs
    return logs[0]


def wait_for(folder, pattern, *processes):
    deadline = time.monotonic() + _PATIENCE
    while not list(folder.glob(pattern)):
        assert time.monotonic() < deadline
        assert all(x.poll() is None for x in processes), [x.stderr.read() for x in processes]
        time.sleep(0.002)


def flags(coordinator, i):
    return "--coordinator", coordinator, "--processes", 2, "--process-id", i


def test_separate_fits_survive_a_killed_process(rows, launch, address, tmp_path):
    words, coordinator = ("--chunk", 1, "--devices", 1, "--fix", "shape"), address()
    first, second = (launch(*words, *flags(coordinator, i)) for i in range(2))
    for line in second.stderr:
        if "in each of 2 processes" in line:
            break
    second.kill()
    wait_for(tmp_path, "o/chunks/[!.]*", first)
    first.send_signal(signal.SIGTERM)
    assert "run the same command to resume" in first.communicate(timeout=_PATIENCE)[1]
    assert first.returncode == 128 + signal.SIGTERM
    assert not (tmp_path / "o" / "results.csv").exists()

    coordinator = address()
    assert "resuming" in finish(*[launch(*words, *flags(coordinator, i)) for i in range(2)])
    model = jf.GammaFrailty(**START)
    one = calibration.batch(model, rows, tmp_path / "one", fixed="shape", starts=1, devices=1)
    pd.testing.assert_frame_equal(calibration.load(tmp_path / "o").table(), one.table(), rtol=1e-9)
    counts = rows.groupby("id").size()[one.table()["id"]]
    close(one.table()["rate"], 2 * 12 / counts, 0, 1e-6)


@pytest.mark.slow
def test_a_pooled_fit_under_slurm_survives_a_killed_process(rows, launch, address, tmp_path):
    def tasks():
        job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "2"}
        words = "--pooled", "--devices", 2, "--coordinator", address()
        return [launch(*words, **job, SLURM_PROCID=i, SLURM_LOCALID=i) for i in "01"]

    first, second = tasks()
    wait_for(tmp_path, "o/checkpoint-*", first, second)
    second.kill()
    first.kill()
    first.wait()
    assert not (tmp_path / "o" / "fit.json").exists()

    finish(*tasks())
    job = calibration.load(tmp_path / "o")
    data = calibration.read_events(rows)
    one = calibration.fit(jf.GammaFrailty(**START), data, starts=1, diagnose=False)
    assert [x["process"] for x in job.manifest["devices"]] == [0, 0, 1, 1]
    assert job.fit.steps == one.steps
    close(job.fit.log_likelihood, one.log_likelihood, 1e-10)
    close(job.fit.covariance, one.covariance, 0, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
def test_two_processes_share_rolling_windows(pooled, rows, launch, address, tmp_path):
    words = "--rolling", 8, "--every", 2, "--end", 12, "--min-observations", 1, "--no-report"
    words += "--devices", 1, "--fix", "shape", *["--pooled"] * pooled
    coordinator = address()
    log = finish(*[launch(*words, *flags(coordinator, i)) for i in range(2)])
    assert "36 windows on 1 cpu device in each of 2 processes" in log
    table = calibration.load(tmp_path / "o").table()
    counts = [
        rows["time"][rows["id"] == x.id].between(x.start, x.end).sum() for x in table.itertuples()
    ]
    assert table["observations"].tolist() == counts
    typical = table.groupby("start")["observations"].transform("mean") if pooled else counts
    close(table["rate"] * typical, 2 * 8, 0, 1e-5)  # the mean intensity is the crude rate
    close(table["intensity"], (2 + table["observations"]) / (table["rate"] + 8))
