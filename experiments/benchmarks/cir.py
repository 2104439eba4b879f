"""The CIR likelihood against a numba loop and a particle filter. Needs the `bench` extra."""

import time
from importlib.util import find_spec

import numpy as np

import jfilter as jf
from experiments.benchmarks import harness
from experiments.benchmarks.cir_peers import bootstrap_filter, numba_ladder

SERIES, EVENTS, LEVELS = 4096, 256, 32
PARAMETERS = 0.5, 4.0, 1.0


def main() -> None:
    harness.set_up()
    print(harness.describe("numba"))
    model = jf.CoxCIR(*PARAMETERS, levels=LEVELS)
    times = harness.first_events(model, SERIES, EVENTS, end=100.0)
    events = jf.Events.from_times(times[:, :-1], end=times[:, -1])
    gaps = np.asarray(events.gaps)
    runs = {
        "numba": lambda: numba_ladder(gaps, *PARAMETERS, LEVELS, True),
        "numba without the error estimate": lambda: numba_ladder(gaps, *PARAMETERS, LEVELS, False),
    }
    places = {"all cores": harness.on_all_devices, "one core": harness.on_one_device}
    for place, put in places.items():
        runs[f"value, {place}"] = put(jf.log_likelihood, model, events)
        runs[f"value and gradient, {place}"] = put(harness.value_and_gradient, model, events)
    best, results = harness.race(runs, rounds=25, events=SERIES * EVENTS)

    exact = results["numba"][0]
    up, down = (
        numba_ladder(gaps, 0.5 + step, *PARAMETERS[1:], LEVELS, False)[0] for step in (1e-5, -1e-5)
    )
    for place in places:
        value, both = f"value, {place}", f"value and gradient, {place}"
        np.testing.assert_allclose(results[value].ravel(), exact, rtol=0, atol=1e-9)
        slope = (up - down).sum() / 2e-5
        np.testing.assert_allclose(results[both][1].kappa.sum(), slope, rtol=1e-5)
        print(
            f"{place}: value / numba = {best[value] / best['numba']:.2f} "
            f"({best[value] / best['numba without the error estimate']:.2f} without its estimate), "
            f"value and gradient / value = {best[both] / best[value]:.2f}"
        )

    if find_spec("particles") is None:
        print("For the particle filter: pip install --no-deps particles")
        return
    bootstrap_filter(gaps[0], *PARAMETERS, 100, 0)  # compiles its resampling
    for size in (1000, 10_000):
        began = time.perf_counter()
        estimates = [bootstrap_filter(gaps[i], *PARAMETERS, size, i) for i in range(32)]
        seconds = (time.perf_counter() - began) / len(estimates)
        error = np.sqrt(np.mean((estimates - exact[: len(estimates)]) ** 2))
        print(
            f"particles, {size:,} particles, one core: {seconds * 1e3:.0f} ms a series, "
            f"{seconds / (best['value, one core'] / SERIES):,.0f} times the ladder, "
            f"RMS error {error:.3f}"
        )


if __name__ == "__main__":
    main()
