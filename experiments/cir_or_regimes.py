"""A CIR intensity against regimes, on the US bank failures and the British coal-mine disasters."""

import numpy as np

import calibration
import jfilter as jf
from calibration.catalogue.registry import FORMS
from experiments import bank_failures, common


def main() -> None:
    args = common.options(
        __doc__, banks_=bank_failures.SOURCE, coal_="coal from the R package boot, saved as CSV"
    )
    sets = {}
    if args.banks:
        sets["Bank failures"] = calibration.read_events(args.banks, **bank_failures.WINDOW), 2000.75
    if args.coal:
        sets["Coal disasters"] = calibration.read_events(args.coal, start=1851, end=1963), 0.0
    if not sets:
        raise SystemExit("give --banks or --coal; --help says where to get them")
    figure, axes = common.panels(len(sets), 1)
    for axis, (title, (data, origin)) in zip(axes, sets.items(), strict=True):
        comparison = calibration.compare_states("markov", data, [2] if args.quick else [1, 2, 3, 4])
        fits = {f"{n} regimes": fit for n, fit in comparison.fits.items()}
        shown = {"regimes, by BIC": comparison.best}
        if not args.quick:
            shown["CIR"] = fits["CIR"] = calibration.fit(FORMS["cir"].guess(data), data)
        common.ranking(title, fits)
        events = data.observations
        at = np.linspace(events.start[0], events.end[0], 400)
        years = np.arange(np.floor(origin + at[0]), origin + at[-1] + 1)
        axis.hist(origin + events.event_times()[0], years, color="lightgrey", label="events")
        for name, fit in shown.items():
            axis.plot(
                origin + at, jf.smooth(fit.model, events, at=at).posterior.mean[0], label=name
            )
        axis.set(title=title, ylabel="smoothed events a year")
        axis.legend()
    common.save(figure, args.out, "cir_or_regimes.png")


if __name__ == "__main__":
    main()
