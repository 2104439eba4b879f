"""Jobs in one process, on four CPU devices."""

import errno
import hashlib
import itertools
import json
import os
import shutil
import threading
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibration
import jfilter as jf
from calibration.data import writing
from calibration.fitting import search
from calibration.fitting.method import Method
from calibration.jobs import folder, intake, plan, separate, sources
from jfilter.core.layout import Layout
from tests.helpers import close

START = jf.CoxCIR(0.5, 1.0, 1.0)
NAMES = ["kappa", "theta", "sigma"]
FIXTURES = Path(__file__).parents[2] / "fixtures" / "format1"


def run(data, out, **options):
    return calibration.batch("cir", data, out, **{"id": "id", "chunk": 8} | options)


def same_fits(table, expected):
    table, expected = (x.set_index("id").sort_index() for x in (table, expected))
    assert list(table.index) == list(expected.index)
    close(table["loglik"], expected["loglik"], 1e-5)
    firm = (expected["status"] == "converged").to_numpy()
    assert firm.sum() >= 4
    assert (table["status"][firm] == "converged").all()
    columns = NAMES + [f"{name}_stderr" for name in NAMES]
    close(table[columns][firm], expected[columns][firm], 0, 1e-3)


@pytest.fixture(scope="module")
def plain(rows, tmp_path_factory):
    out = tmp_path_factory.mktemp("plain")
    return run(rows, out), out


def test_four_devices_equal_the_single_device_fit(rows, plain):
    job, out = plain
    fits = calibration.fit(START, calibration.read_events(rows), per_series=True, diagnose=False)
    same_fits(job.table(), fits.table())
    assert len(job.manifest["devices"]) == 4
    assert job.converged
    written = pd.read_csv(out / "results.csv")
    assert list(written.columns[:9]) == list(fits.table().columns)
    close(written[NAMES], job.table()[NAMES], 0, 1e-15)
    assert {"jax", "jfilter"} <= set(job.manifest["versions"])
    assert len(job.manifest["input"]["sha256"]) == 64
    assert calibration.load(out).summary() == job.summary()


def test_row_order_and_file_kind_change_nothing(rows, plain, tmp_path):
    mixed = rows.sample(frac=1, random_state=0)
    (tmp_path / "in").mkdir()
    mixed[:70].to_csv(tmp_path / "in" / "a.csv", index=False)
    mixed[70:].rename(columns=str.upper).to_parquet(tmp_path / "in" / "b.parquet")
    (tmp_path / "in" / "readme.md").write_text("not a table")
    job = run(tmp_path / "in", tmp_path / "out")
    pd.testing.assert_frame_equal(job.table(), plain[0].table())
    assert "readme.md" in " ".join(job.manifest["data"]["notes"])


def test_halves_the_chunk_when_out_of_memory(rows, plain, tmp_path, monkeypatch):
    solve, sizes, lines = separate.solve, [], []

    def cramped(model, batches, *more, room):
        sizes.append(room)
        if room > 1:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes")
        if batches[0].ids == [victim]:
            raise MemoryError
        return solve(model, batches, *more, room=room)

    victim = rows["id"][0]
    with monkeypatch.context() as patch:
        patch.setattr(separate, "solve", cramped)
        table = run(rows, tmp_path, progress=lines.append).table().set_index("id")
    assert sizes[:6] == [8, 8, 4, 2, 1, 1]  # two chunks at once, and then singly
    assert "out of memory" in table["reason"][victim]
    assert any("Out of memory" in x for x in lines)
    assert any(x.startswith("5 of 12 series done, about") for x in lines)
    same_fits(run(rows, tmp_path).table(), plain[0].table())


def test_chunks_that_only_fit_singly_are_not_failures(rows, plain, tmp_path, monkeypatch):
    solve, both, calls = separate.solve, threading.Barrier(2, timeout=60), itertools.count()

    def cramped(*problem, room):
        if next(calls) < 2:
            both.wait()  # so two chunks do run at once
            raise MemoryError
        return solve(*problem, room=room)

    monkeypatch.setattr(separate, "solve", cramped)
    same_fits(run(rows, tmp_path, chunk=1).table(), plain[0].table())


def test_bad_series_get_their_own_rows(rows, plain, tmp_path, command):
    extra = [
        ["junk", "1.5", "0", "12", "1"],
        ["junk", "soon", "0", "12", "1"],
        ["backwards", "1", "5", "2", "1"],
        ["=unexposed", "1", "0", "12", "0"],
        ["shifty", "1", "0", "12", "1"],
        ["shifty", "2", "0", "13", "1"],
        ["quiet", "", "0", "12", "3"],
    ]
    table = rows.assign(exposure=1)
    pd.concat([table, pd.DataFrame(extra, columns=table.columns)]).to_csv("in.csv", index=False)
    record = command("batch", "cir", "in.csv", "--out", "o", "--chunk", 8, "--json", code=3)
    table = calibration.load("o").table().set_index("id")
    assert record["counts"]["failed"] == 4
    assert f"line {len(rows) + 3}: 'soon'" in table["reason"]["junk"]
    assert "must be after" in table["reason"]["backwards"]
    assert "is not positive" in table["reason"]["=unexposed"]
    assert "differs within its series" in table["reason"]["shifty"]
    assert table["observations"]["quiet"] == 0
    close(table["loglik"]["quiet"], 0, 1e-4)
    same_fits(table.loc[rows["id"].unique()].reset_index(), plain[0].table())
    assert "\n'=unexposed,failed" in Path("o/results.csv").read_text()


def test_windows_and_exposure_per_series(rows, plain, tmp_path):
    ids = [*rows["id"].unique(), "none"]
    windows = pd.DataFrame({"id": ids, "start": 0, "end": 12, "exposure": 4.0})
    table = run(rows[["id", "time"]], tmp_path, windows=windows).table().set_index("id")
    expected = plain[0].table().set_index("id")
    assert table["observations"]["none"] == 0
    close(table["loglik"][expected.index], expected["loglik"], 1e-4)
    firm = expected.index[expected["status"] == "converged"]
    close(4 * table["theta"][firm], expected["theta"][firm], 0, 1e-3)


def test_a_fault_found_while_building_spoils_one_series(rows, plain, tmp_path):
    ids = rows["id"].unique()
    exposure = pd.DataFrame({"id": ids, "time": 0.0, "exposure": [1] * 11 + [0]})
    table = run(rows, tmp_path, exposure=exposure[1:]).table().set_index("id")
    assert "the exposure is zero" in table["reason"][ids[-1]]
    assert "has no rows for" in table["reason"][ids[0]]
    close(table["loglik"][ids[1:-1]], plain[0].table().set_index("id")["loglik"][ids[1:-1]], 1e-9)


def test_resumes_after_a_full_disk(rows, plain, tmp_path, monkeypatch, command):
    rows.to_csv("in.csv", index=False)
    words, sync, calls = (
        ("batch", "cir", "in.csv", "--out", "o", "--chunk", 8),
        writing.os.fsync,
        [],
    )

    def full(descriptor):
        calls.append(descriptor)
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(writing.os, "fsync", full)
    assert "No space left" in command(*words, code=2).stderr
    assert len(list(Path("o/chunks").iterdir())) == 1
    with pytest.raises(jf.InputError, match="has not finished"):
        calibration.load("o")
    assert "resuming, with 8 done" in command(*words).stderr
    assert Path("o/results.csv").read_bytes() == (plain[1] / "results.csv").read_bytes()


def test_refuses_to_mix_jobs(rows, plain):
    out = plain[1]
    before = (out / "results.csv").read_bytes()
    with pytest.raises(jf.InputError, match="the data changed"):
        run(rows[1:], out)
    with pytest.raises(jf.InputError, match="starts was None, and is now 2"):
        run(rows, out, starts=2)
    with pytest.raises(jf.InputError, match="the functions changed"):
        run(rows, out, penalty=lambda model: model.kappa)
    with folder.Folder(out).locked(), pytest.raises(jf.InputError, match="another job is running"):
        run(rows, out)
    run(rows, out, devices=2, chunk=3)
    assert (out / "results.csv").read_bytes() == before


def test_job_file(rows, plain, command):
    Path("jobs").mkdir()
    rows.to_csv("jobs/in.csv", index=False)
    text = '\ufeffmodel = "cir"\ndata = "in.csv"\nout = "o"\nchunk = 8\nmax-steps = 1\nend = 12.0\n'
    Path("jobs/a.toml").write_text(text, encoding="utf-8")
    command("batch", "--job", "jobs/a.toml", "--max-steps", 1000)
    assert Path("jobs/o/results.csv").read_bytes() == (plain[1] / "results.csv").read_bytes()
    Path("jobs/a.toml").write_text(text + "polsh = true\n", encoding="utf-8")
    assert "did you mean 'polish'" in command("batch", "--job", "jobs/a.toml", code=2).stderr


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_missing_gpu_is_an_error(command):
    result = command("batch", "cir", "in.csv", "--out", "o", "--device", "gpu", code=2)
    assert "jfilter[cuda]" in result.stderr
    assert not Path("o").exists()
    assert [x["platform"] for x in command("devices", "--json")["devices"]] == ["cpu"] * 4


def test_float32_with_a_polish(rows, plain, tmp_path):
    same_fits(run(rows, tmp_path, dtype=np.float32, polish=True).table(), plain[0].table())


def test_pooled_fit_in_two_buckets_is_checkpointed(rows, tmp_path, monkeypatch):
    model = jf.GammaFrailty(2.0, 2.0)
    long = pd.DataFrame({"id": "long", "time": np.linspace(0.1, 90, 200), "start": 0, "end": 100})
    data = pd.concat([rows, long])
    expected = calibration.fit(model, calibration.read_events(data), diagnose=False)
    whole = calibration.batch(model, data, tmp_path / "whole", pooled=True)
    close(whole.fit.log_likelihood, expected.log_likelihood, 1e-9)
    close(whole.fit.covariance, expected.covariance, 0, 1e-5)
    close(whole.fit.sandwich_stderr["rate"], expected.sandwich_stderr["rate"], 0, 1e-5)
    each = jf.log_likelihood(whole.fit.model, calibration.read_events(long).observations)
    close(whole.table().set_index("id")["loglik"]["long"], each[0], 1e-9)

    def stop(text):
        if text.startswith("step"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibration.batch(model, data, tmp_path / "cut", pooled=True, progress=stop)
    with np.load(tmp_path / "cut" / "checkpoint-float64.npz") as saved:
        assert saved[".steps"].max() > 0
    begin = search.loop.begin
    monkeypatch.setattr(search.loop, "begin", lambda raw, how: begin(raw * np.nan, how))
    resumed = calibration.batch(model, data, tmp_path / "cut", pooled=True)
    pd.testing.assert_frame_equal(resumed.table(), whole.table(), check_exact=True)


def test_populations_of_ratings(tmp_path):
    actions = [(1, 0, "A"), (1, 2, "B"), (2, 0, "A"), (3, 0, "B"), (3, 1, "D")]
    table = pd.DataFrame(
        [
            (book, who, time * pace, grade)
            for book, pace in (("x", 1), ("y", 2))
            for who, time, grade in actions
        ],
        columns=["book", "issuer", "time", "rating"],
    )
    job = calibration.batch("ratings", table, tmp_path, id="book", end=5, states=1, starts=1)
    close(job.table()["rates[0][0][1]"], [1 / 7, 1 / 9], 1e-6)
    close(job.table()["rates[0][1][2]"], [1 / 4, 1 / 3], 1e-6)


def test_format_1_jobs_open_and_resume(tmp_path):
    for name in ("batch", "pooled"):
        shutil.copytree(FIXTURES / name, tmp_path / name)
    saved = calibration.load(tmp_path / "batch").table()
    (tmp_path / "batch" / "results.parquet").unlink()
    resumed = run(FIXTURES / "simulated_events.csv", tmp_path / "batch")
    pd.testing.assert_frame_equal(resumed.table(), saved)
    assert json.loads((tmp_path / "pooled" / "manifest.json").read_text())["status"] == "running"
    model, data = jf.GammaFrailty(2.0, 2.0), FIXTURES / "simulated_events.csv"
    fit = calibration.batch(model, data, tmp_path / "pooled", pooled=True).fit
    slopes = jax.grad(
        lambda m: jf.log_likelihood(m, calibration.read_events(data).observations).sum()
    )
    close(jax.tree.leaves(slopes(fit.model)), 0, 1e-5)


@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=200))
def test_buckets_hold_each_series_once_with_little_padding(sizes):
    sizes = np.array(sizes)
    found = plan.buckets(np.argsort(-sizes), sizes)
    assert sorted(np.concatenate([x.series for x in found])) == list(range(len(sizes)))
    for steps, series in found:
        assert sizes[series].max() <= steps <= 6 * max(sizes[series].min(), 32)
    assert len(found) <= 31


def test_ten_times_the_series_need_no_more_buckets():
    sizes = np.random.default_rng(0).gamma(10, 10, 10_000).astype(int) + 1
    few, many = (plan.buckets(np.argsort(-x), x) for x in (sizes, np.tile(sizes, 10)))
    assert [x.steps for x in few] == [x.steps for x in many]
    assert sum(x.steps * len(x.series) for x in few) < 2 * sizes.sum()


def test_the_hash_of_the_input_does_not_depend_on_blocks(rows, tmp_path, monkeypatch):
    monkeypatch.setattr("calibration.data.table._BLOCK", 7)
    monkeypatch.setattr(intake, "_PIECE_STEPS", 100)
    frame = pd.DataFrame({"id": ["a,b"] * 9, "time": [*range(8), 0.5]})
    text = "id,time\n" + "".join(f'"a,b",{x:g}\n' for x in frame["time"])
    digest = sources.open_source(frame, "id", tmp_path, None)[1]
    assert digest == hashlib.sha256(text.replace("\n", os.linesep).encode()).hexdigest()
    events = calibration.read_events(rows).observations.padded(40).trimmed(33)
    found = intake.take_in(None, None, events, tmp_path, {})
    content = b"".join(x.tobytes() for x in jax.tree.leaves(events)) + b"None"
    assert found.digests["data"] == hashlib.sha256(content).hexdigest()
    assert found.collection.sizes.tolist() == events.lengths().tolist()


def test_chunks_follow_the_memory_budget():
    sample = jf.Events.from_times([np.linspace(0, 1, 500)], end=2.0)
    problem = START, sample, Layout.of(START), Method()
    small, large = (plan.capacity(10**6, size, "cpu", *problem) for size in (2**24, 2**31))
    assert plan.bytes_needed(small, *problem) <= 2**24 < plan.bytes_needed(2 * small, *problem)
    assert small < large


def test_observations_keep_their_own_lengths():
    events = jf.Events.from_times([[], [1.0, 2.0], [5.0]], end=5.0).padded(9)
    assert events.lengths().tolist() == [1, 3, 2]
    close(events.trimmed(3).gaps.sum(axis=1), 5.0)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_job_takes_an_optax_optimiser_and_resumes_only_with_the_same(pooled, tmp_path):
    events = jf.Events.from_times([[1.0, 2.0], [0.5, 1.0, 2.0, 2.5]], end=3.0)
    terms = {"fixed": "shape", "starts": 1, "pooled": pooled, "report": False}

    def job(rate):
        model = jf.GammaFrailty(2.0, 1.0)
        return calibration.batch(model, events, tmp_path, optimizer=optax.sgd(rate), **terms)

    first = job(0.3)
    close(first.table()["rate"], [2, 2] if pooled else [3, 1.5], 1e-5)  # shape / crude rate
    assert job(0.3).table().equals(first.table())
    with pytest.raises(jf.InputError, match="optimizer"):
        job(0.2)
