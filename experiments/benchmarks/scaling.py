"""Time and memory of a batch job when the series grow tenfold."""

import pickle
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments.benchmarks import harness
from experiments.benchmarks.fits import END, job, simulated

FORMS = {"observations": ".pickle", "CSV": ".csv", "Parquet": ".parquet"}


def write(folder: Path, counts: tuple[int, int]) -> None:
    everything = jax.device_get(simulated(max(counts)))
    for count in counts:
        events, path = everything[:count], folder / str(count)
        with path.with_suffix(".pickle").open("wb") as file:
            pickle.dump(events, file, protocol=5)  # loads without a second copy
        times = events.event_times()
        ids = np.arange(count).repeat([len(x) for x in times])
        rows = pd.DataFrame({"id": ids, "time": np.concatenate(times)})
        rows.to_csv(path.with_suffix(".csv"), index=False)
        rows.to_parquet(path.with_suffix(".parquet"))


def fitted(path: Path) -> Any:
    """Each series' log-likelihood."""
    if path.suffix != ".pickle":
        return job(path, id="id", start=0, end=END)["loglik"].to_numpy()
    with path.open("rb") as file:
        return job(pickle.load(file))["loglik"].to_numpy()


def first_job(path: Path) -> tuple[float, int, Any]:
    """Its seconds, the process's peak less the input, and its results."""
    began, found = time.perf_counter(), fitted(path)
    return time.perf_counter() - began, harness.peak_memory() - path.stat().st_size, found


def compiled_growth(*paths: Path) -> float:
    small, large = harness.race({x.name: partial(fitted, x) for x in paths}).values()
    return large.seconds / small.seconds


def main() -> None:
    few = harness.set_up(__doc__)(10_000, 16)
    counts, rows, results = (few, 10 * few), [], list[Any]()
    with tempfile.TemporaryDirectory() as name:
        harness.fresh(write, folder := Path(name), counts)
        for form, suffix in FORMS.items():
            paths = [folder / f"{count}{suffix}" for count in counts]
            seconds, peaks, found = zip(*(harness.fresh(first_job, x) for x in paths), strict=True)
            sizes = [paths[1].stat().st_size, *peaks]
            rows.append([form, *(f"{x / 2**30:.2f}" for x in sizes)])
            rows[-1] += [harness.ratio(x[1] / x[0]) for x in (peaks, seconds)]
            results += found
        growth = harness.fresh(compiled_growth, *(folder / f"{count}.csv" for count in counts))
    for found in results:
        np.testing.assert_allclose(found, results[1][: len(found)], rtol=0, atol=1e-4)
    harness.section(
        f"`scaling`: a job of {counts[1]:,} series against one of {few:,}",
        f"""The series are like those of `fits`. Each job in the table has a fresh process, and
        compiles. Its memory is that process's peak, JAX included, less the input's size on disk.
        Once both are compiled, the larger job from CSV takes {harness.ratio(growth, 11, True)}
        times as long.""",
        [
            "input",
            "the larger, GiB",
            *(f"memory at {x:,}, GiB" for x in counts),
            "ratio",
            "time ratio",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
