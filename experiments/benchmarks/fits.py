"""10,000 CIR fits with standard errors, against loops of `scipy.optimize`."""

import tempfile
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import jax
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import calibration
import jfilter as jf
from experiments.benchmarks import harness
from experiments.benchmarks.cir_peers import numba_likelihood, numpy_likelihood, scipy_fit

MODEL, END = jf.CoxCIR(0.5, 4.0, 1.5), 25.0


def simulated(series: int) -> jf.Events:
    return jf.simulate(MODEL, jax.random.key(0), end=END, paths=series).observations


def job(data: Any, **options: Any) -> dict[str, Any]:
    """The columns of its results."""
    with tempfile.TemporaryDirectory() as folder:
        return dict(calibration.batch("cir", data, folder, report=False, **options).table())


def looped(pool: Any, likelihood: Callable[..., float], gaps: list[Any], starts: Any) -> np.ndarray:
    found = pool(delayed(scipy_fit)(likelihood, x, starts[i]) for i, x in enumerate(gaps))
    return np.array([estimate for estimate, _ in found])


def main() -> None:
    size = harness.set_up(__doc__)
    events = simulated(size(10_000, 64))
    count = len(events)
    gaps = [np.diff(times, prepend=0, append=END) for times in events.event_times()]
    first = MODEL.starts(events, False, 1)[0]
    starts = np.column_stack([first[name] for name in ("kappa", "theta", "sigma")])

    some = size(100, 8)
    with Parallel(harness.CORES) as pool:
        jobs = harness.race(
            {
                "float64": partial(job, events),
                "float32, polished": partial(job, events, dtype=np.float32, polish=True),
                "numpy": partial(looped, pool, numpy_likelihood, gaps[:some], starts),
                "numba": partial(looped, pool, numba_likelihood, gaps, starts),
            }
        )
    by_numpy, by_numba = jobs.pop("numpy"), jobs.pop("numba")
    numpy_rate, numba_rate = some / by_numpy.seconds, count / by_numba.seconds
    rates = {name: count / x.seconds for name, x in jobs.items()}
    tables = {name: pd.DataFrame(x.result) for name, x in jobs.items()}
    table, cold = tables["float64"], jobs["float64"].first

    def exact(estimates: np.ndarray) -> np.ndarray:
        """The peers' own values lose their digits as sigma vanishes, and can be far too high."""
        model = jf.CoxCIR(*estimates.T, levels=64)
        return np.array(jf.log_likelihood(model, events[: len(estimates)]))

    firm = (table["status"] == "converged").to_numpy()
    estimates = table[["kappa", "theta", "sigma"]].to_numpy()[firm]
    pairs = zip(compress(gaps, firm), estimates, strict=True)
    theirs = [numba_likelihood(x, k, t, s, len(x) // 2 + 2) for x, (k, t, s) in pairs]
    np.testing.assert_allclose(table["loglik"][firm], theirs, rtol=0, atol=1e-6)
    best = exact(by_numba.result)
    best[:some] = np.fmax(best[:some], exact(by_numpy.result))
    rows = [
        [
            name,
            f"{rate:,.0f}",
            harness.ratio(rate / numpy_rate, 30),
            harness.ratio(rate / numba_rate, 3),
            f"{tables[name]['status'].isin(['converged', 'boundary']).mean():.2%}",
            np.sum(~(tables[name]["loglik"] > best - 1e-4) & np.isfinite(best)),
            np.sum(tables[name]["loglik"] > best + 1e-4),
        ]
        for name, rate in rates.items()
    ]
    harness.section(
        f"`fits`: {count:,} CIR series of about 100 events, with standard errors",
        f"""jfilter runs a whole batch job, with its files but no page, from its default starts.
        The peers loop L-BFGS-B from one start, with finite differences and 32 levels, in one
        process for each core: NumPy makes {numpy_rate:.1f} fits a second over the first {some}, and
        numba {numba_rate:.0f} over all. Worse and better are by more than 1e-4 in the
        log-likelihood. jfilter's first job, which compiles, makes {count / cold:.0f} a second.""",
        [
            "jfilter in",
            "fits a second",
            "/ NumPy",
            "/ numba",
            "converged or boundary",
            "worse",
            "better",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
