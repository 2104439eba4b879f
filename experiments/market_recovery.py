"""Fits to simulated CDS histories and to simulated equity, and how often the intervals cover."""

import numpy as np

import jfilter as jf
from experiments import common


def main() -> None:
    quick = common.options(__doc__).quick
    weeks, days = np.arange(1, 105) / 52, np.arange(1, 251) / 250
    firm = {"at": days, "end": 1.0, "rate": 0.02}
    truth, start = jf.Merton(0.03, 0.1, assets=1.15), jf.Merton(0.0, 0.3, assets=1.15)
    common.recovery("equity", truth, start, 2 if quick else 400, **firm)
    if quick:
        return
    truth, start = jf.Merton(0.03, 0.1, 0.03, 1.15), jf.Merton(0.0, 0.15, 0.02, 1.15)
    common.recovery("noisy equity", truth, start, 200, **firm)
    name = jf.CIRSpreads((1, 5, 10), 0.3, 0.03, 0.12, [4e-4, 2e-4, 3e-4], rate=0.02)
    guess = jf.CIRSpreads((1, 5, 10), 0.2, 0.04, 0.15, [5e-4] * 3, rate=0.02)
    common.recovery("CDS", name, guess, 200, at=weeks, end=2.0)


if __name__ == "__main__":
    main()
