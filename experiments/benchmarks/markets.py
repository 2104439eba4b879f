"""Fits to CDS histories from an empty cache, and rolling Merton fits against NumPy and SciPy."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import optimize, special

import calibration
import jfilter as jf
from calibration.data.tenors import tenor_label
from experiments.benchmarks import harness
from experiments.benchmarks.command import IMPORTS

DATA = Path(os.environ.get("JFILTER_DATA", "."))
TENORS = 0.5, 1, 2, 3, 4, 5, 7, 10, 20, 30
_PEER_SHARE = 16  # the peer fits one window in this many


def seconds_of(*words: str) -> tuple[float, bytes]:
    with tempfile.TemporaryDirectory() as cache:
        settings = {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
        began = time.perf_counter()
        run = subprocess.run(
            [sys.executable, *words], env=os.environ | settings, capture_output=True
        )
    return time.perf_counter() - began, run.stdout


def spreads(days: int, folder: Path) -> None:
    truth = jf.CIRSpreads(TENORS, 0.3, 0.03, 0.12, np.full(len(TENORS), 2e-4))
    dates = np.arange(1, days + 1) / 250
    values = jf.simulate(truth, jax.random.key(0), end=dates[-1], at=dates).observations.values
    table = pd.DataFrame(1e4 * values[0, :days], dates, [f"{tenor_label(x)} bp" for x in TENORS])
    table.to_csv(folder / "simulated.csv", index_label="time")
    files = {DATA / "citi_cds_monthly.csv": 15, folder / "simulated.csv": 60}
    unit, rows = min(seconds_of("-c", IMPORTS)[0] for _ in range(4)), []
    for path in filter(Path.exists, files):
        seconds, output = seconds_of("-m", "calibration.cli", "fit", "cds", str(path), "--json")
        record = json.loads(output)
        assert record["status"] in ("converged", "boundary")
        shape = f"{record['n_observations']:,} x {len(record['columns'])}"
        rows.append(
            [path.name, shape, record["status"], harness.ratio(seconds / unit, files[path], True)]
        )
    harness.section(
        "`markets`: CDS histories and rolling Merton fits",
        f"""The whole of `jfilter fit cds FILE` from an empty cache, with its four starts, standard
        errors and residuals, over `python -c "{IMPORTS}"`, which takes {unit:.2f} s.""",
        ["file", "dates x tenors", "status", "time / the imports'"],
        rows,
    )


def peer_fit(times: np.ndarray, values: np.ndarray, tuned: bool) -> float:
    """Duan's likelihood, with a Newton inversion that is vectorised over the dates."""
    (equity, owed, rate), gaps = values.T, np.diff(times)
    share = equity / owed * np.exp(rate)
    k = first = np.log1p(share)

    def loss(log_volatility: float, drift: float | None = None) -> float:
        nonlocal k
        s, k = np.exp(log_volatility), k if tuned else first
        for _ in range(100):
            slope = np.exp(k) * special.ndtr(k / s + s / 2)
            call = slope - special.ndtr(k / s - s / 2)
            miss = np.log(call / share)
            k = k - miss * call / slope
            if abs(miss).max() < 1e-11:
                break
        steps = np.diff(k - rate)
        growth = steps.sum() / gaps.sum() if drift is None else drift - s**2 / 2
        widths = np.sqrt(2 * np.pi * gaps) * s * (slope * owed * np.exp(-rate))[1:]
        return ((steps - gaps * growth) ** 2 / (s**2 * gaps)).sum() / 2 + np.log(widths).sum()

    guess = np.log(np.diff(k).std() / gaps.mean() ** 0.5)
    if tuned:
        return -optimize.minimize_scalar(loss, (guess, guess + 0.1), options={"xtol": 1e-7}).fun
    limits = {"bounds": [(-9, 2), (-9, 9)], "options": {"ftol": 1e-13}}
    return -optimize.minimize(lambda x: loss(*x), [guess, 0.0], method="L-BFGS-B", **limits).fun


def firms(count: int, years: int) -> pd.DataFrame:
    if (path := DATA / "us_financials.csv").exists():
        rows = pd.read_csv(path, parse_dates=["date"])
        return rows[rows["firm"].isin(rows["firm"].unique()[:count])]
    days = pd.bdate_range("2002-01-01", f"{2001 + years}-12-31")
    at = ((days - days[0]).days.to_numpy() + 1) / 365.25
    model, key = jf.Merton(0.01, 0.04, assets=1.2), jax.random.key(0)
    values = jf.simulate(model, key, end=at[-1], at=at, paths=count).observations.values[
        :, : len(at)
    ]
    rows = pd.DataFrame(values.reshape(-1, 3), columns=["market_cap", "liabilities", "rate"])
    return rows.assign(date=np.tile(days, count), firm=np.arange(count).repeat(len(at)).astype(str))


def rolling(rows: pd.DataFrame) -> None:
    data = calibration.read_equity(rows, id="firm", unit="fraction")

    def ours() -> pd.DataFrame:
        with tempfile.TemporaryDirectory() as out:
            options: dict[str, Any] = {"rolling": "1Y", "every": "1M", "report": False}
            return calibration.batch("merton", data, out, **options).table()

    began = time.perf_counter()
    fits, first = ours(), time.perf_counter() - began
    counts = fits["status"].value_counts()
    fits = fits[fits["status"] == "converged"]
    windows = []
    for fit in fits[::_PEER_SHARE].itertuples():
        own = rows[(rows["firm"] == fit.id) & rows["date"].between(fit.start, fit.end, "left")]
        times = (own["date"] - own["date"].iloc[0]).dt.days.to_numpy() / 365.25
        windows.append((times, own[["market_cap", "liabilities", "rate"]].to_numpy()))

    def peer(tuned: bool) -> np.ndarray:
        return np.array([peer_fit(*window, tuned) for window in windows])

    runs: dict[str, Any] = {"L-BFGS-B": partial(peer, False), "tuned": partial(peer, True)}
    found = harness.race(runs | {"jfilter": ours})
    rate = len(fits) / found.pop("jfilter").seconds
    others = counts.drop("converged").sum()
    text = f"""`calibration.batch("merton", ..., rolling="1Y", every="1M")` on the daily rows of
        {len(data.observations)} firms, already read: {len(fits):,} windows converge, and {others}
        do not or lack data. Each gets standard errors and its filtered state, and the results are
        written: {rate:,.0f} fits a second on all cores, after {first:.0f} s for the first run. The
        peers fit every {_PEER_SHARE}th window on one core, without standard errors, and agree to
        1e-5 in the log-likelihood. Both invert the call by Newton's method on all dates at once.
        One searches both parameters by L-BFGS-B. The tuned one starts each inversion from the last,
        has the drift in closed form, and searches the volatility by Brent's method."""
    print(f"{harness.wrapped(text)}\n\n| peer | its fits a second | jfilter, times that |")
    print("| --- | --- | --- |")
    for name, timing in found.items():
        np.testing.assert_allclose(fits["loglik"][::_PEER_SHARE], timing.result, rtol=0, atol=1e-5)
        theirs = len(windows) / timing.seconds
        print(f"| {name} | {theirs:,.0f} | {harness.ratio(rate / theirs, 20)} |")


def main() -> None:
    size = harness.set_up(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        spreads(size(1250, 50), Path(folder))
    rolling(firms(size(20, 1), 18))


if __name__ == "__main__":
    main()
