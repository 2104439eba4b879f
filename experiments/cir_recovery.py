"""Bias and interval coverage of CIR estimates over 2,000 simulated series."""

import jax
import numpy as np

import calibration
import jfilter as jf
from experiments import common


def main() -> None:
    args = common.options(__doc__)
    truth = jf.CoxCIR(kappa=0.5, theta=4.0, sigma=1.5)
    paths = 8 if args.quick else 2000
    events = jf.simulate(truth, jax.random.key(0), end=100.0, paths=paths).observations
    print(f"{paths:,} simulated series of {events.counts.mean():.0f} events on average")
    fits = calibration.fit(jf.CoxCIR(1.0, 1.0, 1.0), events, per_series=True, diagnose=False)
    print(fits.summary().splitlines()[0])
    pooled = calibration.fit(jf.CoxCIR(1.0, 1.0, 1.0), events, starts=1, diagnose=False)
    rows = [["", "truth", "mean bias", "median bias", "spread", "median s.e.", "95% coverage"]]
    rows[0].append("pooled estimate")
    figure, axes = common.panels(1, 3)
    for axis, (name, value) in zip(axes, truth.parameters().items(), strict=True):
        estimates = np.array([fit.params[name] for fit in fits])
        low, high = np.array([fit.intervals()[name] for fit in fits]).T
        figures = estimates.mean() - value, np.median(estimates) - value, estimates.std()
        rows.append(
            [
                name,
                f"{value:g}",
                *(f"{x:.3f}" for x in figures),
                f"{np.median([fit.stderr[name] for fit in fits]):.3f}",
                f"{np.mean((low <= value) & (value <= high)):.1%}",
                f"{pooled.params[name]:.4f} +- {pooled.stderr[name]:.4f}",
            ]
        )
        axis.hist(estimates, bins=50)
        axis.axvline(value, color="black")
        axis.set(xlabel=name, ylabel="series")
    common.table(rows)
    common.save(figure, args.out, "cir_recovery.png")


if __name__ == "__main__":
    main()
