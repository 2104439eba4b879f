"""Yang's intensity between late accounts, from the whole posterior and the plug-in estimate."""

from typing import Any

import jax
import numpy as np

import jfilter as jf
from experiments import common
from jfilter.core.arrays import replace


def main() -> None:
    options = common.options(__doc__)
    model = jf.LinearAccounts(0.5, 0.08, 0.5, [0.2, -2.0], 0.3, [0.5, 20.0], 0.8, 1.0, delay=0.25)
    at = np.arange(1, 53 if options.quick else 157) / 52
    design: dict[str, Any] = {"at": at, "accounts": at[51::52], "assets": 1.8}
    data, hidden = jf.simulate(model, jax.random.key(2), end=at[-1], paths=1, **design)
    law = jf.filter(model, data, at=at).posterior
    figure, (left, right) = common.panels(1, 2)
    left.fill_between(at, *law.quantile([0.05, 0.95])[0].T, alpha=0.25, label="90% band")
    left.plot(at, law.mean[0], label="filtered")
    left.plot(hidden.times, hidden.values[0], "k", linewidth=0.7, label="truth")
    left.set(title="The assets' variance", xlabel="time")
    left.legend()
    known, rows = at >= model.delay, [["", "mean intensity", "at the first accounts' release"]]
    for name, plug_in in (("posterior", False), ("plug-in", True)):
        intensity = np.asarray(jf.CreditCurve(replace(model, plug_in=plug_in), law).hazard(0.0))[0]
        right.plot(at, intensity, label=name)
        rows.append([name, f"{intensity[known].mean():.4f}", f"{intensity[known][0]:.2g}"])
    right.set(title="Default intensity", xlabel="time")
    right.legend()
    common.table(rows)
    common.save(figure, options.out, "delayed_information.png")


if __name__ == "__main__":
    main()
