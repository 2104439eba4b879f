"""A CLRB fitted to simulated bond prices and defaults, and how often its intervals cover."""

from collections import Counter

import jax
import numpy as np
from scipy import stats

import calibration
import jfilter as jf
from calibration.results.params import to_params
from experiments import common
from jfilter.core.layout import Layout, flat

_GAP = 40 / 365.25  # between prices


def clrb(edge: float, threshold: float, chance: float, points: int) -> jf.BrownianCLRB:
    return jf.BrownianCLRB(
        1.0,
        maturity=1.0,
        band=[None, edge],
        threshold=threshold,
        default_probability=chance,
        price_rate=0.03,
        face=100,
        recovery=0.4,
        points=points,
    )


def main() -> None:
    options = common.options(__doc__)
    bonds, count, points, repeats = (8, 3, 128, 1) if options.quick else (16, 6, 384, 20)
    truth, start = clrb(-0.45, 0.13, 0.35, points), clrb(-0.6, 0.1, 0.3, points)
    layout, dates = Layout.of(truth, ["volatility"]), _GAP * np.arange(1, count + 1)
    true, results, ratios, defaults = layout.flatten(truth), [], [], []
    statuses = Counter[str]()
    at_truth = jax.jit(lambda model, data: model.broadcast(bonds).engine.log_likelihood(data)[0])
    for seed in range(repeats):
        drawn = jf.simulate(truth, jax.random.key(seed), end=dates[-1], paths=bonds, at=dates)
        data = drawn.observations.padded(count + 2)  # one shape, and so one compilation
        fit = calibration.fit(start, data, starts=1 if options.quick else 4, diagnose=False)
        defaults.append(np.sum(data.marks >= 0))
        statuses[fit.status] += 1
        print(
            f"panel {seed}: {fit.status} after {fit.steps} steps, with {defaults[-1]} defaults, "
            f"on {to_params(fit.model)[1]['points']} points",
            flush=True,
        )
        if fit.status != "converged":
            print(fit.warnings[0])
        # A fit that stopped short is counted too: leaving it out could flatter the rest.
        limits = zip(*fit.intervals().values(), strict=True)
        results.append([flat(x) for x in (fit.params.values(), fit.stderr.values(), *limits)])
        if not options.quick:
            ratios.append(2 * (fit.log_likelihood - at_truth(truth, data).sum()))
    print(
        f"{statuses['converged']} of {repeats} fits converged, "
        f"with {np.mean(defaults):.1f} defaults each"
    )
    estimates, errors, low, high = np.moveaxis(np.array(results), 1, 0)
    covered = ((low <= true) & (true <= high) & np.isfinite(errors)).sum(axis=0)
    rows = [["parameter", "truth", "mean", "spread", "median s.e.", "95% covers"]]
    for i in layout.free:
        numbers = true[i], estimates[:, i].mean(), estimates[:, i].std(), np.median(errors[:, i])
        share = f"{covered[i]} of {repeats}"
        rows.append([layout.labels()[i], *(f"{x:.4f}" for x in numbers), share])
    common.table(rows)
    if ratios:
        inside = np.sum(np.array(ratios) <= stats.chi2.ppf(0.95, len(layout.free)))
        print(f"The 95% likelihood-ratio region covers the truth in {inside} of {repeats}.")
        print(f"{np.sum(np.array(ratios) < 0)} fits ended below the truth's likelihood.")


if __name__ == "__main__":
    main()
