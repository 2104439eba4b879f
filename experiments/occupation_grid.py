"""The grid that a CLRB with a `weight` uses, against closed forms, as its steps double."""

from typing import Any

import jax
import numpy as np
from scipy import stats

import jfilter as jf
from experiments import common
from jfilter.engines.bridge.hidden import Past

TERMS: dict[str, Any] = {"maturity": 1.0, "threshold": 0.9, "default_probability": 0.25}


def _even(value: Any, occupation: Any, coefficients: Any) -> jax.Array:
    return 1 + 0 * value


def tails(model: Any, starts: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Chances that a free year from each start gains the time `needed`."""

    def one(start: jax.Array, amount: jax.Array) -> jax.Array:
        past = Past.known(model.threshold - amount)
        return model.engine.outcomes(past, start, 0 * start + 1)[0]

    return np.asarray(jax.jit(jax.vmap(one))(starts, needed))


def main() -> None:
    args = common.options(__doc__)
    starts, needed = (x.ravel() for x in np.meshgrid([-0.3, 0.0, 0.3, 0.9], [0.1, 0.4, 0.8]))
    exact = tails(jf.BrownianCLRB(1.0, band=[None, 0.0], **TERMS), starts, needed)
    below = stats.gamma.cdf(1 - starts, 6 * needed, scale=0.2)
    rows, before = (
        [["steps", "Brownian error", "order", "gamma error", "order"]],
        np.full(2, np.nan),
    )
    for steps in (8, 16) if args.quick else (16, 32, 64, 128, 256):
        wide = jf.BrownianCLRB(1.0, band=[-50.0, 0.0], steps=steps, weight=_even, **TERMS)
        rising = jf.GammaCLRB(6.0, 0.2, band=[None, 1.0], steps=steps, weight=_even, **TERMS)
        errors = np.abs(
            [tails(wide, starts, needed) - exact, tails(rising, starts, needed) - below]
        ).max(axis=1)
        pairs = zip(errors, np.log2(before / errors), strict=True)
        rows.append(
            [str(steps), *(text for x, order in pairs for text in (f"{x:.1e}", f"{order:.2f}"))]
        )
        before = errors
    common.table(rows)


if __name__ == "__main__":
    main()
