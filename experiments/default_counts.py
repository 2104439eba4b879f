"""Standard & Poor's yearly defaults by grade, under regimes and under a CIR factor."""

import numpy as np

import calibration
import jfilter as jf
from calibration.catalogue.registry import FORMS
from experiments import common


def main() -> None:
    args = common.options(__doc__, counts="spdata.raw from the R package QRM, saved as CSV")
    data = calibration.read_counts(args.counts)
    panel = data.observations
    comparison = calibration.compare_states("counts", data, [2] if args.quick else [1, 2, 3])
    fits = {f"{n} regimes": fit for n, fit in comparison.fits.items()}
    if not args.quick:
        fits["CIR factor"] = calibration.fit(FORMS["cir-counts"].guess(data), data, starts=1)
    common.ranking("S&P counts", fits)
    figure, (axis,) = common.panels(1, 1)
    years, obligors = panel.times[0] - 1, panel.obligors[0]
    axis.bar(years, panel.defaults[0].sum(axis=1), color="lightgrey", label="defaults")
    for name, fit in fits.items():
        law = jf.smooth(fit.model, panel, at=panel.times).posterior.probabilities[0]
        chances = law @ -np.expm1(-fit.model.event_rates())  # type: ignore[attr-defined]
        axis.plot(years, (chances * obligors).sum(axis=1), label=f"expected, {name}")
    axis.set(xlabel="year", xticks=years[::2])
    axis.legend()
    common.save(figure, args.out, "default_counts.png")


if __name__ == "__main__":
    main()
