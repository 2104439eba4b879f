"""Default-probability paths by information rate, and spreads by what is seen of occupation."""

import jax
import numpy as np

import jfilter as jf
from experiments import common


def main() -> None:
    args = common.options(__doc__)
    figure, axes = common.panels(2, 2, sharex=True, sharey=True)
    at = np.linspace(0, 4.99, 20 if args.quick else 500)[1:]
    for axis, sigma in zip(axes, (0.2, 0.5, 1.0, 3.0), strict=True):
        model = jf.BrownianInformation(sigma, maturity=5.0, payoffs=[0.0, 1.0], prior=[0.2, 0.8])
        data, hidden = jf.simulate(model, jax.random.key(1), end=4.99, paths=12, at=at)
        chances = jf.filter(model, data, at=at).posterior.probabilities[..., 0]
        for path, cash in zip(np.asarray(chances), hidden.values[:, 0], strict=True):
            axis.plot(at, path, color="C0" if cash else "C3", linewidth=0.7)
        axis.set(title=f"information rate {sigma}", xlabel="time", ylabel="default probability")
    common.save(figure, args.out, "information_rates.png")

    compound = jf.BrownianCLRB(
        1.0, maturity=5.0, band=[None, -0.3], threshold=1.0, default_probability=0.3
    )
    times, values = [0.5, 1.0, 1.5, 2.0], [-0.1, -0.5, -0.2, -0.6]
    figure, (axis,) = common.panels(1, 1)
    horizons = np.linspace(0, 3, 301)
    views = {"hidden": np.array(values)}
    for spent in (0.4, 0.8):
        views[f"given, {spent}"] = np.column_stack([values, spent * np.array([0, 0.3, 0.6, 1])])
    for name, seen in views.items():
        posterior = jf.filter(compound, jf.Signals.from_samples(times, seen)).posterior
        spreads = jf.CreditCurve(compound, posterior).spread(horizons)[0]
        axis.plot(horizons, spreads, label=f"occupation {name}")
        print(
            f"occupation {name}: short spread {abs(spreads[0]):.4f}, at 3 years {spreads[-1]:.4f}"
        )
    axis.set(xlabel="horizon", ylabel="zero-recovery spread")
    axis.legend()
    common.save(figure, args.out, "clrb_spreads.png")


if __name__ == "__main__":
    main()
