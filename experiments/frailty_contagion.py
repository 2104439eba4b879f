"""Contagion by information: under a hidden frailty, one default lifts the others' spreads."""

import jax
import numpy as np

import jfilter as jf
from experiments import common

NAMES, END, SPREADS = 100, 10.0, np.array([1e-3, 0.25, 0.5, 0.75, 1.0])


def main() -> None:
    options = common.options(__doc__)
    particles = 256 if options.quick else 32_768
    # The mean intensity is 2% whatever the frailty's standard deviation.
    model = jf.OUFrailty(
        0.3, SPREADS * 0.6**0.5, 0.02 * np.exp(-(SPREADS[:, None] ** 2) / 2), particles=particles
    )
    truth = jf.OUFrailty(0.3, model.sigma[-1], model.intensities[-1], particles=particles)
    at = np.linspace(0, END, 401)
    events, hidden = jf.simulate(truth, jax.random.key(4), end=END, exposure=jf.Pool(NAMES), at=at)
    curve = jf.CreditCurve(model, jf.filter(model, events[np.zeros(len(SPREADS), int)]).posterior)
    spreads, jumps = (
        1e4 * np.asarray(x) for x in (curve.spread([1.0, 5.0]), curve.spread_jump([1.0, 5.0]))
    )
    print(f"After {events.counts[0]} simulated defaults among {NAMES} names, in basis points:")
    rows = [
        [f"{sd:.2f}", *(f"{x:.1f}" for x in row)]
        for sd, row in zip(SPREADS, np.hstack([spreads, jumps]), strict=True)
    ]
    common.table([["frailty's sd", "1y spread", "5y", "1y spread jump", "5y"], *rows])

    figure, (left, right) = common.panels(1, 2)
    left.plot(at, 1e4 * hidden.values[0], linewidth=0.7, label="hidden")
    left.plot(at, 1e4 * jf.filter(truth, events, at=at).posterior.mean[0], label="filtered")
    left.plot(times := events.event_times()[0], 0 * times, "k|", label="defaults")
    left.set(
        xlabel="years", ylabel="intensity, basis points", title="Each default lifts the filter"
    )
    left.legend()
    right.plot(SPREADS, jumps, "o-", label=["1 year", "5 years"])
    right.set(xlabel="frailty's standard deviation", ylabel="basis points", title="Spread jump")
    right.legend()
    common.save(figure, options.out, "frailty_contagion.png")


if __name__ == "__main__":
    main()
