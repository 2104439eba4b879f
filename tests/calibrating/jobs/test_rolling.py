"""Rolling windows, against the same files read with a start and an end. All data are simulated."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibration
import jfilter as jf
from calibration.catalogue.registry import form_named
from calibration.data.clock import Clock
from calibration.jobs import separate
from calibration.jobs.edges import Length, Rolling
from calibration.jobs.intake import take_in
from calibration.jobs.windows import roll
from calibration.report.states import state_frame
from calibration.results.params import from_params
from tests.helpers import close

SPAN = {"start": "2019-01-01", "end": "2022-01-01"}
DAYS = pd.date_range(*SPAN.values(), inclusive="left")
OPTIONS = SPAN | {"id": "id", "rolling": "1Y", "every": "6M", "fixed": "shape=2", "starts": 1}
OPTIONS |= {"chunk": 8, "devices": 2, "report": False}


def dates(rng, count, days=DAYS):
    return np.sort(rng.choice(days, count, replace=False))


def table_of(make):
    rng = np.random.default_rng(0)
    return pd.concat([pd.DataFrame(make(rng)).assign(id=x) for x in "ab"], ignore_index=True)


def windows_of(name, table, rolling, every=None, model=None, **options):
    intake = take_in(form_named(name), model, table, None, {"id": "id"} | options)
    return roll(intake, Rolling.read(rolling, every), "end" not in options)


def example(name):
    form = form_named(name)
    return from_params(form.model, dict(form.example), name)


def ratings(rng):
    first = pd.DataFrame({"name": range(30), "date": DAYS[0], "rating": ["A", "B"] * 15})
    later = {"name": rng.integers(0, 30, 90), "date": dates(rng, 90, DAYS[1:])}
    later["rating"] = rng.choice(["A", "B", "D", "NR"], 90, p=[0.45, 0.45, 0.05, 0.05])
    return pd.concat([first, pd.DataFrame(later)])


def firm(rng):
    days = dates(rng, 40, DAYS[:900])
    assets = 1.6 * np.exp(0.03 * rng.normal(size=40).cumsum())
    return {"date": days, "assets": assets, "default": np.arange(40) // 39}


def counts(rng):
    months = pd.date_range(SPAN["start"], periods=36, freq="MS")
    failed = {f"{x}defaults": rng.integers(0, 4, 36) for x in "AB"}
    return {"date": months, "Aobligors": 500, "Bobligors": 300, **failed}


def signal(rng):
    values = 0.1 * rng.normal(size=150).cumsum()
    return {"date": dates(rng, 150), "value": values, "event": 1 * (rng.random(150) < 0.1)}


EXPOSURE = pd.DataFrame({"date": ["2018-01-01", "2019-10-01", "2020-07-01"], "n": [3, 5, 2]})
KINDS = {
    "markov": (lambda rng: {"date": rng.choice(DAYS, 200)}, {"exposure": EXPOSURE}),
    "signal": (signal, {}),
    "linear": (lambda rng: {"date": dates(rng, 60), "value": rng.normal(size=60)}, {}),
    "counts": (counts, {}),
    "ratings": (ratings, {"obligor": "name"}),
    "structural": (firm, {}),
}


@pytest.mark.parametrize("name", KINDS)
def test_each_window_has_the_likelihood_and_state_of_the_cut_file(name):
    (make, options), model, form = KINDS[name], example(name), form_named(name)
    table = table_of(make)
    windows = windows_of(name, table, "1Y", "11M", model, **SPAN, **options)
    assert len(windows.ids) == 6
    options = {"id": "name", "population": "id"} if name == "ratings" else options | {"id": "id"}
    files = [
        form.reader(model)(table, start=x.start, end=x.end, **form.options(options, model))
        for x in windows.labels.itertuples()
    ]
    files = [x.observations[x.ids.index(i)] for x, i in zip(files, windows.labels.id, strict=True)]
    cut = windows.collection.select(np.arange(6)).observations
    result = jf.filter(model, jf.concatenate([cut, *files]))
    for values in (result.log_likelihood, result.posterior.mean):
        close(values[:6], values[6:], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fixed"),
    [
        ("counts", ["generator", "intensities[0]"]),
        ("ratings", ["generator", "rates[1]"]),
        ("linear", ["drift", "design", "sigma"]),
    ],
)
def test_jobs_of_other_kinds_equal_fits_of_the_cut_file(name, fixed, tmp_path):
    (make, options), model, form = KINDS[name], example(name), form_named(name)
    table, search = table_of(make), {"fixed": fixed, "starts": 1}
    job = calibration.batch(model, table, tmp_path, **OPTIONS | search | options)
    row = job.table().iloc[7]
    options = form.options({"id": "name"} if name == "ratings" else {}, model)
    own = table[table["id"] == row["id"]].drop(columns="id")
    fit = calibration.fit(model, form.reader(model)(own, **row[1:3], **options), **search)
    wanted = calibration.Fits([fit], ["b"]).table().iloc[0]
    assert row["status"] == fit.status
    close(row["loglik"], fit.log_likelihood, 1e-6)
    names = [x for x in wanted.index if 0 < wanted.get(f"{x}_stderr", 0) < np.inf]
    assert names
    close(row[names].astype(float), wanted[names].astype(float), 0, 1e-4)
    state = state_frame(form.state(fit.model, fit.posterior))
    close(row[list(state)].astype(float), state.iloc[0], 1e-4)


@pytest.mark.parametrize("name", ["bridge", pytest.param("clrb", marks=pytest.mark.slow)])
def test_a_bridge_keeps_its_clock(name):
    table = table_of(lambda rng: {"date": DAYS[5:500:7], "value": rng.normal(0, 0.1, 71).cumsum()})
    model, start = example(name), SPAN["start"]
    windows = windows_of(name, table, "6M", "5M", model, start=start)
    assert len(windows.ids) == 6
    files = [
        calibration.read_paths(rows[rows["date"] >= x.start], start=start, end=x.end).observations
        for x in windows.labels.itertuples()
        for rows in [table[table["id"] == x.id]]
    ]
    cut = windows.collection.select(np.arange(6)).observations
    result = jf.filter(model, jf.concatenate([cut, *files]))
    for values in (result.log_likelihood, result.posterior.mean, result.posterior.time):
        close(values[:6], values[6:], 1e-9)


@given(st.dates(DAYS[0].date(), DAYS[-1].date()), st.integers(1, 30), st.integers(1, 14))
def test_months_follow_the_calendar(day, length, every):
    rolling = Rolling.read(f"{length}M", f"{every}M")
    edges = rolling.edges(Clock(np.datetime64(day, "us")), 0.0, 6.0)
    for k, pair in enumerate(edges.T[:12]):
        offsets = (pd.DateOffset(months=k * every + x) for x in (0, length))
        assert list(pair) == [pd.Timestamp(day) + x for x in offsets]


def test_lengths():
    texts = ["12m", "1.5Y", "2 weeks", "1y6m", "1Q", 0.25, "2"]
    spelt = ["1Y", "1Y6M", "14D", "1Y6M", "3M", "0.25", "2"]
    assert [str(Length.read(x, "--every")) for x in texts] == spelt
    for text in ("0", "0M", "-1", "1.5M", "soon", "nan", "1e999", "1Y 2", "", "9" * 30 + "Y"):
        with pytest.raises(jf.InputError, match="--every must be"):
            Length.read(text, "--every")


def test_numeric_windows_meet_the_numbers_of_a_file():
    table = pd.DataFrame({"id": "a", "time": np.arange(20) / 10, "value": np.arange(20.0)})
    windows = windows_of("linear", table, 0.3, 0.1)
    assert windows.labels["start"].tolist() == (np.arange(18) / 10).tolist()
    data = windows.collection.select(np.arange(18)).observations
    close(data.values[:, :3, 0], np.arange(18)[:, None] + np.arange(3)[None], 0)
    assert (data.counts == 3).all()
    assert not windows.collection.about.warnings
    assert "taken to be years" in windows_of("linear", table, "1Y").collection.about.warnings[0]


def test_a_file_of_one_series_needs_no_id():
    rng = np.random.default_rng(0)
    for name, table in {
        "cir": pd.DataFrame({"date": dates(rng, 50)}),
        "ratings": ratings(rng).rename(columns={"name": "id"}),
    }.items():
        form = form_named(name)
        intake = take_in(form, None, table, None, SPAN, alone=True)
        windows = roll(intake, Rolling.read("1Y", None), False)
        total = form.reader(None)(table, **SPAN).counts.sum()
        assert windows.labels["id"].tolist() == ["0"] * 3
        assert windows.collection.select(np.arange(3)).counts.sum() == total


def test_the_last_window_may_pass_the_last_price_by_a_weekend():
    days = pd.bdate_range("2021-01-01", "2023-12-29")
    table = pd.DataFrame({"id": "a", "date": days, "value": 1.0})
    ends = [
        str(windows_of("linear", rows, "1Y", "1M", **end).labels["end"].max().date())
        for rows, end in ((table, {}), (table[:-3], {}), (table, {"end": "2023-12-30"}))
    ]
    assert ends == ["2024-01-01", "2023-12-01", "2023-12-01"]


def test_edges_inside_bins_or_periods_are_named():
    def warnings(name, make, *lengths, **options):
        windows = windows_of(name, table_of(make), *lengths, **SPAN, **options)
        return " ".join(windows.collection.about.warnings)

    events = KINDS["markov"][0]
    assert "inside the bins" in warnings("cir", events, "1Y", "1M", resolution="week")
    assert "inside the bins" in warnings("cir", events, "1Y", "1M", resolution="quarter")
    assert not warnings("cir", events, "52W", "4W", resolution="week")
    assert not warnings("cir", events, "1Y", "1M")
    quarters = lambda rng: pd.DataFrame(counts(rng))[::3]  # noqa: E731
    assert "inside a period" in warnings("counts", quarters, "1Y", "1M")
    assert not warnings("counts", quarters, "1Y", "3M")


def test_overlap_costs_indices_and_one_shape():
    table = table_of(lambda rng: {"date": DAYS, "value": rng.normal(size=len(DAYS))})

    def held(every):
        windows = windows_of("linear", table, "1Y", every)
        store = windows.collection.build.__self__
        assert all(x.observations is y for x, y in zip(windows.series, store.batches, strict=True))
        assert [x.steps for x in windows.buckets()] == [368]
        parts = store.batches, (store.owner, store.cuts)
        return len(windows.ids), *(sum(x.nbytes for x in jax.tree.leaves(part)) for part in parts)

    (few, data, _), (many, same, indices) = held("1Y"), held("1D")
    assert (few, many) == (6, 2 * 732)
    assert same == data
    assert indices == 48 * many


def test_windows_of_series_in_several_batches(monkeypatch):
    table = table_of(signal)[20:]
    together = windows_of("signal", table, "1Y", "6M")
    monkeypatch.setattr("calibration.jobs.intake._PIECE_SERIES", 1)
    apart = windows_of("signal", table, "1Y", "6M")
    assert len(apart.series) == 2
    some = np.array([6, 0, 5, 1, 2])
    found, wanted = (x.collection.select(some).observations for x in (apart, together))
    np.testing.assert_equal(jax.tree.leaves(found), jax.tree.leaves(wanted))


def test_a_window_that_the_model_refuses_fails_alone():
    def reports(rng):
        days = pd.date_range(SPAN["start"], periods=36, freq="MS")
        assets = np.where(np.arange(36) % 12, np.nan, 2.0)
        return {"date": days, "assets": assets, "signal": rng.normal(size=36)}

    windows = windows_of("structural", table_of(reports), "1Y", "6M", **SPAN)
    model = form_named("structural").guess(windows.series[0])
    data, faults = windows.sound(np.arange(5), model)
    assert [name[3:13] for name in data.ids] == ["2019-01-01", "2020-01-01", "2021-01-01"]
    assert len(faults) == 2
    assert all("before any report" in x for x in faults.values())


@pytest.fixture(scope="module")
def events():
    """Series `b` has no events in 2020, `c` ends early, and `d` has a bad cell."""
    rng = np.random.default_rng(1)
    days = {"a10": DAYS, "b": DAYS[DAYS.year != 2020], "a9": DAYS, "c": DAYS[:450]}
    rows = [
        pd.DataFrame({"id": name, "date": dates(rng, 50, x).astype("datetime64[D]").astype(str)})
        for name, x in days.items()
    ]
    rows = pd.concat([*rows, pd.DataFrame({"id": ["d"], "date": "soon"})], ignore_index=True)
    return rows.assign(end=np.where(rows["id"] == "c", "2020-04-01", "2022-01-01"))


@pytest.fixture(scope="module")
def job(events, tmp_path_factory):
    out = tmp_path_factory.mktemp("rolling")
    return calibration.batch("frailty", events, out, **OPTIONS), out


def test_a_window_is_the_fit_of_the_cut_file(events, job):
    table = job[0].table()
    for row in table[table["id"].isin(["a9", "c"])].iloc[[1, 3, 7]].itertuples():
        own = events[events["id"] == row.id]
        data = calibration.read_events(own, start=row.start, end=row.end).observations.padded(64)
        fit = calibration.fit(jf.GammaFrailty(2.0, 1.0), data, fixed="shape", starts=1)
        assert (row.status, row.observations) == (fit.status, fit.n_observations)
        close(row.loglik, fit.log_likelihood, 1e-9)
        wanted = fit.model.rate, fit.stderr["rate"], fit.posterior.mean[0]
        close([row.rate, row.rate_stderr, row.intensity], wanted, 0, 1e-5)


def test_the_table_has_a_row_for_each_window(job):
    job, out = job
    table = job.table()
    assert list(table)[:5] == ["id", "start", "end", "status", "loglik"]
    assert job.state_columns == ["intensity", "intensity_sd", "intensity_q05", "intensity_q95"]
    assert table["id"].tolist() == ["a9"] * 5 + ["a10"] * 5 + ["b"] * 5 + ["c"] * 3 + ["d"]
    assert repr(calibration.load(out)) == "<Job of 5 series in 18 windows>"
    assert pd.read_csv(out / "results.csv")["end"][:2].tolist() == ["2020-01-01", "2020-07-01"]
    failed = table[table["status"] == "failed"]
    assert failed.index.tolist() == [12, 18]
    assert failed["intensity"].isna().all()
    assert table["reason"][12].startswith("Too little data: 0 events, and a fit needs 2")
    assert "soon" in table["reason"][18]
    assert "ends at 2020-04-01" in table["reason"][16]


def test_resumes_and_refuses_other_windows(events, job, tmp_path, monkeypatch):
    calibration.batch("frailty", events, tmp_path, **OPTIONS)
    lost = max((tmp_path / "chunks").iterdir(), key=lambda x: len(pd.read_parquet(x)))
    ids, fitted, solve = pd.read_parquet(lost)["id"].tolist(), [], separate.solve
    lost.unlink()

    def watched(model, batches, *more, room):
        fitted.extend(batches[0].ids)
        return solve(model, batches, *more, room=room)

    monkeypatch.setattr(separate, "solve", watched)
    again = calibration.batch("frailty", events, tmp_path, **OPTIONS | {"rolling": "12M"})
    assert fitted == ids
    pd.testing.assert_frame_equal(again.table(), job[0].table())
    for change in ({"rolling": "2Y"}, {"every": "3M"}, {"min_observations": 5}):
        with pytest.raises(jf.InputError, match=f"{next(iter(change))} was"):
            calibration.batch("frailty", events, tmp_path, **OPTIONS | change)
    with pytest.raises(jf.InputError, match="rolling was 1Y"):
        calibration.batch("frailty", events, tmp_path, **OPTIONS | {"rolling": None, "every": None})


def test_pooled_windows_are_pooled_fits_of_the_cut_file(events, tmp_path):
    job = calibration.batch("frailty", events, tmp_path, pooled=True, **OPTIONS)
    for start, end in (("2020-01-01", "2021-01-01"), ("2019-07-01", "2020-07-01")):
        rows = job.results[job.results["start"] == start].set_index("id")
        data = calibration.read_events(events[:-1], start=start, end=end)
        padded = data.observations.padded(64)
        fit = calibration.fit(jf.GammaFrailty(2.0, 1.0), padded, fixed="shape", starts=1)
        close(rows["loglik"].sum(), fit.log_likelihood, 1e-9)
        close(rows["rate"], fit.model.rate, 0, 1e-5)
        close(rows["intensity"][data.ids], fit.posterior.mean, 0, 1e-5)
    assert job.table().query("id != 'd'")["status"].eq("converged").all()
    (line,) = next(iter(calibration.Report(job).figures().values())).axes[0].lines
    close(line.get_ydata(), job.table().query("id == 'b'")["rate"], 0)


def test_the_report_plots_estimates_and_states(job):
    table, report = job[0].table().query("id == 'b'"), calibration.Report(job[0])
    for figure, name in zip(report.figures().values(), ["rate", "intensity"], strict=True):
        (axis,) = figure.axes
        assert (axis.get_ylabel(), len(axis.lines)) == (name, 4)
        np.testing.assert_equal(axis.lines[2].get_ydata(), table[name].to_numpy())
        np.testing.assert_equal(axis.lines[2].get_xdata(), table["end"].to_numpy())


def test_the_command_and_a_job_file(events, job, command, tmp_path):
    events.to_csv(tmp_path / "in.csv", index=False)
    keys = {"fix" if k == "fixed" else k: x for k, x in OPTIONS.items() if k != "report"}
    keys |= {"model": "frailty", "data": "in.csv", "out": "o"}
    (tmp_path / "j.toml").write_text("\n".join(f"{k} = {json.dumps(x)}" for k, x in keys.items()))
    record = command("batch", "--job", "j.toml", "--json", code=3)
    assert (record["n_series"], record["n_windows"]) == (5, 18)
    assert record["warnings"][0].startswith(
        "series b, 2020-01-01 to 2021-01-01: failed: Too little"
    )
    close(calibration.load("o").table()["rate"].dropna(), job[0].table()["rate"].dropna())
    assert "State through time" in (tmp_path / "o" / "report.html").read_text()
    for words, cause in {
        ("--every", "1M"): "--every needs --rolling",
        ("--rolling", "1"): "needs a unit",
        ("--rolling", "5Y"): "longer than the data",
        ("--rolling", "1Y", "--min-observations", "0"): "at least 1",
    }.items():
        assert cause in command("batch", "frailty", "in.csv", "--out", "p", *words, code=2).output
