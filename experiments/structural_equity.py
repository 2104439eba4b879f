"""A fit to each simulated firm's daily prices of equity, and how often the intervals cover."""

from typing import Any

import jax
import numpy as np

import calibration
import jfilter as jf
from experiments import common
from jfilter.engines.passage.description import EQUITY


def main() -> None:
    firms, days = (4, 60) if common.options(__doc__).quick else (100, 250)
    truth = jf.NoisyAssets(0.03, 0.10, 1.0, equity_noise=0.01)
    dates = np.arange(1, days + 1) / 250
    design: dict[str, Any] = {
        "at": dates,
        "end": dates[-1],
        "assets": 1.3,
        "rate": 0.03,
        "paths": firms,
    }
    data = jf.simulate(truth, jax.random.key(0), **design).observations
    start = jf.NoisyAssets(0.0, 0.15, 1.0, equity_noise=0.005)
    fits = calibration.fit(start, data, per_series=True, starts=1, diagnose=False)
    each = [fits[i] for i in range(firms)]
    print(f"{sum(x.converged for x in each)} of {firms} fits converged")
    print(f"{np.sum(data.marks >= 0)} firms default")
    rows = []
    for name in ("drift", "volatility", "equity_noise"):
        true, found = getattr(truth, name), np.array([x.params[name] for x in each])
        errors = [x.stderr[name] for x in each]
        covered = sum(low <= true <= high for low, high in (x.intervals()[name] for x in each))
        figures = true, found.mean(), found.std(), np.median(errors)
        rows.append([name, *(f"{x:.4f}" for x in figures), f"{covered} of {firms}"])
    common.table([[f"{days} days", "truth", "mean", "spread", "median s.e.", "95% covers"], *rows])
    returns = (data.values - data.previous)[..., EQUITY]
    print(f"median volatility of the shares: {np.median(np.nanstd(returns, 1)) * 250**0.5:.2f}")


if __name__ == "__main__":
    main()
