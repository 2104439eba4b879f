"""Figure 1 of Leijdekker and Spreij (2011): mixing probabilities after two and three events."""

import numpy as np

import jfilter as jf
from experiments import common


def main() -> None:
    args = common.options(__doc__)
    model = jf.CoxCIR(kappa=0.5, theta=0.4, sigma=0.5, initial_rate=4.0)
    figure, axes = common.panels(1, 2, sharey=True)
    for axis, count in zip(axes, (2, 3), strict=True):
        events = jf.Events.from_times(np.arange(1, count + 1), end=count + 8)
        at = np.linspace(count, count + 8, 161)
        weights = np.asarray(jf.filter(model, events, at=at).posterior.weights[0])
        for i in range(count + 1):  # the paper counts down from the largest shape
            axis.plot(at, weights[:, count - i], label=rf"$\pi^{count}_{i}$: shape $a+{count - i}$")
        axis.set(title=f"After {count} events", xlabel="time", ylabel="mixing probability")
        axis.legend()
        print(f"one unit after event {count}: weights {weights[20].round(8)}")
    common.save(figure, args.out, "mixing_weights.png")


if __name__ == "__main__":
    main()
