"""A CIR intensity for US bank failures, with and without the number of banks at risk."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import calibration
import jfilter as jf
from experiments import common

SOURCE = "the Failed Bank List from fdic.gov"
WINDOW: dict[str, Any] = {"start": "2000-10-01", "end": "2024-06-30"}


def banks_at_risk(commercial: Path, savings: Path | None) -> pd.DataFrame:
    """The FDIC counts banks at each year's end, so a count holds through the following year."""
    counts = pd.read_csv(commercial, index_col="YEAR")["TOTAL"]
    if savings is not None:
        counts += pd.read_csv(savings, index_col="YEAR")["SAVINGS"]
    return pd.DataFrame({"year": counts.index + 1, "exposure": counts.to_numpy()})


def main() -> None:
    args = common.options(
        __doc__,
        failures=SOURCE,
        commercial_="commercial banks by year (YEAR, TOTAL), from the FDIC's BankFind Suite",
        savings_="savings institutions by year (YEAR, SAVINGS), from the same",
    )
    runs: dict[str, Any] = {"failures a year": None}
    if args.commercial:
        runs["failures a year per bank"] = banks_at_risk(args.commercial, args.savings)
    figure, axes = common.panels(len(runs), 1, sharex=True)
    for axis, (unit, exposure) in zip(axes, runs.items(), strict=True):
        data = calibration.read_events(args.failures, exposure=exposure, **WINDOW)
        fit = calibration.fit(jf.CoxCIR(1.0, 1.0, 1.0), data)
        print(f"--- {unit}\n{fit.summary()}\n")
        at = np.linspace(0, data.observations.end[0], 20 if args.quick else 600)
        filtered = jf.filter(fit.model, data.observations, at=at).posterior
        smoothed = jf.smooth(fit.model, data.observations, at=at).posterior
        years, band = 2000.75 + at, smoothed.quantile([0.05, 0.95])[0].T
        axis.fill_between(years, *band, alpha=0.25, label="smoothed, 90% band")
        axis.plot(years, smoothed.mean[0], label="smoothed")
        axis.plot(years, filtered.mean[0], linewidth=0.8, label="filtered")
        axis.set(ylabel=unit, xlabel="year")
        axis.legend()
    common.save(figure, args.out, "bank_failures.png")


if __name__ == "__main__":
    main()
