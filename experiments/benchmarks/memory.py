"""Peak memory of the whole process for the value and gradient of 100,000 series of 256 events."""

import resource
import sys

import jax
import numpy as np

import jfilter as jf
from experiments.benchmarks import harness

SERIES, EVENTS, DISTINCT = 100_000, 256, 1000


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(harness.describe())
    model = jf.CoxCIR(0.5, 4.0, 1.0, levels=32)
    times = np.tile(harness.first_events(model, DISTINCT, EVENTS, 100.0), (SERIES // DISTINCT, 1))
    events = jf.Events.from_times(times[:, :-1], end=times[:, -1])
    compiled = jax.jit(harness.value_and_gradient)
    whole, part = (jax.tree.leaves(compiled(model, data)) for data in (events, events[:DISTINCT]))
    np.testing.assert_allclose(whole, np.multiply(part, SERIES / DISTINCT), rtol=1e-9)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(events)) / 2**30
    print(f"peak {peak:.2f} GiB, {peak / size:.1f} times the {size:.2f} GiB of the padded batch")


if __name__ == "__main__":
    main()
