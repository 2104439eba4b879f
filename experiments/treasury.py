"""Three Gaussian factors for the US Treasury's daily par yield curve."""

import numpy as np

import calibration
import jfilter as jf
from calibration.catalogue.registry import form_named
from experiments import common


def main() -> None:
    options = common.options(
        __doc__, yields="Daily Treasury Par Yield Curve Rates as CSV, from the US Treasury"
    )
    data = calibration.read_yields(options.yields, start="2021-10-01" if options.quick else None)
    model = form_named("yields").guess(data, states=1 if options.quick else 3)
    fit = calibration.fit(model, data, starts=1 if options.quick else 4)
    print(fit.summary(), end="\n\n")

    times = data.observations.times[0]
    factors = jf.filter(fit.model, data.observations, at=times).posterior.mean[0]
    figure, (left, right) = common.panels(1, 2)
    years = float(str(data.origin)[:4]) + times
    left.plot(
        years,
        100 * factors,
        linewidth=0.7,
        label=["slow", "middle", "short rate"][-factors.shape[1] :],
    )
    left.set(title="Filtered factors", ylabel="percent")
    left.legend()
    rows = fit.columns or []
    right.bar([x["column"] for x in rows], 1e4 * np.array([x["rmse"] for x in rows]))
    right.set(title="Error by maturity", ylabel="RMSE, basis points")
    common.save(figure, options.out, "treasury.png")


if __name__ == "__main__":
    main()
