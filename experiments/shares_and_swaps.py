"""Lehman's and JPMorgan's default probabilities from their shares, beside those of their CDS."""

import tempfile
from typing import Any

import numpy as np
import pandas as pd

import calibration
from experiments import common

FIRMS, RECOVERY = ("LEH", "JPM"), 0.4
SHOWN = "2007-01-01", "2007-09-01", "2008-04-01", "2008-09-01", "2009-03-01"


def main() -> None:
    options = common.options(__doc__, file="us_financials.csv, from TommasoBelluzzo/SystemicRisk")
    rows = pd.read_csv(options.file, parse_dates=["date"]).query("firm in @FIRMS")
    window: dict[str, Any] = {
        "start": "2007-09-01" if options.quick else "2005-01-01",
        "end": "2010-01-01",
    }
    with tempfile.TemporaryDirectory() as out:
        windows: dict[str, Any] = {"rolling": "1Y", "every": "1M", "min_observations": 240}
        job = calibration.batch("merton", rows, out, id="firm", report=False, **window, **windows)
    fits = job.table().query("status == 'converged'").rename(columns={"id": "firm"})
    fits["date"] = pd.to_datetime(fits["end"]).astype(rows["date"].dtype)
    quotes = rows.loc[rows["cds_bp"] > 0, ["date", "firm", "cds_bp"]].sort_values("date")
    fits = fits.astype({"firm": quotes["firm"].dtype}).sort_values("date")
    near = {"allow_exact_matches": False, "tolerance": pd.Timedelta(days=7)}
    fits = pd.merge_asof(fits, quotes, on="date", by="firm", **near).dropna(subset="cds_bp")
    fits["cds"] = -np.expm1(-1e-4 * fits["cds_bp"] / (1 - RECOVERY))  # at a constant hazard

    lines = {
        "default_probability": "shares, fitted drift",
        "risk_neutral_probability": "shares, risk-neutral",
        "cds": "CDS",
    }
    some = fits[fits["date"].isin(pd.to_datetime(SHOWN))].sort_values(["firm", "date"])
    cells = [
        [
            x["firm"],
            f"{x['date']:%Y-%m-%d}",
            f"{x['volatility']:.4f}",
            *(f"{x[k]:.2%}" for k in lines),
        ]
        for x in some.to_dict("records")
    ]
    common.table([["firm", "date", "volatility", *lines.values()], *cells])
    figure, axes = common.panels(1, 2, sharey=True)
    for axis, firm in zip(axes, FIRMS, strict=True):
        own = fits[fits["firm"] == firm]
        for column, label in lines.items():
            axis.semilogy(own["date"], own[column].clip(lower=1e-6), label=label)
        axis.set_title(firm)
        axis.tick_params(axis="x", rotation=30)
        ranks = own["risk_neutral_probability"].corr(own["cds"], "spearman") if len(own) > 2 else 0
        print(f"{firm}: {len(own)} months, rank correlation with CDS {ranks:.2f}")
    axes[0].set_ylabel("probability of default within a year")
    axes[0].legend()
    common.save(figure, options.out, "shares_and_swaps.png")


if __name__ == "__main__":
    main()
