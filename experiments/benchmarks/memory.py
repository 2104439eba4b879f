"""Time and peak memory of the CIR value and gradient as the events or the series grow tenfold."""

from functools import partial

import jax
import numpy as np

import jfilter as jf
from experiments.benchmarks import harness

MODEL, DISTINCT = jf.CoxCIR(0.5, 4.0, 1.0, levels=32), 1000


def measured(small: tuple[int, int], large: tuple[int, int]) -> tuple[float, float, float]:
    """The ratio of times, the process's peak and the large batch's size, from (series, events)."""
    gaps, runs = np.diff(harness.first_events(MODEL, DISTINCT, 256, 100.0), prepend=0), {}
    for name, shape in (("small", small), ("large", large)):
        # The same simulated gaps, laid end to end or repeated.
        times = np.resize(gaps, (shape[0], shape[1] + 1)).cumsum(axis=1)
        events = jax.device_put(jf.Events.from_times(times[:, :-1], end=times[:, -1]))
        runs[name] = partial(jax.jit(harness.value_and_gradient), MODEL, events)
    first, second = harness.race(runs).values()
    growth = np.prod(large) / np.prod(small)
    np.testing.assert_allclose(second.result[0], growth * first.result[0], rtol=0.05)
    assert np.isfinite(jax.tree.leaves(second.result)).all()
    held = sum(x.nbytes for x in jax.tree.leaves(events))
    return second.seconds / first.seconds, harness.peak_memory(), held


def main() -> None:
    size = harness.set_up(__doc__)
    events, series, rows = size(100_000, 20_000), size(10_000, 100), []
    for small, large in (((1, events), (1, 10 * events)), ((series, 256), (10 * series, 256))):
        growth, peak, held = harness.fresh(measured, small, large)
        memory = harness.ratio(peak / 2**30, 2 if large[0] == 1 else None, True)
        rows.append([*(f"{x:,}" for x in large), harness.ratio(growth, 11, True), memory])
        rows[-1].append(f"{held / 2**30:.2f}")
    harness.section(
        "`memory`: CIR value with gradient, 32 levels",
        "One device, and a fresh process for each row, whose whole peak on the host counts.",
        ["series", "events", "time / that of a tenth", "peak, GiB", "the batch, GiB"],
        rows,
    )


if __name__ == "__main__":
    main()
