"""How often 90% forecast intervals hold next year's count, under a fitted CIR intensity.

An interval of whole numbers holds more than its level. The randomised one takes each end point
with just the probability that makes up 90%, and so is exact for a true model.
"""

from typing import Any

import jax
import numpy as np

import calibration
import jfilter as jf
from experiments import common

TRUTH, YEARS, DRAWS = jf.CoxCIR(kappa=0.5, theta=10.0, sigma=2.0), 20.0, 32
TAILS = 0.05, 0.95
_COUNTS = 400  # far beyond any that can occur


def inclusion(law: np.ndarray) -> np.ndarray:
    """[2, counts] the chance that the usual interval, and the randomised one, holds each count."""
    upto = law.cumsum()
    below = upto - law
    usual = (upto >= TAILS[0]) & (below < TAILS[1])
    overlap = np.maximum(np.minimum(upto, TAILS[1]) - np.maximum(below, TAILS[0]), 0)
    return np.stack([usual, overlap / np.where(law > 0, law, 1)])


def law_of(result: calibration.Fit | jf.Model, data: jf.Events, **options: Any) -> np.ndarray:
    law = calibration.forecast(result, 1.0, data=data, **options).counts[0].probabilities[:_COUNTS]
    return np.pad(law, (0, _COUNTS - len(law)))


def mean(values: np.ndarray) -> str:
    return f"{values.mean():.1%} +- {values.std() / len(values) ** 0.5:.1%}"


def main() -> None:
    args = common.options(__doc__)
    paths, averaged = (8, 2) if args.quick else (1000, 200)
    drawn = jf.simulate(TRUTH, jax.random.key(0), end=YEARS + 1, paths=paths).observations
    past = jf.Events.from_times([x[x < YEARS] for x in drawn.event_times()], end=YEARS)
    outcomes = drawn.counts - past.counts
    print(f"{paths:,} simulated series of {past.counts.mean():.0f} events on average")
    fits = calibration.fit(jf.CoxCIR(1.0, 1.0, 1.0), past, per_series=True)
    print(fits.summary().splitlines()[0])
    laws = {
        "true parameters": [law_of(TRUTH, past[i]) for i in range(paths)],
        "estimates": [law_of(fit, past[i]) for i, fit in enumerate(fits)],
        f"{DRAWS} normal draws": [
            law_of(fits[i], past[i], uncertainty="normal", draws=DRAWS, seed=i)
            for i in range(averaged)
        ],
    }
    # Given the past, the outcome has the true parameters' law. Averaging over that law in place of
    # the one outcome gives the same coverage with far less noise.
    true = np.array(laws["true parameters"])
    rows = [["forecast from", "series", "held", "randomised", "expected", "expected, randomised"]]
    for name, own in laws.items():
        chances, count = np.array([inclusion(law) for law in own]), len(own)
        usual, randomised = chances[np.arange(count), :, outcomes[:count]].T
        expected = (chances * true[:count, None]).sum(axis=2).T
        rows.append([name, str(count), mean(usual), mean(randomised), *map(mean, expected)])
    common.table(rows)


if __name__ == "__main__":
    main()
