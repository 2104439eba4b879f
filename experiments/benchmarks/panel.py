"""A panel's frailty fit against NumPy and statsmodels, and its time and memory as rows grow."""

import os
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import statsmodels.api as sm
from pyarrow import csv
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess

import calibration
import jfilter as jf
from calibration.catalogue import panels
from experiments.benchmarks import harness
from jfilter.core.layout import flat

MODEL, PERIODS = jf.PanelHazards(-5.3, [0.4, -0.6, 0.1, -0.5], "ou", kappa=0.3, sd=0.7), 20
_GRID = np.linspace(-8, 8, 161)  # standard deviations; about the fewest that are right to 1e-6


def numpy_fit(steps: np.ndarray, failed: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The log-likelihood, then the standard errors of the intercept and coefficients.

    Like jfilter it sums the survivors' hazards, and puts only the defaults on the grid.
    """
    count, order = steps.max() + 1, np.argsort(steps[failed])
    alive, struck, periods = design[~failed], design[failed][order], steps[~failed]
    owners = np.equal.outer(np.arange(count), steps[failed][order]).astype(float)

    def loss(x: np.ndarray) -> float:
        pull, frailty = np.exp(-np.exp(x[-2])), np.exp(np.exp(x[-1]) * _GRID)
        logs = owners @ np.log(-np.expm1(-np.outer(np.exp(struck @ x[:-2]), frailty)))
        logs -= np.outer(np.bincount(periods, np.exp(alive @ x[:-2]), count), frailty)
        kernel = np.exp(-((_GRID[None] - pull * _GRID[:, None]) ** 2) / (2 * (1 - pull**2)))
        kernel /= kernel.sum(axis=1, keepdims=True)
        law, total = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum(), logs.max(axis=1).sum()
        for factor in np.exp(logs - logs.max(axis=1, keepdims=True)):
            law = law * factor
            total, law = total + np.log(law.sum()), law / law.sum() @ kernel
        return -total

    start = np.zeros(design.shape[1] + 2)
    start[[0, -2, -1]] = np.log([failed.mean(), 6 / count, 0.6])  # where jfilter starts
    with np.errstate(all="ignore"):
        found = minimize(loss, start, method="BFGS", options={"gtol": 1e-3})
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(found.x, loss))))
    return np.append(-found.fun, errors[:-2])


def statsmodels_fit(failed: np.ndarray, design: np.ndarray) -> np.ndarray:
    family = sm.families.Binomial(sm.families.links.CLogLog())
    found = sm.GLM(failed.astype(float), design, family).fit()
    return np.append(found.llf, found.bse)


def own_fit(data: calibration.Dataset, frailty: str) -> np.ndarray:
    fit = calibration.fit_panel(data, frailty)
    assert fit.status == "converged", fit.warnings
    return np.append(fit.log_likelihood, flat(fit.stderr.values())[:5])


def simulated(rows: int) -> pd.DataFrame:
    table = panels.rows(MODEL, jax.random.key(0), PERIODS, rows // PERIODS)
    return table.drop(columns="hidden").round(4)


def raced(path: Path | None) -> list[list[str]]:
    frame = simulated(77_340) if path is None else pd.read_csv(path)
    steps, failed = frame.iloc[:, 1].to_numpy(int), frame["default"].to_numpy(bool)
    data, design = calibration.read_panel(frame), sm.add_constant(frame.iloc[:, 3:].to_numpy())
    runs = {
        "frailty": partial(own_fit, data, "ou"),
        "none": partial(own_fit, data, "none"),
        "numpy": partial(numpy_fit, steps - steps.min(), failed, design),
        "statsmodels": partial(statsmodels_fit, failed, design),
    }
    frail, plain, grid, peer = harness.race(runs).values()
    np.testing.assert_allclose(frail.result[0], grid.result[0], rtol=0, atol=1e-5)
    np.testing.assert_allclose(frail.result[1:], grid.result[1:], rtol=5e-3)
    np.testing.assert_allclose(plain.result[0], peer.result[0], rtol=0, atol=1e-6)
    return [
        ["jfilter, with frailty", f"{frail.seconds:.3f}", ""],
        [
            "NumPy under SciPy, with frailty",
            f"{grid.seconds:.3f}",
            "/ jfilter's: " + harness.ratio(grid.seconds / frail.seconds, 10),
        ],
        [
            "statsmodels, without",
            f"{peer.seconds:.3f}",
            "jfilter's with frailty / this: "
            + harness.ratio(frail.seconds / peer.seconds, 3, True),
        ],
        ["jfilter, without", f"{plain.seconds:.3f}", ""],
    ]


def write(rows: int, path: Path) -> None:
    csv.write_csv(pa.Table.from_pandas(simulated(rows)), path)


def measured(path: Path) -> tuple[float, float, int]:
    """Seconds to read and to fit, and the peak of memory."""
    began = time.perf_counter()
    data = calibration.read_panel(path)
    reading = time.perf_counter() - began
    return (
        reading,
        harness.race({"": partial(own_fit, data, "ou")})[""].seconds,
        harness.peak_memory(),
    )


def main() -> None:
    size = harness.set_up(__doc__)
    path = Path(os.environ.get("JFILTER_DATA", ".")) / "us_firms.csv"
    source = "`us_firms.csv`" if path.is_file() else "a simulated panel like `us_firms.csv`"
    harness.section(
        f"`panel`: a fit with standard errors to {source}",
        f"""Once compiled, from arrays, with the same start. NumPy sums the survivors' hazards as
        jfilter does, has {len(_GRID)} points, and runs BFGS with finite differences.""",
        ["fit", "seconds", "ratio"],
        harness.fresh(raced, path if path.is_file() else None),
    )
    sizes, found = (size(1_000_000, 10_000), size(10_000_000, 100_000)), []
    with tempfile.TemporaryDirectory() as folder:
        for rows in sizes:
            harness.fresh(write, rows, file := Path(folder) / "panel.csv")
            found.append(harness.fresh(measured, file))
    small, large = found
    harness.section(
        "Panels of many rows",
        """A simulated CSV file with four features, read and fitted with a frailty in a fresh
        process, whose whole peak counts. The fit is timed once compiled.""",
        ["rows", "reading, seconds", "fit, seconds", "peak, GiB"],
        [
            *(
                [f"{n:,}", f"{x[0]:.1f}", f"{x[1]:.2f}", harness.ratio(x[2] / 2**30, 4, True)]
                for n, x in zip(sizes, found, strict=True)
            ),
            ["ratio", *(harness.ratio(large[i] / small[i], 11, True) for i in (0, 1)), ""],
        ],
    )


if __name__ == "__main__":
    main()
