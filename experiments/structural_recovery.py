"""One fit of noisy quarterly reports and defaults to 1,000 simulated firms."""

import jax
import numpy as np

import calibration
import jfilter as jf
from calibration.catalogue import form_named
from experiments import common


def main() -> None:
    options = common.options(__doc__)
    truth, dates = (
        jf.NoisyAssets(0.03, 0.25, 1.0, 0.1),
        np.arange(1, 5 if options.quick else 21) / 4,
    )
    design = {"at": dates, "assets": 1.4 if options.quick else 2.0, "end": dates[-1]}
    firms = 40 if options.quick else 1000
    data = jf.simulate(truth, jax.random.key(0), paths=firms, **design).observations
    start = form_named("structural").guess(calibration.Dataset(data))
    fit = calibration.fit(start, data, starts=1, diagnose=False)
    print(f"{firms:,} simulated firms, {np.sum(data.marks >= 0)} defaults: {fit.status}")
    rows = [
        [name, f"{value:g}", f"{fit.params[name]:.4f}", f"{fit.stderr[name]:.4f}"]
        for name, value in truth.parameters().items()
    ]
    common.table([["parameter", "truth", "estimate", "std. error"], *rows])


if __name__ == "__main__":
    main()
