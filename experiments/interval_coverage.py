"""How often Wald and profile intervals of 95% hold the true CIR parameters."""

import jax
import numpy as np

import calibration
import jfilter as jf
from calibration.results.estimate import normal_quantile
from experiments import common

TRUTH = jf.CoxCIR(kappa=0.5, theta=4.0, sigma=1.5)


def share(hits: np.ndarray) -> str:
    """With its Monte Carlo standard error."""
    mean = hits.mean()
    return f"{mean:.1%} +- {np.sqrt(mean * (1 - mean) / len(hits)):.1%}"


def main() -> None:
    args = common.options(__doc__)
    paths = 8 if args.quick else 2000
    events = jf.simulate(TRUTH, jax.random.key(0), end=100.0, paths=paths).observations
    print(f"{paths:,} simulated series of {events.counts.mean():.0f} events on average")
    fits = calibration.fit(jf.CoxCIR(1.0, 1.0, 1.0), events, per_series=True, diagnose=False)
    print(fits.summary().splitlines()[0])
    best = np.array([fit.log_likelihood for fit in fits])
    rows = [["parameter", "Wald", "profile", "refits that failed"]]
    for name, value in TRUTH.parameters().items():
        low, high = np.array([fit.intervals()[name] for fit in fits]).T
        # The profile interval holds a value just when the likelihood-ratio test accepts it.
        held = calibration.fit(TRUTH, events, per_series=True, fixed=name, starts=1, diagnose=False)
        deviance = 2 * (best - np.array([fit.log_likelihood for fit in held]))
        covered = (low <= value) & (value <= high), deviance <= normal_quantile(0.95) ** 2
        rows.append([name, *map(share, covered), str(sum(not fit.converged for fit in held))])
    common.table(rows)


if __name__ == "__main__":
    main()
