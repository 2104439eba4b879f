"""The grid filter against the exact CIR filter, and how its cost grows with the states."""

import time

import jax
import numpy as np

import jfilter as jf
from experiments import common


def main() -> None:
    args = common.options(__doc__)
    exact = jf.PiecewiseCIR((5.0,), [0.5, 1.0], [1.0, 2.0], shape=0.8)
    events = jf.simulate(exact, jax.random.key(1), end=10.0).observations
    truth, before = jf.log_likelihood(exact, events)[0], np.nan
    rows = [["states", "error", "order", "estimated error", "time for 2,048 substeps / states"]]
    unit = None
    for states in (17, 33) if args.quick else (33, 65, 129, 257, 513):
        substeps = 64 if args.quick else 2048
        model = jf.GridCIR(
            (5.0,), exact.kappa, exact.theta, exact.sigma, states=states, substeps=substeps
        )
        error, compiled = (
            abs(jf.log_likelihood(model, events)[0] - truth),
            jax.jit(jf.log_likelihood),
        )
        seconds = []
        for _ in range(4):
            began = time.perf_counter()
            compiled(model, events).block_until_ready()
            seconds.append(time.perf_counter() - began)
        unit = unit or min(seconds) / states
        figures = (
            f"{error:.2e}",
            f"{np.log2(before / error):.2f}",
            f"{jf.grid_error(model, events)[0]:.2e}",
        )
        rows.append([str(states), *figures, f"{min(seconds) / states / unit:.2f}"])
        before = float(error)
    common.table(rows)


if __name__ == "__main__":
    main()
