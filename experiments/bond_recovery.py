"""A CLRB fitted to simulated bond prices and defaults, and how often its intervals cover."""

import jax
import numpy as np
from scipy import stats

import calibration
import jfilter as jf
from experiments import common
from jfilter.core.layout import Layout, flat

_DATES = np.arange(1, 13) / 6


def clrb(edge: float, threshold: float, chance: float) -> jf.BrownianCLRB:
    return jf.BrownianCLRB(
        1.0,
        maturity=3.0,
        band=[None, edge],
        threshold=threshold,
        default_probability=chance,
        price_rate=0.03,
        face=100,
        recovery=0.4,
        points=384,
    )


def main() -> None:
    options = common.options(__doc__)
    bonds, repeats = (8, 1) if options.quick else (20, 20)
    truth, start = clrb(-0.8, 0.4, 0.35), clrb(-1.1, 0.3, 0.3)
    layout = Layout.of(truth, ["volatility"])
    true, results, ratios, defaults = layout.flatten(truth), [], [], []
    at_truth = jax.jit(lambda data: truth.broadcast(bonds).engine.log_likelihood(data)[0])
    for seed in range(repeats):
        data = jf.simulate(
            truth, jax.random.key(seed), end=2.0, paths=bonds, at=_DATES
        ).observations
        data = data.padded(len(_DATES) + 2)
        fit = calibration.fit(start, data, starts=1 if options.quick else 4, diagnose=False)
        defaults.append(np.sum(data.marks >= 0))
        print(f"panel {seed}: {fit.status} after {fit.steps} steps")
        if fit.status != "converged":
            print(fit.warnings[0])
            continue
        limits = zip(*fit.intervals().values(), strict=True)
        results.append([flat(x) for x in (fit.params.values(), fit.stderr.values(), *limits)])
        ratios.append(2 * (fit.log_likelihood - at_truth(data).sum()))
    print(f"{len(results)} of {repeats} fits converged, with {np.mean(defaults):.1f} defaults each")
    estimates, errors, low, high = np.moveaxis(np.array(results), 1, 0)
    covered = ((low <= true) & (true <= high)).sum(axis=0)
    rows = [["parameter", "truth", "mean", "spread", "median s.e.", "95% covers"]]
    for i in layout.free:
        numbers = true[i], estimates[:, i].mean(), estimates[:, i].std(), np.median(errors[:, i])
        share = f"{covered[i]} of {len(results)}"
        rows.append([layout.labels()[i], *(f"{x:.4f}" for x in numbers), share])
    common.table(rows)
    inside = np.sum(np.array(ratios) <= stats.chi2.ppf(0.95, len(layout.free)))
    print(f"The 95% likelihood-ratio region covers the truth in {inside} of {len(results)}.")


if __name__ == "__main__":
    main()
