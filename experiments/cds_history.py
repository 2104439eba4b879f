"""A CIR intensity behind one bank's monthly CDS curves, with normal or heavy-tailed errors."""

import jax
import numpy as np

import calibration
import jfilter as jf
from calibration.catalogue.registry import form_named
from calibration.data.clock import dates_from
from calibration.fitting.holding import freed
from experiments import common


def main() -> None:
    options = common.options(__doc__, file="citi_cds_monthly.csv: a date, and spreads by maturity")
    # Before this date the short maturities skip months and the long ones do not, so rows mix dates.
    data = calibration.read_spreads(options.file, rate=0.02, start="2020-03-01")
    assert data.labels
    assert data.origin
    start = form_named("cds").guess(data)
    forms = {"plain": [], "own speed": ["physical_kappa"], "and tails": ["physical_kappa", "tail"]}
    fits: dict[str, calibration.Fit] = {}
    for name in list(forms)[: 1 if options.quick else None]:
        start = freed(start, forms[name], data.observations)
        fits[name] = calibration.fit(start, data, starts=1 if fits or options.quick else 4)
        print(f"{name}\n{fits[name].summary()}\n")
    common.ranking("model", fits)
    errors = [
        [name, *(f"{1e4 * x['rmse']:.1f}" for x in fit.columns or ())] for name, fit in fits.items()
    ]
    common.table([["error, bp", *data.labels], *errors])

    model, seen = fits[name].model, ~np.isnan(data.observations.values[0]).all(axis=1)
    times, quotes = data.observations.times[0, seen], data.observations.values[0, seen]
    law = jf.filter(model, data.observations, at=times).posterior
    fitted = jax.jit(lambda model, x: jax.vmap(model.par_spreads())(x))(model, law.mean[0, :, None])
    figure, axes = common.panels(2, 2, sharex=True)
    dates = dates_from(data.origin, times)
    axes[0].fill_between(dates, *law.quantile([0.05, 0.95])[0].T, alpha=0.3)
    axes[0].plot(dates, law.mean[0])
    axes[0].set_title("filtered intensity, with its 90% band")
    for axis, label in zip(axes[1:], ("1Y", "5Y", "10Y"), strict=True):
        column = data.labels.index(label)
        axis.plot(dates, 1e4 * quotes[:, column], ".", label="quoted")
        axis.plot(dates, 1e4 * fitted[:, column], label="fitted")
        axis.set_title(f"{label} spread, bp")
    axes[1].legend()
    common.save(figure, options.out, "cds_history.png")


if __name__ == "__main__":
    main()
