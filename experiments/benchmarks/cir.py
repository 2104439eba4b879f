"""The CIR likelihood against a numba loop and a particle filter. Needs the `bench` extra."""

import time
from functools import partial
from typing import Any

import numpy as np

import jfilter as jf
from experiments.benchmarks import harness
from experiments.benchmarks.cir_peers import bootstrap_filter, numba_ladder
from jfilter.core.arrays import cast

EVENTS, LEVELS = 256, 32
PARAMETERS = 0.5, 4.0, 1.0


def main() -> None:
    size = harness.set_up(__doc__)
    series, model, rows = size(4096, 8), jf.CoxCIR(*PARAMETERS, levels=LEVELS), []
    times = harness.first_events(model, series, EVENTS, end=100.0)
    events = jf.Events.from_times(times[:, :-1], end=times[:, -1])
    for count, dtype in ((series, np.float64), (series, np.float32), (1, np.float64)):
        gaps, given = np.asarray(events.gaps[:count]), cast((model, events[:count]), dtype)
        runs: dict[str, Any] = {
            "numba": partial(numba_ladder, gaps, *PARAMETERS, LEVELS, True),
            "bare": partial(numba_ladder, gaps, *PARAMETERS, LEVELS, False),
            "value": harness.on_all_devices(jf.log_likelihood, *given),
            "both": harness.on_all_devices(harness.value_and_gradient, *given),
        }
        numba, bare, value, both = harness.race(runs).values()
        precise, full = dtype == np.float64, count > 1 and dtype == np.float64
        np.testing.assert_allclose(
            value.result.ravel(), numba.result[0], 0, 1e-9 if precise else 1e-2
        )
        up, down = (numba_ladder(gaps, 0.5 + h, 4.0, 1.0, LEVELS, False)[0] for h in (1e-5, -1e-5))
        slope = (up - down).sum() / 2e-5
        np.testing.assert_allclose(both.result[1].kappa.sum(), slope, 1e-5, 0 if precise else 1)
        rows.append(
            [
                f"{count:,} in {np.dtype(dtype)}",
                f"{value.seconds / count / EVENTS * 1e9:.0f}",
                harness.ratio(value.seconds / numba.seconds, 1 if full else None, True),
                harness.ratio(value.seconds / bare.seconds),
                harness.ratio(both.seconds / value.seconds, 3.5 if full else None, True),
                f"{both.first:.0f}",
            ]
        )
    gaps, sampled = np.asarray(events.gaps[: size(16, 2)]), []
    exact = numba_ladder(gaps, *PARAMETERS, LEVELS, False)[0]
    bootstrap_filter(gaps[0], *PARAMETERS, 100, 0)  # compiles its resampling
    for count in (1000, 10_000):
        began = time.perf_counter()
        estimates = [bootstrap_filter(x, *PARAMETERS, count, i) for i, x in enumerate(gaps)]
        slower = (time.perf_counter() - began) / len(gaps) / value.seconds
        error = np.sqrt(np.mean((estimates - exact) ** 2))
        sampled.append(
            f"{slower:,.0f} times as long with {count:,} for an RMS error of {error:.2f}"
        )
    harness.section(
        f"`cir`: {EVENTS} events a series, {LEVELS} levels",
        f"""The peer is a numba loop of the same recursion on all cores, in float64 with `fastmath`.
        "Bare" leaves out its estimate of the truncation error, which jfilter always makes. For one
        series, `particles` takes {", and ".join(sampled)}.""",
        [
            "series",
            "ns an event",
            "value / numba",
            "/ bare",
            "with gradient / value",
            "compiling, s",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
