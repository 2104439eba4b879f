"""Both headline bridges fitted to 2,000 simulated paths, and how often the intervals cover."""

from typing import Any

import jax
import numpy as np

import calibration
import jfilter as jf
from calibration.fitting.layout import Layout, flat
from experiments import common


def study(title: str, truth: Any, start: Any, paths: int, repeats: int, **design: Any) -> None:
    layout = Layout.of(truth)
    true, results, converged = layout.flatten(truth), [], 0
    for seed in range(repeats):
        data = jf.simulate(truth, jax.random.key(seed), end=0.9, paths=paths, **design).observations
        fit = calibration.fit(start, data, starts=1, diagnose=False)
        converged += fit.converged
        parts = (
            fit.params.values(),
            fit.stderr.values(),
            *zip(*fit.intervals().values(), strict=True),
        )
        results.append([flat(part) for part in parts])
    estimates, errors, low, high = np.moveaxis(np.array(results), 1, 0)
    covered = ((low <= true) & (true <= high)).sum(axis=0)
    rows = [
        [
            layout.labels()[i],
            *(f"{x:.4f}" for x in (true[i], estimates[:, i].mean(), estimates[:, i].std())),
            f"{np.median(errors[:, i]):.4f}",
            f"{covered[i]} of {repeats}",
        ]
        for i in layout.free
    ]
    print(f"{converged} of {repeats} fits converged")
    common.table([[title, "truth", "mean", "spread", "median s.e.", "95% covers"], *rows])


def main() -> None:
    args = common.options(__doc__)
    paths, repeats = (100, 1) if args.quick else (2000, 40)
    at = np.linspace(0.075, 0.9, 12)

    def bridge(sigma: float, prior: list[float]) -> jf.Model:
        return jf.BrownianInformation(sigma, maturity=1.0, payoffs=[0.0, 1.0], prior=prior)

    def clrb(volatility: float, edge: float, threshold: float, chance: float) -> jf.Model:
        terms: dict[str, Any] = {"threshold": threshold, "default_probability": chance}
        return jf.BrownianCLRB(volatility, maturity=1.0, band=[None, edge], points=256, **terms)

    study("bridge", bridge(1.2, [0.2, 0.8]), bridge(0.6, [0.5, 0.5]), paths, repeats, at=at)
    if not args.quick:
        truth, start = clrb(1.0, -0.3, 0.25, 0.8), clrb(0.7, -0.1, 0.35, 0.6)
        study("clrb, occupation hidden", truth, start, paths, repeats // 2, at=at, occupation=False)


if __name__ == "__main__":
    main()
