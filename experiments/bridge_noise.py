"""Ikpe's Figures 6.1 to 6.5: a factor behind bridge noise, filtered exactly and as printed."""

import jax
import numpy as np

import jfilter as jf
from experiments import common
from jfilter.core.arrays import replace

RATES, DATES = (0.2, 1.0, 2.0, 4.0, 5.0), np.arange(1, 101) / 100


def printed(rate: float, values: np.ndarray) -> np.ndarray:
    """The mean of (6.38), by Euler steps. Its drift has the wrong sign, and its noise is white."""
    means, mean = np.empty_like(values), np.zeros(len(values))
    for i, change in enumerate(np.diff(values, prepend=0).T):
        growth = np.exp(2 * (DATES[i] - 0.01))
        variance = 2 * growth / (rate**2 * (growth - 1) + 2)
        means[:, i] = mean = mean + 0.01 * mean + rate * variance * (change - rate * mean * 0.01)
    return means


def main() -> None:
    options = common.options(__doc__)
    figure, axes = common.panels(2, 3, sharey=True)
    rows = [
        ["information rate", "exact", "its own variance", "printed", "PD error, exact", "printed"]
    ]
    for rate, panel in zip(RATES, axes, strict=False):
        model, paths = jf.BridgeFactor(rate), 50 if options.quick else 2000
        data, hidden = jf.simulate(model, jax.random.key(0), end=1.0, paths=paths, at=DATES)
        law, truth = jf.filter(model, data, at=DATES).posterior, hidden.values
        theirs = np.array(law.mean)
        theirs[..., 0] = printed(rate, data.values[:, :-1, 0])
        known = model.default_probabilities(replace(law, mean=truth, covariance=0 * law.covariance))
        errors, misses = [], []
        for name, mean in (("exact", law.mean), ("as printed", theirs)):
            errors.append(np.mean((mean - truth)[..., 0] ** 2, axis=0))
            chances = model.default_probabilities(replace(law, mean=mean))
            misses.append(np.sqrt(np.mean((chances - known)[:, :-1] ** 2, axis=0)))
            panel.plot(DATES[:-1], misses[-1], label=name)
        panel.set(title=f"information rate {rate:g}", xlabel="time")
        figures = errors[0][-1], law.variance[0, -1, 0], errors[1][-1], *(x[89] for x in misses)
        rows.append([f"{rate:g}", *(f"{x:.3f}" for x in figures)])
    print("Mean squared error of the factor at maturity, and RMS error of the PD at time 0.9:")
    common.table(rows)
    figure.supylabel("RMS error of the default probability")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center")
    axes[-1].axis("off")
    common.save(figure, options.out, "bridge_noise.png")


if __name__ == "__main__":
    main()
