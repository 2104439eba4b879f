"""Rating migration under a hidden economy: one regime, two by factors, and two with free rates."""

import numpy as np

import calibration
import jfilter as jf
from calibration.catalogue.registry import FORMS
from experiments import common
from jfilter.core.protocols import grade_labels


def main() -> None:
    args = common.options(
        __doc__,
        sovereigns_="sovereign_agency.csv, from the GitHub repository brunofariadf/database",
        obligors_="rating_data_raw.csv, from the GitHub repository open-risk/transitionMatrix",
    )
    sets = {}
    if args.sovereigns:
        where = "agency=standardPoors"
        sets["S&P sovereigns"] = calibration.read_ratings(
            args.sovereigns, id="country", where=where
        )
    if args.obligors:
        sets["Obligors"] = calibration.read_ratings(args.obligors)
    if not sets:
        raise SystemExit("give --sovereigns or --obligors; --help says where to get them")
    forms = [("ratings", 1), ("factor-ratings", 2), ("ratings", 2)][
        1 if args.quick else 0 : 2 if args.quick else 3
    ]
    figure, axes = common.panels(len(sets), 1)
    for axis, (title, data) in zip(axes, sets.items(), strict=True):
        fits = {
            f"{name}, {n}": calibration.fit(FORMS[name].guess(data, states=n), data)
            for name, n in forms
        }
        common.ranking(title, fits)
        fit = fits["factor-ratings, 2"]
        print(
            "factors of upgrades, downgrades and defaults:", fit.params["factors"].round(2).tolist()
        )
        chances = np.asarray(
            jf.transition_matrix(fit.model, fit.posterior, [1.0, 5.0])[0, :, :-1, -1]
        )
        rows = [
            [f"default in {n}", *(f"{x:.2%}" for x in row)]
            for n, row in zip((1, 5), chances, strict=True)
        ]
        common.table([["", *grade_labels(fit.model)[:-1]], *rows])
        at = np.linspace(0, data.observations.end[0], 400)
        worse = jf.smooth(fit.model, data.observations, at=at).posterior.probabilities[0, :, 1]
        axis.plot(np.datetime64(data.origin) + (at * 365.25).astype("timedelta64[D]"), worse)
        axis.set(title=title, ylabel="probability of the worse regime")
    common.save(figure, args.out, "rating_regimes.png")


if __name__ == "__main__":
    main()
