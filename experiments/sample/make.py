"""Writes the simulated sample files in this folder."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jfilter as jf

FOLDER, ORIGIN = Path(__file__).parent, np.datetime64("2000-01-01")


def dates(years: np.ndarray) -> np.ndarray:
    return ORIGIN + np.floor(years * 365.25).astype("timedelta64[D]")


def main() -> None:
    model = jf.CoxCIR(kappa=0.5, theta=15.0, sigma=3.0)
    (times,) = jf.simulate(model, jax.random.key(0), end=24.0).observations.event_times()
    names = [f"Simulated firm {i + 1}" for i in range(len(times))]
    frame = pd.DataFrame({"name": names, "default_date": dates(times)})
    frame.to_csv(FOLDER / "simulated_defaults.csv", index=False)


if __name__ == "__main__":
    main()
