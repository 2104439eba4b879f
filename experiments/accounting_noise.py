"""Duffie and Lando's spread curves by accounting noise, and the intensity between reports."""

import numpy as np

import jfilter as jf
from experiments import common

TERMS = {"drift": 0.03, "volatility": 0.2, "barrier": 1.0, "assets": 1.5}
NOISES, HORIZONS = np.array([0.0, 0.05, 0.1, 0.25]), np.array([0, 0.25, 1, 5, 10])
REPORTS = {1.0: 1.35, 2.0: 1.2, 3.0: 1.6}


def main() -> None:
    options = common.options(__doc__)
    figure, (left, right) = common.panels(1, 2)
    model = jf.NoisyAssets(noise=NOISES, **TERMS)  # type: ignore[arg-type]
    labels = [f"noise {x:g}" for x in NOISES]

    def reports(count: int, end: float) -> jf.Signals:
        times, values = np.array(list(REPORTS.items())[:count]).T
        return jf.Signals.from_samples(
            [times] * len(NOISES), [np.log(values)] * len(NOISES), end=end
        )

    horizons = np.union1d(HORIZONS, np.linspace(0, 10**0.5, 80) ** 2)
    curve = jf.CreditCurve(model, jf.filter(model, reports(1, 1.0)).posterior)
    spreads = 1e4 * np.asarray(curve.spread(horizons, recovery=0.4))
    left.plot(horizons, spreads.T, label=labels)
    left.set(title="Spreads just after a report", xlabel="maturity", ylabel="basis points")
    left.legend()
    shown = spreads[:, np.searchsorted(horizons, HORIZONS)]
    rows = [[name, *(f"{x:.1f}" for x in row)] for name, row in zip(labels, shown, strict=True)]
    common.table([["spread in bp, at", *(f"{x:g}" for x in HORIZONS)], *rows])
    if options.quick:
        common.save(figure, options.out, "accounting_noise.png")
        return

    at = np.arange(1, 401) / 100
    curve = jf.CreditCurve(model, jf.filter(model, reports(3, 4.0), at=at).posterior)
    intensity, dates = np.asarray(curve.hazard(0.0)), [2.0, 2.25, 2.99, 3.0]
    right.plot(at, intensity.T)
    right.set(title="Intensity, with reports at 1, 2 and 3", xlabel="time")
    shown = intensity[:, np.searchsorted(at, dates)]
    rows = [[name, *(f"{x:.4f}" for x in row)] for name, row in zip(labels, shown, strict=True)]
    common.table([["intensity at", *(f"{x:g}" for x in dates)], *rows])
    common.save(figure, options.out, "accounting_noise.png")


if __name__ == "__main__":
    main()
